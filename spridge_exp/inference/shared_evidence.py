"""Compute the evidence of many targets that share the shape of their prior.

Each target has its own noise variance, and its own scale of the prior. With several parts, the
proportions of their variances belong to the shape. Targets come in groups that have the same rows.

One eigendecomposition serves a whole group. With A R A' = U diag(l) U', a target's
W = I + ratio A R A' is diagonal in the basis U. So with z = U' response, ln |W| is the sum of
ln(1 + ratio l), and r' W^-1 r is the sum of z^2 / (1 + ratio l).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import eigh

from spridge_exp.inference.evidence import Derivatives, Evidence, Point, Problem, kernel_trace
from spridge_exp.inference.reduction import Reduced, integrate_out
from spridge_exp.inference.solvers import Workspace, over_ratios
from spridge_exp.support.linalg import column_squares
from spridge_exp.support.types import Parameters

_STEP = 0.5  # between the logs of the ratios that are tried first
_FINER_STEPS = (0.05, 0.002)  # between the points of each later parabola
# The information only guides the steps, so it is estimated from at most this many targets a group.
_SAMPLED_TARGETS = 32


class SharedEvidence(Evidence):
    """The mean log evidence of many targets is the objective for the shape that they share.

    Every target is at its own best noise variance and scale. So x has no coordinate for the noise,
    nor for the variance of a single part, and `decode` gives the values of a target whose scale
    is 1. Since the objective is a mean, the optimiser's thresholds suit any number of targets.

    The data is in `groups`, each of which has a column of `response` for each of its targets.
    """

    rounding = 0.03  # the information comes from a sample, and can promise too much

    def __init__(self, problem: Problem, groups: Sequence[Reduced]) -> None:
        self._groups = groups
        self.n_targets = sum(data.response.shape[1] for data in groups)
        # No target's size may matter, so the axes are those of a target whose variance is 1.
        first = groups[0]
        unit = replace(first, response=np.zeros(len(first.root)), residual=first.dof)
        super().__init__(replace(problem, data=unit))
        self.workspaces = [Workspace(self._less_mean(data), self.structure) for data in groups]
        self.workspace = self.workspaces[0]
        self.cost *= len(groups)
        # The variance of a single part is the scale, so a user who fixes one fixes the other.
        self.scale = (
            self.structure.fixed.get(self.variances[1]) if self.structure.is_single else None
        )

    def _fixed_values(self) -> Parameters:
        """Return the fixed shapes, and 1 for each variance that the targets have of their own."""
        shapes = {k: v for k, v in super()._fixed_values().items() if k not in self.variances}
        own = self.variances if self.structure.is_single else ["noise_variance"]
        return shapes | dict.fromkeys(own, 1.0)

    def _less_mean(self, data: Reduced) -> Reduced:
        """Subtract a known prior mean, or integrate out one that each target estimates."""
        basis, flat = self.problem.mean_basis, self.structure.null
        if self.problem.mean_coef is None:
            flat = np.hstack([flat, basis])
        else:
            mean = data.root @ basis @ self.known_mean
            data = replace(data, response=data.response - mean[:, None])
        return integrate_out(data, flat)[0]

    def changed(self, **changes: Any) -> Evidence:
        return SharedEvidence(replace(self.problem, **changes), self._groups)

    def encode(self, values: Parameters) -> np.ndarray:
        """Return x with the largest variance at its usual size, since only proportions count."""
        free = [name for name in self.variances if name in self.axes]
        largest = max((values[k] / np.exp(self.axes[k].core[0]) for k in free), default=1)
        return super().encode(values | {name: values[name] / largest for name in free})

    def _point(self, x: np.ndarray) -> Point:
        return SharedPoint(self, x)

    def spectrum(
        self, workspace: Workspace, values: Parameters, is_exact: bool = True
    ) -> "Spectrum":
        """Return the targets of one group at a shape, each at its best noise and scale."""
        kernel = workspace.kernel(workspace.matrix(values, cached=not is_exact))
        return Spectrum(workspace.data, kernel, self.problem.noise_variance, self.scale, is_exact)

    def profile(self, shape: Parameters, step: float) -> tuple[np.ndarray, ...]:
        """Return a profile of one point, since every target is already at its own best ratio."""
        spectra = (self.spectrum(w, self.fixed | shape, step < _STEP) for w in self.workspaces)
        total = sum(spectrum.log_evidences.sum() for spectrum in spectra)
        return np.array([total / self.n_targets]), np.ones(1), np.ones(1)


class SharedPoint(Point):
    """The shared evidence is evaluated at one x, with its derivatives, one group at a time.

    The coefficients are each target's own, so this point has none.
    """

    coef = mean_coef = np.zeros(0)

    def __init__(self, evidence: SharedEvidence, x: np.ndarray) -> None:
        self.evidence, self.x, self.values = evidence, x, evidence.decode(x)
        structure, names = evidence.structure, list(evidence.axes)
        changes = [structure.derivative(self.values, name) for name in names]
        sums = [
            evidence.spectrum(each, self.values).sums(map(each.kernel, changes))
            for each in evidence.workspaces
        ]
        value, dof, squares, traces, information = (
            np.sum(terms, axis=0) / evidence.n_targets for terms in zip(*sums, strict=True)
        )
        self.value = float(value - evidence.penalty(x))
        part_dof = dict.fromkeys(structure.variances, dof)
        if not structure.is_single:
            part_dof = dict(zip(structure.variances, traces, strict=False))
            # Scaling all the variances changes nothing. This keeps the steps from moving the
            # variance of the largest part, so that the others move relative to it.
            largest = traces[: len(part_dof)].argmax()
            information[largest, largest] += 1
        self.derivatives = Derivatives(
            (squares - traces) / 2 - evidence.hyperprior * x,
            information + np.diag(evidence.hyperprior),
            dof,
            part_dof,
            evidence.data.dof - dof,
            moves=np.zeros(0),
        )


def decompose(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of a kernel, or raise LinAlgError if it is none."""
    if np.isfinite(kernel).all():
        values, vectors = eigh(kernel, driver="evd", check_finite=False)
        if values[0] >= -1e-7 * abs(values[-1]):
            return values.clip(0), vectors
    raise LinAlgError("the prior's covariance is not positive semidefinite")


class Spectrum:
    """A kernel's eigenvalues give each target of a group its best ratio of scale to noise.

    `noise` and `scale` are numbers if they are fixed. Unless `is_exact`, only `log_evidences` is
    set, from the ratios that `Evidence.profile` tries, which is good enough for a grid search.
    """

    def __init__(
        self,
        data: Reduced,
        kernel: np.ndarray,
        noise: float | None,
        scale: float | None,
        is_exact: bool,
    ) -> None:
        self.data, self._fixed = data, (noise, scale)
        self.least_noise = data.least_noise(data.residual + column_squares(data.response))
        grid = np.arange(-16 if is_exact else -9, 30, _STEP) - np.log(kernel_trace(kernel))
        if not (is_exact or (noise and scale)) and len(self.least_noise) == 1:
            # A target that is alone in its group needs no eigenvectors for this.
            sums = over_ratios(kernel, data.response[:, 0], np.zeros(0), np.exp(grid))
            self.log_evidences = self._on_grid(grid, *np.array(sums)[..., None])[1]
            return
        self.values, self.vectors = decompose(kernel)
        self._rotated = self.vectors.T @ data.response
        self._squares = self._rotated**2
        if noise and scale:
            logs = np.full(len(self.least_noise), np.log(scale / noise))
        else:
            diagonal = 1 + np.exp(grid)[:, None] * self.values
            log_det = np.log(diagonal).sum(axis=1, keepdims=True)
            logs, self.log_evidences = self._on_grid(grid, log_det, 1 / diagonal @ self._squares)
            if not is_exact:
                return
            for step in _FINER_STEPS:
                around = [self._at(logs + move)[0] for move in (-step, 0, step)]
                logs += np.clip(step * _vertex(*around)[0], -_STEP / 2, _STEP / 2)
        self.ratios = np.exp(logs)
        self.log_evidences, self.noises = self._at(logs)

    def _on_grid(
        self, grid: np.ndarray, log_det: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return each target's best log ratio and its log evidence, interpolated from a grid.

        ln |W| and r' W^-1 r have a row for each log ratio, as far as W is definite.
        """
        if len(squares) < 3:
            raise LinAlgError("the prior's covariance is not positive semidefinite")
        grid = grid[: len(squares)]
        table = self._evaluate(np.exp(grid)[:, None], log_det, squares)[0]
        best, targets = table.argmax(axis=0), np.arange(table.shape[1])
        inner = best.clip(1, len(grid) - 2)
        move, gain = _vertex(*(table[inner + side, targets] for side in (-1, 0, 1)))
        is_inside = best == inner
        return grid[best] + _STEP * move * is_inside, table[best, targets] + gain * is_inside

    def _at(self, logs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each target's log evidence and noise variance at a log ratio of its own."""
        ratios = np.exp(logs)
        diagonal = 1 + np.outer(self.values, ratios)
        squares = np.sum(self._squares / diagonal, axis=0)
        return self._evaluate(ratios, np.log(diagonal).sum(axis=0), squares)

    def _evaluate(
        self, ratios: np.ndarray, log_det: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        noises = self.data.noise_at(ratios, squares, *self._fixed, self.least_noise)
        return self.data.log_density(noises, log_det, squares), noises

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Return the diagonal of each target's W^-1 in the basis U, as a column."""
        return 1 / (1 + np.outer(self.values, self.ratios))

    @property
    def solved(self) -> np.ndarray:
        """Return W^-1 r, with a column for each target."""
        return self.vectors @ (self._rotated * self._inverse)

    @property
    def effective_dofs(self) -> np.ndarray:
        """Return the effective degrees of freedom of each target."""
        return self.values @ self._inverse * self.ratios

    def part_dofs(self, kernel: np.ndarray) -> np.ndarray:
        """Return the effective degrees of freedom that each target has from a part's kernel."""
        own = np.einsum("ij,ij->j", self.vectors, kernel @ self.vectors)
        return own.clip(0) @ self._inverse * self.ratios

    def sums(self, changes: Iterable[np.ndarray]) -> tuple[Any, ...]:
        """Return what `SharedPoint` needs for some changes in the kernel, summed over the targets.

        These are the log evidence, the effective degrees of freedom, u' dW u / s and tr(W^-1 dW)
        for each change, and the information, all as in `Point.derivatives`. The gradient needs no
        term for the noise or the scale, since each is at its maximum.
        """
        solved = self.solved
        # Both sums over the targets are inner products of a change with one matrix.
        for_squares = solved * (self.ratios / self.noises) @ solved.T
        for_traces = self.vectors * (self._inverse @ self.ratios) @ self.vectors.T
        dofs = self.effective_dofs
        sample, weights = _systematic_sample(dofs + 1e-12)
        squares, traces, moves = [], [], []
        for change in changes:
            squares.append(np.vdot(for_squares, change))
            traces.append(np.vdot(for_traces, change))
            moves.append(self.vectors.T @ (change @ solved[:, sample]) * self.ratios[sample])
        information = np.tensordot(weights, self._information(moves, sample), 1)
        return (
            self.log_evidences.sum(),
            dofs.sum(),
            np.array(squares),
            np.array(traces),
            information,
        )

    def _information(self, moves: list[np.ndarray], targets: np.ndarray) -> np.ndarray:
        """Return the average information of some targets, with their own variances profiled out.

        `moves` holds dW W^-1 r for each change, in the basis U, with a column for each target.
        """
        z, inverse = self._rotated[:, targets], self._inverse[:, targets]
        moves = [z * inverse, z - z * inverse, *moves]  # the noise and the scale come first
        white = np.transpose(moves * np.sqrt(inverse), (2, 0, 1))
        full = white @ white.swapaxes(1, 2)
        full[:, 0, 0] += self.data.residual[targets]
        full /= 2 * self.noises[targets, None, None]
        own = [i for i, fixed in enumerate(self._fixed) if not fixed]
        cross, inner = full[:, own, 2:], full[:, own][:, :, own] + 1e-8 * np.eye(len(own))
        return full[:, 2:, 2:] - cross.swapaxes(1, 2) @ np.linalg.solve(inner, cross)


def _systematic_sample(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return indices drawn in proportion to their sizes, and the weights that estimate a sum."""
    spacing = sizes.sum() / _SAMPLED_TARGETS
    counts = np.diff(np.round(sizes.cumsum() / spacing), prepend=0)
    sample = np.flatnonzero(counts)
    return sample, counts[sample] * spacing / sizes[sample]


def _vertex(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the move to the top of a parabola through three points, and the gain there.

    The move is in units of the points' spacing. Both are zero on a plateau.
    """
    slope, curvature = (after - before) / 2, 2 * here - before - after
    move = slope / np.where(curvature > 1e-13 * np.abs(here), curvature, np.inf)
    return move, slope * move / 2
