"""Classes, counts and amounts share this fit, by Laplace's approximation."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.em.fit import Fit, fit_laplace
from spridge_exp.em.grid_search import default_start
from spridge_exp.estimator.base import SpatialModel
from spridge_exp.estimator.fitting import result_of
from spridge_exp.estimator.nonlinear import KernelFit
from spridge_exp.estimator.problem import ModelSettings, ResolvedSettings
from spridge_exp.estimator.result import FitResult
from spridge_exp.inference.laplace import Laplace, Mode, Observed
from spridge_exp.inference.likelihoods import Likelihood
from spridge_exp.inference.posterior import Posterior, standard_errors
from spridge_exp.inference.statistics import accumulate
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
