"""A family says what a target is: a real number, a class, a count, an amount or a direction.

Code outside this module asks a `Family` what it needs to know, and never tests its name.
"""

from dataclasses import dataclass, replace
from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special, stats

from spridge_exp.em.fit import AUTOCORRELATION
from spridge_exp.estimator.base import HasPrior, target_names
from spridge_exp.estimator.directions import DirectionModel
from spridge_exp.estimator.hurdle import SpatialHurdle, check_amounts, predictive_distribution
from spridge_exp.estimator.logistic import SpatialLogistic, check_classes
from spridge_exp.estimator.poisson import SpatialPoisson, check_counts
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.support.earth import mean_direction, on_circle, turn
from spridge_exp.support.types import Arrays, Names, Parameters, Values
from spridge_exp.support.words import listing

# A fitter may return any object that has `predict(X)`. Its other attributes are optional.
Model = Any
_LONGEST_MARGIN = 179.99  # degrees; at 180 the ends of the whole circle would read as a point


class Family:
    """This is the Gaussian family. Every other family overrides what differs for it."""

    name: ClassVar[str] = "gaussian"  # the value of `model.family`
    estimator: ClassVar[type[HasPrior]] = SpatialRidge
    is_gaussian: ClassVar[bool] = True  # so that any fitter can fit it, and any number is a target
    has_classes: ClassVar[bool] = False  # so that the target holds labels
    has_many_classes: ClassVar[bool] = False  # so that each fold gets its share of every class
    takes_many_targets: ClassVar[bool] = True  # or else each target gets a model of its own
    is_direction: ClassVar[bool] = False

    def of(self, settings: Values) -> Self:
        """Return the family with its own parameters, from the settings of an estimator."""
        return self

    def takes(self, setting: str) -> bool:
        """Return whether the estimator has an argument of this name, such as "noise"."""
        return setting in signature(self.estimator).parameters

    def columns(self, classes: Any) -> Names:
        """Return the names of what is predicted for each row, by a model with these classes."""
        return "predicted", "std", "lower", "upper"

    def check_target(self, values: np.ndarray, name: str) -> None:
        """Raise a ValueError that begins with `name` if these values cannot be fitted."""

    def parameters(self, model: Model) -> Parameters:
        """Return the family's own estimates for a model of one target, but the noise variance."""
        if getattr(model, "noise", None) == "ar1":
            return {AUTOCORRELATION: getattr(model, "autocorrelation_", np.nan)}
        return {}

    def predictions(self, model: Model, X: np.ndarray, level: float) -> Arrays:
        """Return the `columns` for the rows of X, with intervals that have the chance `level`."""
        mean, std = mean_and_std(model, X)
        lower, upper = self._interval(mean, std, level)
        return {"predicted": mean, "std": std, "lower": lower, "upper": upper}

    def mean(self, y: np.ndarray) -> float:
        """Return the mean of some values of a target, without those that are NaN."""
        return float(np.nanmean(y))

    def difference(self, first: Any, second: Any) -> Any:
        """Return by how much some values of a target lie above others."""
        return first - second

    def covers(self, columns: Arrays, y: np.ndarray) -> np.ndarray:
        """Return whether each value is inside its 95% interval, or NaN where there is none."""
        if not self.is_gaussian:
            return (columns["lower"] <= y) & (y <= columns["upper"])
        error, std = self.difference(columns["predicted"], y), columns["std"]
        return np.where(np.isnan(std), np.nan, np.abs(error) <= special.ndtri(0.975) * std)

    def _interval(self, mean: np.ndarray, std: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        """Return the lower and the upper ends of the central intervals."""
        margin = special.ndtri((1 + level) / 2) * std
        return mean - margin, mean + margin


class Binary(Family):
    """The target is one of two classes. The probability that is predicted is that of the second."""

    name = "binary"
    estimator = SpatialLogistic
    is_gaussian = takes_many_targets = False
    has_classes = True

    def columns(self, classes: Any) -> Names:
        return "predicted", "probability"

    def check_target(self, values: np.ndarray, name: str) -> None:
        classes = values.tolist()
        check_classes(classes, name)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported by model.family=binary. {name} has "
                f"{len(classes):,} classes: {listing(map(repr, classes), 6)}. If they are classes, "
                "set model.family=multiclass."
            )

    def predictions(self, model: Model, X: np.ndarray, level: float) -> Arrays:
        probability = model.predict_proba(X)[:, 1] if len(X) else np.zeros(0)
        likelier = model.classes_[(probability > 0.5).astype(int)]
        return {"predicted": likelier, "probability": probability}


class Multiclass(Binary):
    """The target is one of several classes, and the probability of each is predicted."""

    name = "multiclass"
    has_many_classes = True

    def columns(self, classes: Any) -> Names:
        return "predicted", *(f"probability_{label}" for label in classes)

    def check_target(self, values: np.ndarray, name: str) -> None:
        check_classes(values.tolist(), name)

    def predictions(self, model: Model, X: np.ndarray, level: float) -> Arrays:
        classes = model.classes_
        probabilities = model.predict_proba(X) if len(X) else np.zeros((0, len(classes)))
        values = classes[probabilities.argmax(axis=1)], *probabilities.T
        return dict(zip(self.columns(classes), values, strict=True))


class Count(Family):
    """The target is a count, and may vary more than Poisson counts do."""

    name = "count"
    estimator = SpatialPoisson
    is_gaussian = takes_many_targets = False

    def check_target(self, values: np.ndarray, name: str) -> None:
        check_counts(values, name)
        fractions = values[values % 1 != 0]
        if len(fractions):
            raise ValueError(f"{name} holds {fractions[0]:g}, and a count is a whole number.")

    def parameters(self, model: Model) -> Parameters:
        return {"dispersion": model.dispersion_}

    def _interval(self, mean: np.ndarray, std: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        """Return whole numbers, from the negative binomial with this mean and variance."""
        rate = mean.clip(1e-100)
        share = np.minimum(rate / (std**2).clip(1e-100), 1 - 1e-6)
        return stats.nbinom.interval(level, rate * share / (1 - share), share)


@dataclass(frozen=True)
class Hurdle(Family):
    """The target is an amount that counts as zero unless it exceeds a threshold."""

    name = "hurdle"
    estimator = SpatialHurdle
    is_gaussian = takes_many_targets = False

    threshold: float = 0.0

    def of(self, settings: Values) -> Self:
        return replace(self, threshold=settings.get("threshold", self.threshold))

    def columns(self, classes: Any) -> Names:
        return *super().columns(classes), "probability", "median", "shape", "scale"

    def check_target(self, values: np.ndarray, name: str) -> None:
        check_amounts(values, self.threshold, name)

    def parameters(self, model: Model) -> Parameters:
        return {"amount.shape": model.amount_.shape_}

    def predictions(self, model: Model, X: np.ndarray, level: float) -> Arrays:
        if not len(X):
            return dict.fromkeys(self.columns(None), np.zeros(0))
        amounts = predictive_distribution(model, X)
        lower, median, upper = map(amounts.quantile, [(1 - level) / 2, 0.5, (1 + level) / 2])
        values = amounts.mean, np.sqrt(amounts.variance), lower, upper, amounts.probability, median
        return dict(zip(self.columns(None), (*values, amounts.shape, amounts.scale), strict=True))


class Direction(Family):
    """The target is a direction in degrees. Its components are Gaussian, for any fitter to fit.

    No setting chooses this family: the data says that a target is a direction.
    """

    name = "direction"
    is_direction = True

    def mean(self, y: np.ndarray) -> float:
        return mean_direction(y)

    def difference(self, first: Any, second: Any) -> Any:
        return turn(first, second)

    def _interval(self, mean: np.ndarray, std: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        """Return the ends of arcs, which run clockwise from the lower to the upper one."""
        _, margin = super()._interval(0 * mean, std, level)
        margin = np.minimum(margin, _LONGEST_MARGIN)
        return on_circle(mean - margin), on_circle(mean + margin)


GAUSSIAN, BINARY, COUNT, MULTICLASS = Family(), Binary(), Count(), Multiclass()
HURDLE, DIRECTION = Hurdle(), Direction()
FAMILIES = {family.name: family for family in (GAUSSIAN, BINARY, COUNT, MULTICLASS, HURDLE)}


def family_of(model: Model) -> Family:
    """Return the family of a fitted model. Of a third party's, only its classes can tell."""
    if isinstance(model, DirectionModel):
        return DIRECTION
    if isinstance(model, SpatialHurdle):
        return Hurdle(model._fitted.threshold)
    classes = getattr(model, "classes_", None)
    if classes is not None:
        return BINARY if len(classes) == 2 else MULTICLASS
    return next((each for each in FAMILIES.values() if isinstance(model, each.estimator)), GAUSSIAN)


def regressions_of(model: Model) -> dict[str, Model]:
    """Return by name the regressions that make up a model of one target. Most have none."""
    if isinstance(model, SpatialHurdle):
        return model._fitted.parts[0]
    return model.parts_ if isinstance(model, DirectionModel) else {}


def mean_and_std(model: Model, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictions and the standard deviation of a new observation, NaN if unknown."""
    if not len(X):
        return np.zeros(0), np.zeros(0)
    regression = model.parts_["along"] if isinstance(model, DirectionModel) else model
    if "return_std" not in signature(regression.predict).parameters:
        return _per_row("value", model.predict(X), X), np.full(len(X), np.nan)
    mean, std = model.predict(X, return_std=True)
    if target_names(model):
        return mean, std
    return _per_row("value", mean, X), _per_row("standard deviation", std, X, least=0)


def _per_row(what: str, values: Any, X: np.ndarray, least: float = -np.inf) -> np.ndarray:
    """Return one valid number for each row, or raise a ValueError.

    Anything else would pass in silence, since a matrix broadcasts against y and medians skip NaN.
    """
    values = np.asarray(values, dtype=float)
    if values.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(f"predict gave shape {values.shape} for {len(X)} rows, not a {what} each.")
    valid = np.isfinite(values) & (values >= least)
    if not valid.all():
        raise ValueError(f"predict gave the {what} {values[~valid][0]:g} in row {valid.argmin()}.")
    return values.ravel()
