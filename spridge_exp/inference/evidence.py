"""The log evidence as a function of the free hyperparameters, with its gradient and curvature.

With W as in `routes`, r the reduced response less the prior mean's part, and s the noise variance,

    -2 log evidence = dof ln(2 pi s) + ln |Z'Z| + ln |W| + (residual + r' W^-1 r) / s.

The prior mean's coefficients are always at their maximum, by generalised least squares. A shrunk
axis has a standard normal prior, so the function to maximise also holds -x^2 / 2 for each of those.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spridge_exp.inference.flat_directions import integrate_out
from spridge_exp.inference.reduction import Reduced
from spridge_exp.inference.routes import Routes
from spridge_exp.inference.tridiagonal import over_ratios
from spridge_exp.priors.parameter import Axis, log_axis
from spridge_exp.priors.structure import Part, Structure


@dataclass(frozen=True, eq=False)
class Problem:
    """Reduced data and everything that is assumed about it."""

    data: Reduced
    structure: Structure
    mean_basis: np.ndarray  # (d, q)
    mean_coef: np.ndarray | None = None  # (q,), if it is given and not estimated
    noise_variance: float | None = None
    held: dict[str, float] = field(default_factory=dict)  # besides what the priors hold


class Evidence:
    """The function to maximise, over x: one coordinate for each name in `axes`.

    The noise comes first, then the variance of each part, and then the shapes.
    """

    is_gaussian = True  # so its information about the variances can be trusted

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.data, self.flat = integrate_out(problem.data, self.structure.null)
        self.routes = Routes(self.data, self.structure)
        self.variances = ("noise_variance", *self.structure.variances)
        self.fixed = self.structure.fixed | problem.held
        if problem.noise_variance is not None:
            self.fixed["noise_variance"] = problem.noise_variance

        basis, root = problem.mean_basis, self.data.root
        given = problem.mean_coef is not None
        self.known_mean = np.asarray(problem.mean_coef) if given else np.zeros(basis.shape[1])
        self.response = self.data.response - root @ (basis @ self.known_mean)
        # The mean's coefficients are known_mean + mean_map @ eta; eta multiplies mean_design.
        self.mean_map = np.zeros((basis.shape[1], 0)) if given else self._seen_means(basis)
        self.mean_design = root @ (basis @ self.mean_map)

        # Every window comes from the data's own scale, so that no result depends on units.
        self.total = self.data.residual + float(self.response @ self.response) or 1e-30
        noise = self.total / self.data.dof
        least = min(1e-12 * noise, self.data.residual / self.data.dof / 10 or np.inf)
        axes = {"noise_variance": log_axis((least, 1e6 * noise), (noise, noise))}
        for part in self.structure.parts:
            usual = self.total / self.size_of(part)
            axes[part.variance] = log_axis((1e-20 * usual, 1e20 * usual), (usual, usual))
        axes |= self.structure.axes
        self.axes: dict[str, Axis] = {k: axis for k, axis in axes.items() if k not in self.fixed}
        self.lower, self.upper = np.reshape([axis.limits for axis in self.axes.values()], (-1, 2)).T
        self.shrunk = np.array([axis.shrunk for axis in self.axes.values()], dtype=float)

    def _seen_means(self, basis: np.ndarray) -> np.ndarray:
        """T such that root @ basis @ T is orthonormal, leaving out what the data cannot see."""
        if not basis.size:
            return np.zeros((0, 0))
        terms = {part.term: part for part in self.structure.parts}.values()
        owners = np.full(basis.shape[1], -1)
        for number, part in enumerate(terms):
            owners[basis[part.columns].any(axis=0)] = number
        standardise = np.zeros((len(owners), len(owners)))
        for number, part in enumerate(terms):
            own = np.flatnonzero(owners == number)
            unit = np.sqrt(self.data.size / self.size_of(part))
            standardise[np.ix_(own, own)] = unit * _standardiser(basis[part.columns][:, own])
        seen = self.data.root @ (basis @ standardise)
        _, sizes, directions = np.linalg.svd(seen, full_matrices=False)
        keep = sizes > 1e-7 * np.sqrt(self.data.size)
        return standardise @ directions[keep].T / sizes[keep]

    def size_of(self, part: Part) -> float:
        """tr(X'X) over a part's columns, or 1 where they are zero."""
        if self.structure.is_lone:
            return self.data.size
        return float(self.data.column_sizes[part.columns].sum()) or 1

    def encode(self, values: Mapping[str, float]) -> np.ndarray:
        """The nearest x to some parameter values."""
        x = [
            axis.encode(max(values[k], 1e-300) if k in self.variances else values[k])
            for k, axis in self.axes.items()
        ]
        return np.clip(x, self.lower, self.upper)

    def decode(self, x: np.ndarray) -> dict[str, float]:
        """All parameter values, fixed ones too."""
        pairs = zip(self.axes.items(), x.tolist(), strict=True)
        return self.fixed | {name: axis.decode(value) for (name, axis), value in pairs}

    def at(self, x: np.ndarray) -> "Point | None":
        """The evidence at x, or None where rounding leaves no definite matrix to factor."""
        try:
            point = Point(self, x)
        except np.linalg.LinAlgError:
            return None
        return point if np.isfinite(point.value) else None

    def profile(
        self, shape: Mapping[str, float], step: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over every ratio of the prior's scale to the noise: log evidence, noise and scale.

        A lone part's scale is its variance. Several parts' variances are in `shape`, and the scale
        multiplies them all. The ratios are `step` apart in their logs.
        """
        kernel = self.routes.kernel(self.routes.matrix({**self.fixed, **shape}, is_kept=True))
        noise, variance = (self.fixed.get(name) for name in self.variances[:2])
        ratios = np.exp(np.arange(-9, 30, step)) / reach_of(kernel)
        ratios = np.array([variance / noise]) if noise and variance else ratios
        log_det, squares = over_ratios(kernel, self.response, self.mean_design, ratios)
        ratios = ratios[: len(log_det)]
        if noise or variance:
            noises = np.full(len(ratios), noise) if noise else variance / ratios
        else:
            noises = np.maximum(
                (self.data.residual + squares) / self.data.dof, np.exp(self.lower[0])
            )
        return self.data.log_density(noises, log_det, squares), noises, ratios * noises


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives of the log evidence in x."""

    gradient: np.ndarray
    information: np.ndarray  # the mean of the observed and the expected, as in AI-REML
    effective_dof: float
    shares: dict[str, float]  # of those, for the variance of each part
    moves: np.ndarray  # dW W^-1 r, a column for each axis


class Point:
    """The evidence at one x."""

    def __init__(self, evidence: Evidence, x: np.ndarray) -> None:
        self.evidence, self.x, self.values = evidence, x, evidence.decode(x)
        self.factored = evidence.routes.factor(self.values)
        self.mean_dof = 0.0  # what fitting the prior mean adds to the effective degrees of freedom
        self._estimator = evidence.mean_design.T
        if evidence.mean_design.size:
            weighted = self.factored.solve(evidence.mean_design).T
            self._estimator = np.linalg.solve(weighted @ evidence.mean_design, weighted)
            self.mean_dof = float(np.vdot(self._estimator, weighted))
        eta = self._estimator @ evidence.response
        self.mean_coef = evidence.known_mean + evidence.mean_map @ eta
        self.deviation = self.less_mean(evidence.response)
        self.solved = self.factored.solve(self.deviation)
        self.squares = float(self.deviation @ self.solved)
        noise = self.values["noise_variance"]
        density = evidence.data.log_density(noise, self.factored.log_determinant, self.squares)
        self.value = float(density - evidence.shrunk @ x**2 / 2)

    def less_mean(self, response: np.ndarray) -> np.ndarray:
        """What an estimated prior mean leaves of a response."""
        return response - self.evidence.mean_design @ (self._estimator @ response)

    @property
    def coef(self) -> np.ndarray:
        """The posterior mean of the penalised coefficients."""
        mean = self.evidence.problem.mean_basis @ self.mean_coef
        return self.evidence.flat.complete(mean + self.factored.coefficients(self.deviation))

    @cached_property
    def slopes(self) -> Slopes:
        """With dV = s dW and u = W^-1 r: the gradient is (u' dW u / s - tr(W^-1 dW)) / 2, and the
        information is (dW_i u)' W^-1 (dW_j u) / (2 s)."""
        evidence, factored, u = self.evidence, self.factored, self.solved
        structure, effective_dof = evidence.structure, factored.effective_dof()
        terms = {"noise_variance": (evidence.data.dof - effective_dof, u)}
        if structure.is_lone:
            terms[structure.variances[0]] = effective_dof, self.deviation - u
        for name in [*structure.variances, *evidence.axes]:
            if name not in terms:
                terms[name] = factored.slope(structure.slope(self.values, name), self.deviation)
        traces = np.array([terms[name][0] for name in evidence.axes])
        moves = np.reshape([terms[name][1] for name in evidence.axes], (-1, len(u))).T
        noise = self.values["noise_variance"]
        squares, information = u @ moves / noise, moves.T @ factored.solve(moves) / noise
        if "noise_variance" in evidence.axes:  # the rows that X does not reach hold noise alone
            squares[0] += evidence.data.residual / noise
            information[0, 0] += evidence.data.residual / noise
        return Slopes(
            (squares - traces) / 2 - evidence.shrunk * self.x,
            (information + information.T) / 4 + np.diag(evidence.shrunk),
            effective_dof,
            {name: terms[name][0] for name in structure.variances},
            moves,
        )


def reach_of(kernel: np.ndarray) -> float:
    """tr(A R A'), or 1 where that is too small to divide by."""
    return size if (size := abs(float(np.trace(kernel)))) > 1e-200 else 1.0


def _standardiser(basis: np.ndarray) -> np.ndarray:
    """T such that basis @ T has its first column of ones, and the others standardised."""
    spread = np.where(np.ptp(basis, axis=0) > 0, basis.std(axis=0), np.inf)
    standardise = np.diag(1 / spread)
    standardise[0] = -basis.mean(axis=0) / spread
    standardise[0, 0] = 1
    return standardise
