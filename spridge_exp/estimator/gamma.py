"""`SpatialGamma` is the model of the amount within a `SpatialHurdle`."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from spridge_exp.em.fit import Fit
from spridge_exp.estimator.generalized import Generalized
from spridge_exp.estimator.problem import ResolvedSettings
from spridge_exp.estimator.result import FitResult
from spridge_exp.inference.laplace import Mode, Observed
from spridge_exp.inference.likelihoods import Gamma
from spridge_exp.support.types import Log

_MOST_ROUNDS = 20
# A kernel term of short length can stand in for the noise, so that the shape would creep up for
# many dear rounds and predict no better.
_KERNEL_ROUNDS = 3
_LEAST_GAIN = 1e-3  # in log evidence, for which the shape is worth another round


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
