"""The framework reads every model that a fitter returns through one view, which is `Fitted`."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Any, Self

import numpy as np

from spridge_exp.estimator import base, common, persistence
from spridge_exp.estimator.auto import AutoRidge
from spridge_exp.estimator.families import FAMILIES, Family, Model, family_of
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.fitters.pls import LinearModel
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.storage import Section
from spridge_exp.support.types import Arrays, Names, Parameters
from spridge_exp.support.words import distinct

_ESTIMATORS: list[type[common.Estimator]] = [family.estimator for family in FAMILIES.values()]
_ESTIMATORS.append(AutoRidge)
# The field of a `LinearModel` that is stored under each key. The keys belong to the file format.
_LINEAR_FIELDS = {
    "intercept_": "intercept_",
    "std": "std",
    "prior_params_": "prior_params_",
    "at_bounds_": "at_bounds_",
}


@dataclass(frozen=True, eq=False)
class SeparateModels:
    """A fitter that takes one target at a time gives a model for each of several targets."""

    models: list[Model]

    @property
    def n_features_in_(self) -> int:
        return self.models[0].n_features_in_


class Fitted:
    """This view asks any model with `predict(X)` for what it has. A number that it lacks is NaN.

    It reads the attributes that have the names of SpatialRidge's. With several targets, they are
    the first axis of coefficients and the last axis of predictions. `columns` is the number of
    columns of X, by default the model's `n_features_in_`.
    """

    def __init__(self, model: Model, columns: int | None = None) -> None:
        self._is_separate = isinstance(model, SeparateModels)
        if not (self._is_separate or hasattr(model, "predict")):
            raise TypeError(f"fit returned {type(model).__name__}, which has no predict(X).")
        self.model = model
        self.columns = columns or model.n_features_in_

    @cached_property
    def each(self) -> list["Fitted"]:
        """Return a view of each target alone. A model of one target has one."""
        if self._is_separate:
            return [Fitted(model, self.columns) for model in self.model.models]
        models = (base.of_target(self.model, j) for j in range(len(self.target_names)))
        return [Fitted(model, self.columns) for model in models] or [self]

    @property
    def models(self) -> list[Model]:
        """Return the model of each target if they were fitted apart, and else the one model."""
        return self.model.models if self._is_separate else [self.model]

    @property
    def target_names(self) -> Names:
        """Return the names of the targets that were fitted together, or none."""
        return base.target_names(self.model) if self.classes is None else ()

    @property
    def class_names(self) -> Names:
        """Return the classes if they are more than two, as each then has its own coefficients."""
        return () if self.classes is None else base.target_names(self.model)

    @property
    def has_many_targets(self) -> bool:
        return self._is_separate or bool(self.target_names)

    @property
    def family(self) -> Family:
        return self.each[0].family if self._is_separate else family_of(self.model)

    @property
    def classes(self) -> np.ndarray | None:
        """Return the labels of the classes, or None if the target is no class."""
        return self.each[0].classes if self._is_separate else self.get("classes_")

    @property
    def column_names(self) -> Names:
        """Return the names of the columns of `predictions`."""
        return self.family.columns(self.classes)

    @property
    def parameters(self) -> Parameters:
        """Return the estimates of the family's parameters and of the prior's, for one target.

        Where each class has its own, these are their medians.
        """
        estimates = self.get("prior_params_", {})
        if self.class_names:
            estimates = {name: np.median(each) for name, each in estimates.items()}
        return self.family.parameters(self.model) | estimates

    def predictions(self, X: np.ndarray, level: float = 0.95) -> Arrays:
        """Return the family's `columns`, each of shape (n,), or (n, q) for several targets."""
        if not self._is_separate:
            return self.family.predictions(self.model, X, level)
        each = [one.predictions(X, level) for one in self.each]
        return {name: np.column_stack([one[name] for one in each]) for name in each[0]}

    def predict(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of a new observation."""
        columns = self.predictions(X)
        return columns["predicted"], columns["std"]

    def get(self, name: str, default: Any = None) -> Any:
        """Return an attribute of the model, or the default if it is missing or None."""
        value = getattr(self.model, name, None)
        return default if value is None else value

    def number(self, name: str) -> Any:
        """Return an attribute of the model if it is one number, and otherwise NaN."""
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

    @cached_property
    def coef_band(self) -> tuple[np.ndarray, list[str]]:
        """Return both ends of the 95% band of the coefficients, and notes on what it leaves out."""
        if self._is_separate:
            bands, notes = zip(*(one.coef_band for one in self.each), strict=True)
            return np.stack(bands, axis=1), distinct(chain(*notes))
        if isinstance(self.model, base.SpatialModel):
            return base.band_with_notes(self.model)
        return self.coef + np.multiply.outer([-1.96, 1.96], self.coef_std), []

    @property
    def novelty(self) -> Novelty | None:
        """Return the measure of novelty. Models of separate targets all have the same X."""
        return common.novelty_of(self.models[0])

    def measure_novelty(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the novelty of each row, and the scores that `Novelty.cautions` takes."""
        return common.measure_novelty(self.models[0], X)

    def prior_variance(self, sites: int) -> np.ndarray | None:
        """Return the prior's variance at each site, if every target has learned one."""
        values = self._vectors("prior_variance_", sites)
        return None if np.isnan(values).all(axis=-1).any() else values

    def _vectors(self, name: str, length: int) -> np.ndarray:
        """Return an attribute that has `length` values for each target, or NaN in its place."""
        if self._is_separate:
            return np.array([one._vectors(name, length) for one in self.each])
        names = base.target_names(self.model)
        shape = (len(names), length) if names else (length,)
        values = self.get(name, ())
        if np.size(values) != np.prod(shape):
            return np.full(shape, np.nan)
        return np.asarray(values, dtype=float).reshape(shape)

    @property
    def is_savable(self) -> bool:
        """Return whether a file can hold the model. A subclass may predict otherwise."""
        if self._is_separate:
            return all(one.is_savable for one in self.each)
        return type(self.model) in (LinearModel, *_ESTIMATORS)

    def to_sections(self, preprocessing: Preprocessing | None) -> dict[str, Section]:
        """Return the model's part of a file. `preprocessing` is what its rows had been through."""
        if self._is_separate:
            sections = {"each": Section({"count": len(self.each)})}
            for number, one in enumerate(self.each):
                sections |= prefixed(f"{number}.", one.to_sections(preprocessing))
            return sections
        if isinstance(self.model, LinearModel):
            values = persistence.as_json(persistence.by_key(self.model, _LINEAR_FIELDS))
            kind, section = "linear", Section(values, {"coef_": self.model.coef_})
            preprocessing = preprocessing or self.model.preprocessing  # of a loaded model
        else:
            kind, section = common.to_section(self.model)
        return {kind: persistence.with_preprocessing(section, preprocessing)}

    @classmethod
    def from_sections(cls, sections: dict[str, Section]) -> Self:
        """Read any kind of model that a file can hold."""
        kind = persistence.kind_of(sections)
        values = sections[kind].values
        if kind == "each":
            each = (cls.from_sections(under(f"{j}.", sections)) for j in range(values["count"]))
            return cls(SeparateModels([one.model for one in each]))
        if kind == "linear":
            coef, preprocessing = persistence.read_coefficients(sections[kind])
            fields = persistence.by_name(values, _LINEAR_FIELDS)
            return cls(LinearModel(coef, preprocessing=preprocessing, **fields))
        return cls(common.from_sections(sections, _ESTIMATORS))
