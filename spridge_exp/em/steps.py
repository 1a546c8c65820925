"""The paper's E-step and M-step, on the reduced regression of `inference.reduction`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from spridge_exp.inference.evidence import Point
from spridge_exp.inference.posterior import conditional_root
from spridge_exp.priors.family import Family
from spridge_exp.priors.precision import Precision
from spridge_exp.support import linalg, memory

# The M-step inverts the covariance. This share of the variance is added to its diagonal in both
# steps, so that two sites at one place, or a long range, leave it invertible.
_NUGGET = 1e-12


@dataclass(frozen=True, eq=False)
class Expectations:
    """What the M-step needs of the posterior, with beta measured from its prior mean."""

    moment_root: np.ndarray  # T with T T' = E[beta beta' | y]
    squared_error: float  # E[|y - X beta|^2 | y]


def e_step(point: Point) -> Expectations:
    """The posterior is N(mu, C), with C = (Sigma^-1 + X'X / noise)^-1 and mu = C X'y / noise."""
    data, family, values = point.evidence.data, point.evidence.family, point.values
    X, y, noise = data.root, point.deviation, values["noise_variance"]
    memory.require(8 * 6 * X.shape[1] ** 2, "Plain EM", "Use the accelerated fitter.")
    prior_root = np.sqrt(values["variance"]) * _root(family, values)
    root = conditional_root(prior_root, X, noise)
    fitted = X @ root
    mu = root @ (fitted.T @ y) / noise
    squared_error = data.residual + np.sum((y - X @ mu) ** 2) + np.sum(fitted**2)
    return Expectations(np.column_stack([root, mu]), float(squared_error))


def m_step(point: Point, expected: Expectations) -> dict[str, float]:
    """Maximise Q: the noise in closed form, and the prior's parameters by `maximise_prior`."""
    evidence, root = point.evidence, expected.moment_root
    family, closed_form = evidence.family, getattr(evidence.family.prior, "m_step", None)
    values = {"noise_variance": expected.squared_error / evidence.data.dof}
    # A closed form maximises over everything that it returns, so none of that may be fixed.
    solution = closed_form(family.sites, root @ root.T) if closed_form else {}
    if solution.keys() != evidence.axes.keys() - values.keys():
        solution = maximise_prior(family, point.values, lambda at: prior_term(family, at, root))
    return values | solution | evidence.fixed


def prior_term(
    family: Family, values: Mapping[str, float], root: np.ndarray
) -> tuple[float, float]:
    """Of -2 Q, ln |Sigma| + tr(Sigma^-1 T T') at a shape's best variance; and that variance."""
    log_determinant, white = whitened(family, values, root)
    d, trace = len(root), float(np.einsum("ij,ij->", white, white))
    variance = family.prior.fixed.get("variance", max(trace / d, 1e-300))
    return log_determinant + d * float(np.log(variance)) + trace / variance, variance


def whitened(
    family: Family, values: Mapping[str, float], columns: np.ndarray
) -> tuple[float, np.ndarray]:
    """ln |R|, and B with B'B = columns' R^-1 columns."""
    if family.has_precision:
        matrix = family.at(values)
        assert isinstance(matrix, Precision)
        return -matrix.log_determinant, matrix.decorrelate(columns)
    lower = _root(family, values)
    return linalg.log_determinant(lower), linalg.solve_triangular(lower, columns)


def maximise_prior(
    family: Family,
    start: Mapping[str, float],
    term: Callable[[Mapping[str, float]], tuple[float, float]],
) -> dict[str, float]:
    """Minimise a `prior_term` over the shape by L-BFGS-B. The result is no worse than the start."""
    axes = family.axes
    best = {name: start[name] for name in axes}
    least, variance = term(family.prior.fixed | best)
    at_start = least

    def objective(x: np.ndarray) -> float:
        nonlocal best, least, variance
        shape = {name: axis.decode(at) for (name, axis), at in zip(axes.items(), x, strict=True)}
        try:
            value, its_variance = term(family.prior.fixed | shape)
        except np.linalg.LinAlgError:
            return 1e3
        if value < least:
            best, least, variance = shape, value, its_variance
        return (value - at_start) / len(family.sites)  # a site, so the first step is a modest one

    if axes:
        optimize.minimize(
            objective,
            np.array([axis.encode(start[name]) for name, axis in axes.items()]),
            method="L-BFGS-B",
            jac=lambda x: np.array(
                [(objective(x + h) - objective(x - h)) / 2e-4 for h in 1e-4 * np.eye(len(x))]
            ),
            bounds=[axis.limits for axis in axes.values()],
            options={"ftol": 1e-12, "gtol": 1e-7, "maxls": 8},
        )
    return best | {"variance": variance}


def _root(family: Family, values: Mapping[str, float]) -> np.ndarray:
    matrix = family.at(values)
    if isinstance(matrix, Precision):
        return matrix.root
    dense = matrix.dense.T.copy(order="F")
    dense[np.diag_indices_from(dense)] *= 1 + _NUGGET
    return linalg.cholesky(dense)
