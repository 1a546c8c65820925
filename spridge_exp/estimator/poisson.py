"""`SpatialPoisson` is the estimator for counts."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d

from spridge_exp.estimator.base import FittedAttribute
from spridge_exp.estimator.generalized import MOST_LOG_MEAN_VARIANCE, Generalized, checked_weights
from spridge_exp.estimator.inputs import paired_rows
from spridge_exp.estimator.result import FitResult
from spridge_exp.inference.laplace import Mode
from spridge_exp.inference.likelihoods import Poisson
from spridge_exp.inference.statistics import check_finite, unmasked

_OVERDISPERSED = 1.2  # a dispersion that is worth a warning, unless chance allows more


class SpatialPoisson(RegressorMixin, Generalized):
    """Fit a Poisson regression for counts, whose coefficients have a spatial prior.

    The parameters of the prior maximise Laplace's approximation to the evidence.

    Parameters
    ----------
    prior, sites, fit_intercept, terms, unpenalized, prior_mean, prior_mean_coef, max_iter, verbose
        These mean what they do for `SpatialRidge`.
    nonlinear : bool, default=False
        Whether to add a kernel term to the linear predictor, as for `SpatialRidge`.
    tol : float, default=1e-4
        The optimiser stops once a Newton step promises less than this in log evidence.

    Attributes
    ----------
    coef_ : ndarray of shape (d,)
        The posterior mode of the effect of each column on the log rate.
    dispersion_ : float
        Pearson's estimate of the ratio of the counts' variance to their mean. The fit takes that
        ratio to be 1.

    Notes
    -----
    It also has the attributes of a `SpatialRidge` of one target, except those of the noise.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialPoisson
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 10))
    >>> y = rng.poisson(2 * np.exp(X @ np.sin(np.arange(10) / 2) / 4))
    >>> model = SpatialPoisson().fit(X, y)
    >>> model.coef_.shape, round(model.dispersion_)
    ((10,), 1)
    """

    _KINDS = ("poisson",)
    _likelihood = Poisson()

    dispersion_ = FittedAttribute(float)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        exposure: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the hyperparameters and the coefficients.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The predictors.
        y : array-like of shape (n,)
            The counts, which cannot be negative.
        exposure : float or array-like of shape (n,), default=1
            The mean of a count is its exposure, such as a duration, times the rate.
        sample_weight : array-like of shape (n,), optional
            A weight of 2 counts the row twice.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialPoisson
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = rng.poisson(2 * np.exp(X @ np.sin(np.arange(10) / 2) / 4))
        >>> round(SpatialPoisson().fit(X, y, exposure=2).intercept_)
        0
        """
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        X = self._checked_for_fit(X, y)
        y = column_or_1d(y, dtype=float, warn=True)
        settings, report = self._begin_fit(*X.shape)
        weight, exposure = checked_weights(X, y, sample_weight), _exposure(exposure, len(y))
        wrong = (exposure == 0) & (y > 0) & (weight > 0)
        if wrong.any():
            raise ValueError(f"Row {wrong.argmax()} has a count and no exposure, counting from 0.")
        weight *= exposure > 0
        check_counts(np.where((weight > 0) | (y < 0), y, 0))
        offset = np.log(np.where(exposure > 0, exposure, 1))
        return self._end_fit(self._fit_rows(settings, report, X, y, weight, offset))

    def _completed(self, result: FitResult, mode: Mode) -> FitResult:
        """Add the dispersion and the shift of the log rate, and a warning if counts vary more."""
        rows = mode.evidence.rows
        y, weight, eta, variances = (
            each[rows.weight > 0] for each in (rows.y, rows.weight, mode.eta, mode.variances)
        )
        if self.fit_intercept:  # under its flat prior, the posterior means add up to the counts
            log_means = eta + variances.clip(max=MOST_LOG_MEAN_VARIANCE) / 2
            shift = np.log(weight @ y) - special.logsumexp(log_means, b=weight)
            result = replace(result, log_rate_shift=float(shift))
        spare, mean = max(weight.sum() - result.effective_dof[0], 1), np.exp(eta).clip(1e-100)
        ratio = float(weight @ ((y - mean) ** 2 / mean) / spare)
        ratio_std = np.sqrt(weight @ (2 + 1 / mean.clip(0.01))) / spare
        if ratio >= max(_OVERDISPERSED, 1 + 3 * ratio_std):
            result = result.warning_of(
                f"The counts vary {ratio:.3g} times as much as Poisson counts do. `return_std` "
                "allows for that, but the fit shrinks too little, and `coef_std_` is too small."
            )
        return replace(result, dispersion=ratio)

    def predict(
        self, X: Any, return_std: bool = False, *, exposure: ArrayLike | None = None
    ) -> Any:
        """Predict the mean count of each row, averaged over the posterior.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.
        return_std : bool, default=False
            Whether to return the standard deviations too.
        exposure : float or array-like of shape (n,), default=1
            The exposure of each row. Without it, the prediction is the rate.

        Returns
        -------
        mean : ndarray of shape (n,)
            The mean count.
        std : ndarray of shape (n,), if `return_std`
            The standard deviation of a new count, which allows for a dispersion above 1.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialPoisson
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = rng.poisson(2 * np.exp(X @ np.sin(np.arange(10) / 2) / 4))
        >>> model = SpatialPoisson().fit(X, y)
        >>> np.allclose(model.predict(X, exposure=3), 3 * model.predict(X))
        True
        """
        eta, variance = np.squeeze(self._linear_predictor(X, with_variance=True), axis=2)
        variance = variance.clip(max=MOST_LOG_MEAN_VARIANCE)
        rate = np.exp(eta + variance / 2 + self._result.log_rate_shift)
        mean = _exposure(exposure, len(rate)) * rate
        if not return_std:
            return mean
        return mean, np.sqrt(max(self.dispersion_, 1) * mean + mean**2 * np.expm1(variance))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return the share of the Poisson deviance that X explains, as `PoissonRegressor` does.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows to predict.
        y : array-like of shape (n,)
            The observed counts.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.
        exposure : float or array-like of shape (n,), default=1
            The exposure of each count. scikit-learn's cross-validation passes it here only under
            metadata routing, after ``set_score_request(exposure=True)``.

        Returns
        -------
        float
            It is 1 for perfect predictions, and 0 for those of a constant rate.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialPoisson
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = rng.poisson(2 * np.exp(X @ np.sin(np.arange(10) / 2) / 4))
        >>> bool(SpatialPoisson().fit(X, y).score(X, y) > 0.3)
        True
        """
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        rate, y = self.predict(X), column_or_1d(y, dtype=float)
        exposure = _exposure(exposure, len(y))
        weight = exposure * (1 if sample_weight is None else np.asarray(sample_weight))
        observed = y / np.where(exposure > 0, exposure, 1)
        return sklearn.metrics.d2_tweedie_score(observed, rate, sample_weight=weight, power=1)


def check_counts(y: np.ndarray, name: str = "y") -> None:
    """Raise a ValueError that names the target if a count is negative, or if all are zero."""
    if (y < 0).any():
        raise ValueError(f"{name} holds {y.min():g}, and a count cannot be negative.")
    if not y.any():
        raise ValueError(f"Every count of {name} is zero, so there is no rate to learn.")


def _exposure(given: ArrayLike | None, rows: int) -> np.ndarray:
    """Return a checked exposure for each row, which is 1 unless it is given."""
    exposure = np.asarray(unmasked("exposure", 1 if given is None else given), dtype=float)
    if exposure.shape not in ((), (rows,)):
        raise ValueError(f"exposure has shape {exposure.shape}, and there are {rows:,} rows.")
    exposure = np.broadcast_to(exposure, rows)
    check_finite("exposure", exposure, 0)
    negative = exposure < 0
    if negative.any():
        raise ValueError(f"exposure is negative in row {negative.argmax()}, counting from 0.")
    return exposure
