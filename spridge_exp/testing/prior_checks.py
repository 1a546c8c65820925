"""A conformance test for authors of priors."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, stats

from spridge_exp.em.search import design
from spridge_exp.em.steps import maximise_prior, prior_term
from spridge_exp.estimator.spatial_ridge import FitWarning, SpatialRidge
from spridge_exp.priors.base import PRIORS, Prior
from spridge_exp.priors.family import Family
from spridge_exp.sites import Sites


def check_prior(prior: str | Prior | type[Prior], sites: Sites | None = None) -> None:
    """Raise an AssertionError that says what is wrong with a prior, if anything is.

    At the default values, and across the range that a fit searches, the matrix must be finite,
    symmetric and definite. Derivatives, `stationary` and `m_step` must be true to it. A fit to
    data drawn from the prior must recover its parameters. `sites` is a 7 x 8 grid by default.
    """
    prior = PRIORS[prior] if isinstance(prior, str) else prior
    prior = prior() if isinstance(prior, type) else prior
    family = Family(prior, Sites.grid(7, 8) if sites is None else sites)
    truth = prior.values(family.sites)
    for values in [truth, *(truth | shape for shape in design(family, 4)[0])]:
        shape = family.shape(values)
        for problem in _matrix_problems(family, shape):
            at = ", ".join(f"{name}={value:.6g}" for name, value in shape.items())
            raise AssertionError(f"{prior!r}{f' at {at}' if at else ''}: {problem}")
    for check in (_m_step_problems, _recovery_problems):
        for problem in check(family, truth):
            raise AssertionError(f"{prior!r}: {problem}")


def _dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _matrix_problems(family: Family, shape: dict[str, float]) -> Iterator[str]:
    prior, sites, d = family.prior, family.sites, len(family.sites)
    kind = "precision" if family.has_precision else "covariance"
    where = (sites,) if family.has_precision else (sites, sites)
    given = getattr(prior, kind)(*where, **shape)
    matrix = _dense(given)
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
    if least <= (1e-14 if family.has_precision else -1e-9) * most:
        yield (
            f"the {kind} is not positive definite: its eigenvalues run from {least:.3g} to "
            f"{most:.3g}. Mend the formula, or narrow the parameters' bounds."
        )
    if not family.has_precision:
        block = prior.covariance(sites[: d // 3], sites[d // 2 :], **shape)
        if _differ(block, matrix[: d // 3, d // 2 :], 1e-9, most):
            yield (
                "covariance(a, b) on some of the sites is not that block of the whole matrix. An "
                "entry must depend on its own two sites alone."
            )
        if prior.stationary and _differ(family.at(shape).dense, matrix, 1e-8):  # type: ignore[union-attr]
            yield "it says stationary = True, but the covariance depends on more than a - b."
    for name, axis in family.axes.items():
        derivative = getattr(prior, "derivative", None)
        if derivative and (claimed := derivative(name, *where, **shape)) is not None:
            slope = axis.slope(shape[name])
            claimed, expected = _dense(claimed), _dense(family.difference(shape, name, *where))
            if _differ(claimed * slope, expected, 1e-3, 1e-3 * np.abs(matrix).max()):
                worst = np.argmax(np.nan_to_num(np.abs(claimed * slope - expected), nan=np.inf))
                yield (
                    f"derivative({name!r}) gives {claimed.flat[worst]:.6g} at "
                    f"{list(divmod(int(worst), d))}, where differences of the {kind} give "
                    f"{expected.flat[worst] / slope:.6g}. It must be in {name} itself, not its log."
                )


def _differ(a: np.ndarray, b: np.ndarray, tolerance: float, least_scale: float = 0) -> bool:
    scale = max(np.abs(b).max(), least_scale)
    return np.shape(a) != b.shape or not np.abs(a - b).max() <= tolerance * scale


def _m_step_problems(family: Family, truth: dict[str, float]) -> Iterator[str]:
    if getattr(family.prior, "m_step", None) is None:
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


def _recovery_problems(family: Family, truth: dict[str, float]) -> Iterator[str]:
    """A likelihood-ratio test, which stays fair to parameters that one field barely identifies."""
    prior, sites, rng = family.prior, family.sites, np.random.default_rng(0)
    shapes, where = design(family, 4)[0], [sites] * (2 - family.has_precision)
    for name in family.axes:
        matrices = [family.difference(family.shape(truth | at), name, *where) for at in shapes]
        if not any(_dense(matrix).any() for matrix in matrices):
            yield f"{name} has no effect on the matrix, so it cannot be recovered."
    at_truth = prior.__sklearn_clone__().set_params(start=None, **truth)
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
