"""The authors of plugins call these checks in their own tests.

Each check looks for the mistakes that would make one kind of plugin fail or mislead.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import sparse, stats

from spridge_exp.data.base import ROW_FIELDS, SOURCES, Dataset, Source, require_a_test
from spridge_exp.data.simulated import Simulated
from spridge_exp.em.grid_search import grid_points
from spridge_exp.em.steps import maximise_prior, prior_term
from spridge_exp.estimator.base import FitWarning
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.features.pipeline import RESERVED
from spridge_exp.features.transform import Transform
from spridge_exp.fitters.base import FITTERS, Fitter, Training
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.inference.statistics import check_finite
from spridge_exp.priors.base import PRIORS, Combination, Prior, Sum, fixed_at
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.priors.matern import Matern
from spridge_exp.priors.on_sites import FormulaOnSites, Shape, at_shape
from spridge_exp.priors.structure import parts_of
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry
from spridge_exp.support.storage import Section, read_archive, write_archive

__all__ = ["check_fitter", "check_prior", "check_source"]

# Only the first problem is reported, so each test may rely on those before it having passed.
Problems = Iterator[str]


def check_prior(prior: str | Prior | type[Prior], sites: Sites | None = None) -> None:
    """Check a prior against its contract.

    At the default values, and across the range that a fit searches, the matrix must be finite,
    symmetric and positive definite, or for an intrinsic prior semidefinite. If `covariance` gives
    blocks, they must agree with the whole. Any `derivative`, `stationary` and `m_step` must be
    true to the matrix. A fit to data drawn from the prior must recover its parameters.

    Parameters
    ----------
    prior : str, Prior or subclass of Prior
        A registered name, an instance or a class. Each part of a sum or a product is checked.
    sites : Sites, optional
        The sites to check it on. The default is a grid of 7 x 8.

    Raises
    ------
    AssertionError
        It says what the first problem is.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Parameter, Prior
    >>> from spridge_exp.testing import check_prior
    >>> class Exponential(Prior):
    ...     range = Parameter(2.0, scale="distance")
    ...
    ...     def covariance(self, a, b, range):
    ...         return np.exp(-a.distances(b) / range)
    >>> check_prior(Exponential)
    """
    with np.errstate(all="ignore"):
        _check(prior, PRIORS, _prior_problems, sites or Sites.grid(7, 8))


def check_fitter(fitter: str | Fitter | type[Fitter]) -> None:
    """Check a fitter against its contract.

    On synthetic data it must learn, repeat itself from the seed, leave X and y as they were, and
    be true to what it declares. Any coefficients and intervals that it gives must make sense.

    Parameters
    ----------
    fitter : str, Fitter or subclass of Fitter
        A registered name, an instance or a class.

    Raises
    ------
    AssertionError
        It says what the first problem is.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from spridge_exp import Fitter
    >>> from spridge_exp.testing import check_fitter
    >>> class LeastSquares(Fitter):
    ...     uses_prior = False
    ...
    ...     def fit(self, training):
    ...         return LinearRegression().fit(training.X, training.y)
    >>> check_fitter(LeastSquares)
    """
    _check(fitter, FITTERS, _fitter_problems)


def check_source(source: str | Source | type[Source]) -> None:
    """Check a data source against its contract.

    It must load finite rows, the same each time, keep its test rows out of training, and be true
    to what it declares. It must hold out test rows unless `folds` is set, and it must load when
    `folds` is set. Any transform that it gives must survive being saved. If the source reads one
    file, the saved transform must find the source's own rows in that file.

    Parameters
    ----------
    source : str, Source or subclass of Source
        A registered name, an instance or a class. Give an instance if the source needs settings,
        such as the path of a small file.

    Raises
    ------
    AssertionError
        It says what the first problem is.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Dataset, Sites, Source
    >>> from spridge_exp.testing import check_source
    >>> class Noise(Source):
    ...     def load(self, seed, replicate):
    ...         X = np.random.default_rng(seed).normal(size=(40, 5))
    ...         return Dataset(X[:30], X[:30, 0], X[30:], X[30:, 0], Sites.grid(5))
    >>> check_source(Noise)
    """
    _check(source, SOURCES, _source_problems)


def _check(plugin: Any, registry: Registry, problems: Callable, *arguments: Sites) -> None:
    """Raise the first problem of a plugin, which is a name, a class or an instance."""
    if isinstance(plugin, str):
        plugin = registry.from_config({"name": plugin})
    elif isinstance(plugin, type):
        plugin = plugin()
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            problem = next(problems(plugin, *arguments), None)
    except Exception as error:
        raise AssertionError(f"{plugin!r}: {type(error).__name__}: {error}") from error
    if problem:
        raise AssertionError(f"{plugin!r}: {problem}")


def _prior_problems(prior: Prior, sites: Sites) -> Problems:
    """Yield what is wrong with a prior, or with any of its parts."""
    own = parts_of(prior, sites)[0].on_sites  # here a product refuses sites without its axes
    if isinstance(prior, Combination):
        places = {factor.name: factor.sites for factor in sites.factors}
        for name, part in prior.parts.items():
            for problem in _prior_problems(part, sites if isinstance(prior, Sum) else places[name]):
                yield f"in {part!r}, {problem}"
        return
    checks = _PriorChecks(own if isinstance(own, FormulaOnSites) else FormulaOnSites(prior, sites))
    for shape in checks.shapes:
        for problem in checks.matrix_problems(shape):
            yield f"{problem} This was found{at_shape(shape)}." if shape else problem
    yield from checks.idle_parameters()
    yield from checks.m_step_problems()
    if not own.pilot_shapes:  # a shape that comes from a pilot fit is no maximum of the evidence
        yield from checks.recovery_problems()


class _PriorChecks:
    """These are the tests of one plain prior, at its default shape and at a few others."""

    def __init__(self, on_sites: FormulaOnSites) -> None:
        self.on_sites, self.prior, self.sites = on_sites, on_sites.prior, on_sites.sites
        self.truth, self.form = self.prior.values(self.sites), on_sites.formula.form
        self.arguments = [self.sites] * (2 if self.form == "covariance" else 1)
        others = grid_points(on_sites.axes, 4)[0]
        self.shapes = [on_sites.shape(self.truth | shape) for shape in [{}, *others]]

    def matrix_problems(self, shape: Shape) -> Problems:
        """Yield what is wrong with the matrix or its derivatives at one shape."""
        on_sites, form = self.on_sites, self.form
        matrix = _dense(on_sites.formula.call(form, shape, *self.arguments))
        if form == "variances":
            matrix = np.diag(matrix)
        if form == "precision" and not sparse.issparse(self.prior.precision(self.sites, **shape)):
            yield "the precision must be a SciPy sparse matrix."
        for i, j in np.argwhere(~np.isfinite(matrix)):
            yield (
                f"the {form} is {matrix[i, j]} at [{i}, {j}]. Is there a division by a zero "
                "distance?"
            )
        if _differ(matrix, matrix.T, 1e-10):
            i, j = _largest(matrix - matrix.T)
            yield (
                f"the {form} is not symmetric: [{i}, {j}] is {matrix[i, j]:.6g} and [{j}, {i}] is "
                f"{matrix[j, i]:.6g}."
            )
        least, *_, most = np.linalg.eigvalsh(matrix)
        if form == "variances":
            is_sound = least >= 0  # they may all underflow
        else:
            is_proper = form == "precision" and not on_sites.null.size
            is_sound = least > (1e-14 if is_proper else -1e-9) * most
        if not is_sound:
            yield (
                f"the {form} is not positive definite: its eigenvalues run from {least:.3g} to "
                f"{most:.3g}. Mend the formula, or narrow the parameters' bounds."
            )
        if form == "covariance":
            yield from self._block_problems(shape, matrix, most)
        for name, axis in on_sites.axes.items():
            claimed = on_sites.formula.call("derivative", shape, name, *self.arguments)
            if claimed is None:
                continue
            jacobian = axis.jacobian(shape[name])
            claimed, expected = _dense(claimed), self._difference(shape, name) / jacobian
            if _differ(claimed, expected, 1e-3, 1e-3 * np.abs(matrix).max() / jacobian):
                worst = _largest(claimed - expected)
                yield (
                    f"derivative({name!r}) gives {claimed[worst]:.6g} at {list(worst)}, where "
                    f"differences of the {form} give {expected[worst]:.6g}. It must be in {name} "
                    "itself, not its log."
                )

    def _block_problems(self, shape: Shape, matrix: np.ndarray, scale: float) -> Problems:
        """Yield a problem if a block of any size, range or order disagrees with the whole."""
        sites, formula, d = self.sites, self.on_sites.formula, len(self.sites)
        try:
            formula(shape, sites[:1], sites)
        except Exception:
            return  # it gives its whole matrix only, so a fit never asks it for a block
        rng, every = np.random.default_rng(0), np.arange(d)
        first, last, middle = every[: d // 3 + 1], every[d // 2 :], every[d // 3 : d // 3 + 3]
        blocks = [(first, last), (first, first), (last, last), (middle, middle), (every, middle)]
        blocks += [(middle, every), (every[::-1], every), (middle[:1], middle[-1:])]
        blocks += [(rng.permutation(d)[:size], rng.permutation(d)[:size]) for size in (2, 5, d)]
        for rows, columns in blocks:
            block = formula.call("covariance", shape, sites[rows], sites[columns])
            if _differ(block, matrix[np.ix_(rows, columns)], 1e-9, scale):
                yield (
                    "covariance(a, b) on some of the sites is not that block of the whole matrix. "
                    "An entry must depend on its own two sites alone, and not on the range or the "
                    "order of a or b. If it needs all the sites, use a alone and return the whole "
                    "matrix."
                )
        if self.prior.stationary and _differ(self.on_sites.at(shape).dense, matrix, 1e-8):
            yield "it says stationary = True, but the covariance depends on more than a - b."

    def _difference(self, shape: Shape, name: str) -> np.ndarray:
        return _dense(self.on_sites.difference(shape, name, *self.arguments))

    def idle_parameters(self) -> Problems:
        """Yield the parameters that change the matrix at none of the shapes."""
        for name in self.on_sites.axes:
            if not any(self._difference(shape, name).any() for shape in self.shapes):
                yield f"{name} has no effect on the matrix, so it cannot be recovered."

    def m_step_problems(self) -> Problems:
        """Yield a problem if the prior has an M-step of its own that misses the maximum of Q."""
        on_sites, d = self.on_sites, len(self.sites)
        if getattr(self.prior, "m_step", None) is None or on_sites.null.size:
            return
        root = self.prior.sample(self.sites, np.random.default_rng(0), d).T / np.sqrt(d)
        claimed = on_sites.m_step(root)
        if claimed.keys() - self.truth or "variance" not in claimed:
            yield (
                f"m_step returns {sorted(claimed)}, and must return variance and other parameters."
            )
        best = maximise_prior(on_sites, self.truth, lambda at: prior_term(on_sites, at, root))
        for name, value in best.items():
            if abs(claimed.get(name, np.inf) - value) > 1e-3 * abs(value) + 1e-6:
                yield f"m_step gives {claimed}, but the maximum of Q is at {best}."

    def recovery_problems(self) -> Problems:
        """Yield a problem if fits to data drawn from the prior reject its parameters.

        The test is by likelihood ratio, which is fair to parameters that are barely identified.
        """
        prior, sites, truth, rng = self.prior, self.sites, self.truth, np.random.default_rng(0)
        excess, fits = 0.0, 3
        for _ in range(fits):
            X = rng.standard_normal((3 * len(sites), len(sites)))
            signal = X @ prior.sample(sites, rng)
            noise = signal.var() / 20
            y = signal + rng.normal(0, noise**0.5, len(signal))
            fitted = SpatialRidge(prior, sites).fit(X, y)
            exact = SpatialRidge(fixed_at(prior, truth), sites, noise_variance=noise).fit(X, y)
            gain = fitted.log_evidence_ - exact.log_evidence_
            if not fitted.converged_ or gain < -0.01:
                yield (
                    f"a fit to data drawn at {truth} does not recover them: it stops at "
                    f"{fitted.prior_params_}. Is the matrix smooth in each parameter?"
                )
            excess += 2 * gain
        if excess > stats.chi2.isf(1e-5, fits * (len(self.on_sites.axes) + 2)):
            yield f"fits to data drawn at {truth} reject those values, so it cannot recover them."


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _differ(a: np.ndarray, b: np.ndarray, tolerance: float, least_scale: float = 0) -> bool:
    """Return whether two arrays differ by more than a share of the largest entry of `b`."""
    return not np.abs(a - b).max() <= tolerance * max(np.abs(b).max(), least_scale)


def _largest(errors: np.ndarray) -> tuple:
    """Return the index of the first NaN, or else of the entry that is furthest from zero."""
    return tuple(map(int, np.unravel_index(np.abs(errors).argmax(), errors.shape)))


def _fitter_problems(fitter: Fitter) -> Problems:
    """Yield what is wrong with a fitter on a small simulation."""
    fitter.trial()
    data = Simulated.from_config({"n": 400, "grid": 3, "noise_variance": 0.25}).load(0, 0)
    coef = data.truth.coef if data.truth and fitter.needs_truth else None
    data.X_train.flags.writeable = data.y_train.flags.writeable = False  # as a cache's are
    fitter.check(*data.X_train.shape)

    def fit(prior: Prior) -> Fitted:
        model = SpatialRidge(prior, data.sites)
        training = Training(data.X_train, data.y_train, data.sites, model, true_coef=coef)
        return Fitted(fitter.fit(training), len(data.sites))

    fitted = fit(Matern())
    mean, std = fitted.predict(data.X_test)
    if np.mean((mean - data.y_test) ** 2) > 0.5 * data.y_test.var():
        yield "it explains less than half of a target that is almost linear in X."
    if not np.allclose(fit(Matern()).predict(data.X_test)[0], mean, 1e-9):
        yield "two fits to the same data differ. Draw random numbers from training.seed."
    if np.allclose(fit(Diagonal(variance=1e-4)).predict(data.X_test)[0], mean) == fitter.uses_prior:
        yield f"its predictions say otherwise than uses_prior = {fitter.uses_prior}."
    covered = np.mean(np.abs(mean - data.y_test) <= 1.96 * std)
    if covered < 0.8 and std.max() >= 0:  # a model without intervals has a std of NaN
        yield f"its 95% intervals cover {covered:.0%}. The std is that of a new observation."
    for name in ("coef_", "coef_std_"):
        if np.size(fitted.get(name, data.X_test[0])) != len(data.sites):
            yield f"{name} must have one value for each column of X, or it is left out."
    if fitter.maximises_evidence and not isinstance(fitted.model, SpatialRidge):
        yield "it says maximises_evidence = True, so it must return a SpatialRidge."


def _source_problems(source: Source) -> Problems:
    """Yield what is wrong with a source's first replicate."""
    source.trial()
    size, data = source.check(), source.load(0, 0)

    def is_same(other: Dataset) -> bool:
        return all(
            np.array_equal(getattr(data, name), getattr(other, name), equal_nan=True)
            for name in ("X_train", "y_train", "X_test", "y_test")
        )

    if not isinstance(data, Dataset):
        yield f"load returns {type(data).__name__}, and must return a Dataset."
    require_a_test(source, data)
    check_finite("X_train", data.X_train, 0)
    check_finite("X_test", data.X_test, 0)
    if np.less(size, data.X_train.shape).any():
        yield f"check gives the size {size}, and X_train has {data.X_train.shape}."
    if not is_same(source.from_config(source.model_dump(mode="json")).load(0, 0)):
        yield "two loads with the same settings, seed and replicate differ."
    if source.replicated and is_same(source.load(0, 1)):
        yield "it says replicated = True, but replicates 0 and 1 are the same."
    if source.has_truth != bool(data.truth):
        yield f"its Dataset says otherwise than has_truth = {source.has_truth}."
    seen = {row.tobytes() for row in np.column_stack([data.X_train, data.y_train])}
    tested = {row.tobytes() for row in np.column_stack([data.X_test, data.y_test])}
    if tested and tested <= seen:
        yield "every test row is also a training row."
    if not data.origin:  # a built-in source has other ways to cut folds and to save a transform
        yield from _fold_problems(source.model_copy(update={"folds": 2}))
        yield from _transform_problems(source, data)


def _fold_problems(source: Source) -> Problems:
    """Yield what would stop a run from cutting a source's rows into the folds that it asks for."""
    if not source.cross_validation:  # the source has a setting `folds` of its own
        return
    data = source.load(0, 0)
    for name in ROW_FIELDS:
        values = getattr(data, name)
        if values is not None and len(values) != len(data.y_train):
            yield f"with folds=2, {name} must have one value for each training row."


def _transform_problems(source: Source, data: Dataset) -> Problems:
    """Yield what would stop `predict` from reading the source's files with a saved model."""
    transform = data.transform
    if transform is None:
        return
    if not isinstance(transform, Transform):
        yield f"its transform is a {type(transform).__name__}, and must be a Transform."
    if SOURCES.name_of(type(source)):
        transform.stored_kind()  # which raises unless the transform is registered too
    values, arrays = transform.to_data()
    if values.keys() & RESERVED:
        yield f"its transform's to_data must not use the keys {', '.join(RESERVED)}."
    with TemporaryDirectory() as folder:
        archive = Path(folder, "model.spridge")
        write_archive(archive, {"transform": Section(values, arrays)})
        saved = read_archive(archive)["transform"]
    loaded = transform.from_data(saved.values, saved.arrays)
    files = [str(path) for path in source.paths_read() if Path(path).is_file()]
    if len(files) != 1 or not files[0].lower().endswith(loaded.suffixes or ""):
        return
    first, is_found = data.X_train[0], False
    for labels, X in loaded.read(files, lambda note: None):
        wanted = len(labels), len(first)
        if X.shape != wanted:
            yield f"its transform reads rows of shape {X.shape}, and must give {wanted}."
        is_found |= np.isclose(X, first).all(axis=1).any()
    if not is_found:
        yield f"once it is saved, its transform does not find the first row of X in {files[0]}."
