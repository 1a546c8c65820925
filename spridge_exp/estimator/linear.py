"""A linear model without a posterior, such as partial least squares gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spridge_exp.estimator.preprocessing import Preprocessing


@dataclass(frozen=True, eq=False)
class Linear:
    """Its names are those of SpatialRidge, so that results read both alike."""

    coef_: np.ndarray
    intercept_: float
    std: float  # of the error of any prediction
    prior_params_: dict[str, float]  # what its fitter chose
    at_bounds_: tuple[str, ...]
    preprocessing: Preprocessing | None = None

    @property
    def n_features_in_(self) -> int:
        return len(self.coef_)

    def predict(self, X: np.ndarray, return_std: bool = False) -> Any:
        X = self.preprocessing.apply(X) if self.preprocessing else X
        mean = X @ self.coef_ + self.intercept_
        return (mean, np.full(len(mean), self.std)) if return_std else mean
