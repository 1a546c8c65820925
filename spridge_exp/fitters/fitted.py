"""The framework reads every model that a fitter returns through one view, which is `Fitted`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Any, Self

import numpy as np

from spridge_exp.estimator import base, common, persistence
from spridge_exp.estimator.auto import AutoRidge
from spridge_exp.estimator.directions import COMPONENTS, DirectionModel
from spridge_exp.estimator.families import FAMILIES, Family, Model, family_of, regressions_of
from spridge_exp.estimator.hurdle import SpatialHurdle, each_target
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.fitters.pls import LinearModel
from spridge_exp.support.settings import gathered, prefixed, under
from spridge_exp.support.storage import Section
from spridge_exp.support.types import Arrays, Names, Parameters, Values
from spridge_exp.support.words import distinct

_ESTIMATORS: list[Any] = [*(family.estimator for family in FAMILIES.values()), AutoRidge]
# These make an attribute of a model from those of its parts, which come by their names.
_OF_PARTS: dict[str, Callable[[Values], Any]] = {
    "log_evidence_": lambda each: sum(each.values()),
    "evidence_comparable_": lambda each: all(each.values()),
    "converged_": lambda each: all(each.values()),
    "n_iter_": lambda each: max(each.values()),
    "at_bounds_": lambda each: [f"{part}.{name}" for part in each for name in each[part]],
    "notes_": lambda each: distinct(chain(*each.values())),
}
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


class Fitted:
    """This view asks any model with `predict(X)` for what it has. A number that it lacks is NaN.

    It reads the attributes that have the names of SpatialRidge's. With several targets, they are
    the first axis of coefficients and the last axis of predictions. `columns` is the number of
    columns of X, by default the model's `n_features_in_`.
    """

    def __init__(self, model: Model, columns: int | None = None) -> None:
        self._separate = each_target(model) if isinstance(model, SpatialHurdle) else []
        if isinstance(model, SeparateModels):
            self._separate = model.models
        if not (
            self._separate or isinstance(model, base.SpatialModel) or hasattr(model, "predict")
        ):
            raise TypeError(f"fit returned {type(model).__name__}, which has no predict(X).")
        self.model = model
        self.columns = columns or self.models[0].n_features_in_

    @cached_property
    def each(self) -> list["Fitted"]:
        """Return a view of each target alone. A model of one target has one."""
        models = self._separate or [
            base.of_target(self.model, j) for j in range(len(self.target_names))
        ]
        return [Fitted(model, self.columns) for model in models] or [self]

    @property
    def models(self) -> list[Model]:
        """Return the model of each target if they were fitted apart, and else the one model."""
        return self._separate or [self.model]

    @cached_property
    def parts(self) -> dict[str, "Fitted"]:
        """Return a view of each regression of a single target's model, if it has several."""
        models = {} if self._separate else regressions_of(self.model)
        return {name: Fitted(model, self.columns) for name, model in models.items()}

    @cached_property
    def regressions(self) -> list[tuple[int, str, "Fitted"]]:
        """Return the position of the target, the name of any part, and a view of each regression.

        Each has a row of `coef`, unless it is of several classes.
        """
        return [
            (target, name, view)
            for target, one in enumerate(self.each)
            for name, view in (one.parts or {"": one}).items()
        ]

    def parts_of_target(self, target: int) -> dict[int, str]:
        """Return the rows of `coef` that a target has, each with the name of its part or ""."""
        return {row: part for row, (own, part, _) in enumerate(self.regressions) if own == target}

    def row_labels(self, of_targets: Arrays) -> Arrays:
        """Return labels for the rows of `coef`, from those of the targets. Parts add `part`."""
        targets, parts, _ = zip(*self.regressions, strict=True)
        if not any(parts):
            return of_targets
        labels = {key: values[list(targets)] for key, values in of_targets.items()}
        return labels | {"part": np.array(parts, object)}

    @property
    def _members(self) -> list["Fitted"]:
        """Return the views whose rows of coefficients are stacked, if there are any."""
        return self.each if self._separate else list(self.parts.values())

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
        return bool(self._separate or self.target_names)

    @property
    def family(self) -> Family:
        return family_of(self.models[0])

    @property
    def classes(self) -> np.ndarray | None:
        """Return the labels of the classes, or None if the target is no class."""
        return getattr(self.models[0], "classes_", None)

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
        if self.parts:
            estimates = gathered((f"{name}.", one.parameters) for name, one in self.parts.items())
        if self.class_names:
            estimates = {name: np.median(each) for name, each in estimates.items()}
        return self.family.parameters(self.model) | estimates

    def predictions(self, X: np.ndarray, level: float = 0.95) -> Arrays:
        """Return the family's `columns`, each of shape (n,), or (n, q) for several targets."""
        if not self._separate:
            return self.family.predictions(self.model, X, level)
        each = [one.predictions(X, level) for one in self.each]
        return {name: np.column_stack([one[name] for one in each]) for name in each[0]}

    def predict(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of a new observation."""
        columns = self.predictions(X)
        return columns["predicted"], columns["std"]

    def get(self, name: str, default: Any = None) -> Any:
        """Return an attribute of the model or of its parts, or the default if there is none."""
        value = getattr(self.model, name, None)
        if value is None and self.parts and name in _OF_PARTS:
            each = {part: one.get(name) for part, one in self.parts.items()}
            value = None if None in each.values() else _OF_PARTS[name](each)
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
        if self._members:
            bands, notes = zip(*(one.coef_band for one in self._members), strict=True)
            rows = [band.reshape(2, -1, self.columns) for band in bands]
            return np.hstack(rows), distinct(chain(*notes))
        if isinstance(self.model, base.SpatialModel):
            return base.band_with_notes(self.model)
        return self.coef + np.multiply.outer([-1.96, 1.96], self.coef_std), []

    @property
    def first_regression(self) -> Model:
        """Return a model that knows the columns of X, which all targets and parts share."""
        return self._members[0].first_regression if self._members else self.model

    @property
    def novelty(self) -> Novelty | None:
        """Return the measure of novelty, if the model has one."""
        return common.novelty_of(self.first_regression)

    def measure_novelty(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the novelty of each row, and the scores that `Novelty.cautions` takes."""
        return common.measure_novelty(self.first_regression, X)

    def prior_variance(self, sites: int) -> np.ndarray | None:
        """Return the prior's variance at each site, if every target has learned one."""
        values = self._vectors("prior_variance_", sites)
        return None if np.isnan(values).all(axis=-1).any() else values

    def _vectors(self, name: str, length: int) -> np.ndarray:
        """Return an attribute that has `length` values for each target, or NaN in its place."""
        if self._members:
            return np.vstack([one._vectors(name, length) for one in self._members])
        names = base.target_names(self.model)
        shape = (len(names), length) if names else (length,)
        values = self.get(name, ())
        if np.size(values) != np.prod(shape):
            return np.full(shape, np.nan)
        return np.asarray(values, dtype=float).reshape(shape)

    @property
    def is_savable(self) -> bool:
        """Return whether a file can hold the model. A subclass may predict otherwise."""
        if self._separate or isinstance(self.model, DirectionModel):
            return all(one.is_savable for one in self._members)
        return type(self.model) in (LinearModel, *_ESTIMATORS)

    def to_sections(self, preprocessing: Preprocessing | None) -> dict[str, Section]:
        """Return the model's part of a file. `preprocessing` is what its rows had been through."""
        model = self.model
        if isinstance(model, SeparateModels | DirectionModel):
            sections = {"each": Section({"count": len(self.each)})}
            if isinstance(model, DirectionModel):
                arrays = model.calibration and persistence.describe_calibration(model.calibration)
                sections = {"direction": Section({"centre": model.centre_}, arrays or {})}
            for number, one in enumerate(self._members):
                sections |= prefixed(f"{number}.", one.to_sections(preprocessing))
            return sections
        if isinstance(model, LinearModel):
            values = persistence.as_json(persistence.by_key(model, _LINEAR_FIELDS))
            kind, section = "linear", Section(values, {"coef_": model.coef_})
            preprocessing = preprocessing or model.preprocessing  # of a loaded model
        else:
            kind, section = common.to_section(model)
        return {kind: persistence.with_preprocessing(section, preprocessing)}

    @classmethod
    def from_sections(cls, sections: dict[str, Section]) -> Self:
        """Read any kind of model that a file can hold."""
        kind = persistence.kind_of(sections)
        values = sections[kind].values

        def member(number: int) -> Model:
            return cls.from_sections(under(f"{number}.", sections)).model

        if kind == "each":
            return cls(SeparateModels(list(map(member, range(values["count"])))))
        if kind == "direction":
            parts = {name: member(number) for number, name in enumerate(COMPONENTS)}
            calibrations = persistence.read_calibrations(sections[kind])
            return cls(DirectionModel(values["centre"], parts, *calibrations))
        if kind == "linear":
            coef, preprocessing = persistence.read_coefficients(sections[kind])
            fields = persistence.by_name(values, _LINEAR_FIELDS)
            return cls(LinearModel(coef, preprocessing=preprocessing, **fields))
        return cls(common.from_sections(sections, _ESTIMATORS))
