"""Predictions with intervals, the same in a run and from the command `predict`."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy.special import ndtri

from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.records import write_csv

if TYPE_CHECKING:  # a simulation's workers do without them
    import pandas as pd

    from spridge_exp.features.predictands import Predictands

Columns = dict[str, np.ndarray]


def predict_rows(
    fitted: Fitted, X: np.ndarray, wave_height: bool, level: float = 0.95
) -> tuple[Columns, int]:
    """Columns predicted, std, lower and upper, and how many wave heights were raised to zero.

    For classes they are predicted, and the probability of the second class.
    """
    if (classes := fitted.classes) is not None:
        probability = fitted.probability(X) if len(X) else np.zeros(0)
        return {"predicted": classes[(probability > 0.5) * 1], "probability": probability}, 0
    mean, std = fitted.predict(X) if len(X) else np.zeros((2, 0))
    margin, least = ndtri((1 + level) / 2) * std, 0 if wave_height else -np.inf
    columns = {"predicted": mean, "std": std, "lower": mean - margin, "upper": mean + margin}
    if fitted.is_count:  # whole numbers, from the negative binomial with that mean and variance
        rate = mean.clip(1e-100)
        share = np.minimum(rate / (std**2).clip(1e-100), 1 - 1e-6)
        counts = scipy.stats.nbinom(rate * share / (1 - share), share)
        columns["lower"], columns["upper"] = counts.interval(level)
    return {name: each.clip(least) for name, each in columns.items()}, int((mean < least).sum())


def as_table(columns: Columns, index: "pd.Index", targets: "Predictands | None") -> "pd.DataFrame":
    """With several targets, a row for each of them in each row of `index`."""
    import pandas as pd

    if not targets:
        return pd.DataFrame(columns, index)
    count, shape = len(targets.names), (len(index), len(targets.names))
    which = {name: np.tile(each, len(index)) for name, each in targets.columns.items()}
    flat = {
        k: np.broadcast_to(v.reshape(len(index), -1), shape).ravel() for k, v in columns.items()
    }
    return pd.DataFrame(which | flat, index.repeat(count))


def write_predictions(path: Path, table: "pd.DataFrame") -> None:
    """The time or the line of each row comes first, and the name of its sample last."""
    rows = table.index.get_level_values(0)
    dated = rows.name == "time"
    columns = {
        rows.name: [f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in rows] if dated else rows.tolist()
    }
    columns |= {name: table[name].tolist() for name in table}
    columns |= {name: table.index.get_level_values(name).tolist() for name in table.index.names[1:]}
    write_csv(
        path, (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    )
