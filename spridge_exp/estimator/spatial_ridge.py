"""`SpatialRidge` is the estimator for one or many targets with Gaussian noise."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array, column_or_1d

from spridge_exp.estimator.base import FittedAttribute, SpatialModel
from spridge_exp.estimator.calibration import HeldOut, Split, calibration_splits
from spridge_exp.estimator.common import MeasuresNovelty, progress_of
from spridge_exp.estimator.fitting import calibrated, fit_target, fit_targets, held_out_predictions
from spridge_exp.estimator.inputs import InputForm, paired_rows
from spridge_exp.estimator.nonlinear import with_kernel_terms
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.outliers import find_outliers, without_outliers
from spridge_exp.estimator.problem import TrainingRows, dates_of
from spridge_exp.estimator.result import FitResult, name_tuples
from spridge_exp.inference.folds import sample_numbers
from spridge_exp.inference.statistics import Statistics, accumulate, stored_shape
from spridge_exp.support import linalg

_COPIES = (
    "The fit found no noise, because it passes through every row, and a weight above 1 or a "
    "repeated row counts as copies that agree exactly. Its predictions may be wild. Scale the "
    "weights to add up to the number of distinct rows."
)


@dataclass(eq=False, repr=False, kw_only=True)
class SpatialRidge(RegressorMixin, SpatialModel, MeasuresNovelty):
    """Fit a linear regression whose coefficients have a spatial Gaussian prior.

    The parameters of the prior and the noise variance maximise the evidence, which is the
    marginal likelihood. Below, X has n rows and d columns, of which m are penalised.

    Parameters
    ----------
    prior : str or Prior, default="matern"
        A registered name, a sum of names such as "matern+diagonal", or a `Prior`, which can also
        fix parameters or give starting values.
    sites : Sites, optional
        The places of the m penalised columns. By default they lie on a line at unit spacing, or on
        a grid if the rows of X are images or volumes.
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept.
    terms : list of Term, optional
        Groups of columns with priors of their own. They must hold each penalised column once.
    unpenalized : list of int or str, optional
        The indices or names of the columns that get a flat prior, and need no site. Such a column
        of words in a data frame is coded, with a column for each level but the first.
    prior_mean : {"constant", "linear"} or array-like of shape (m, k), optional
        The prior mean is a constant, or is linear in the coordinates or in k attributes of the
        sites. By default it is zero.
    prior_mean_coef : array-like, optional
        Fixed coefficients of the prior mean, the constant first. By default they are estimated.
    nonlinear : bool, default=False
        Whether to add a kernel term, which is a Gaussian process of the distance that the prior
        puts between two rows. It vanishes if it does not raise the evidence. `coef_` is then the
        mean slope over the training rows.
    noise_variance : float, optional
        A fixed noise variance. By default it is estimated.
    noise_start : float, optional
        A starting value for the noise variance.
    noise : {"ar1", "robust"}, optional
        With "ar1" the noise is autocorrelated, and the rows must be in time order. With "robust",
        up to a tenth of the rows are set aside if the others cannot explain their y. By default
        the noise is independent, and every row counts.
    calibration : int or scikit-learn splitter, optional
        A number of contiguous blocks, or a splitter. The standard deviations of `predict` then
        follow the errors on held-out rows, and the model gains a measure of `novelty`.
    shared_shape : bool, default=True
        Whether several targets share the shape of the prior and the proportions of its parts. If
        False, each target is fitted alone.
    accelerate : bool, default=True
        Whether to use Newton steps and a global search. If False, the fit is the paper's plain EM
        from one start.
    max_iter : int, optional
        The most steps from one start. By default it is 200, or 5000 for plain EM.
    tol : float, default=1e-6
        The optimiser stops once a Newton step promises less than this in log evidence.
    verbose : bool or "auto", default="auto"
        Whether to print progress on standard error. "auto" does so after 10 seconds.

    Attributes
    ----------
    coef_, coef_std_ : ndarray of shape (d,)
        The posterior mean and standard deviation of the coefficient of each column.
    intercept_, noise_variance_ : float
        The intercept and the variance of the noise.
    nonlinear_share_ : float
        The share of the variance of the fitted values that a straight fit to them leaves.
    autocorrelation_ : float
        The correlation of the noise from one step to the next. It is 0 unless `noise` is "ar1".
    outliers_ : ndarray of int
        The rows that ``noise="robust"`` set aside, counted from 0. For several targets it is a list
        of such arrays.
    prior_params_ : dict of float
        The parameters of the prior. In a sum or a model of terms, their names are PART.NAME.
        A kernel term adds "kernel.variance" and "kernel.length".
    part_dof_ : dict of float
        The effective degrees of freedom of each such part.
    param_std_ : dict of float
        The standard errors of the estimated parameters and of the noise variance.
    prior_variance_ : ndarray of shape (m,), or None
        The variance of the prior at each site, if the prior learns one for each.
    prior_mean_ : ndarray of shape (m,)
        The prior mean at each site.
    prior_mean_coef_ : ndarray of shape (k + 1,), or (0,) without a prior mean
        The coefficients of the prior mean.
    log_evidence_ : float
        The log density of y with all its constants, with the flat priors integrated out.
    evidence_comparable_ : bool
        Whether the log evidence can rank this prior among others.
    notes_ : tuple of str
        What else there is to know of the fit.
    effective_dof_ : float
        The trace of the map from y to the fitted values.
    converged_ : bool
        Whether the optimiser reached a maximum.
    at_bounds_ : tuple of str
        The names of the estimates that lie on a bound.
    n_iter_ : int
        The number of steps that the optimiser took.
    trace_, trace_seconds_ : ndarray of shape (steps,)
        The log evidence along the way, and the time at which each value was reached.

    Notes
    -----
    With q targets, each attribute gains a first axis of length q, and so does each value of a
    dictionary. `converged_`, `at_bounds_`, `n_iter_`, the notes and the trace describe all targets
    together, and there is no `param_std_`.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Matern, Sites, SpatialRidge
    >>> rng = np.random.default_rng(0)
    >>> sites = Sites.grid(10, 10)
    >>> coef = Matern(variance=1, range=3).sample(sites, rng)
    >>> X = rng.normal(size=(300, 100))
    >>> model = SpatialRidge("matern", sites).fit(X, X @ coef + rng.normal(0, 2, 300))
    >>> model.coef_.shape
    (100,)
    >>> bool(np.corrcoef(model.coef_, coef)[0, 1] > 0.95)
    True
    """

    _KINDS = ("model", "targets")
    # Under metadata routing, `groups` are for the cross-validation unless a user asks for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    noise_variance: float | None = None
    noise_start: float | None = None
    noise: str | None = None
    calibration: Any = None
    shared_shape: bool = True
    accelerate: bool = True

    noise_variance_ = FittedAttribute()
    autocorrelation_ = FittedAttribute()

    @property
    def outliers_(self) -> Any:
        """These are the rows that a robust fit has set aside, counted from 0."""
        result = self._fitted
        each = [np.array(result.outliers_of(j), int) for j in range(len(result.coef))]
        return each if result.has_many_targets else each[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Estimate the hyperparameters and the coefficients.

        Parameters
        ----------
        X : array-like of shape (n, d), or (n, height, width) and so on
            The predictors. They are read in blocks of rows, so X may be a memory map, or a Dask or
            xarray array. An image is flattened row by row.
        y : array-like of shape (n,) or (n, q)
            One target or several. A mask marks a gap, and with several targets so does NaN.
        sample_weight : array-like of shape (n,), optional
            A weight of 2 counts the row twice. With `nonlinear`, weights that add up to more than
            the number of distinct rows are scaled down to that number.
        times : array-like of shape (n,), optional
            Ascending numbers or dates, which tell ``noise="ar1"`` where the gaps are. By default
            they are the dates that index X or y, or else the rows follow one another.
        groups : array-like of shape (n,), optional
            A label for each row. `calibration`, ``noise="robust"`` and `inspection.residuals` leave
            out the rows of a group together.

        Returns
        -------
        self

        Warns
        -----
        FitWarning
            If the fit did not converge, or an estimate lies on a bound.
        UserWarning
            If X and y are indexed by different dates or names. Rows are paired by position.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> SpatialRidge().fit(X, y).coef_.shape
        (20,)
        >>> SpatialRidge().fit(X, np.column_stack([y, 2 * y])).coef_.shape
        (2, 20)
        """
        given = {"sample_weight": copy(sample_weight), "groups": copy(groups)}
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        dates = dates_of(times, X, y) if self.noise == "ar1" else None
        X, columns = self._checked_for_fit(X, y), getattr(y, "columns", None)
        Y = many_targets(y, X.shape[0])
        y = column_or_1d(y, warn=True) if Y is None else np.zeros(len(Y))
        settings, report = self._begin_fit(*X.shape)
        self._row_arguments = given | {"times": copy(dates)}
        with linalg.threads_for(X.shape[1], max(X.shape)):
            statistics = accumulate([(X, y, sample_weight)], report)
        summed = TrainingRows.of(X, y, sample_weight, self.noise == "ar1", dates)
        Y = summed.y[:, None] if Y is None else Y
        rows = summed.with_capped_weight(Y) if self.nonlinear else summed
        if groups is not None and self.calibration is None and self.noise != "robust":
            raise ValueError(
                "groups is for calibration, such as calibration=8 or GroupKFold(8), or for "
                "noise='robust'."
            )
        splits, outliers = calibration_splits(self.calibration, rows, groups), None
        if self.noise == "robust":
            samples = sample_numbers(len(Y), groups)
            outliers = name_tuples(
                find_outliers(settings, rows.with_target(each), samples, report) for each in Y.T
            )
            rows, Y = without_outliers(rows, Y, outliers)
        if rows is not summed:  # some weights have changed
            statistics = rows.summarise(rows.present)
        if Y.shape[1] == 1:
            data = rows if self.noise == "ar1" else settings.problem(statistics)
            del statistics  # a d x d array that the optimiser has no use for
            result = fit_target(settings, data, report)
        else:
            names = tuple(map(str, range(Y.shape[1]) if columns is None else columns))
            result = fit_targets(settings, rows, statistics, Y, names, report)
        if self.nonlinear:
            result = with_kernel_terms(settings, result, rows, Y, report)
        elif _is_misled_by_copies(result, rows, Y):
            result = result.warning_of(_COPIES)
        if self.calibration is not None:
            result = calibrated(settings, result, rows, Y, splits, report)
        return self._end_fit(result if outliers is None else replace(result, outliers=outliers))

    def fit_statistics(self, statistics: Statistics) -> Self:
        """Fit one target from its sufficient statistics, without its rows.

        Several models can share the statistics, which may come from a stream. `noise`,
        `calibration` and `nonlinear` need the rows themselves, and are refused.

        Parameters
        ----------
        statistics : Statistics
            The sufficient statistics of X (n, d) and y (n,).

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge, Statistics
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> statistics = Statistics.from_blocks([(X[:50], y[:50]), (X[50:], y[50:])])
        >>> model = SpatialRidge().fit_statistics(statistics)
        >>> np.allclose(model.coef_, SpatialRidge().fit(X, y).coef_)
        True
        """
        self.__dict__.pop("feature_names_in_", None)
        self._labels, self._form = None, InputForm()
        settings, report = self._begin_fit(stored_shape(statistics)[0], statistics.n_features)
        given = {"noise": self.noise, "calibration": self.calibration}
        for name, value in (given | {"nonlinear": self.nonlinear or None}).items():
            if value is not None:
                raise ValueError(f"{name}={value!r} needs the rows themselves, not their sums.")
        return self._end_fit(fit_target(settings, settings.problem(statistics), report))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the target of each row.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows. Labelled columns in another order than at `fit` are put in order, or refused.
        return_std : bool, default=False
            Whether to return the standard deviations too.

        Returns
        -------
        mean : ndarray of shape (n,), or (n, q) for q targets
            The posterior mean.
        std : ndarray of the same shape, if `return_std`
            The standard deviation of a new observation. It includes the noise and the uncertainty
            of all coefficients and of the intercept, and is scaled by any calibration.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> mean, std = SpatialRidge().fit(X[:90], y[:90]).predict(X[90:], return_std=True)
        >>> bool(np.all(np.abs(y[90:] - mean) < 3 * std))
        True
        """
        mean, variances = self._linear_predictor(X, return_std)
        result = self._result
        if not return_std:
            return result.squeezed(mean, axis=1)
        std = np.sqrt(result.predictive_variances(mean, variances))
        return result.squeezed(mean, axis=1), result.squeezed(std, axis=1)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination, R squared, of the predictions.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows to predict.
        y : array-like of shape (n,) or (n, q)
            The observed targets, with any gaps marked as for `fit`.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float
            For several targets it is the mean of their scores, each over the rows that it has.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> round(SpatialRidge().fit(X, y).score(X, y), 1)
        0.9
        """
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        return mean_score(y, self.predict(X), sample_weight)


def mean_score(y: Any, predicted: np.ndarray, sample_weight: ArrayLike | None) -> float:
    """Return the mean R squared of the targets, each over the rows where it has a value."""
    Y = many_targets(y, len(predicted))
    if Y is None or not np.isnan(Y).any():
        return sklearn.metrics.r2_score(y, predicted, sample_weight=sample_weight)
    weight = np.ones(len(Y)) if sample_weight is None else np.asarray(sample_weight)
    scores = [
        sklearn.metrics.r2_score(observed[has], mean[has], sample_weight=weight[has])
        for observed, mean, has in zip(Y.T, predicted.T, ~np.isnan(Y.T), strict=True)
        if has.sum() > 1
    ]
    return float(np.mean(scores))


def calibrate(
    model: SpatialRidge,
    X: Any,
    y: np.ndarray,
    weight: np.ndarray | None,
    times: np.ndarray | None,
    blocks: int,
    groups: np.ndarray | None = None,
) -> None:
    """Calibrate a model that a fitter has fitted to these rows, with their weights or without.

    A model that was loaded from a file, or is calibrated already, stays as it is.
    """
    if model._stored or model._fitted.calibrations:
        return
    split = _split_rows(model, X, y, weight, times, blocks, groups)
    model._result = calibrated(model._resolved(), model._result, *split, progress_of(model))
    model.calibration = model._settings["calibration"] = blocks


def held_out_of(model: SpatialRidge, *arguments: Any) -> tuple[HeldOut, np.ndarray]:
    """Return the held-out predictions of a single target, and the weights of all rows.

    The `arguments` are those of `calibrate`. The model gains its novelty, but no calibration.
    """
    rows, Y, splits = _split_rows(model, *arguments)
    (held_out,) = held_out_predictions(model._result, rows, Y, splits, progress_of(model))
    model._result = replace(model._result, novelty=Novelty.fit(model._resolved(), rows, splits))
    return held_out, rows.weight


def _split_rows(
    model: SpatialRidge, X: Any, y: np.ndarray, weight: Any, times: Any, blocks: Any, groups: Any
) -> tuple[TrainingRows, np.ndarray, list[Split]]:
    """Return the rows and the targets (n, q) that a model was fitted to, and their splits."""
    result, Y = model._fitted, np.asarray(y, dtype=float).reshape(len(y), -1)
    outliers = [result.outliers_of(target) for target in range(Y.shape[1])]
    counts = np.sum(~np.isnan(Y), axis=0) - list(map(len, outliers))
    weight = None if np.allclose(result.rows, counts) else weight
    rows = TrainingRows.of(X, Y[:, 0], weight, model.noise == "ar1", times)
    return *without_outliers(rows, Y, outliers), calibration_splits(blocks, rows, groups)


def _is_misled_by_copies(result: FitResult, rows: TrainingRows, Y: np.ndarray) -> bool:
    """Return whether a fit found no noise because it passes through rows that have copies."""
    assert result.sum_of_squares is not None
    is_exact = result.noise_variance * result.rows < 1e-6 * result.sum_of_squares
    if not is_exact.any():
        return False
    distinct = rows.with_capped_weight(Y).weight.sum()
    return distinct < rows.weight.sum() and result.effective_dof[is_exact].max() > distinct - 1


def many_targets(y: Any, rows: int) -> np.ndarray | None:
    """Return y as floats with NaN in its gaps, or None unless it has several columns."""
    shape = getattr(y, "shape", None) or np.asarray(y).shape
    if len(shape) != 2 or shape[1] < 2:
        return None
    Y = check_array(y, dtype=float, ensure_all_finite=False, input_name="y")
    if len(Y) != rows:
        raise ValueError(f"X has {rows:,} rows, and y has {len(Y):,}.")
    if np.ma.isMaskedArray(y):  # as netCDF4 gives gaps, with their fill values beneath
        Y = np.where(np.ma.getmaskarray(y), np.nan, Y)
    if np.isinf(Y).any():
        row, column = np.argwhere(np.isinf(Y))[0]
        raise ValueError(f"y holds infinity in row {row}, column {column}, counting from 0.")
    return Y
