"""Approximate the evidence of classes, counts or amounts by Laplace's method.

A Newton step on the coefficients is a Gaussian problem with noise variance 1. Each row has the
curvature w of its log density for a weight, and the working response eta + slope / w. At the mode,
with W and Z as in `inference.evidence`,

    -2 log evidence = -2 log p(y | eta) + beta' Sigma^-1 beta + ln |W| + ln |Z'Z / (2 pi)|.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spridge_exp.inference.evidence import Derivatives, Evidence, Point, Problem
from spridge_exp.inference.likelihoods import Likelihood
from spridge_exp.inference.posterior import Posterior, uncertainty
from spridge_exp.inference.reduction import FixedEffects, integrate_out, reduce_targets
from spridge_exp.inference.statistics import Statistics, accumulate, row_blocks
from spridge_exp.support.types import Parameters

_MOST_STEPS, _MOST_HALVINGS = 100, 40
_NEAR = 0.03  # the largest move in eta of a last step
_ROUNDING = 1e-8  # a promised gain that is rounding, once it no longer falls
# Separated classes would raise a variance for ever. It rises no further once the posterior
# variance of eta is this large in most rows, as the likelihood is a step on that scale.
_SEPARATED = 100.0

# It reduces statistics, and the number of rows that they stand for, to a problem.
_MakeProblem = Callable[[Statistics, float], tuple[Problem, FixedEffects]]


@dataclass(frozen=True, eq=False)
class Observed:
    """These are the training rows, whose linear predictor is eta = offset + intercept + X beta."""

    X: Any
    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    likelihood: Likelihood

    @property
    def typical(self) -> np.ndarray:
        """Return the mean that each y has without X, which is in proportion to its exposure."""
        exposure = np.exp(self.offset)
        return exposure * (self.weight @ self.y) / (self.weight @ exposure)

    def log_likelihood(self, eta: np.ndarray) -> float:
        """Return the weighted log likelihood of the rows at a linear predictor."""
        used = self.weight > 0
        return float(self.weight[used] @ self.likelihood.log_density(self.y[used], eta[used]))


class Working:
    """The working problem is the weighted Gaussian regression of a Newton step from some eta."""

    def __init__(self, rows: Observed, eta: np.ndarray, make_problem: _MakeProblem) -> None:
        eta = self.origin = np.where(rows.weight > 0, eta, 0)
        slope, curvature, self.skew = rows.likelihood.derivatives(rows.y, eta)
        curvature = np.maximum(curvature, 1e-9 * np.abs(slope) + 1e-100)  # bounds the response
        self.rows, self.weight = rows, rows.weight * curvature
        block = rows.X, eta - rows.offset + slope / curvature, self.weight
        statistics = accumulate([block], keeps_light_rows=False)
        self.problem, self.fixed_effects = make_problem(statistics, rows.weight.sum())

    def eta(self, coef: np.ndarray) -> np.ndarray:
        """Return the linear predictor of each row, given the penalised coefficients."""
        whole = self.fixed_effects.complete(coef)
        products = np.concatenate([X @ whole for _, X in row_blocks(self.rows.X)])
        return products + self.fixed_effects.intercept(whole) + self.rows.offset

    def variances(self, problem: Problem, values: Parameters) -> np.ndarray:
        """Return the posterior variance of each row's linear predictor."""
        covariance = Posterior(problem, values).covariance
        return np.concatenate(
            [uncertainty(self.fixed_effects, covariance, 1, X) for _, X in row_blocks(self.rows.X)]
        )


class Laplace(Evidence):
    """Laplace's approximation is the objective for classes and counts.

    Its axes are those of the first working problem.
    """

    is_gaussian = False
    rounding = 0.03  # the information of an approximation can promise far too much

    def __init__(self, rows: Observed, make_problem: _MakeProblem, tol: float) -> None:
        self.rows, self.make_problem, self.tol = rows, make_problem, tol
        self.best: Mode | None = None
        # Newton's steps begin from this problem. Later it is the last problem of the best mode.
        self.working = Working(rows, rows.likelihood.start(rows.y, rows.typical), make_problem)
        super().__init__(self.working.problem)

    def fix(self, fixed: Parameters) -> None:
        """Fix some parameters at the given values, which takes them out of the axes."""
        super().__init__(replace(self.problem, fixed=fixed))

    def at(self, x: np.ndarray) -> "Mode | None":
        try:
            mode = Mode(self, x)
        except LinAlgError:
            return None
        if self.best is None or mode.value > self.best.value:
            self.best, self.working = mode, mode.working
            if mode.median_variance > _SEPARATED:
                self.upper = np.where([k in self.variances for k in self.axes], x, self.upper)
        return mode

    def gaussian(self, working: Working) -> Evidence:
        """Return the exact evidence of a working problem, on the axes of this objective."""
        evidence = Evidence(replace(working.problem, fixed=self.problem.fixed))
        evidence.axes, evidence.lower, evidence.upper = self.axes, self.lower, self.upper
        return evidence


class Mode(Point):
    """A mode is Laplace's approximation evaluated at one x, about the posterior mode of beta."""

    evidence: Laplace

    def __init__(self, evidence: Laplace, x: np.ndarray) -> None:
        self.evidence, self.x, self.values = evidence, x, evidence.decode(x)
        log_joint, data = self._find_mode(), self.point.evidence.data
        self.mean_coef, self.mean_dof = self.point.mean_coef, self.point.mean_dof
        integrated = evidence.rows.weight.sum() - data.dof  # the directions with a flat prior
        flat = data.flat_log_determinant - integrated * np.log(2 * np.pi)
        # The determinant is that of the weights before the last step.
        volume = self.point.solver.log_determinant + flat
        volume -= 2 * (self._pull * self.working.weight) @ self._move
        self.value = float(log_joint - volume / 2 - evidence.penalty(x))

    def _find_mode(self) -> float:
        """Find the mode, and return ln p(y | eta) - beta' Sigma^-1 beta / 2 there.

        Newton steps are halved until they gain. A state holds eta, beta and Sigma^-1 beta, since a
        step is linear in all three.
        """
        evidence, rows = self.evidence, self.evidence.rows
        centre = evidence.problem.mean_basis @ evidence.known_mean

        def log_joint(state: list[np.ndarray]) -> float:
            return float(rows.log_likelihood(state[0]) - state[2] @ (state[1] - centre) / 2)

        # The determinant errs by about the gain that the last step promised, times eta's variance.
        enough = evidence.tol / max(3, evidence.best.median_variance if evidence.best else 0)
        working, state, promised = evidence.working, None, np.inf
        for _ in range(_MOST_STEPS):
            point = self.point = Point(evidence.gaussian(working), self.x)
            coef = point.coef
            new = [working.eta(coef), coef, point.solved @ point.evidence.data.root]
            move = self._move = (new[0] - working.origin) * (rows.weight > 0)
            before, promised = promised, working.weight @ move**2
            is_settled = promised < enough and np.abs(move).max() < _NEAR
            if is_settled or before / 2 < promised < _ROUNDING:
                self.eta, self.working = new[0], working
                return log_joint(new)
            state = state or [working.eta(centre), centre, 0 * centre]
            least = log_joint(state) - _ROUNDING - 1e-12 * abs(log_joint(state))
            for _ in range(_MOST_HALVINGS):
                if log_joint(new) > least:
                    break
                new = [(a + b) / 2 for a, b in zip(state, new, strict=True)]
            else:
                break
            state, working = new, Working(rows, new[0], evidence.make_problem)
        raise LinAlgError("Newton's steps did not reach the posterior mode")

    @property
    def coef(self) -> np.ndarray:
        return self.point.coef

    @property
    def problem(self) -> Problem:
        return self.point.evidence.problem

    @cached_property
    def variances(self) -> np.ndarray:
        """Return the posterior variance of each row's eta, with the prior mean taken as known."""
        return self.working.variances(replace(self.problem, mean_coef=self.mean_coef), self.values)

    @cached_property
    def median_variance(self) -> float:
        """Return the weighted median of `variances`."""
        weight = self.evidence.rows.weight
        return float(np.quantile(self.variances, 0.5, method="inverted_cdf", weights=weight))

    @property
    def _pull(self) -> np.ndarray:
        """Return t such that a move in eta adds t' w d(eta) to the log evidence through w.

        ln |W| grows by v dw for a row whose eta has the variance v, so t = -v (ln w)' / 2.
        """
        return -self.variances * self.working.skew / 2

    @cached_property
    def derivatives(self) -> Derivatives:
        """Return the working problem's derivatives, plus the effect of the changing weights.

        The weights follow the mode, which in the reduced rows moves by d(eta) = W^-1 dW W^-1 r.
        """
        evidence, working, point, data = self.evidence, self.working, self.point, self.problem.data
        blocks, pull = row_blocks(evidence.rows.X), self._pull[:, None]
        data = reduce_targets(data, working.fixed_effects, blocks, pull, working.weight).data
        pull = integrate_out(data, evidence.structure.null)[0].response[:, 0]
        implicit = point.solver.solve(point.less_mean(pull)) @ point.derivatives.moves
        return replace(point.derivatives, gradient=point.derivatives.gradient + implicit)
