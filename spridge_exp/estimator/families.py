"""A family says what a target is: a real number with Gaussian noise, a class, or a count.

Code outside this module asks a `Family` what it needs to know, and never tests its name.
"""

from inspect import signature
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from spridge_exp.em.autocorrelation import AUTOCORRELATION
from spridge_exp.estimator.base import SpatialModel, target_names
from spridge_exp.estimator.generalized import SpatialPoisson, check_counts
from spridge_exp.estimator.logistic import SpatialLogistic, check_classes
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.support.types import Arrays, Names, Parameters
from spridge_exp.support.words import listing

# A fitter may return any object that has `predict(X)`. Its other attributes are optional.
Model = Any


class Family:
    """This is the Gaussian family. Every other family overrides what differs for it."""

    name: ClassVar[str] = "gaussian"  # the value of `model.family`
    estimator: ClassVar[type[SpatialModel]] = SpatialRidge
    is_gaussian: ClassVar[bool] = True  # so that any fitter can fit it, and any number is a target
    has_classes: ClassVar[bool] = False  # so that the target holds labels
    has_many_classes: ClassVar[bool] = False  # so that each fold gets its share of every class
    takes_many_targets: ClassVar[bool] = True  # or else each target gets a model of its own

    def takes(self, setting: str) -> bool:
        """Return whether the estimator has an argument of this name, such as "noise"."""
        return setting in signature(self.estimator).parameters

    def columns(self, classes: Any) -> Names:
        """Return the names of what is predicted for each row, by a model with these classes."""
        return "predicted", "std", "lower", "upper"

    def check_target(self, values: np.ndarray, name: str) -> None:
        """Raise a ValueError that begins with `name` if these distinct values cannot be fitted."""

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


GAUSSIAN, BINARY, COUNT, MULTICLASS = Family(), Binary(), Count(), Multiclass()
FAMILIES = {family.name: family for family in (GAUSSIAN, BINARY, COUNT, MULTICLASS)}


def family_of(model: Model) -> Family:
    """Return the family of a fitted model. Of a third party's, only its classes can tell."""
    classes = getattr(model, "classes_", None)
    if classes is not None:
        return BINARY if len(classes) == 2 else MULTICLASS
    return next((each for each in FAMILIES.values() if isinstance(model, each.estimator)), GAUSSIAN)


def mean_and_std(model: Model, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictions and the standard deviation of a new observation, NaN if unknown."""
    if not len(X):
        return np.zeros(0), np.zeros(0)
    if "return_std" not in signature(model.predict).parameters:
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
