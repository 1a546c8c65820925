"""A conformance test for authors of priors."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, stats

from spridge_exp.em.search import design
from spridge_exp.em.steps import maximise_prior, prior_term
from spridge_exp.estimator.base import FitWarning
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.priors.base import Combination, Prior, Sum, holding, own_prior
from spridge_exp.priors.formula import BLOCKS_DISAGREE, Formula
from spridge_exp.priors.structure import parts_of
from spridge_exp.sites import Sites


def check_prior(prior: str | Prior | type[Prior], sites: Sites | None = None) -> None:
    """Raise an AssertionError that says what is wrong with a prior, if anything is.

    At the default values, and across the range that a fit searches, the matrix must be finite,
    symmetric and definite, or for an intrinsic prior semidefinite. Its blocks must agree with the
    whole. Derivatives, `stationary` and `m_step` must be true to it. A fit to data drawn from the
    prior must recover its parameters. `sites` is a 7 x 8 grid by default.
    """
    prior = own_prior(prior) if isinstance(prior, str) else prior
    prior = prior() if isinstance(prior, type) else prior
    sites = Sites.grid(7, 8) if sites is None else sites
    try:
        with np.errstate(all="ignore"):
            problem = next(_problems(prior, sites), None)
    except ValueError as error:
        raise AssertionError(f"{prior!r}: {error}") from error
    if problem:
        raise AssertionError(problem)


def _problems(prior: Prior, sites: Sites) -> Iterator[str]:
    if isinstance(prior, Combination):
        parts_of(prior, sites)  # a product refuses sites without its axes
        places = {factor.name: factor.sites for factor in sites.factors}
        for name, part in prior.parts.items():
            yield from _problems(part, sites if isinstance(prior, Sum) else places[name])
        return
    own, truth = parts_of(prior, sites)[0].family, prior.values(sites)
    family = own if isinstance(own, Formula) else Formula(prior, sites)
    for values in [truth, *(truth | shape for shape in design(family.axes, 4)[0])]:
        shape = family.shape(values)
        for problem in _matrix_problems(family, shape):
            at = ", ".join(f"{name}={value:.6g}" for name, value in shape.items())
            yield f"{prior!r}{f' at {at}' if at else ''}: {problem}"
    for check in (_m_step_problems, _recovery_problems):
        yield from (f"{prior!r}: {problem}" for problem in check(family, truth))


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _arguments(family: Formula) -> list[Sites]:
    return [family.sites] * (2 if family.form == "covariance" else 1)


def _blocks(d: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows and columns that differ from the whole in their number, range, mean and order."""
    rng, every = np.random.default_rng(0), np.arange(d)
    first, last, middle = every[: d // 3 + 1], every[d // 2 :], every[d // 3 : d // 3 + 3]
    yield from [(first, last), (first, first), (last, last), (middle, middle), (every, middle)]
    yield from [(middle, every), (every[::-1], every), (middle[:1], middle[-1:])]
    yield from ((rng.permutation(d)[:size], rng.permutation(d)[:size]) for size in (2, 5, d))


def _matrix_problems(family: Formula, shape: dict[str, float]) -> Iterator[str]:
    prior, sites, d = family.prior, family.sites, len(family.sites)
    kind, where = family.form, _arguments(family)
    given = getattr(prior, kind)(*where, **shape)
    matrix = _dense(given)
    if family.is_local:
        if matrix.shape != (d,):
            yield f"the variances have shape {matrix.shape} on {d} sites."
        matrix = np.diag(matrix)
    if matrix.shape != (d, d):
        yield f"the {kind} has shape {matrix.shape} on {d} sites."
    if family.has_precision and not sparse.issparse(given):
        yield "the precision must be a SciPy sparse matrix."
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        yield f"the {kind} is {matrix[i, j]} at [{i}, {j}]. Is there a division by a zero distance?"
    if _differ(matrix, matrix.T, 1e-10):
        i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        yield (
            f"the {kind} is not symmetric: [{i}, {j}] is {matrix[i, j]:.6g} and [{j}, {i}] is "
            f"{matrix[j, i]:.6g}."
        )
    least, *_, most = np.linalg.eigvalsh(matrix)
    if family.is_local:
        is_sound = least >= 0  # they may all underflow
    else:
        is_proper = family.has_precision and not family.null.size
        is_sound = least > (1e-14 if is_proper else -1e-9) * most
    if not is_sound:
        yield (
            f"the {kind} is not positive definite: its eigenvalues run from {least:.3g} to "
            f"{most:.3g}. Mend the formula, or narrow the parameters' bounds."
        )
    if kind == "covariance":
        for rows, columns in _blocks(d):
            block = _dense(prior.covariance(sites[rows], sites[columns], **shape))
            if _differ(block, matrix[np.ix_(rows, columns)], 1e-9, most):
                yield BLOCKS_DISAGREE
        if prior.stationary and _differ(family.at(shape).dense, matrix, 1e-8):
            yield "it says stationary = True, but the covariance depends on more than a - b."
    for name, axis in family.axes.items():
        if (claimed := family.claimed(shape, name, *where)) is not None:
            slope = axis.slope(shape[name])
            claimed, expected = _dense(claimed), _dense(family.difference(shape, name, *where))
            if _differ(claimed * slope, expected, 1e-3, 1e-3 * np.abs(matrix).max()):
                worst = np.argmax(np.nan_to_num(np.abs(claimed * slope - expected), nan=np.inf))
                yield (
                    f"derivative({name!r}) gives {claimed.flat[worst]:.6g} at "
                    f"{np.array(np.unravel_index(worst, claimed.shape)).tolist()}, where "
                    f"differences of the {kind} give "
                    f"{expected.flat[worst] / slope:.6g}. It must be in {name} itself, not its log."
                )


def _differ(a: np.ndarray, b: np.ndarray, tolerance: float, least_scale: float = 0) -> bool:
    scale = max(np.abs(b).max(), least_scale)
    return np.shape(a) != b.shape or not np.abs(a - b).max() <= tolerance * scale


def _m_step_problems(family: Formula, truth: dict[str, float]) -> Iterator[str]:
    if getattr(family.prior, "m_step", None) is None or family.null.size:
        return
    d = len(family.sites)
    root = family.prior.sample(family.sites, np.random.default_rng(0), d).T / np.sqrt(d)
    claimed = family.prior.m_step(family.sites, root @ root.T)
    if claimed.keys() - truth.keys() or "variance" not in claimed:
        yield f"m_step returns {sorted(claimed)}, and must return variance and other parameters."
    best = maximise_prior(family, truth, lambda values: prior_term(family, values, root))
    if any(
        abs(claimed.get(k, np.inf) - value) > 1e-3 * abs(value) + 1e-6 for k, value in best.items()
    ):
        yield f"m_step gives {claimed}, but the maximum of Q is at {best}."


def _recovery_problems(family: Formula, truth: dict[str, float]) -> Iterator[str]:
    """A likelihood-ratio test, which stays fair to parameters that one field barely identifies."""
    prior, sites, rng = family.prior, family.sites, np.random.default_rng(0)
    shapes, where = design(family.axes, 4)[0], _arguments(family)
    for name in family.axes:
        matrices = [family.difference(family.shape(truth | at), name, *where) for at in shapes]
        if not any(_dense(matrix).any() for matrix in matrices):
            yield f"{name} has no effect on the matrix, so it cannot be recovered."
    if parts_of(prior, sites)[0].family.borrowed:
        return  # its shape comes from a pilot, and is no maximum of its own evidence
    at_truth = holding(prior, truth)
    excess, fits = 0.0, 3
    for _ in range(fits):
        X = rng.standard_normal((3 * len(sites), len(sites)))
        signal = X @ prior.sample(sites, rng)
        noise = float(signal.var()) / 20
        y = signal + rng.normal(0, noise**0.5, len(signal))
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            fitted = SpatialRidge(prior, sites).fit(X, y)
            exact = SpatialRidge(at_truth, sites, noise_variance=noise).fit(X, y)
        if not fitted.converged_ or fitted.log_evidence_ < exact.log_evidence_ - 0.01:
            yield (
                f"a fit to data drawn at {truth} does not recover them: it stops at "
                f"{fitted.prior_params_}. Is the matrix smooth in each parameter?"
            )
        excess += 2 * (fitted.log_evidence_ - exact.log_evidence_)
    if excess > stats.chi2.isf(1e-5, fits * (len(family.axes) + 2)):
        yield f"fits to data drawn at {truth} reject those values, so it cannot recover them."
