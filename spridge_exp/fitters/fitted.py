"""Whatever a fitter returned, asked only for what it has. A number that it lacks is NaN."""

from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np

from spridge_exp.estimator.models import Each
from spridge_exp.estimator.poisson import SpatialPoisson
from spridge_exp.estimator.targets import each_target


class Fitted:
    """Reads the attributes of `model` that have the names of SpatialRidge's."""

    def __init__(self, model: Any, columns: int) -> None:
        if not hasattr(model, "predict"):
            raise TypeError(f"fit returned {type(model).__name__}, which has no predict(X).")
        self.model, self._columns = model, columns

    def predict(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the standard deviation of a new observation."""
        if "return_std" not in signature(self.model.predict).parameters:
            return _per_row("value", self.model.predict(X), X), np.full(len(X), np.nan)
        mean, std = self.model.predict(X, return_std=True)
        return _per_row("value", mean, X), _per_row("standard deviation", std, X, least=0)

    @property
    def classes(self) -> np.ndarray | None:
        return self.get("classes_")

    @property
    def is_count(self) -> bool:
        return isinstance(self.model, SpatialPoisson)

    def probability(self, X: np.ndarray) -> np.ndarray:
        """Of the second class."""
        return self.model.predict_proba(X)[:, 1]

    def get(self, name: str, default: Any = None) -> Any:
        return default if (value := getattr(self.model, name, None)) is None else value

    def number(self, name: str) -> Any:
        return value if isinstance(value := self.get(name), Real) else np.nan

    @property
    def has_coef(self) -> bool:
        return not np.isnan(self.coef).all()

    @cached_property
    def coef(self) -> np.ndarray:
        return self._per_column("coef_")

    @cached_property
    def coef_std(self) -> np.ndarray:
        return self._per_column("coef_std_")

    def prior_variance(self, sites: int) -> np.ndarray | None:
        values = np.ravel(self.get("prior_variance_", ()))
        return values.astype(float) if len(values) == sites else None

    def _per_column(self, name: str) -> np.ndarray:
        values, d = np.ravel(self.get(name, ())), self._columns
        return values.astype(float) if len(values) == d else np.full(d, np.nan)


class FittedTargets(Fitted):
    """Of several targets, which `each` describes. They are the last axis of predictions, and the
    first of coefficients."""

    def __init__(self, model: Any, columns: int) -> None:
        self.model, self._columns, self._is_joint = model, columns, not isinstance(model, Each)
        views = each_target(model) if self._is_joint else model.models
        for view in views if self._is_joint else ():
            view.predict = None  # Fitted asks for one, but the model predicts for all at once
        self.each = [Fitted(view, columns) for view in views]

    def predict(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_joint:
            return self.model.predict(X, return_std=True)
        mean, std = np.stack([one.predict(X) for one in self.each], axis=-1)
        return mean, std

    @property
    def classes(self) -> np.ndarray | None:
        return self.each[0].classes

    @property
    def is_count(self) -> bool:
        return self.each[0].is_count

    def probability(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([one.probability(X) for one in self.each])

    def prior_variance(self, sites: int) -> np.ndarray | None:
        found = [one.prior_variance(sites) for one in self.each]
        return None if any(each is None for each in found) else np.array(found)

    def _per_column(self, name: str) -> np.ndarray:
        if self._is_joint:
            return getattr(self.model, name)
        return np.array([one._per_column(name) for one in self.each])


def wrap(model: Any, columns: int) -> Fitted:
    has_several = isinstance(model, Each) or each_target(model)
    return (FittedTargets if has_several else Fitted)(model, columns)


def _per_row(what: str, values: Any, X: np.ndarray, least: float = -np.inf) -> np.ndarray:
    """In silence, a column would broadcast against y, and NaN drop out of the medians."""
    values = np.asarray(values, dtype=float)
    if values.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(f"predict gave shape {values.shape} for {len(X)} rows, not a {what} each.")
    if not (valid := np.isfinite(values) & (values >= least)).all():
        raise ValueError(f"predict gave the {what} {values[~valid][0]:g} in row {valid.argmin()}.")
    return values.ravel()
