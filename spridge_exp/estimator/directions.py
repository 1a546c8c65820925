"""A direction is predicted as a vector, by a regression for each of its two components.

The components lie along and across the mean direction of the training rows, so no result depends on
where north is. The predicted vector is short where the direction is in doubt. A unit vector can err
only along the circle, so the variance of its angle is about the sum of those of its components,
over the squared length of the prediction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.spatial_ridge import SpatialRidge, calibrate, held_out_of
from spridge_exp.support.earth import as_vectors, direction_of, mean_direction, on_circle, turn

COMPONENTS = "along", "across"  # these keys belong to the file format
_MOST_STD = 360 / np.sqrt(12)  # that of a direction of which nothing is known


@dataclass(frozen=True, eq=False)
class DirectionModel:
    """This model predicts a direction in degrees, from 0 up to 360.

    Attributes
    ----------
    centre_ : float
        The mean direction of the training rows.
    parts_ : dict
        The model of the cosine of the angle from the centre is under "along", and that of its sine
        under "across".
    """

    centre_: float
    parts_: dict[str, Any]
    calibration: Calibration | None = None  # of the angle, by the length of the vector

    @classmethod
    def fitted(cls, y: np.ndarray, fit: Callable[[np.ndarray], Any]) -> Self:
        """Fit directions in degrees. `fit` returns a model of any numbers in their place."""
        model = cls(mean_direction(y), {})
        return replace(model, parts_={k: fit(each) for k, each in model.components(y).items()})

    @property
    def n_features_in_(self) -> int:
        return self.parts_["along"].n_features_in_

    def components(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Return the target of each part."""
        vectors = as_vectors(y - self.centre_)
        return dict(zip(COMPONENTS, (vectors.real, vectors.imag), strict=True))

    def combined(self, means: Any, variances: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the direction, the length of its vector, and the variance of the angle.

        `means` and `variances` hold the predictions of the two components.
        """
        vectors = means[0] + 1j * means[1]
        length = np.abs(vectors).clip(1e-6)
        variance = np.sum(variances, axis=0) * (np.degrees(1) / length) ** 2
        return on_circle(direction_of(vectors) + self.centre_), length, variance

    def std(self, length: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the standard deviation of the angle in degrees, after any calibration."""
        if self.calibration:
            variance = self.calibration.variances(length, variance, np.zeros(len(length)))
        return np.minimum(np.sqrt(variance), _MOST_STD)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the direction of each row, and the standard deviation of a new one if asked."""
        parts = self.parts_.values()
        if not return_std:
            return self.combined([np.ravel(part.predict(X)) for part in parts], [0])[0]
        moments = np.reshape([part.predict(X, return_std=True) for part in parts], (2, 2, -1))
        direction, length, variance = self.combined(moments[:, 0], moments[:, 1] ** 2)
        return direction, self.std(length, variance)

    def calibrated(self, X: Any, y: np.ndarray, *rows: Any) -> Self:
        """Return the model with intervals that suit its errors on held-out rows.

        The parts must not be calibrated themselves. `rows` are the other arguments of `calibrate`.
        """
        components = self.components(y)
        each = [held_out_of(model, X, components[k], *rows) for k, model in self.parts_.items()]
        (first, weight), (second, _) = each
        # Robust fits of the two parts may have set different rows aside.
        along = first.only(np.isin(first.rows, second.rows))
        across = second.only(np.isin(second.rows, first.rows))
        direction, length, variance = self.combined(
            [along.predicted, across.predicted], [along.variances, across.variances]
        )
        errors = turn(y[along.rows], direction)
        # The factor is a function of the length. An infinite noise adds no variance to it, as
        # would be done for a fit that passes through its training rows.
        held_out = replace(along, predicted=length, variances=variance)
        return replace(self, calibration=held_out.calibration_of(errors, weight, noise=np.inf))

    def summary(self) -> str:
        """Describe the model of each component."""
        title = f"A direction, by its components along and across {self.centre_:.1f} degrees"
        parts = [f"{k}: {m.summary()}" for k, m in self.parts_.items() if hasattr(m, "summary")]
        return "\n\n".join([title, *parts])


def with_calibration(model: Any, *arguments: Any) -> Any:
    """Return the model, calibrated by the `arguments` of `calibrate`, or None if it cannot be."""
    if type(model) is SpatialRidge:
        calibrate(model, *arguments)
        return model
    if isinstance(model, DirectionModel) and {*map(type, model.parts_.values())} == {SpatialRidge}:
        return model.calibrated(*arguments)
    return None
