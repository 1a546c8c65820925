"""Classes, counts and amounts are fitted by Laplace's approximation.

`SpatialPoisson` is for counts, and `SpatialGamma` for the amount within a `SpatialHurdle`.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d

from spridge_exp.em.fit import Fit, fit_laplace
from spridge_exp.em.grid_search import default_start
from spridge_exp.estimator.base import FittedAttribute, SpatialModel
from spridge_exp.estimator.fitting import result_of
from spridge_exp.estimator.inputs import paired_rows
from spridge_exp.estimator.nonlinear import KernelFit
from spridge_exp.estimator.problem import ModelSettings, ResolvedSettings
from spridge_exp.estimator.result import FitResult
from spridge_exp.inference.laplace import Laplace, Mode, Observed
from spridge_exp.inference.likelihoods import Gamma, Likelihood, Poisson
from spridge_exp.inference.posterior import Posterior, standard_errors
from spridge_exp.inference.statistics import accumulate, check_finite, unmasked
from spridge_exp.support import linalg
from spridge_exp.support.types import Log

_STEP = 0.02  # of a difference of gradients, which must dwarf the error of a mode
_UNBOUNDED = 1e5  # a posterior variance of the linear predictor that only a flat prior can leave
_SPREAD_ROWS = (
    "A coefficient with a flat prior would be infinite, as for a level at which y never varies. To "
    "keep it finite, {count} row(s) of the mean response were spread over all rows."
)
# A mean with a log link comes from the upper tail of its logarithm, which a Gaussian about the mode
# overstates. Beyond this variance, a row that the data says little of would get an absurd value.
MOST_LOG_MEAN_VARIANCE = 4.0
_OVERDISPERSED = 1.2  # a dispersion that is worth a warning, unless chance allows more
_MOST_ROUNDS = 20
# A kernel term of short length can stand in for the noise, so that the shape would creep up for
# many dear rounds and predict no better.
_KERNEL_ROUNDS = 3
_LEAST_GAIN = 1e-3  # in log evidence, for which the shape is worth another round


@dataclass(eq=False, repr=False, kw_only=True)
class Generalized(SpatialModel):
    """A subclass names a likelihood, checks y for it, and predicts from the linear predictor."""

    _likelihood: ClassVar[Likelihood]

    tol: float = 1e-4

    def _fit_rows(
        self,
        settings: ResolvedSettings,
        report: Log,
        X: Any,
        y: np.ndarray,
        weight: np.ndarray,
        offset: np.ndarray,
    ) -> FitResult:
        """Fit the linear predictor, and then any kernel term."""

        def fit(settings: ResolvedSettings, X: Any, at: np.ndarray | slice) -> FitResult:
            # Light rows of a sample also have the weight of those passed over, up to 1 on average.
            factor = max(1, min(weight.sum(), X.shape[0]) / weight[at].sum())
            with linalg.threads_for(X.shape[1], max(X.shape)):
                rows = X, y[at], factor * weight[at], offset[at]
                return self._completed(*self._fit_mode(settings, report, *rows))

        linear = fit(settings, X, slice(None))
        return KernelFit(settings, linear, X, y, weight, fit).run() if self.nonlinear else linear

    def _fit_checked(self, X: Any, y: np.ndarray, weight: np.ndarray) -> FitResult:
        """Fit a y and weights that another estimator has checked, and return the result."""
        X = self._checked_for_fit(X, y)
        return self._fit_rows(*self._begin_fit(*X.shape), X, y, weight, np.zeros(len(y)))

    def _resolved(self) -> ResolvedSettings:
        return _working(super()._resolved())

    def _completed(self, result: FitResult, mode: Mode) -> FitResult:
        """Add to a result what the family needs to predict."""
        raise NotImplementedError

    def _fit_mode(
        self,
        settings: ResolvedSettings,
        report: Log,
        X: Any,
        y: np.ndarray,
        weight: np.ndarray,
        offset: np.ndarray,
    ) -> tuple[FitResult, Mode]:
        """Maximise the approximate evidence, and return the result and the posterior mode."""
        settings = _working(settings)
        rows = Observed(X, y, weight, offset, self._likelihood)
        count = _unbounded_count(rows, settings)
        if count:
            share = count / (weight.sum() + count)
            rows = replace(rows, y=y + share * (rows.typical - y))
        fit, mode = self._maximise(rows, settings, report)
        errors = standard_errors(mode.evidence, fit.values, fit.at_bounds, _STEP, mode)
        posterior = Posterior(fit.problem, fit.values, fit.at_bounds, errors=errors)
        result = result_of(fit, mode.working.fixed_effects, posterior)
        return result.warning_of(_SPREAD_ROWS.format(count=count)) if count else result, mode

    def _maximise(
        self, rows: Observed, settings: ResolvedSettings, report: Log
    ) -> tuple[Fit, Mode]:
        """Return the maximum of the approximate evidence, and the posterior mode there."""
        laplace = Laplace(rows, settings.problem, settings.search.tol)
        return fit_laplace(laplace, settings.options(report))


def _working(settings: ResolvedSettings) -> ResolvedSettings:
    """Return the settings of the Gaussian problem of a Newton step."""
    model = ModelSettings(fit_intercept=settings.model.fit_intercept, noise_variance=1.0)
    return replace(settings, model=model, is_working=True)


def checked_weights(X: Any, y: np.ndarray, sample_weight: ArrayLike | None) -> np.ndarray:
    """Return each row's weight, once X, y and the weights prove finite and of one length."""
    accumulate([(X, y, sample_weight)], keeps_light_rows=False)
    return np.ones(len(y)) * (1 if sample_weight is None else np.asarray(sample_weight, float))


def _unbounded_count(rows: Observed, settings: ResolvedSettings) -> int:
    """Return the number of coefficients with a flat prior if their mode is not finite, or 0."""
    estimated = settings.mean_basis.shape[1] if settings.mean_coef is None else 0
    count = len(settings.unpenalized) + settings.structure.null.shape[1] + estimated
    if not count:
        return 0
    # The variances are held near zero, so the shapes that a pilot fit would give do not matter.
    settings = replace(settings, structure=settings.structure.as_pilot())
    laplace = Laplace(rows, settings.problem, settings.search.tol)
    start = default_start(laplace)
    laplace.fix({name: 1e-6 * start[name] for name in laplace.structure.variances})
    mode = laplace.at(laplace.encode(default_start(laplace)))
    if mode:
        variances = mode.working.variances(mode.problem, mode.values)
        if variances[rows.weight > 0].max() < _UNBOUNDED:
            return 0
    return count + settings.model.fit_intercept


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


class SpatialGamma(Generalized):
    """Fit a gamma regression with a log link, whose coefficients have a spatial prior.

    It has the attributes of a `SpatialRidge` of one target, except those of the noise. Only a
    `SpatialHurdle` fits it and predicts with it.
    """

    _KINDS = ("gamma",)
    _likelihood = Gamma(1.0)

    @property
    def shape_(self) -> float:
        """This is the shape of the gamma distribution, whose variance is mean ** 2 / shape."""
        return self._fitted.gamma_shape

    def fit(self, X: Any, y: np.ndarray, sample_weight: np.ndarray) -> Self:
        """Fit positive amounts. The `SpatialHurdle` has checked them, and gives any warnings."""
        self._result = self._fit_checked(X, y, sample_weight)
        return self

    def _maximise(
        self, rows: Observed, settings: ResolvedSettings, report: Log
    ) -> tuple[Fit, Mode]:
        """Maximise the evidence in the prior's parameters and in the shape, by turns."""
        likelihood = Gamma.fitted(rows.y, np.log(rows.typical), rows.weight, dof=1)
        has_kernel = settings.known_start is not None
        for _ in range(_KERNEL_ROUNDS if has_kernel else _MOST_ROUNDS):
            fit, mode = super()._maximise(replace(rows, likelihood=likelihood), settings, report)
            dof = fit.effective_dof + mode.working.fixed_effects.rank
            better = Gamma.fitted(rows.y, mode.eta, rows.weight, dof)
            # Each row that is left gives the logarithm of the shape an information of about 1/2.
            gain = (rows.weight.sum() - dof) * np.log(better.shape / likelihood.shape) ** 2 / 4
            if gain < max(_LEAST_GAIN, settings.search.tol):
                return fit, mode
            likelihood, settings = better, replace(settings, known_start=fit.values)
        return replace(fit, converged=fit.converged and has_kernel), mode

    def _completed(self, result: FitResult, mode: Mode) -> FitResult:
        likelihood = mode.evidence.rows.likelihood
        assert isinstance(likelihood, Gamma)
        return replace(result, gamma_shape=likelihood.shape)
