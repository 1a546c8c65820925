"""A run, the command `predict` and an MLflow model all make their predictions here."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.records import write_table
from spridge_exp.support.types import Arrays, Log

if TYPE_CHECKING:  # a simulation's workers do without them
    import pandas as pd

    from spridge_exp.features.pipeline import Pipeline, Predictands
    from spridge_exp.features.transform import Blocks


def predict_rows(
    fitted: Fitted,
    X: np.ndarray,
    is_sea_state: bool,
    level: float = 0.95,
    scores: list[np.ndarray] | None = None,
) -> tuple[Arrays, int]:
    """Return the family's columns and any novelty, and how many negative values were clipped.

    The rows' principal component scores, which novelty is measured by, are added to `scores`.
    """
    columns = fitted.predictions(X, level)
    if fitted.novelty and len(X):
        columns["novelty"], own = fitted.measure_novelty(X)
        if scores is not None:
            scores.append(own)
    if not is_sea_state or fitted.family.has_classes:
        return columns, 0
    clipped = int(np.sum(columns["predicted"] < 0))
    return {name: values.clip(0) for name, values in columns.items()}, clipped


def predict_blocks(
    fitted: Fitted, blocks: "Blocks", is_sea_state: bool, warn: Log, level: float = 0.95
) -> "tuple[pd.Index, Arrays, int]":
    """Return the labels of all the rows that a transform yields, and what `predict_rows` does.

    `warn` is told if the rows are unlike those of the fit.
    """
    results = []
    scores: list[np.ndarray] = []
    for labels, X in blocks:
        if np.shape(X) != (len(labels), fitted.columns):
            raise ValueError(
                f"The input gives X of shape {np.shape(X)} for {len(labels):,} rows, and the "
                f"model has {fitted.columns:,} columns."
            )
        results.append((labels, *predict_rows(fitted, X, is_sea_state, level, scores)))
    if not results:
        raise ValueError("The input has no row to predict.")
    (first, *others), parts, clipped = zip(*results, strict=True)
    parts = [part for part in parts if len(part["predicted"])] or parts
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if fitted.novelty and scores:
        for caution in fitted.novelty.cautions(columns["novelty"], np.vstack(scores)):
            warn(caution)
    return first.append(others), columns, sum(clipped)


def negative_note(pipeline: "Pipeline", columns: Arrays) -> str:
    """Return a note that counts negative predictions of a quantity such as rain, or else ""."""
    if "std" not in columns:  # The target is a class.
        return ""
    predicted = columns["predicted"]
    negative = predicted[(predicted < 0) & pipeline.nonnegative]
    if not negative.size:
        return ""
    return (
        f"{negative.size:,} of {predicted.size:,} predictions are negative, down to "
        f"{negative.min():.3g}, though no training value was. They were not clipped at zero. "
        "For an amount that is often zero, such as rain, fit a hurdle model."
    )


def as_table(columns: Arrays, index: "pd.Index", targets: "Predictands | None") -> "pd.DataFrame":
    """Return a table with a row for each target in each row of `index`."""
    import pandas as pd

    shape = len(targets.names) if targets else 1, len(index)
    which = {k: v[None] for k, v in targets.columns.items()} if targets else {}
    flat = {k: np.broadcast_to(v.T, shape).ravel("F") for k, v in (which | columns).items()}
    return pd.DataFrame(flat, index.repeat(shape[0]))


def by_input_row(
    data: Any, index: "pd.Index", columns: Arrays, targets: "Predictands | None"
) -> "pd.DataFrame":
    """Return a table for all rows of `data`, of which those at `index` were predicted.

    A row that the transform left out, such as one with an empty cell, is NaN.
    """
    import pandas as pd

    rows = pd.RangeIndex(len(data))
    columns = {k: pd.DataFrame(v, index).reindex(rows).to_numpy() for k, v in columns.items()}
    return as_table(columns, data.index if isinstance(data, pd.DataFrame) else rows, targets)


def write_predictions(path: Path, table: "pd.DataFrame") -> None:
    """Write a CSV file. Each row's time or line is first, and its sample and novelty are last."""
    rows = table.index.get_level_values(0)
    dated = rows.name == "time"
    columns = {rows.name or "row": [f"{t:%Y-%m-%dT%H:%M:%SZ}" for t in rows] if dated else rows}
    columns |= dict(table.items())
    columns |= {name: table.index.get_level_values(name) for name in table.index.names[1:]}
    if "novelty" in columns:
        columns["novelty"] = columns.pop("novelty")
    write_table(path, columns, zip(*columns.values(), strict=True))
