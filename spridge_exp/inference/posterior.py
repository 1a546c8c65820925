"""Compute the posterior uncertainty at the fitted hyperparameters, when it is first needed.

C stands for the posterior covariance of the penalised coefficients. It has three forms: a dense
root, an implicit form for wide problems, and a form for many targets at once.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas

from spridge_exp.inference.evidence import Evidence, Point, Problem
from spridge_exp.inference.reduction import FixedEffects
from spridge_exp.inference.shared_evidence import decompose
from spridge_exp.inference.solvers import DualSolver, Solver, Workspace
from spridge_exp.priors.matrices import Matrix
from spridge_exp.priors.precision import Precision
from spridge_exp.priors.structure import Structure
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.linalg import column_squares, row_squares, sum_of_squares
from spridge_exp.support.types import Names, Parameters, Values

_HINT = "Predict without return_std, or use fewer sites."


@dataclass(frozen=True, eq=False)
class MeanSlopes:
    """These are the rows [I J], which give mean slopes from the coefficients of X and of a kernel.

    The identity is never formed, as X may have very many columns.
    """

    of_kernel: np.ndarray  # J

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        d = len(self.of_kernel)
        return columns[:d] + self.of_kernel @ columns[d:]

    def prior_variances(self, matrix: Matrix) -> np.ndarray:
        """Return the diagonal of rows @ R @ rows'. The kernel's coefficients are independent."""
        return MeanSlopes(self.of_kernel**2) @ matrix.diagonal()


Rows = np.ndarray | MeanSlopes | None  # None stands for the identity


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    """The posterior covariance is kept as a root, C = root @ root'."""

    root: np.ndarray

    def variances(self, rows: Rows = None) -> np.ndarray:
        """Return the diagonal of rows @ C @ rows', or that of C itself."""
        if isinstance(rows, MeanSlopes):
            return row_squares(rows @ self.root)
        return row_squares(self.root if rows is None else linalg.times(rows, self.root))

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return `size` rows that are drawn from N(0, C)."""
        return rng.standard_normal((size, self.root.shape[1])) @ self.root.T


def conditional_root(prior_root: np.ndarray, design: np.ndarray, noise: float) -> np.ndarray:
    """Return a root of the posterior covariance, from a root F of the prior covariance Sigma.

    It uses (Sigma^-1 + X'X / noise)^-1 = F (I + F'X'X F / noise)^-1 F', so Sigma may be singular.
    """
    seen = blas.dgemm(noise**-0.5, prior_root, design.T, trans_a=1).T
    if sum_of_squares(seen) < 1e9:
        inner = blas.dsyrk(1, seen.T, lower=1)
        inner[np.diag_indices_from(inner)] += 1
        lower = linalg.cholesky(inner)
    else:  # squaring would round away the 1 that keeps unseen directions at their prior variance
        lower = np.transpose(np.linalg.qr(np.vstack([seen, np.eye(seen.shape[1])]), mode="r"))
    return linalg.solve_triangular(lower, prior_root.T).T


def _root_of(matrix: Matrix, scale: float, design: np.ndarray, noise: float) -> np.ndarray:
    """Return a root of the posterior covariance, as `conditional_root` does.

    A prior precision is added to X'X directly, provided that their sum loses few digits.
    """
    if isinstance(matrix, Precision):
        rows, columns, values = matrix.entries
        total = blas.dsyrk(1 / noise, design.T, lower=1)
        total[rows, columns] += values / scale
        size = total.trace()
        with suppress(LinAlgError):
            root = linalg.triangle_inverse(linalg.cholesky(total)).T
            if size * sum_of_squares(root) < 1e10:  # above its condition number
                return root
    return conditional_root(np.sqrt(scale) * matrix.root, design, noise)


def _prior_and_learned(
    matrix: Matrix, gain: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """Return the diagonal of rows @ R @ rows', and rows @ gain'."""
    if rows is None:
        return matrix.diagonal(), gain.T
    if isinstance(rows, MeanSlopes):
        return rows.prior_variances(matrix), rows @ gain.T
    return np.einsum("ij,ij->i", matrix.apply(rows), rows), rows @ gain.T


@dataclass(frozen=True, eq=False)
class ImplicitCovariance:
    """The posterior covariance is kept as C = Sigma - K'K + H H', with no d x d array.

    K'K is what the data has taught, and H H' is the uncertainty along `mean_basis`.
    """

    structure: Structure
    values: Parameters
    design: np.ndarray
    mean_basis: np.ndarray

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _parts(self) -> tuple[Matrix, np.ndarray, np.ndarray, np.ndarray]:
        """Return R, L^-1, K and H, where L L' is the covariance of the response."""
        memory.require(3 * self.design.nbytes, "The posterior covariance", _HINT)
        matrix, identity = self.structure.proper(self.values), np.eye(len(self.design))
        cross = matrix.apply(self.design)
        cross *= self.structure.scale(self.values)
        total = cross @ self.design.T + self.values["noise_variance"] * identity
        whitener = linalg.solve_triangular(linalg.cholesky(total), identity)
        gain, white = whitener @ cross, whitener @ (self.design @ self.mean_basis)
        return matrix, whitener, gain, _mean_root(self.mean_basis - gain.T @ white, white.T @ white)

    def variances(self, rows: Rows = None) -> np.ndarray:
        """Return the diagonal of rows @ C @ rows', or that of C itself."""
        matrix, _, gain, mean = self._parts
        prior, learned = _prior_and_learned(matrix, gain, rows)
        prior = self.structure.scale(self.values) * prior
        mean = mean if rows is None else rows @ mean
        return np.maximum(prior - row_squares(learned), 0) + row_squares(mean)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw coefficients and data from the prior, and keep what the data fails to predict."""
        matrix, whitener, gain, mean = self._parts
        prior = self.structure.scale(self.values) ** 0.5 * matrix.draw(rng, size)
        noise = rng.normal(0, self.values["noise_variance"] ** 0.5, (size, len(self.design)))
        predicted = (prior @ self.design.T + noise) @ whitener.T @ gain
        return prior - predicted + DenseCovariance(mean).draw(rng, size)


class ScaledCovariances:
    """One eigendecomposition gives the posteriors of targets with the priors `scales` * R."""

    def __init__(
        self, matrix: Matrix, design: np.ndarray, scales: np.ndarray, noises: np.ndarray
    ) -> None:
        self._matrix, self._scales = matrix, scales
        cross = matrix.apply(design)
        values, self._vectors = decompose(cross @ design.T)
        self._gain = self._vectors.T @ cross
        self._weights = 1 / (values[:, None] + noises / scales)

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        """Return the posterior means, with a row for each target."""
        return (self._vectors.T @ response * self._weights).T @ self._gain

    def variances(self, rows: Rows = None) -> np.ndarray:
        """Return the diagonal of rows @ C @ rows', or of C, with a column for each target."""
        prior, learned = _prior_and_learned(self._matrix, self._gain, rows)
        return self._scales * np.maximum(prior[:, None] - learned**2 @ self._weights, 0)


PosteriorCovariance = DenseCovariance | ImplicitCovariance | ScaledCovariances


def uncertainty(
    fixed_effects: FixedEffects, covariance: PosteriorCovariance, noise: Any, X: np.ndarray
) -> np.ndarray:
    """Return the posterior variance of the prediction for each row, from all coefficients."""
    leverage = fixed_effects.intercept_variance + row_squares(
        fixed_effects.centred(X) @ fixed_effects.whitener.T
    )
    return np.multiply.outer(leverage, noise) + covariance.variances(fixed_effects.remove(X))


def coef_variances(
    fixed_effects: FixedEffects,
    covariance: PosteriorCovariance,
    noise: Any,
    kernel_slopes: np.ndarray | None = None,
) -> np.ndarray:
    """Return the posterior variance of the coefficient of each column of X.

    If the last columns are those of a kernel term with these slopes, it is that of the mean slope.
    """
    d = len(fixed_effects.centre) - 1 if kernel_slopes is None else len(kernel_slopes)
    penalized = np.delete(np.arange(d), fixed_effects.columns)
    rows = None if kernel_slopes is None else MeanSlopes(kernel_slopes[penalized])
    variances = np.empty((d, *np.shape(noise)))
    variances[penalized] = covariance.variances(rows)
    if len(fixed_effects.columns):
        own = np.multiply.outer(column_squares(fixed_effects.whitener), noise)
        variances[fixed_effects.columns] = own + covariance.variances(fixed_effects.slopes[:, :-1])
    return variances


@dataclass(frozen=True, eq=False)
class Posterior:
    """A posterior is defined by a problem and the fitted values of its parameters.

    For targets that differ only in their noise and in the scale of their prior, each value is an
    array. `shifts` says how far the estimates move with one standard error of a parameter outside
    the problem, such as the autocorrelation. `errors` holds the standard errors if they are not
    those of the problem's own evidence.
    """

    problem: Problem
    values: Values
    at_bounds: Names = ()
    shifts: Parameters = field(default_factory=dict)
    errors: Parameters | None = None
    mean: np.ndarray | None = None  # of the penalised coefficients, where a fit has found it

    @property
    def design(self) -> np.ndarray:
        return self.problem.data.root

    @property
    def has_low_rank(self) -> bool:
        """Say whether the rank of X is under half its width, as an implicit covariance needs."""
        rank, d = self.design.shape
        return d > 2 * rank

    @cached_property
    def covariance(self) -> PosteriorCovariance:
        """Return the posterior covariance of the penalised coefficients.

        It includes the uncertainty of a fitted prior mean, and of the directions with a flat prior.
        """
        problem, noise = self.problem, self.values["noise_variance"]
        structure, scale = problem.structure, problem.structure.scale(self.values)
        design = self.design
        d = design.shape[1]
        if np.ndim(noise):
            first = {name: float(values[0]) for name, values in self.values.items()}
            name = structure.variances[0]
            sizes = self.values[name] / first[name]
            return ScaledCovariances(
                structure.at(first), design, structure.scale(first) * sizes, noise
            )
        basis = problem.mean_basis
        if basis.size or structure.null.size:
            evidence = Evidence(problem)
            basis = np.hstack([basis @ evidence.mean_map, evidence.flat_directions.seen])
        if self.has_low_rank and (d > LIMITS.dense_sites or problem.is_compact):
            return ImplicitCovariance(structure, self.values, design, basis)
        memory.require(5 * 8 * d**2, "The posterior covariance", _HINT)
        with linalg.threads_for(d, d):
            matrix = structure.proper(self.values)
            root = _root_of(matrix, scale, design, noise)
            if not basis.size:
                return DenseCovariance(root)
            if structure.null.size:  # the evidence's own rows have lost the flat directions
                solver: Solver = DualSolver(
                    Workspace(problem.data, structure), matrix, scale / noise
                )
            else:
                solver = evidence.workspace.factor(self.values)
            seen = design @ basis
            learned = np.column_stack([solver.coefficients(u) for u in seen.T])
            information = seen.T @ solver.solve(seen) / noise
            return DenseCovariance(np.hstack([root, _mean_root(basis - learned, information)]))

    @cached_property
    def standard_errors(self) -> Parameters:
        """Return the standard error of each estimated hyperparameter."""
        if self.errors is not None:
            return self.errors
        with linalg.threads_for(*self.problem.data.root.shape):
            within = standard_errors(Evidence(self.problem), self.values, self.at_bounds)
        outside = {name: abs(v) for name, v in self.shifts.items() if name not in self.values}
        return {k: math.hypot(v, self.shifts.get(k, 0)) for k, v in within.items()} | outside


def standard_errors(
    evidence: Evidence,
    values: Parameters,
    at_bounds: Names,
    step: float = 1e-4,
    top: Point | None = None,
) -> Parameters:
    """Return standard errors from the observed information. An estimate on a bound gets NaN.

    The information comes from differences of the gradient over `step`. `top` is the evidence at
    `values`, if the caller already has it.
    """
    names = list(evidence.axes)
    estimated = ("noise_variance", *evidence.structure.names)
    errors = {k: float("nan") for k in estimated if k in names or k in evidence.problem.fixed}
    inside = [i for i, name in enumerate(names) if name not in at_bounds]
    x = evidence.encode(values)

    def gradient(point: Point | None) -> np.ndarray:
        return np.full(len(inside), np.nan) if point is None else point.derivatives.gradient[inside]

    if not inside:
        return errors
    here = gradient(top or evidence.at(x))
    information = np.array(
        [here - gradient(evidence.at(x + h)) for h in step * np.eye(len(x))[inside]]
    )
    information = (information + information.T) / (2 * step)
    known = np.flatnonzero(information.diagonal() > 1e-6)  # the rest do not move the evidence
    variances = np.linalg.pinv(information[np.ix_(known, known)]).diagonal()
    for i, variance in zip(known, variances, strict=True):
        name = names[inside[i]]
        if variance > 0 and name in errors:
            errors[name] = float(evidence.axes[name].jacobian(values[name]) * variance**0.5)
    return errors


def _mean_root(left: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return a root of left @ information^-1 @ left', the variance that a fitted mean adds."""
    return np.linalg.solve(np.linalg.cholesky(information), left.T).T
