"""What every data source hands to a fitter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from spridge_exp import Sites, Statistics
    from spridge_exp.data.pipeline import Context


@dataclass(frozen=True)
class Truth:
    """The values that simulated data was drawn from."""

    prior: str
    params: dict[str, float]
    noise_variance: float
    coef: np.ndarray
    mean: tuple[float, ...] = ()
    """Coefficients of the prior mean: none, a constant, or a constant and two slopes."""


@dataclass(frozen=True)
class Dataset:
    """Training and test rows. `sites` covers the columns that are not `unpenalized`."""

    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    sites: Sites
    unpenalized: tuple[int, ...] = ()
    time_ordered: bool = False
    notes: tuple[str, ...] = ()
    truth: Truth | None = None
    statistics: Statistics | None = None
    """Of the training rows, where the source has already made its pass over them."""
    context: Context | None = None
    """What a saved pipeline and its figures need. Simulated data has none."""


class Source(Protocol):
    """An option of the config group `data`."""

    label: str
    replicated: bool
    has_truth: bool

    def check(self) -> tuple[int, int]:
        """Raise what `load` would, as far as is cheap. Return (training rows, columns) or more."""

    def load(self, seed: int, replicate: int) -> Dataset:
        """The data of one replicate."""
