"""The paper's E-step and M-step, on the reduced regression of `inference.reduction`.

Where the prior is a sum of blocks, the coefficients of each block are missing data of their own.
The M-step then falls apart into one for each part.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.linalg import block_diag

from spridge_exp.inference.evidence import Point
from spridge_exp.inference.posterior import conditional_root
from spridge_exp.priors.family import Family, prefixed
from spridge_exp.priors.formula import Formula
from spridge_exp.priors.matrices import Matrix, Total, blocks_of
from spridge_exp.priors.precision import Precision
from spridge_exp.support import linalg, memory

# The M-step inverts the covariance. This share of the variance is added to its diagonal in both
# steps, so that two sites at one place, or a long range, leave it invertible.
_NUGGET = 1e-12


@dataclass(frozen=True, eq=False)
class Expectations:
    """What the M-step needs of the posterior, with beta measured from its prior mean."""

    moment_roots: list[list[np.ndarray]]  # by part and block: T with T T' = E[beta beta' | y]
    squared_error: float  # E[|y - X beta|^2 | y]


def e_step(point: Point) -> Expectations:
    """The posterior is N(mu, C), with C = (Sigma^-1 + X'X / noise)^-1 and mu = C X'y / noise."""
    data, values = point.evidence.data, point.values
    structure = point.evidence.structure
    parts = [structure.total(values, [part]).blocks for part in structure.parts]
    blocks = [block for part in parts for block in part]
    ends = np.cumsum([block.matrix.size for block in blocks])
    memory.require(8 * 6 * float(ends[-1]) ** 2, "Plain EM", "Use the accelerated fitter.")
    X, y = np.hstack([block.take(data.root) for block in blocks]), point.deviation
    noise = values["noise_variance"]
    prior_root = block_diag(*(np.sqrt(block.scale) * _root(block.matrix) for block in blocks))
    root = conditional_root(prior_root, X, noise)
    fitted = X @ root
    mu = root @ (fitted.T @ y) / noise
    squared_error = data.residual + np.sum((y - X @ mu) ** 2) + np.sum(fitted**2)
    roots = iter(np.split(np.column_stack([root, mu]), ends[:-1]))
    return Expectations([[next(roots) for _ in part] for part in parts], float(squared_error))


def m_step(point: Point, expected: Expectations) -> dict[str, float]:
    """Maximise Q: the noise in closed form, and the prior's parameters by `maximise_prior`."""
    evidence = point.evidence
    values = {"noise_variance": expected.squared_error / evidence.data.dof}
    for part, roots in zip(evidence.structure.parts, expected.moment_roots, strict=True):
        values |= prefixed(part.prefix, _part_step(part.family, part.own(point.values), roots))
    return values | evidence.fixed


def _part_step(family: Family, now: dict[str, float], roots: list[np.ndarray]) -> dict[str, float]:
    if isinstance(family.at(now), Total):
        return _maximise_levels(family, now, roots)
    # A closed form maximises over everything that it returns, so none of that may be fixed.
    solution = family.closed_form(roots[0]) if isinstance(family, Formula) else {}
    if solution.keys() == {"variance", *family.axes} - family.fixed.keys():
        return solution
    return maximise_prior(family, now, lambda at: prior_term(family, {**now, **at}, roots[0]))


def _maximise_levels(
    family: Family, now: dict[str, float], roots: list[np.ndarray]
) -> dict[str, float]:
    """For blocks that differ in their log scales alone, each of which is one shrunk axis."""
    blocks, axes = blocks_of(family.at(now), now["variance"]), family.axes
    sizes = np.array([block.matrix.size for block in blocks])
    pairs = zip(blocks, roots, strict=True)
    traces = np.array([np.sum(whitened(b.matrix, root)[1] ** 2) / b.scale for b, root in pairs])
    start = np.array([axis.encode(now[name]) for name, axis in axes.items()])
    # From a move in the log variance and in each axis, to the move in each block's log scale.
    links = np.eye(len(blocks), len(axes)) * [axis.slope(0) for axis in axes.values()]
    links = np.column_stack([np.full(len(blocks), "variance" not in family.fixed), links])

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        shift, x = links @ move, start + move[1:]
        left = traces * np.exp(-shift)
        return sizes @ shift + left.sum() + x @ x, (sizes - left) @ links + np.append(0, 2 * x)

    bounds = [(-30, 30)] * links.shape[1]
    move = scipy.optimize.minimize(
        objective, np.zeros(len(bounds)), jac=True, bounds=bounds, tol=1e-14
    ).x
    levels = {
        k: axis.decode(x) for (k, axis), x in zip(axes.items(), start + move[1:], strict=True)
    }
    return levels | {"variance": now["variance"] * float(np.exp(move[0]))}


def prior_term(
    family: Family, values: Mapping[str, float], root: np.ndarray
) -> tuple[float, float]:
    """Of -2 Q, ln |Sigma| + tr(Sigma^-1 T T') at a shape's best variance; and that variance."""
    log_determinant, white = whitened(family.at(values), root)
    d, trace = len(root), float(np.einsum("ij,ij->", white, white))
    variance = family.fixed.get("variance", max(trace / d, 1e-300))
    shrunk = sum(axis.encode(values[k]) ** 2 for k, axis in family.axes.items() if axis.shrunk)
    return log_determinant + d * float(np.log(variance)) + trace / variance + shrunk, variance


def whitened(matrix: Matrix, columns: np.ndarray) -> tuple[float, np.ndarray]:
    """ln |R|, and B with B'B = columns' R^-1 columns."""
    if isinstance(matrix, Precision):
        return -matrix.log_determinant, matrix.decorrelate(columns)
    lower = _root(matrix)
    return linalg.log_determinant(lower), linalg.solve_triangular(lower, columns)


def maximise_prior(
    family: Family,
    start: Mapping[str, float],
    term: Callable[[Mapping[str, float]], tuple[float, float]],
) -> dict[str, float]:
    """Minimise a `prior_term` over the shape by L-BFGS-B. The result is no worse than the start."""
    axes = family.axes
    best = {name: start[name] for name in axes}
    least, variance = term(family.fixed | best)
    at_start = least

    def objective(x: np.ndarray) -> float:
        nonlocal best, least, variance
        shape = {name: axis.decode(at) for (name, axis), at in zip(axes.items(), x, strict=True)}
        try:
            value, its_variance = term(family.fixed | shape)
        except np.linalg.LinAlgError:
            return 1e3
        if value < least:
            best, least, variance = shape, value, its_variance
        return (value - at_start) / len(family.sites)  # a site, so the first step is a modest one

    if axes:
        scipy.optimize.minimize(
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


def _root(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, Precision):
        return matrix.root
    dense = matrix.dense.T.copy(order="F")
    np.fill_diagonal(dense, np.maximum(dense.diagonal() * (1 + _NUGGET), 1e-200))
    return linalg.cholesky(dense)
