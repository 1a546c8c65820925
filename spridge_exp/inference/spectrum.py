"""Targets whose priors differ in their scale alone, from one eigendecomposition for them all.

With A R A' = U diag(l) U', a target's W = I + ratio A R A' is diagonal in the basis U. So with
z = U' response, ln |W| is the sum of ln(1 + ratio l), and r' W^-1 r that of z^2 / (1 + ratio l).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from spridge_exp.inference.evidence import reach_of
from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.matrices import Matrix

_STEP = 0.5
_GRID = np.arange(-16, 30, _STEP)  # of the log of the ratio times tr(A R A')
_FINER = (0.05, 0.002)  # the spacing of each later parabola


def decompose(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """l and U."""
    if np.isfinite(kernel).all():
        values, vectors = eigh(kernel, driver="evd", check_finite=False)
        if values[0] >= -1e-7 * abs(values[-1]):
            return values.clip(0), vectors
    raise np.linalg.LinAlgError("the prior's covariance is not positive semidefinite")


class Tops:
    """Each target at its best ratio of scale to noise variance. Either may be held at a number.

    Unless `is_exact`, the heights are only good enough to tell where to climb.
    """

    def __init__(
        self,
        data: Reduced,
        kernel: np.ndarray,
        noise: float | None,
        scale: float | None,
        is_exact: bool,
    ) -> None:
        self.data, self._held = data, (noise, scale)
        self.values, self.vectors = decompose(kernel)
        self._rotated = self.vectors.T @ data.response
        self._squares = self._rotated**2
        total = data.residual + self._squares.sum(axis=0)
        self.least_noise = 1e-12 * np.where(total > 0, total, 1e-30) / data.dof
        measured = np.where(data.residual > 0, data.residual / data.dof / 10, np.inf)
        self.least_noise = np.minimum(self.least_noise, measured)
        if noise and scale:
            logs = np.full(len(total), np.log(scale / noise))
        else:
            logs, self.heights = self._on_grid(_GRID - np.log(reach_of(kernel)))
            if not is_exact:
                return
            for step in _FINER:
                heights = [self._at(logs + move)[0] for move in (-step, 0, step)]
                logs += np.clip(step * _vertex(*heights)[0], -_STEP / 2, _STEP / 2)
        self.ratios = np.exp(logs)
        self.heights, self.noises = self._at(logs)

    def _on_grid(self, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratios = np.exp(grid)[:, None]
        spread = 1 + ratios * self.values
        log_det = np.log(spread).sum(axis=1, keepdims=True)
        heights = self._heights(ratios, log_det, 1 / spread @ self._squares)[0]
        best, targets = heights.argmax(axis=0), np.arange(heights.shape[1])
        inner = best.clip(1, len(grid) - 2)
        move, gain = _vertex(*(heights[inner + side, targets] for side in (-1, 0, 1)))
        is_inside = best == inner
        return grid[best] + _STEP * move * is_inside, heights[best, targets] + gain * is_inside

    def _at(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratios = np.exp(logs)
        spread = 1 + np.outer(self.values, ratios)
        squares = np.sum(self._squares / spread, axis=0)
        return self._heights(ratios, np.log(spread).sum(axis=0), squares)

    def _heights(
        self, ratios: np.ndarray, log_det: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        data, (noise, scale) = self.data, self._held
        if noise or scale:
            noises = np.full(ratios.shape, noise) if noise else scale / ratios
        else:
            noises = np.maximum((data.residual + squares) / data.dof, self.least_noise)
        return data.log_density(noises, log_det, squares), noises

    @cached_property
    def _inverse(self) -> np.ndarray:
        """The diagonal of each target's W^-1, in the basis U."""
        return 1 / (1 + np.outer(self.values, self.ratios))

    def sensitivity(self) -> np.ndarray:
        """G such that a change dK in the kernel adds tr(G dK) to the sum of the heights.

        The variances need no term, as each is at its maximum.
        """
        solved = self._rotated * self._inverse
        inner = solved * (self.ratios / self.noises) @ solved.T
        inner[np.diag_indices_from(inner)] -= self._inverse @ self.ratios
        return self.vectors @ inner @ self.vectors.T / 2

    def shares(self, kernel: np.ndarray) -> np.ndarray:
        """The effective degrees of freedom that each target has from a part of the kernel."""
        own = np.einsum("ij,ij->j", self.vectors, kernel @ self.vectors)
        return own.clip(0) @ self._inverse * self.ratios


def _vertex(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    """The steps to the top of a parabola through three points, and the gain. None on a plateau."""
    slope, bend = (after - before) / 2, 2 * here - before - after
    move = slope / np.where(bend > 1e-13 * np.abs(here), bend, np.inf)
    return move, slope * move / 2


class Scaled:
    """The posteriors of targets with the prior covariances `scales` * R. Results end in q."""

    def __init__(
        self, matrix: Matrix, design: np.ndarray, scales: np.ndarray, noises: np.ndarray
    ) -> None:
        self._matrix, self._scales = matrix, scales
        cross = matrix.apply(design)
        values, self._vectors = decompose(cross @ design.T)
        self._gain = self._vectors.T @ cross
        self._weights = 1 / (values[:, None] + noises / scales)

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        """The posterior means, a row for each target."""
        return (self._vectors.T @ response * self._weights).T @ self._gain

    def variances(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of rows @ C @ rows' for each target's covariance C, or of C itself."""
        if rows is None:
            prior, learned = self._matrix.diagonal(), self._gain.T
        else:
            prior = np.einsum("ij,ij->i", self._matrix.apply(rows), rows)
            learned = rows @ self._gain.T
        return self._scales * np.maximum(prior[:, None] - learned**2 @ self._weights, 0)
