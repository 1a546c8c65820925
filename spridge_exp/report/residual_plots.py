"""This figure shows which rows of a job have errors that are too large for chance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spridge_exp.report.job_figures import JobView
from spridge_exp.report.style import COLOURS, INK, literal, subplots
from spridge_exp.results.residuals import TEST, TRAINING, row_names
from spridge_exp.support.words import counted

_MARKERS = "sD^v"  # of the worst outliers, which the legend names
_PARTS = {
    TRAINING: ("Training rows, each predicted from the others", COLOURS[0]),
    TEST: ("Test rows", COLOURS[2]),
}


def residuals(job: JobView) -> Figure:
    """Draw the studentised errors of all targets in the order of the rows, and by leverage."""
    assert job.residuals is not None
    rows = job.residuals.assign(position=pd.factorize(job.residuals.index)[0] + 1)
    if not job.dataset.origin:  # its training and its test rows are both counted from 0
        rows["position"] += np.where(rows["part"] == TEST, len(job.dataset.y_train), 0)
    views = {"position": "Row, counted from the first", "leverage": "Leverage"}
    views = {column: label for column, label in views.items() if column in rows}
    figure, panels = subplots((7.2, 0.9 + 2.7 * len(views)), len(views))
    for ax, (column, label) in zip(panels, views.items(), strict=True):
        draw_residuals(ax, rows, column)
        ax.set_xlabel(label)
    panels[0].set_title("Each error, in its own standard deviations")
    figure.suptitle(job.pipeline.quantity)
    caption = f"Among them, the test found {counted(rows['outlier'].sum(), 'outlier')}."
    if "leverage" in views:
        caption += " A training row of high leverage has much influence on its own fitted value."
    figure.set_label(caption)
    return figure


def draw_residuals(ax: Axes, rows: pd.DataFrame, x: str) -> None:
    """Draw studentised errors against a column, with a frame round each outlier."""
    is_many = len(rows) > 500
    for part, own in rows.groupby("part", sort=False):
        label, colour = _PARTS[str(part)]
        size = 4 if is_many else 16
        ax.scatter(own[x], own["studentized"], size, colour, lw=0, label=label, rasterized=is_many)
    outliers = rows[rows["outlier"]].sort_values("studentized", key=abs, ascending=False)
    ring: Any = {"mfc": "none", "mec": COLOURS[1], "ms": 8, "ls": "none"}
    worst, others = outliers[: len(_MARKERS)], outliers[len(_MARKERS) :]
    for name, marker, (_, row) in zip(
        row_names(worst.index), _MARKERS, worst.iterrows(), strict=False
    ):
        name = f"{name}, {row['target']}" if rows["target"].nunique() > 1 else name
        label = literal(f"Outlier: {name:.50}")
        ax.plot(row[x], row["studentized"], marker=marker, label=label, **ring)
    if len(others):
        ax.plot(others[x], others["studentized"], marker="o", label="Other outliers", **ring)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.set(ylabel="Studentised error", ymargin=0.1)
