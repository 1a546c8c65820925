"""Laplace's approximation to the evidence of classes or counts.

A Newton step on the coefficients is a Gaussian problem with noise variance 1: each row has the
variance w of its y for a weight, and the working response eta + (y - mean) / w. At the mode, with
W and Z as in `evidence`,

    -2 log evidence = -2 log p(y | eta) + beta' Sigma^-1 beta + ln |W| + ln |Z'Z / (2 pi)|.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spridge_exp.inference.evidence import Evidence, Point, Problem, Slopes
from spridge_exp.inference.flat_directions import integrate_out
from spridge_exp.inference.likelihoods import Likelihood
from spridge_exp.inference.posterior import Posterior, uncertainty
from spridge_exp.inference.reduction import Flat
from spridge_exp.inference.responses import reduce_targets
from spridge_exp.inference.statistics import Statistics, accumulate, row_blocks

_MOST_STEPS, _MOST_HALVINGS = 100, 40
_NEAR = 0.03  # the largest move in eta of a last step
_ROUNDING = 1e-8  # a promised gain that is rounding, once it no longer falls
# Separated classes would raise a variance for ever. It rises no further once the posterior
# variance of eta is this large in most rows, as the likelihood is a step on that scale.
_SEPARATED = 100.0


@dataclass(frozen=True, eq=False)
class Observed:
    """Rows whose linear predictor is offset + intercept + X beta."""

    X: Any
    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    likelihood: Likelihood

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return row_blocks(self.X)

    @property
    def typical(self) -> np.ndarray:
        """The mean of each y without X, which is in proportion to its exposure."""
        exposure = np.exp(self.offset)
        return exposure * (self.weight @ self.y) / (self.weight @ exposure)

    def log_likelihood(self, eta: np.ndarray) -> float:
        used = self.weight > 0
        return float(self.weight[used] @ self.likelihood.log_density(self.y[used], eta[used]))


class Working:
    """The Gaussian problem of a Newton step from some eta."""

    def __init__(
        self, rows: Observed, eta: np.ndarray, pose: Callable[..., tuple[Problem, Flat]]
    ) -> None:
        eta = self.origin = np.where(rows.weight > 0, eta, 0)
        residual, variance, self.skew = rows.likelihood.derivatives(rows.y, eta)
        variance = np.maximum(variance, 1e-9 * np.abs(residual) + 1e-100)  # bounds the response
        self.rows, self.weight = rows, rows.weight * variance
        block = rows.X, eta - rows.offset + residual / variance, self.weight
        statistics = accumulate(Statistics, [block], keeps_light_rows=False)
        self.problem, self.flat = pose(statistics, rows.weight.sum())

    def eta(self, coef: np.ndarray) -> np.ndarray:
        whole = self.flat.complete(coef)
        products = np.concatenate([X @ whole for _, X in self.rows.blocks()])
        return products + self.flat.intercept(whole) + self.rows.offset

    def variances(self, problem: Problem, values: dict[str, float]) -> np.ndarray:
        """Of the posterior of each row's eta."""
        spread = Posterior(problem, values).spread
        return np.concatenate([uncertainty(self.flat, spread, 1, X) for _, X in self.rows.blocks()])


class Laplace(Evidence):
    """Its axes are those of the first working problem. `pose` reduces statistics to a problem."""

    is_gaussian = False

    def __init__(
        self, rows: Observed, pose: Callable[..., tuple[Problem, Flat]], tol: float
    ) -> None:
        self.rows, self.pose, self.tol = rows, pose, tol
        self.best: Mode | None = None
        # Where Newton's steps begin. Later it is the last problem of the best mode.
        self.working = Working(rows, rows.likelihood.start(rows.y, rows.typical), pose)
        super().__init__(self.working.problem)

    def hold(self, held: dict[str, float]) -> None:
        super().__init__(replace(self.problem, held=held))

    def at(self, x: np.ndarray) -> "Mode | None":
        try:
            mode = Mode(self, x)
        except np.linalg.LinAlgError:
            return None
        if self.best is None or mode.value > self.best.value:
            self.best, self.working = mode, mode.working
            if mode.usual_variance > _SEPARATED:
                self.upper = np.where([k in self.variances for k in self.axes], x, self.upper)
        return mode

    def gaussian(self, working: Working) -> Evidence:
        evidence = Evidence(replace(working.problem, held=self.problem.held))
        evidence.axes, evidence.lower, evidence.upper = self.axes, self.lower, self.upper
        return evidence


class Mode(Point):
    """The posterior mode at one x, by Newton steps that are halved until they gain."""

    evidence: Laplace

    def __init__(self, evidence: Laplace, x: np.ndarray) -> None:
        self.evidence, self.x, self.values = evidence, x, evidence.decode(x)
        self._matrix = evidence.routes.matrix(self.values)  # while it is held, the steps share it
        height, data = self._climb(), self.point.evidence.data
        self.mean_coef, self.mean_dof = self.point.mean_coef, self.point.mean_dof
        integrated = evidence.rows.weight.sum() - data.dof  # the directions with a flat prior
        flat = data.flat_log_determinant - integrated * np.log(2 * np.pi)
        # The determinant is that of the weights before the last step.
        volume = self.point.factored.log_determinant + flat
        volume -= 2 * (self._pull * self.working.weight) @ self._move
        self.value = float(height - volume / 2 - evidence.shrunk @ x**2 / 2)

    def _climb(self) -> float:
        """Return ln p(y | eta) - beta' Sigma^-1 beta / 2 at the mode.

        A state is eta, beta and Sigma^-1 beta, in all of which a step is linear.
        """
        evidence, rows = self.evidence, self.evidence.rows
        centre = evidence.problem.mean_basis @ evidence.known_mean

        def height(state: list[np.ndarray]) -> float:
            return float(rows.log_likelihood(state[0]) - state[2] @ (state[1] - centre) / 2)

        # The determinant errs by about the gain that the last step promised, times eta's variance.
        enough = evidence.tol / max(3, evidence.best.usual_variance if evidence.best else 0)
        working, state, promised = evidence.working, None, np.inf
        for _ in range(_MOST_STEPS):
            point = self.point = Point(evidence.gaussian(working), self.x)
            new = [working.eta(coef := point.coef), coef, point.solved @ point.evidence.data.root]
            move = self._move = (new[0] - working.origin) * (rows.weight > 0)
            before, promised = promised, working.weight @ move**2
            is_settled = promised < enough and np.abs(move).max() < _NEAR
            if is_settled or before / 2 < promised < _ROUNDING:
                self.eta, self.working = new[0], working
                return height(new)
            state = state or [working.eta(centre), centre, 0 * centre]
            least = height(state) - _ROUNDING - 1e-12 * abs(height(state))
            for _ in range(_MOST_HALVINGS):
                if height(new) > least:
                    break
                new = [(a + b) / 2 for a, b in zip(state, new, strict=True)]
            else:
                break
            state, working = new, Working(rows, new[0], evidence.pose)
        raise np.linalg.LinAlgError("Newton's steps did not reach the posterior mode")

    @property
    def coef(self) -> np.ndarray:
        return self.point.coef

    @property
    def problem(self) -> Problem:
        return self.point.evidence.problem

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each row's eta, at a known prior mean, as in the determinant."""
        return self.working.variances(replace(self.problem, mean_coef=self.mean_coef), self.values)

    @cached_property
    def usual_variance(self) -> float:
        weight = self.evidence.rows.weight
        return float(np.quantile(self.variances, 0.5, method="inverted_cdf", weights=weight))

    @property
    def _pull(self) -> np.ndarray:
        """t such that, through the weights w, a move in eta adds t' w d(eta) to the log evidence.

        ln |W| grows by v dw for a row whose eta has the variance v, so t = -v (ln w)' / 2.
        """
        return -self.variances * self.working.skew / 2

    @cached_property
    def slopes(self) -> Slopes:
        """Those of the working problem, and what the weights add as they follow the mode.

        In the reduced rows, d(eta) = W^-1 dW W^-1 r.
        """
        evidence, working, point, data = self.evidence, self.working, self.point, self.problem.data
        blocks, pull = evidence.rows.blocks(), self._pull[:, None]
        data = reduce_targets(data, working.flat, blocks, pull, working.weight).data
        pull = integrate_out(data, evidence.structure.null)[0].response[:, 0]
        implicit = point.factored.solve(point.less_mean(pull)) @ point.slopes.moves
        return replace(point.slopes, gradient=point.slopes.gradient + implicit)
