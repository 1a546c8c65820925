"""Uncertainty at the fitted hyperparameters. All of it is computed on first use."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from spridge_exp.inference.evidence import Evidence, Point, Problem
from spridge_exp.inference.reduction import Flat
from spridge_exp.inference.routes import ByRows, Factored, Routes
from spridge_exp.inference.spectrum import Scaled
from spridge_exp.priors.matrices import Matrix
from spridge_exp.priors.precision import Precision
from spridge_exp.priors.structure import Structure
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS

_WAY_OUT = "Predict without return_std, or use fewer sites."


@dataclass(frozen=True, eq=False)
class Dense:
    """The posterior covariance C = root @ root' of the penalised coefficients."""

    root: np.ndarray

    def variances(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of rows @ C @ rows', or of C itself."""
        return _squares(self.root if rows is None else linalg.times(rows, self.root))

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Rows from N(0, C)."""
        return rng.standard_normal((size, self.root.shape[1])) @ self.root.T


def conditional_root(prior_root: np.ndarray, design: np.ndarray, noise: float) -> np.ndarray:
    """A root of (Sigma^-1 + X'X / noise)^-1 = F (I + F'X'X F / noise)^-1 F', with Sigma = F F'."""
    seen = design @ prior_root / np.sqrt(noise)
    if np.einsum("ij,ij->", seen, seen) < 1e9:
        inner = blas.dsyrk(1, seen.T, lower=1)
        inner[np.diag_indices_from(inner)] += 1
        lower = linalg.cholesky(inner)
    else:  # squaring would round away the 1 that keeps unseen directions at their prior variance
        lower = np.transpose(np.linalg.qr(np.vstack([seen, np.eye(seen.shape[1])]), mode="r"))
    return linalg.solve_triangular(lower, prior_root.T).T


def _root_of(matrix: Matrix, scale: float, design: np.ndarray, noise: float) -> np.ndarray:
    """As `conditional_root`. A precision is added to X'X, where their sum loses few digits."""
    if isinstance(matrix, Precision):
        rows, columns, values = matrix.entries
        total = blas.dsyrk(1 / noise, design.T, lower=1)
        total[rows, columns] += values / scale
        size = total.trace()
        with suppress(np.linalg.LinAlgError):
            root = linalg.triangle_inverse(linalg.cholesky(total)).T
            if size * np.einsum("ij,ij->", root, root) < 1e10:  # above its condition number
                return root
    return conditional_root(np.sqrt(scale) * matrix.root, design, noise)


@dataclass(frozen=True, eq=False)
class Wide:
    """C = Sigma - K'K + H H' with no d x d array, where H is the uncertainty along `mean_basis`."""

    structure: Structure
    values: dict[str, float]
    design: np.ndarray
    mean_basis: np.ndarray

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _parts(self) -> tuple[Matrix, np.ndarray, np.ndarray, np.ndarray]:
        """R, then L^-1 with L L' the covariance of the response, then K and H."""
        memory.require(3 * self.design.nbytes, "The posterior covariance", _WAY_OUT)
        matrix, identity = self.structure.proper(self.values), np.eye(len(self.design))
        cross = matrix.apply(self.design)
        cross *= self.structure.scale(self.values)
        total = cross @ self.design.T + self.values["noise_variance"] * identity
        whitener = linalg.solve_triangular(linalg.cholesky(total), identity)
        gain, white = whitener @ cross, whitener @ (self.design @ self.mean_basis)
        return matrix, whitener, gain, _mean_root(self.mean_basis - gain.T @ white, white.T @ white)

    def variances(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of rows @ C @ rows', or of C itself."""
        matrix, _, gain, mean = self._parts
        if rows is None:
            prior, learned = matrix.diagonal(), gain.T
        else:
            prior = np.einsum("ij,ij->i", matrix.apply(rows), rows)
            learned, mean = rows @ gain.T, rows @ mean
        prior = self.structure.scale(self.values) * prior
        return np.maximum(prior - _squares(learned), 0) + _squares(mean)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw coefficients and data from the prior, and keep what the data fails to predict."""
        matrix, whitener, gain, mean = self._parts
        prior = self.structure.scale(self.values) ** 0.5 * matrix.draw(rng, size)
        noise = rng.normal(0, self.values["noise_variance"] ** 0.5, (size, len(self.design)))
        predicted = (prior @ self.design.T + noise) @ whitener.T @ gain
        return prior - predicted + Dense(mean).draw(rng, size)


Spread = Dense | Wide | Scaled


def uncertainty(flat: Flat, spread: Spread, noise: Any, X: np.ndarray) -> np.ndarray:
    """The posterior variance of the prediction for each row, from all coefficients."""
    leverage = flat.intercept_variance + _squares(flat.centred(X) @ flat.whitener.T)
    return np.multiply.outer(leverage, noise) + spread.variances(flat.remove(X))


def coef_variances(flat: Flat, spread: Spread, noise: Any) -> np.ndarray:
    """The posterior variance of the coefficient of each column of X."""
    variances = np.empty((len(flat.centre) - 1, *np.shape(noise)))
    variances[flat.penalized] = spread.variances()
    if len(flat.columns):
        own = np.multiply.outer(np.sum(flat.whitener**2, axis=0), noise)
        variances[flat.columns] = own + spread.variances(flat.slopes[:, :-1])
    return variances


@dataclass(frozen=True, eq=False)
class Posterior:
    """A problem with its fitted parameter values.

    For targets that differ only in their noise and in the scale of their prior, each value is an
    array. `shifts` is how far estimates move with one standard error of a parameter outside the
    problem. `errors` are given if they are not those of the problem's own evidence.
    """

    problem: Problem
    values: dict[str, Any]
    at_bounds: tuple[str, ...] = ()
    shifts: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] | None = None

    @cached_property
    def spread(self) -> Spread:
        """The posterior covariance, with the uncertainty of a fitted prior mean and of the
        directions that have a flat prior."""
        problem, noise = self.problem, self.values["noise_variance"]
        structure, scale = problem.structure, problem.structure.scale(self.values)
        design = problem.data.root
        rank, d = design.shape
        if np.ndim(noise):
            first = {name: float(values[0]) for name, values in self.values.items()}
            sizes = self.values[name := structure.variances[0]] / first[name]
            return Scaled(structure.at(first), design, structure.scale(first) * sizes, noise)
        if (basis := problem.mean_basis).size or structure.null.size:
            evidence = Evidence(problem)
            basis = np.hstack([basis @ evidence.mean_map, evidence.flat.seen])
        if d > max(LIMITS.dense_sites, 2 * rank):
            return Wide(structure, self.values, design, basis)
        memory.require(5 * 8 * d**2, "The posterior covariance", _WAY_OUT)
        with linalg.threads_for(d, d):
            matrix = structure.proper(self.values)
            root = _root_of(matrix, scale, design, noise)
            if not basis.size:
                return Dense(root)
            if structure.null.size:  # the evidence's own rows have lost the flat directions
                factored: Factored = ByRows(Routes(problem.data, structure), matrix, scale / noise)
            else:
                factored = evidence.routes.factor(self.values)
            seen = design @ basis
            learned = np.column_stack([factored.coefficients(u) for u in seen.T])
            information = seen.T @ factored.solve(seen) / noise
            return Dense(np.hstack([root, _mean_root(basis - learned, information)]))

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        if self.errors is not None:
            return self.errors
        with linalg.threads_for(*self.problem.data.root.shape):
            within = standard_errors(Evidence(self.problem), self.values, self.at_bounds)
        outside = {name: abs(v) for name, v in self.shifts.items() if name not in self.values}
        return {k: math.hypot(v, self.shifts.get(k, 0)) for k, v in within.items()} | outside


def standard_errors(
    evidence: Evidence,
    values: dict[str, float],
    at_bounds: tuple[str, ...],
    step: float = 1e-4,
    top: Point | None = None,
) -> dict[str, float]:
    """From the observed information, by differences of the gradient. NaN on a bound."""
    names = list(evidence.axes)
    estimated = ("noise_variance", *evidence.structure.names)
    errors = {k: float("nan") for k in estimated if k in names or k in evidence.problem.held}
    inside = [i for i, name in enumerate(names) if name not in at_bounds]
    x = evidence.encode(values)

    def gradient(point: Point | None) -> np.ndarray:
        return np.full(len(inside), np.nan) if point is None else point.slopes.gradient[inside]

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
            errors[name] = float(evidence.axes[name].slope(values[name]) * variance**0.5)
    return errors


def _mean_root(left: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A root of left @ information^-1 @ left': the mean's error, less what the data corrects."""
    return np.linalg.solve(np.linalg.cholesky(information), left.T).T


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
