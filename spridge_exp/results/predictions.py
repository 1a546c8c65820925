"""Predictions with intervals, the same in a run and from the command `predict`."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.records import write_csv

if TYPE_CHECKING:  # a simulation's workers do without it
    import pandas as pd

Columns = dict[str, np.ndarray]


def predict_rows(
    fitted: Fitted, X: np.ndarray, wave_height: bool, level: float = 0.95
) -> tuple[Columns, int]:
    """Columns predicted, std, lower and upper, and how many wave heights were raised to zero."""
    mean, std = fitted.predict(X) if len(X) else np.zeros((2, 0))
    margin, least = ndtri((1 + level) / 2) * std, 0 if wave_height else -np.inf
    columns = {"predicted": mean, "std": std, "lower": mean - margin, "upper": mean + margin}
    return {name: each.clip(least) for name, each in columns.items()}, int((mean < least).sum())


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
