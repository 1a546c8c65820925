"""Whatever a fitter returned, asked only for what it has. A number that it lacks is NaN."""

from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np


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


def _per_row(what: str, values: Any, X: np.ndarray, least: float = -np.inf) -> np.ndarray:
    """In silence, a column would broadcast against y, and NaN drop out of the medians."""
    values = np.asarray(values, dtype=float)
    if values.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(f"predict gave shape {values.shape} for {len(X)} rows, not a {what} each.")
    if not (valid := np.isfinite(values) & (values >= least)).all():
        raise ValueError(f"predict gave the {what} {values[~valid][0]:g} in row {valid.argmin()}.")
    return values.ravel()
