"""Compute the log evidence, its gradient and its curvature in the free hyperparameters.

With W as in `inference.solvers`, r the reduced response less the prior mean's part, and s the noise
variance,

    -2 log evidence = dof ln(2 pi s) + ln |Z'Z| + ln |W| + (residual + r' W^-1 r) / s.

The prior mean's coefficients are always at their maximum, by generalised least squares. A
coordinate x with a hyperprior is standard normal, so it adds -x^2 / 2 to the objective.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spridge_exp.inference.reduction import Reduced, integrate_out
from spridge_exp.inference.solvers import Workspace, over_ratios
from spridge_exp.priors.parameter import SearchAxis, log_axis
from spridge_exp.priors.structure import Part, Structure
from spridge_exp.support.types import Parameters


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem holds the reduced data, and everything that is assumed about it."""

    data: Reduced
    structure: Structure
    mean_basis: np.ndarray  # (d, q)
    mean_coef: np.ndarray | None = None  # (q,), if it is given and not estimated
    noise_variance: float | None = None
    fixed: Parameters = field(default_factory=dict)  # besides those that the priors fix
    is_compact: bool = False  # whether a posterior of few rows is kept implicit, on any sites


class Evidence:
    """The log evidence is the objective that the optimiser maximises.

    Its argument x has one coordinate for each name in `axes`. The noise comes first, then the
    variance of each part, and then the shapes. This class is for one Gaussian target.
    `SharedEvidence` and `Laplace` are the objectives for many targets, and for classes and counts.
    """

    is_gaussian = True  # whether the information about the variances can be trusted
    rounding = 1e-4  # where no step helps, a promised gain below this counts as convergence
    n_targets = 1

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.data, self.flat_directions = integrate_out(problem.data, self.structure.null)
        self.workspace = Workspace(self.data, self.structure)
        self.variances = ("noise_variance", *self.structure.variances)
        self.fixed = self._fixed_values()
        self.cost = len(self.data.root) * self.data.root.size  # the products in one kernel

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
        least = float(self.data.least_noise(self.total))
        axes = {"noise_variance": log_axis((least, 1e6 * noise), (noise, noise))}
        for part in self.structure.parts:
            usual = self.total / self.size_of(part)
            axes[part.variance] = log_axis((1e-20 * usual, 1e20 * usual), (usual, usual))
        axes |= self.structure.axes
        self.axes: dict[str, SearchAxis] = {
            k: axis for k, axis in axes.items() if k not in self.fixed
        }
        self.lower, self.upper = np.reshape([axis.limits for axis in self.axes.values()], (-1, 2)).T
        # This is the precision of each coordinate's own prior, which is zero for most.
        self.hyperprior = np.array([a.has_hyperprior for a in self.axes.values()]) / self.n_targets

    def _fixed_values(self) -> Parameters:
        """Return the values of the parameters that are not coordinates of x."""
        fixed = self.structure.fixed | self.problem.fixed
        if self.problem.noise_variance is not None:
            fixed["noise_variance"] = self.problem.noise_variance
        return fixed

    def changed(self, **changes: Any) -> "Evidence":
        """Return the objective for a problem in which some fields are replaced."""
        return Evidence(replace(self.problem, **changes))

    def penalty(self, x: np.ndarray) -> float:
        """Return what the hyperpriors subtract from the log evidence at x."""
        return self.hyperprior @ x**2 / 2

    def _seen_means(self, basis: np.ndarray) -> np.ndarray:
        """Return T such that root @ basis @ T is orthonormal, without what the data cannot see."""
        if not basis.size:
            return np.zeros((0, 0))
        terms = {part.term: part for part in self.structure.parts}.values()
        owners = np.full(basis.shape[1], -1)
        for number, part in enumerate(terms):
            owners[basis[part.columns].any(axis=0)] = number
        standardise = np.zeros((len(owners), len(owners)))
        for number, part in enumerate(terms):
            own = np.flatnonzero(owners == number)
            if len(own):  # a kernel term has no mean
                unit = np.sqrt(self.data.size / self.size_of(part))
                standardise[np.ix_(own, own)] = unit * _standardiser(basis[part.columns][:, own])
        seen = self.data.root @ (basis @ standardise)
        _, sizes, directions = np.linalg.svd(seen, full_matrices=False)
        keep = sizes > 1e-7 * np.sqrt(self.data.size)
        return standardise @ directions[keep].T / sizes[keep]

    def size_of(self, part: Part) -> float:
        """Return tr(X'X) over a part's columns, or 1 if they are zero."""
        if self.structure.is_single:
            return self.data.size
        return float(self.data.column_sizes[part.columns].sum()) or 1

    def encode(self, values: Parameters) -> np.ndarray:
        """Return the x within the bounds that is nearest to some parameter values."""
        x = [
            axis.encode(max(values[k], 1e-300) if k in self.variances else values[k])
            for k, axis in self.axes.items()
        ]
        return np.clip(x, self.lower, self.upper)

    def decode(self, x: np.ndarray) -> Parameters:
        """Return the values of all parameters at x, the fixed ones too."""
        pairs = zip(self.axes.items(), x.tolist(), strict=True)
        return self.fixed | {name: axis.decode(value) for (name, axis), value in pairs}

    def at(self, x: np.ndarray) -> "Point | None":
        """Evaluate at x, or return None if rounding leaves no definite matrix to factor."""
        try:
            point = self._point(x)
        except LinAlgError:
            return None
        return point if np.isfinite(point.value) else None

    def _point(self, x: np.ndarray) -> "Point":
        return Point(self, x)

    def profile(self, shape: Parameters, step: float) -> tuple[np.ndarray, ...]:
        """Return the log evidence, the noise and the prior's scale over a grid of their ratio.

        The scale of a single part is its variance. If there are several parts, their variances are
        in `shape`, and the scale multiplies them all. The ratios are `step` apart in their logs.
        """
        kernel = self.workspace.kernel(self.workspace.matrix(self.fixed | shape, cached=True))
        noise, variance = (self.fixed.get(name) for name in self.variances[:2])
        ratios = np.exp(np.arange(-9, 30, step)) / kernel_trace(kernel)
        ratios = np.array([variance / noise]) if noise and variance else ratios
        log_det, squares = over_ratios(kernel, self.response, self.mean_design, ratios)
        ratios = ratios[: len(log_det)]
        noises = self.data.noise_at(ratios, squares, noise, variance, np.exp(self.lower[:1]))
        return self.data.log_density(noises, log_det, squares), noises, ratios * noises


@dataclass(frozen=True, eq=False)
class Derivatives:
    """These are the derivatives of the log evidence in x, and what is found along with them."""

    gradient: np.ndarray
    information: np.ndarray  # the mean of the observed and the expected, as in AI-REML
    effective_dof: float
    part_dof: Parameters  # the share of each part, by the name of its variance
    noise_dof: float  # what the effective degrees of freedom leave of the rows
    moves: np.ndarray  # dW W^-1 r, a column for each axis

    @property
    def explained(self) -> Parameters:
        """Return the degrees of freedom that each variance accounts for, that of the noise too."""
        return {"noise_variance": self.noise_dof} | self.part_dof


class Point:
    """A point is the evidence evaluated at one x. Its `value` is the log evidence."""

    mean_dof = 0.0  # what fitting the prior mean adds to the effective degrees of freedom

    def __init__(self, evidence: Evidence, x: np.ndarray) -> None:
        self.evidence, self.x, self.values = evidence, x, evidence.decode(x)
        self.solver = evidence.workspace.factor(self.values)
        self._estimator = evidence.mean_design.T
        if evidence.mean_design.size:
            weighted = self.solver.solve(evidence.mean_design).T
            self._estimator = np.linalg.solve(weighted @ evidence.mean_design, weighted)
            self.mean_dof = float(np.vdot(self._estimator, weighted))
        eta = self._estimator @ evidence.response
        self.mean_coef = evidence.known_mean + evidence.mean_map @ eta
        self.deviation = self.less_mean(evidence.response)
        self.solved = self.solver.solve(self.deviation)
        self.squares = float(self.deviation @ self.solved)
        noise = self.values["noise_variance"]
        density = evidence.data.log_density(noise, self.solver.log_determinant, self.squares)
        self.value = float(density - evidence.penalty(x))

    def less_mean(self, response: np.ndarray) -> np.ndarray:
        """Return what an estimated prior mean leaves of a response."""
        return response - self.evidence.mean_design @ (self._estimator @ response)

    @property
    def coef(self) -> np.ndarray:
        """Return the posterior mean of the penalised coefficients."""
        mean = self.evidence.problem.mean_basis @ self.mean_coef
        return self.evidence.flat_directions.complete(
            mean + self.solver.coefficients(self.deviation)
        )

    @cached_property
    def derivatives(self) -> Derivatives:
        """Return the gradient and the average information.

        With u = W^-1 r, the gradient is (u' dW u / s - tr(W^-1 dW)) / 2, and the information is
        (dW_i u)' W^-1 (dW_j u) / (2 s).
        """
        evidence, solver, u = self.evidence, self.solver, self.solved
        structure, effective_dof = evidence.structure, solver.effective_dof()
        terms = {"noise_variance": (evidence.data.dof - effective_dof, u)}
        if structure.is_single:
            terms[structure.variances[0]] = effective_dof, self.deviation - u
        for name in [*structure.variances, *evidence.axes]:
            if name not in terms:
                terms[name] = solver.derivative(
                    structure.derivative(self.values, name), self.deviation
                )
        traces = np.array([terms[name][0] for name in evidence.axes])
        moves = np.reshape([terms[name][1] for name in evidence.axes], (-1, len(u))).T
        noise = self.values["noise_variance"]
        squares, information = u @ moves / noise, moves.T @ solver.solve(moves) / noise
        if "noise_variance" in evidence.axes:  # the rows that X does not reach hold noise alone
            squares[0] += evidence.data.residual / noise
            information[0, 0] += evidence.data.residual / noise
        return Derivatives(
            (squares - traces) / 2 - evidence.hyperprior * self.x,
            (information + information.T) / 4 + np.diag(evidence.hyperprior),
            effective_dof,
            {name: terms[name][0] for name in structure.variances},
            terms["noise_variance"][0],
            moves,
        )


def kernel_trace(kernel: np.ndarray) -> float:
    """Return tr(A R A'), or 1 if that is too small to divide by."""
    trace = abs(float(np.trace(kernel)))
    return trace if trace > 1e-200 else 1.0


def _standardiser(basis: np.ndarray) -> np.ndarray:
    """Return T such that basis @ T has ones in its first column, and the others standardised."""
    deviations = np.where(np.ptp(basis, axis=0) > 0, basis.std(axis=0), np.inf)
    standardise = np.diag(1 / deviations)
    standardise[0] = -basis.mean(axis=0) / deviations
    standardise[0, 0] = 1
    return standardise
