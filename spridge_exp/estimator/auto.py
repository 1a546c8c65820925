"""`AutoRidge` is the estimator that averages several models, and has nothing to tune."""

import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from spridge_exp.estimator import persistence
from spridge_exp.estimator.averaging import Average, Models, fit_average
from spridge_exp.estimator.base import FitWarning
from spridge_exp.estimator.common import MeasuresNovelty, from_sections, progress_of, to_section
from spridge_exp.estimator.inputs import paired_rows
from spridge_exp.estimator.outliers import find_outliers
from spridge_exp.estimator.problem import TrainingRows, resolve
from spridge_exp.estimator.result import name_tuples
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.estimator.summary import summarise_average
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term, checked_terms
from spridge_exp.inference.folds import sample_numbers
from spridge_exp.inference.statistics import Statistics, mean_row, read_rows
from spridge_exp.priors.adaptive import Adaptive
from spridge_exp.priors.base import Prior
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Section
from spridge_exp.support.types import Names, Parameters

# The adaptive prior needs many patches for a narrow band of signal, and few for noisy rows.
_PRIORS: dict[str, str | Prior] = {
    "diagonal": "diagonal",
    "matern": "matern",
    "adaptive": "adaptive",
    "coarse adaptive": Adaptive(patches=8),
}


@dataclass(eq=False, repr=False)
class AutoRidge(RegressorMixin, MeasuresNovelty):
    """Average several `SpatialRidge` models of one target, each weighted by its evidence.

    The models have the diagonal prior, the Matérn prior, and the adaptive prior with 32 or with 8
    patches, each with and without a kernel term. If the sites lie on a line, as the wavelengths of
    a spectrum do, each is also fitted to the first derivative of X, to its standard normal
    variate, and to both in turn.

    Parameters
    ----------
    sites : Sites, optional
        The places of the penalised columns. By default they lie on a line at unit spacing, or on a
        grid if the rows of X are images or volumes.
    prior : str or Prior, optional
        A prior that is known to suit the data, which takes the place of those four.
    terms : list of Term, optional
        Groups of columns. A term that has a prior of its own keeps it in every model.
    fit_intercept, unpenalized, verbose
        These mean what they do for `SpatialRidge`.
    noise : {"robust"}, optional
        With "robust", outliers are set aside as `SpatialRidge` does with the Matérn prior and a
        kernel term, or with `prior`. All the models are then fitted to the other rows.
    n_jobs : int, optional
        The number of processes that fit the models, as in scikit-learn.

    Attributes
    ----------
    weights_ : dict of float
        The weight of each model, under a name such as "adaptive, nonlinear, savgol1+snv".
    models_ : dict of SpatialRidge
        The fitted models, under the same names. Each applies its own preprocessing to new rows.
    coef_ : ndarray of shape (d,)
        The mean slope of the predictions over the training rows. It is approximate for a model
        that has both a kernel term and the standard normal variate.
    intercept_ : float
        The intercept of the line that has those slopes, and passes through the means of X and y.
    outliers_ : ndarray of int
        The rows that ``noise="robust"`` set aside, counted from 0.
    notes_ : tuple of str
        What else there is to know of the fit.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import AutoRidge, Sites
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 9))
    >>> y = np.exp(X.mean(axis=1) * 2) + rng.normal(0, 0.1, 100)
    >>> weights = AutoRidge(Sites.grid(3, 3)).fit(X, y).weights_
    >>> "nonlinear" in max(weights, key=weights.get)
    True
    """

    _KINDS = ("average",)
    # Under metadata routing, `groups` are for the cross-validation unless a user asks for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    sites: Sites | None = None
    _: KW_ONLY
    prior: str | Prior | None = None
    terms: Sequence[Term] | None = None
    fit_intercept: bool = True
    unpenalized: Sequence[int | str] | None = None
    noise: str | None = None
    n_jobs: int | None = None
    verbose: bool | str = "auto"

    _result: Average = field(init=False)

    @property
    def weights_(self) -> Parameters:
        """These are the weights of the models, which add up to 1."""
        return dict(self._fitted.weights)

    @property
    def models_(self) -> Models:
        """These are the fitted models, under the names of `weights_`."""
        return dict(self._fitted.models)

    @property
    def coef_(self) -> np.ndarray:
        """This is the mean slope of the predictions in each column of X."""
        return self._fitted.coef

    @property
    def intercept_(self) -> float:
        """This is the intercept that goes with `coef_`."""
        return self._fitted.intercept

    @property
    def outliers_(self) -> np.ndarray:
        """These are the rows that a robust fit has set aside, counted from 0."""
        return self._fitted.used[0].outliers_

    @property
    def notes_(self) -> Names:
        """These are the cautions that `fit` warned of."""
        return self._fitted.notes

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the models, weigh them, and calibrate the intervals on 8 contiguous blocks of rows.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The predictors.
        y : array-like of shape (n,)
            The target. A mask marks a gap.
        sample_weight : array-like of shape (n,), optional
            A weight of 2 counts the row twice. Weights that add up to more than the number of
            distinct rows are scaled down to that number.
        groups : array-like of shape (n,), optional
            A label for each row. Calibration, ``noise="robust"`` and `inspection.residuals` leave
            out the rows of a group together.

        Returns
        -------
        self

        Warns
        -----
        FitWarning
            If a model that has weight did not converge, or the rows are too few to calibrate.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import AutoRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(50, 5))
        >>> len(AutoRidge().fit(X, X.sum(axis=1) + rng.normal(size=50)).models_)
        8
        """
        given = {"sample_weight": copy(sample_weight), "groups": copy(groups)}
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        X = self._checked_for_fit(X, y)
        self._reset(X.shape[1])
        self._row_arguments = given
        if self.noise not in (None, "robust"):
            raise ValueError(f"noise={self.noise!r} must be None or 'robust' for AutoRidge.")
        if np.prod(np.asarray(y).shape[1:]) > 1:
            raise ValueError(
                "AutoRidge fits one target, and y has several columns. Fit each alone, as "
                "scikit-learn's MultiOutputRegressor(AutoRidge(sites)) does."
            )
        y = column_or_1d(y, warn=True)
        means = mean_row(Statistics.from_arrays(X, y, sample_weight))
        rows = TrainingRows.of(X, y, sample_weight)
        rows, samples = rows.with_capped_weight(rows.y), sample_numbers(len(rows.y), groups)
        models, report = self._unfitted_models(), progress_of(self)
        outliers: tuple[int, ...] = ()
        searching = copy(models.get("matern") or next(iter(models.values())))
        settings = resolve(searching.set_params(nonlinear=True), *X.shape)
        if self.noise:
            outliers = find_outliers(settings, rows, samples, report)
            rows = rows.without(outliers)
            means = mean_row(rows.summarise(rows.present))
        if not rows.weight.all():  # such a row may be blank, which no filter should see
            at = rows.present
            rows, samples = rows.at(at, read_rows(X, at)), samples[at]

        average = fit_average(models, rows, samples, self.n_jobs, report)
        for model in average.models.values() if outliers else ():
            model._result = replace(model._result, outliers=name_tuples([outliers]))
        intercept = float(means[-1] - average.coef @ means[:-1]) if self.fit_intercept else 0.0
        self._result = replace(average, intercept=intercept)
        if average.notes:
            warnings.warn(" ".join(average.notes), FitWarning, stacklevel=2)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the target of each row, as the weighted mean of the models' predictions.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows. Labelled columns in another order than at `fit` are put in order, or refused.
        return_std : bool, default=False
            Whether to return the standard deviations too.

        Returns
        -------
        mean : ndarray of shape (n,)
            The prediction.
        std : ndarray of shape (n,), if `return_std`
            The calibrated standard deviation of a new observation, which grows where the models
            disagree.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import AutoRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(50, 5))
        >>> y = X.sum(axis=1) + rng.normal(size=50)
        >>> mean, std = AutoRidge().fit(X[:45], y[:45]).predict(X[45:], return_std=True)
        >>> bool(np.all(np.abs(y[45:] - mean) < 3 * std))
        True
        """
        mean, variance = self._in_blocks(X, partial(self._fitted.moments, with_variance=return_std))
        return (mean, np.sqrt(variance)) if return_std else mean

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination, R squared, of the predictions.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows to predict.
        y : array-like of shape (n,)
            The observed target. A mask marks a gap.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import AutoRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(50, 5))
        >>> y = X.sum(axis=1) + rng.normal(size=50)
        >>> bool(AutoRidge().fit(X, y).score(X, y) > 0.7)
        True
        """
        return super().score(*paired_rows(X, y, sample_weight))

    def summary(self) -> str:
        """Say which models carry the weight.

        Returns
        -------
        str
            A table of the models that have any weight, the heaviest first.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import AutoRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(50, 5))
        >>> model = AutoRidge().fit(X, X.sum(axis=1) + rng.normal(size=50))
        >>> model.summary().splitlines()[0]
        'AutoRidge over 8 models: 50 rows, 5 sites'
        """
        average = self._fitted
        results = {name: model._result for name, model in average.models.items()}
        return summarise_average(self, results, average.calibrations)

    @property
    def _fitted(self) -> Average:
        check_is_fitted(self)
        return self._result

    def _unfitted_models(self) -> Models:
        """Return a linear model for each prior, which knows the columns of X as this one does."""
        priors = _PRIORS
        if self.prior is not None:
            priors = {str(self.prior): self._settings["prior"]}
        elif self.terms is not None and all(term.prior for term in checked_terms(self.terms)):
            priors = {"terms": DEFAULT_PRIOR}  # which no term takes
        names = "sites", "fit_intercept", "terms", "unpenalized"
        shared = {name: self._settings[name] for name in names}
        models = {name: SpatialRidge(p, verbose=False, **shared) for name, p in priors.items()}
        for model in models.values():
            model._is_compact, model._labels, model._form = True, self._labels, self._form
            if hasattr(self, "feature_names_in_"):
                model.feature_names_in_ = self.feature_names_in_
        return models

    def _describe(self) -> tuple[str, Section]:
        average = self._result
        values = {"weights_": average.weights, "intercept_": average.intercept}
        section = persistence.describe_settings(self)
        section |= Section(values | {"notes_": average.notes}, {"coef_": average.coef})
        section |= persistence.nested("models", [to_section(m)[1] for m in average.models.values()])
        section.arrays.update(persistence.describe_novelty(average.novelty))
        for calibration in average.calibrations:
            section.arrays.update(persistence.describe_calibration(calibration))
        return "average", section

    def _read(self, kind: str, section: Section) -> None:
        persistence.read_settings(section, self)
        coef, self._preprocessing = persistence.read_coefficients(section)
        values, stored = section.values, persistence.unnested("models", section)
        each: list[Any] = [from_sections({"model": own}, [SpatialRidge]) for own in stored]
        models = dict(zip(values["weights_"], each, strict=True))
        calibrations = persistence.read_calibrations(section)
        notes, novelty = tuple(values["notes_"]), persistence.read_novelty(section)
        fitted = values["weights_"], coef, values["intercept_"]
        self._result = Average(models, *fitted, calibrations, notes, novelty)
