"""The models that fitters return, and the one view through which the framework reads them all."""

from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from spridge_exp.estimator import models
from spridge_exp.estimator.families import COUNT, Family, family_of
from spridge_exp.estimator.models import Each as SeparateModels
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.targets import each_target
from spridge_exp.support.storage import Record


class Fitted:
    """Any model with `predict(X)`, asked only for what it has. A number that it lacks is NaN.

    It reads the attributes that have the names of SpatialRidge's. With several targets, they are
    the first axis of coefficients and the last axis of predictions. `columns` is the number of
    columns of X, by default the model's `n_features_in_`.
    """

    def __init__(self, model: Any, columns: int | None = None) -> None:
        self._is_separate = isinstance(model, SeparateModels)
        if not (self._is_separate or hasattr(model, "predict")):
            raise TypeError(f"fit returned {type(model).__name__}, which has no predict(X).")
        self.model = model
        self.columns = columns or model.n_features_in_

    @cached_property
    def each(self) -> list["Fitted"]:
        """Return a view of each target alone. A model of one target has one."""
        views = self.model.models if self._is_separate else each_target(self.model)
        for view in () if self._is_separate else views:
            view.predict = None
        return [Fitted(view, self.columns) for view in views or [self.model]]

    @property
    def target_names(self) -> tuple[str, ...]:
        """Return the names of the targets that were fitted together, or none."""
        return tuple(target.name for target in each_target(self.model))

    @property
    def has_many_targets(self) -> bool:
        return self._is_separate or bool(self.target_names)

    @property
    def family(self) -> Family:
        return family_of(self.each[0].model)

    @property
    def classes(self) -> np.ndarray | None:
        return self.each[0].get("classes_")

    @property
    def parameters(self) -> dict[str, float]:
        """Return the estimates of the family's parameters and of the prior's, for one target."""
        return self.family.parameters(self.model) | self.get("prior_params_", {})

    def predictions(self, X: np.ndarray, level: float = 0.95) -> dict[str, np.ndarray]:
        """Return the family's `columns`, each of shape (n,), or (n, q) for several targets."""
        if not self._is_separate:
            return self.family.predictions(self.model, X, level)
        each = [one.predictions(X, level) for one in self.each]
        return {name: np.column_stack([one[name] for one in each]) for name in each[0]}

    def predict(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of a new observation."""
        columns = self.predictions(X)
        return columns["predicted"], columns["std"]

    @property
    def is_count(self) -> bool:  # to go
        return self.family is COUNT

    def probability(self, X: np.ndarray) -> np.ndarray:  # to go
        return self.predictions(X)["probability"]

    def get(self, name: str, default: Any = None) -> Any:
        value = getattr(self.model, name, None)
        return default if value is None else value

    def number(self, name: str) -> Any:
        value = self.get(name)
        return value if isinstance(value, Real) else np.nan

    @property
    def has_coef(self) -> bool:
        return not np.isnan(self.coef).all()

    @cached_property
    def coef(self) -> np.ndarray:
        return self._vectors("coef_", self.columns)

    @cached_property
    def coef_std(self) -> np.ndarray:
        return self._vectors("coef_std_", self.columns)

    def prior_variance(self, sites: int) -> np.ndarray | None:
        """Return the prior's variance at each site, if every target has learned one."""
        values = self._vectors("prior_variance_", sites)
        return None if np.isnan(values).all(axis=-1).any() else values

    def _vectors(self, name: str, length: int) -> np.ndarray:
        """Return an attribute that has `length` values for each target, or NaN in its place."""
        if self._is_separate:
            return np.array([one._vectors(name, length) for one in self.each])
        shape = (len(self.target_names), length) if self.target_names else (length,)
        values = self.get(name, ())
        if np.size(values) != np.prod(shape):
            return np.full(shape, np.nan)
        return np.asarray(values, dtype=float).reshape(shape)

    @property
    def is_savable(self) -> bool:
        """Return whether a file can hold the model. A subclass may predict otherwise."""
        return models.is_savable(self.model)

    def to_sections(self, preprocessing: Preprocessing | None) -> dict[str, Record]:
        """Return the model's part of a file. `preprocessing` is what its rows had been through."""
        return models.to_sections(self.model, preprocessing)

    @classmethod
    def from_sections(cls, sections: dict[str, Record]) -> Self:
        """Read any kind of model that a file can hold."""
        return cls(models.from_sections(sections))


class _Several(type):  # to go
    def __instancecheck__(cls, fitted: Any) -> bool:
        return fitted.has_many_targets


class FittedTargets(Fitted, metaclass=_Several):  # to go
    pass


wrap = Fitted  # SHIM
