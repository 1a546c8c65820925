"""The loss of each prediction, whose mean is a score that can rank models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import xlogy

_LEAST_PROBABILITY = float(np.finfo(float).eps)  # as scikit-learn has it


def losses(score: str, columns: Mapping[str, Any] | Any) -> np.ndarray:
    """From the columns of predictions.csv. That of `rmse` is the square. A gap gives NaN."""
    observed, predicted = (np.asarray(columns[name]) for name in ("observed", "predicted"))
    if score == "rmse":
        return (predicted - observed) ** 2
    if score == "deviance":
        return 2 * (xlogy(observed, observed / predicted) - observed + predicted)
    probability = np.asarray(columns["probability"])
    of_observed = np.where(is_second_class(columns), probability, 1 - probability)
    loss = -np.log(of_observed.clip(_LEAST_PROBABILITY))
    return np.where(observed == observed, loss, np.nan)


def is_second_class(columns: Mapping[str, Any] | Any) -> np.ndarray:
    """Whether each row observed the class that `probability` is of, whatever its label."""
    is_right = np.asarray(columns["observed"]) == np.asarray(columns["predicted"])
    return is_right == (np.asarray(columns["probability"]) > 0.5)
