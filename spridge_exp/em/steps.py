"""Plain EM alternates the paper's E-step and M-step, on the reduced regression.

Where the prior is a sum of blocks, the coefficients of each block are missing data of their own.
The M-step then falls apart into one for each part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from spridge_exp.em.newton import Maximum, Record, promised_gain
from spridge_exp.inference.evidence import Evidence, Point
from spridge_exp.inference.posterior import conditional_root
from spridge_exp.priors.matrices import Matrix, Total, blocks_of
from spridge_exp.priors.on_sites import PriorOnSites
from spridge_exp.priors.precision import Precision
from spridge_exp.support import linalg, memory
from spridge_exp.support.linalg import sum_of_squares
from spridge_exp.support.settings import prefixed
from spridge_exp.support.types import Parameters

# The M-step inverts the covariance. This share of the variance is added to its diagonal in both
# steps, so that two sites at one place, or a long range, leave it invertible.
_NUGGET = 1e-12


@dataclass(frozen=True, eq=False)
class Expectations:
    """The M-step needs these moments of the posterior. Beta is measured from its prior mean."""

    moment_roots: list[list[np.ndarray]]  # by part and block: T with T T' = E[beta beta' | y]
    squared_error: float  # E[|y - X beta|^2 | y]


def plain_em(
    evidence: Evidence, x: np.ndarray, max_iter: int, tol: float, record: Record
) -> Maximum | None:
    """Run the paper's iteration from x, or return None if x cannot be evaluated.

    It stops when a Newton step would gain less than `tol`, since small EM steps do not show
    convergence.
    """
    point = evidence.at(x)
    if point is None:
        return None
    record(point.value)
    for _ in range(max_iter):
        if promised_gain(point) < tol:
            break
        following = evidence.at(evidence.encode(m_step(point, e_step(point))))
        if following is None:
            break
        point = following
        record(point.value)
    return Maximum.of(point, promised_gain(point) < tol)


def e_step(point: Point) -> Expectations:
    """Return the expectations under the posterior N(mu, C) of the coefficients.

    C = (Sigma^-1 + X'X / noise)^-1,    mu = C X'y / noise
    """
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


def m_step(point: Point, expected: Expectations) -> Parameters:
    """Return the values that maximise Q, the expected log likelihood of the complete data.

    The noise variance has a closed form. The prior's parameters minimise `prior_term`.
    """
    evidence = point.evidence
    values = {"noise_variance": expected.squared_error / evidence.data.dof}
    for part, roots in zip(evidence.structure.parts, expected.moment_roots, strict=True):
        values |= prefixed(part.prefix, _part_step(part.on_sites, part.own(point.values), roots))
    return values | evidence.fixed


def _part_step(prior: PriorOnSites, now: Parameters, roots: list[np.ndarray]) -> Parameters:
    """Return the M-step of one part, in closed form if its prior has one."""
    if isinstance(prior.at(now), Total):
        return _maximise_levels(prior, now, roots)
    # A closed form maximises over everything that it returns, so none of that may be fixed.
    solution = prior.m_step(roots[0])
    if solution.keys() == {"variance", *prior.axes} - prior.fixed.keys():
        return solution
    return maximise_prior(prior, now, lambda at: prior_term(prior, {**now, **at}, roots[0]))


def _maximise_levels(prior: PriorOnSites, now: Parameters, roots: list[np.ndarray]) -> Parameters:
    """Return the M-step for blocks that differ only in log scales which have a hyperprior."""
    blocks, axes = blocks_of(prior.at(now), now["variance"]), prior.axes
    sizes = np.array([block.matrix.size for block in blocks])
    pairs = zip(blocks, roots, strict=True)
    traces = np.array([np.sum(whitened(b.matrix, root)[1] ** 2) / b.scale for b, root in pairs])
    start = np.array([axis.encode(now[name]) for name, axis in axes.items()])
    # From a move in the log variance and in each axis, to the move in each block's log scale.
    links = np.eye(len(blocks), len(axes)) * [axis.jacobian(0) for axis in axes.values()]
    links = np.column_stack([np.full(len(blocks), "variance" not in prior.fixed), links])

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


def prior_term(prior: PriorOnSites, values: Parameters, root: np.ndarray) -> tuple[float, float]:
    """Return the prior's term of -2 Q at the best variance for a shape, and that variance.

    The term is ln |Sigma| + tr(Sigma^-1 T T'), where T is `root`.
    """
    log_determinant, white = whitened(prior.at(values), root)
    d, trace = len(root), sum_of_squares(white)
    variance = prior.fixed.get("variance", max(trace / d, 1e-300))
    penalty = sum(
        axis.encode(values[k]) ** 2 for k, axis in prior.axes.items() if axis.has_hyperprior
    )
    return log_determinant + d * float(np.log(variance)) + trace / variance + penalty, variance


def whitened(matrix: Matrix, columns: np.ndarray) -> tuple[float, np.ndarray]:
    """Return ln |R|, and B with B'B = columns' R^-1 columns."""
    if isinstance(matrix, Precision):
        return -matrix.log_determinant, matrix.decorrelate(columns)
    lower = _root(matrix)
    return linalg.log_determinant(lower), linalg.solve_triangular(lower, columns)


def maximise_prior(
    prior: PriorOnSites,
    start: Parameters,
    term: Callable[[Parameters], tuple[float, float]],
) -> Parameters:
    """Minimise a `prior_term` over the shape by L-BFGS-B. The result is no worse than the start."""
    axes = prior.axes
    best = {name: start[name] for name in axes}
    least, variance = term(prior.fixed | best)
    at_start = least

    def objective(x: np.ndarray) -> float:
        nonlocal best, least, variance
        shape = {name: axis.decode(at) for (name, axis), at in zip(axes.items(), x, strict=True)}
        try:
            value, its_variance = term(prior.fixed | shape)
        except LinAlgError:
            return 1e3
        if value < least:
            best, least, variance = shape, value, its_variance
        return (value - at_start) / len(prior.sites)  # so that the first step is modest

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
    """Return F with F F' = R, which is invertible even if R is not."""
    if isinstance(matrix, Precision):
        return matrix.root
    dense = matrix.dense.T.copy(order="F")
    np.fill_diagonal(dense, np.maximum(dense.diagonal() * (1 + _NUGGET), 1e-200))
    return linalg.cholesky(dense)
