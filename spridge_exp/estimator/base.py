"""`SpatialModel` holds what the estimators have in common, which is all but their likelihood."""

import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from spridge_exp.estimator import persistence
from spridge_exp.estimator.preprocessing import Preprocessing, column_labels, in_fitted_order
from spridge_exp.estimator.problem import ResolvedSettings, resolve
from spridge_exp.estimator.result import FitResult, internal, name_tuples, union
from spridge_exp.estimator.summary import cautions, summarise
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term, term_params, with_params
from spridge_exp.inference.statistics import check_finite, is_lazy, row_blocks, unmasked
from spridge_exp.priors.base import Prior
from spridge_exp.sites import Sites
from spridge_exp.support import storage
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.types import FilePath, Log, Names, Parameters, Values
from spridge_exp.support.words import tell

_PROGRESS_SECONDS = 5.0  # between the lines of a long fit


class FitWarning(ConvergenceWarning):
    """A fit did not converge, an estimate lies on a bound, or the data left something open.

    The model is fitted all the same, and its `summary` repeats the warning. A bound is often the
    right answer: a range near zero says that smoothing gains nothing.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from spridge_exp import FitWarning, SpatialRidge
    >>> X = np.random.default_rng(0).normal(size=(50, 5))
    >>> with warnings.catch_warnings(action="ignore", category=FitWarning):
    ...     model = SpatialRidge("diagonal").fit(X, np.ones(50))
    >>> "variance" in model.at_bounds_
    True
    """


class FittedAttribute:
    """A public attribute such as `coef_` shows the field of the `FitResult` that has its name.

    Assigning to it replaces the result, so that predictions and files follow the new value.
    """

    def __init__(self, convert: Callable[[Any], Any] = np.asarray) -> None:
        self._convert = convert

    def __set_name__(self, owner: type, name: str) -> None:
        self._field = name.removesuffix("_")

    def __get__(self, model: "SpatialModel | None", owner: type) -> Any:
        return self if model is None else model._fitted.public(self._field)

    def __set__(self, model: "SpatialModel", value: Any) -> None:
        value = internal(self._field, value, model._fitted.has_many_targets, self._convert)
        model._result = replace(model._result, **{self._field: value})


@dataclass(eq=False, repr=False)
class SpatialModel(BaseEstimator):
    """A spatial model has a linear predictor with a Gaussian prior, and a Gaussian posterior."""

    _KINDS: ClassVar[Names]  # its sections in a file: for one target, then for many

    prior: str | Prior = DEFAULT_PRIOR
    sites: Sites | None = None
    fit_intercept: bool = True
    _: KW_ONLY
    terms: Sequence[Term] | None = None
    unpenalized: Sequence[int | str] | None = None
    prior_mean: str | ArrayLike | None = None
    prior_mean_coef: ArrayLike | None = None
    max_iter: int | None = None
    tol: float = 1e-6
    verbose: bool | str = "auto"

    _result: FitResult = field(init=False)
    _section: storage.Section | None = field(init=False, default=None)  # that it was loaded from
    _preprocessing: Preprocessing | None = field(init=False, default=None)  # if a run saved it

    coef_ = FittedAttribute()
    intercept_ = FittedAttribute()
    prior_params_ = FittedAttribute()
    part_dof_ = FittedAttribute()
    prior_variance_ = FittedAttribute()
    prior_mean_ = FittedAttribute()
    prior_mean_coef_ = FittedAttribute()
    log_evidence_ = FittedAttribute()
    effective_dof_ = FittedAttribute()
    trace_ = FittedAttribute()
    trace_seconds_ = FittedAttribute()
    n_iter_ = FittedAttribute(int)
    evidence_comparable_ = FittedAttribute(bool)
    notes_ = FittedAttribute(tuple)

    @property
    def converged_(self) -> bool:
        """This says whether the optimiser reached a maximum for every target."""
        return bool(self._fitted.converged.all())

    @converged_.setter
    def converged_(self, converged: bool) -> None:
        self._result = replace(self._fitted, converged=np.full(len(self._fitted.coef), converged))

    @property
    def at_bounds_(self) -> Names:
        """These are the names of the estimates that lie on a bound for any target."""
        return union(self._fitted.at_bounds)

    @at_bounds_.setter
    def at_bounds_(self, names: Iterable[str]) -> None:
        self._result = replace(
            self._fitted, at_bounds=name_tuples([names] * len(self._fitted.coef))
        )

    @property
    def coef_std_(self) -> np.ndarray:
        """These are the posterior standard deviations of `coef_`, in its shape.

        They are computed when they are asked for, at the fitted hyperparameters.
        """
        return self._fitted.squeezed(np.sqrt(self._result.variances().T))

    @property
    def param_std_(self) -> Parameters:
        """These are the standard errors of the estimated hyperparameters, for one target.

        They are computed on first use. That of an estimate on a bound is NaN.
        """
        if self._fitted.has_many_targets:
            raise AttributeError(
                "param_std_ is for one target. Fit the target that you need alone."
            )
        (batch,) = self._result.batches
        return dict(batch.posterior.standard_errors)

    def get_params(self, deep: bool = True) -> Values:
        """Return the arguments of the estimator.

        Parameters
        ----------
        deep : bool, default=True
            Whether to add the settings of the prior and of the terms, under keys such as
            ``prior__range`` and ``terms__pressure__prior__range``.

        Returns
        -------
        dict
            The value of each argument, by its name.

        Examples
        --------
        >>> from spridge_exp import Matern, SpatialRidge
        >>> SpatialRidge(Matern(range=3)).get_params()["prior__range"]
        3
        """
        return super().get_params(deep) | prefixed("terms__", term_params(deep and self.terms))

    def set_params(self, **params: Any) -> Self:
        """Change some arguments of the estimator, which take effect at the next fit.

        Parameters
        ----------
        **params
            New values for any of the keys of `get_params`.

        Returns
        -------
        self

        Examples
        --------
        >>> from spridge_exp import SpatialRidge, Term
        >>> model = SpatialRidge(terms=[Term("field", slice(0, 9), "matern")])
        >>> model.set_params(terms__field__prior__range=2).terms[0].prior.range
        2
        """
        super().set_params(**{k: v for k, v in params.items() if not k.startswith("terms__")})
        nested = under("terms__", params)
        if nested:
            self.terms = with_params(self.terms, nested, self.prior)
        return self

    def sample_coef(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw coefficients from their posterior, at the fitted hyperparameters.

        Parameters
        ----------
        size : int, default=1
            The number of draws.
        random_state : int or numpy.random.Generator, optional
            The seed, or the generator to draw from.

        Returns
        -------
        ndarray of shape (size, d), or (size, q, d) for q targets

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> SpatialRidge().fit(X, y).sample_coef(500, random_state=0).shape
        (500, 20)
        """
        draws = self._fitted.sample_coef(np.random.default_rng(random_state), size)
        return self._result.squeezed(draws, axis=1)

    def summary(self) -> str:
        """Describe the fit in a few lines.

        Returns
        -------
        str
            The estimates with their standard errors, and anything to beware of. For many targets
            it gives the least, the median and the largest value of each estimate.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> SpatialRidge().fit(X, y).summary().splitlines()[0]
        'SpatialRidge with prior matern: 100 rows, 20 sites'
        """
        return summarise(self._as_fitted(), self._result)

    def save(self, path: FilePath) -> None:
        """Write the fitted model to a file, which every later release can `load`.

        The file is a ZIP archive of JSON and arrays, and holds no code. It appears whole or not at
        all.

        Parameters
        ----------
        path : str or path-like
            The file to write, by convention with the suffix ``.spridge``.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     SpatialRidge().fit(X, y).save(pathlib.Path(folder, "model.spridge"))
        """
        storage.write_archive(path, dict([to_section(self)]))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a model that `save` or a run wrote. No code is run from the file.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        estimator
            A fitted model, whose predictions are identical to those of the one that was saved.

        Raises
        ------
        ValueError
            If the file is damaged, has a newer format, or holds another kind of model.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> model = SpatialRidge().fit(X, X @ np.sin(np.arange(20) / 3) + rng.normal(size=100))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(pathlib.Path(folder, "model.spridge"))
        ...     loaded = SpatialRidge.load(pathlib.Path(folder, "model.spridge"))
        >>> np.array_equal(loaded.predict(X), model.predict(X))
        True
        """
        sections = storage.read_archive(path)
        with storage.reading(path):
            model = from_sections(sections, [cls])
        if model is None:
            raise ValueError(f"{path} holds {persistence.KINDS[persistence.kind_of(sections)]}.")
        return model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    @property
    def _fitted(self) -> FitResult:
        """Return the result of the fit, or raise scikit-learn's NotFittedError."""
        check_is_fitted(self)
        return self._result

    def _checked(self, X: Any, reset: bool) -> Any:
        """Return X with its columns checked against those of the fit, which `reset` records."""
        if is_lazy(X) and len(X.shape) != 2:
            raise ValueError(f"X must have shape (n, d), not {X.shape}. Stack its spatial axes.")
        if not (is_lazy(X) or hasattr(X, "columns")):
            unmasked("X", X)  # scikit-learn would drop the mask
        has_names = hasattr(self, "feature_names_in_")
        if reset:
            self._labels = column_labels(X)
        elif not (has_names and _has_names(X)):  # or else scikit-learn checks them
            X = in_fitted_order(X, self._labels)
            if not has_names and _is_plain(X) and X.shape[1] == self.n_features_in_:
                return X  # the checks would take longer than a small prediction
        return validate_data(
            self,
            X,
            reset=reset,
            skip_check_array=is_lazy(X) or _is_plain(X),
            ensure_all_finite=False,
        )

    def _checked_for_fit(self, X: Any, y: Any) -> Any:
        """Return X as `fit` uses it, and record its columns."""
        X = self._checked(X, reset=True)
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        return X

    def _begin_fit(self, n: int, d: int) -> tuple[ResolvedSettings, Log]:
        """Forget any earlier fit, and return the checked settings and a way to report progress."""
        self.__dict__.pop("_result", None)
        self._section = self._preprocessing = None
        self.n_features_in_ = d
        self._keep_settings()
        return resolve(self, n, d), progress_of(self)

    def _keep_settings(self) -> None:
        """Keep the settings of the fit for `save` and `summary`, whatever is set later."""
        self._settings = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        # The others cannot change in place, except a splitter, which may be a generator.
        for name in "prior", "sites", "terms", "unpenalized", "prior_mean", "prior_mean_coef":
            self._settings[name] = clone(self._settings[name], safe=False)

    def _as_fitted(self) -> Self:
        """Return a copy of the model that has the settings of its fit."""
        check_is_fitted(self)
        model = copy(self)
        for name, value in self._settings.items():
            setattr(model, name, value)
        return model

    def _end_fit(self, result: FitResult) -> Self:
        """Keep the result. Any warning points at the line that called the caller of this method."""
        self._result = result
        messages = [*cautions(self, result), *result.warnings]
        if messages:
            warnings.warn(" ".join(messages), FitWarning, stacklevel=3)
        return self

    def _linear_predictor(self, X: Any, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean (n, q) of the linear predictor, and its variance if asked."""
        result, means, variances = self._fitted, [], []
        for rows, block in row_blocks(self._checked(X, reset=False)):
            block = np.asarray(block, dtype=float)
            check_finite("X", block, rows.start)
            if self._preprocessing:
                block = self._preprocessing.apply(block)
            means.append(block @ result.coef.T + result.intercept)
            variances.append(result.variances(block) if with_variance else np.zeros(0))
        return np.concatenate(means), np.concatenate(variances)


def progress_of(model: SpatialModel) -> Log:
    """Return a function that prints a line of progress on standard error.

    It prints every line if the model is `verbose`. With "auto" it is silent at first, and then
    prints a line every few seconds.
    """
    began, due = time.monotonic(), LIMITS.quiet_seconds

    def report(message: str) -> None:
        nonlocal due
        elapsed = time.monotonic() - began
        if elapsed >= due if model.verbose == "auto" else model.verbose:
            line = f"{type(model).__name__}, {elapsed:.0f} s: {message}"
            tell(line)
            due = elapsed + _PROGRESS_SECONDS

    return report


def target_names(model: object) -> Names:
    """Return the names of the targets that a model fitted together. Any other model has none."""
    result = getattr(model, "_result", None)
    return result.target_names if isinstance(result, FitResult) else ()


def of_target(model: SpatialModel, target: int) -> SpatialModel:
    """Return a model that has the estimates of one of the targets, without their uncertainty."""
    own = copy(model)
    own._result, own._section = model._result.of_target(target), None
    return own


def to_section(model: SpatialModel) -> tuple[str, storage.Section]:
    """Return a model's kind and its section of a file. A loaded one stays as it was read."""
    kind = model._KINDS[model._fitted.has_many_targets]
    if model._section:
        return kind, model._section
    return kind, persistence.describe_model(model._as_fitted(), model._result, kind)


def from_sections(
    sections: dict[str, storage.Section], estimators: Iterable[type[SpatialModel]]
) -> SpatialModel | None:
    """Return the model that a file holds, or None if it is none of these estimators."""
    kind = persistence.kind_of(sections)
    for estimator in estimators:
        if kind in estimator._KINDS:
            model = estimator()
            model._section = sections[kind]
            model._result = persistence.read_model(sections[kind], kind, model)
            model._keep_settings()
            return model
    return None


def _is_plain(X: Any) -> bool:
    """Return whether X is a matrix of floats, which needs no conversion."""
    return type(X) is np.ndarray and X.dtype == float and X.size > 0 and X.ndim == 2


def _has_names(X: Any) -> bool:
    """Return whether X is a data frame whose columns are all named by strings."""
    return all(isinstance(name, str) for name in getattr(X, "columns", [None]))
