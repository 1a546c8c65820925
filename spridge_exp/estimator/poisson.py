"""SpatialPoisson: the estimator for counts."""

from typing import Any, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d

from spridge_exp.estimator.generalized import Generalized, checked_weights
from spridge_exp.inference.laplace import Mode
from spridge_exp.inference.likelihoods import Poisson
from spridge_exp.inference.statistics import check_finite

# The mean of a rate comes from the upper tail of its logarithm, which a Gaussian about the mode
# overstates. Beyond this variance, a row that the data says little of would get an absurd count.
_WIDEST = 4.0
_OVERDISPERSED = 1.2  # what is worth a warning, unless chance allows more


class SpatialPoisson(RegressorMixin, Generalized):
    """Poisson regression with a spatial prior whose parameters maximise the Laplace evidence.

    Its parameters and attributes are those of `SpatialRidge` for one target, less those of the
    noise, `calibration`, `shared_shape` and `accelerate`. `coef_` is the posterior mode of the
    effects on the log rate. `dispersion_` is Pearson's estimate of the counts' variance over their
    mean, which the model takes to be 1.
    """

    _SECTIONS = ("poisson",)
    _likelihood = Poisson()
    dispersion_: float
    _level: float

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
        """A count's mean is its `exposure`, such as a duration, times the rate."""
        X = self._checked(X, reset=True)
        self._require_target(y)
        y = column_or_1d(y, dtype=float, warn=True)
        prepared = self._prepare(*X.shape)
        weight, exposure = checked_weights(X, y, sample_weight), _exposure(exposure, len(y))
        if (wrong := (exposure == 0) & (y > 0) & (weight > 0)).any():
            raise ValueError(f"Row {wrong.argmax()} has a count and no exposure, counting from 0.")
        weight *= exposure > 0
        check_counts(np.where((weight > 0) | (y < 0), y, 0))
        self._fit(prepared, X, y, weight, np.log(np.where(exposure > 0, exposure, 1)))
        return self

    def _finish(self, mode: Mode, attributes: dict[str, Any]) -> list[str]:
        rows = mode.evidence.rows
        y, weight, eta, variances = (
            each[rows.weight > 0] for each in (rows.y, rows.weight, mode.eta, mode.variances)
        )
        # Under a flat prior on the intercept, the posterior means add up to the counts exactly.
        excess = special.logsumexp(eta + variances.clip(max=_WIDEST) / 2, b=weight) - np.log(
            weight @ y
        )
        attributes["_level"] = -float(excess) * self.fit_intercept
        spare, mean = max(weight.sum() - attributes["effective_dof_"], 1), np.exp(eta).clip(1e-100)
        ratio = attributes["dispersion_"] = float(weight @ ((y - mean) ** 2 / mean) / spare)
        chance = np.sqrt(weight @ (2 + 1 / mean.clip(0.01))) / spare  # its standard deviation
        if ratio < max(_OVERDISPERSED, 1 + 3 * chance):
            return []
        return [
            f"The counts vary {ratio:.3g} times as much as Poisson counts do. `return_std` allows "
            "for that, but the fit shrinks too little, and `coef_std_` is too small."
        ]

    def predict(
        self, X: Any, return_std: bool = False, *, exposure: ArrayLike | None = None
    ) -> Any:
        """The posterior mean count, by default at an exposure of 1.

        The standard deviation is that of a new count, with any dispersion above 1.
        """
        eta, variance = self._linear(X, with_variance=True)
        variance = variance.clip(max=_WIDEST)
        mean = _exposure(exposure, len(eta)) * np.exp(eta + variance / 2 + self._level)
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
        """The share of the Poisson deviance that X explains, as `PoissonRegressor` has it."""
        rate, y = self.predict(X), column_or_1d(y, dtype=float)
        exposure = _exposure(exposure, len(y))
        weight = exposure * (1 if sample_weight is None else np.asarray(sample_weight))
        observed = y / np.where(exposure > 0, exposure, 1)
        return sklearn.metrics.d2_tweedie_score(observed, rate, sample_weight=weight, power=1)


def check_counts(y: np.ndarray, name: str = "y") -> None:
    if (y < 0).any():
        raise ValueError(f"{name} holds {y.min():g}, and a count cannot be negative.")
    if not y.any():
        raise ValueError(f"Every count of {name} is zero, so there is no rate to learn.")


def _exposure(given: ArrayLike | None, rows: int) -> np.ndarray:
    exposure = np.asarray(1 if given is None else given, dtype=float)
    if exposure.shape not in ((), (rows,)):
        raise ValueError(f"exposure has shape {exposure.shape}, and there are {rows:,} rows.")
    check_finite("exposure", exposure := np.broadcast_to(exposure, rows), 0)
    if (negative := exposure < 0).any():
        raise ValueError(f"exposure is negative in row {negative.argmax()}, counting from 0.")
    return exposure
