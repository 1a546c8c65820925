"""Every estimator checks the columns of X, keeps the settings of its fit, and can be saved."""

import html
import time
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import fields, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from spridge_exp.estimator import persistence
from spridge_exp.estimator.inputs import InputForm, is_word, refuse_dataset
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.preprocessing import Preprocessing, column_labels, in_fitted_order
from spridge_exp.estimator.problem import terms_of, unpenalized_columns
from spridge_exp.estimator.terms import DEFAULT_PRIOR, ResolvedTerm, term_params, with_params
from spridge_exp.inference.statistics import check_finite, is_lazy, row_blocks, unmasked
from spridge_exp.support import storage
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.storage import Section
from spridge_exp.support.types import FilePath, Log, Names, Values
from spridge_exp.support.words import tell

_PROGRESS_SECONDS = 5.0  # between the lines of a long fit
_MUTABLE = {"prior", "sites", "terms", "unpenalized", "prior_mean", "prior_mean_coef"}

Moments = tuple[np.ndarray, np.ndarray]  # means and variances, with a row for each row of X


class ShowsSummary(BaseEstimator):
    """Once it is fitted, a model shows its summary in a notebook, in place of its settings."""

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        text = self.summary()
        return {"text/plain": text, "text/html": f"<pre>{html.escape(text)}</pre>"}

    def _repr_html_(self) -> str | None:
        return self._repr_mimebundle_().get("text/html")


class Estimator(ShowsSummary):
    """A subclass is a dataclass of its settings, and keeps all that it has fitted in `_result`."""

    _KINDS: ClassVar[Names]  # its sections in a file: for one target, then for many

    terms: Any
    _result: Any
    _form = InputForm()
    _row_arguments: Mapping[str, Any] = MappingProxyType({})  # of `fit`, for the residuals
    _stored: tuple[str, Section] | None = None  # the kind and the section that it was loaded from
    _preprocessing: Preprocessing | None = None  # that the rows of its fit had been through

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
            self.terms = with_params(self.terms, nested, self.prior or DEFAULT_PRIOR)
        return self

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

    def _describe(self) -> tuple[str, Section]:
        """Return the kind of the fitted model, and its section of a file."""
        raise NotImplementedError

    def _read(self, kind: str, section: Section) -> None:
        """Take the settings and the result that `_describe` stored."""
        raise NotImplementedError

    def _checked(self, X: Any, reset: bool) -> Any:
        """Return X with its columns checked against those of the fit, which `reset` records."""
        refuse_dataset(X)
        if reset:
            self._form = InputForm.of(X, self.unpenalized)
        X = self._form.matrix(X, self.sites)
        if is_lazy(X) and len(X.shape) != 2:
            raise ValueError(f"X must have a row for each sample, and has the shape {X.shape}.")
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

    def _in_blocks(self, X: Any, compute: Callable[[np.ndarray], Moments]) -> Moments:
        """Return the moments of new rows, which are checked and computed a block at a time."""
        moments = []
        for rows, block in row_blocks(self._checked(X, reset=False)):
            block = np.asarray(block, dtype=float)
            check_finite("X", block, rows.start)
            moments.append(compute(self._preprocessed(block)))
        means, variances = zip(*moments, strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def _preprocessed(self, X: np.ndarray) -> np.ndarray:
        return self._preprocessing.apply(X) if self._preprocessing else X

    def _reset(self, columns: int) -> None:
        """Forget any earlier fit, and begin one to an X with so many columns."""
        self.__dict__.pop("_result", None)
        self._stored = self._preprocessing = None
        self._row_arguments = {}
        self.n_features_in_ = columns
        self._keep_settings()

    def _keep_settings(self) -> None:
        """Keep the settings of the fit for `save` and `summary`, whatever is set later."""
        self._settings = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        # The others cannot change in place, except a splitter, which may be a generator.
        for name in self._settings.keys() & _MUTABLE:
            self._settings[name] = clone(self._settings[name], safe=False)

    def _as_fitted(self) -> Self:
        """Return a copy of the model that has the settings of its fit."""
        check_is_fitted(self)
        model = copy(self)
        for name, value in self._settings.items():
            setattr(model, name, value)
        return model


class MeasuresNovelty(Estimator):
    """A calibrated estimator knows its training rows well enough to tell when new ones differ."""

    def novelty(self, X: Any) -> np.ndarray:
        """Say how unlike the training rows each new row is. The model must be calibrated.

        The intervals of `predict` can be trusted only for rows like those of the fit.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.

        Returns
        -------
        ndarray of shape (n,)
            A row with a value above 1 is unlike the training rows. About 1% of the rows that come
            from the same source have such a value.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> model = SpatialRidge(calibration=8).fit(X, X.sum(axis=1) + rng.normal(size=100))
        >>> (model.novelty([X[0], X[0] + 3]) > 1).tolist()
        [False, True]
        """
        check_is_fitted(self)
        if not novelty_of(self):
            raise ValueError(
                "This model has no measure of novelty, which is learned during calibration and "
                "which an older file lacks. Fit it again, a SpatialRidge with calibration=8."
            )
        return measure_novelty(self, X)[0]


def novelty_of(model: object) -> Novelty | None:
    """Return the measure of novelty of any fitted model, if it has one."""
    return model._result.novelty if isinstance(model, MeasuresNovelty) else None


def measure_novelty(model: Estimator, X: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the novelty of each row, and its scores on the components of the training rows."""
    return model._in_blocks(X, model._result.novelty.measure)


def fitted_terms(model: Estimator) -> tuple[list[ResolvedTerm], np.ndarray, Values, list[str]]:
    """Return a fit's terms, its penalised columns, their axes in X, and the labels of all columns.

    There are no axes if the sites say more. The priors are left out, as they may need a package.
    """
    model, d = model._as_fitted(), model.n_features_in_
    model.prior = DEFAULT_PRIOR
    model.terms = model.terms and [replace(term, prior=None) for term in model.terms]
    terms, penalized = terms_of(model, d), np.delete(np.arange(d), unpenalized_columns(model, d))
    axes, labels = model._form.axes if len(penalized) == d else {}, model._labels or []
    if labels and not (axes or model.sites or model._form.shape):
        own = [labels[column] for column in penalized]
        axes = {"column": own if any(map(is_word, own)) else list(map(float, own))}
    if model.terms or len(axes) < min(terms[0].sites.axes.shape[1], 2):
        axes = {}
    return terms, penalized, axes, labels


def progress_of(model: Estimator) -> Log:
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


def to_section(model: Estimator) -> tuple[str, Section]:
    """Return a model's kind and its section of a file. A loaded one stays as it was read."""
    if model._stored:
        return model._stored
    kind, section = model._as_fitted()._describe()
    section = Section(persistence.as_json(section.values), section.arrays)
    return kind, persistence.with_preprocessing(section, model._preprocessing)


def from_sections(
    sections: dict[str, Section], estimators: Iterable[type[Estimator]]
) -> Estimator | None:
    """Return the model that a file holds, or None if it is none of these estimators."""
    kind = persistence.kind_of(sections)
    for estimator in estimators:
        if kind in estimator._KINDS:
            model = estimator()
            model._stored = kind, sections[kind]
            model._read(kind, sections[kind])
            model._keep_settings()
            return model
    return None


def _is_plain(X: Any) -> bool:
    """Return whether X is a matrix of floats, which needs no conversion."""
    return type(X) is np.ndarray and X.dtype == float and X.size > 0 and X.ndim == 2


def _has_names(X: Any) -> bool:
    """Return whether X is a data frame whose columns are all named by strings."""
    return all(isinstance(name, str) for name in getattr(X, "columns", [None]))
