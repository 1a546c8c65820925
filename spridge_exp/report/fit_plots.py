"""Figures that judge the predictions of the test rows."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from spridge_exp.features.pipeline import Pipeline
from spridge_exp.features.timeline import usual_step
from spridge_exp.readers.calendars import count_seconds
from spridge_exp.report.style import COLOURS, INK, literal

_CLOSE_UP = 120  # rows
_ROWS_A_BIN = 20  # at least, for a share of them to say anything
_FEW = 60  # rows that can each have an error bar


def draw(pipeline: Pipeline, table: pd.DataFrame) -> dict[str, Figure]:
    """The figures by name, from the columns observed, predicted, lower and upper."""
    quantity = (
        "Hs (m)" if pipeline.wave_height else literal(textwrap.shorten(pipeline.quantity, 40))
    )
    figures = {
        "observed_and_predicted": _series(table, quantity),
        "scatter_and_quantiles": _scatter_and_quantiles(table, quantity),
    }
    if table["lower"].notna().all() and len(table) >= 2 * _ROWS_A_BIN:
        figures["interval_coverage"] = _coverage(table, quantity)
    return figures


def _series(table: pd.DataFrame, quantity: str) -> Figure:
    views = {"Test rows": table}
    if len(table) > 2 * _CLOSE_UP:
        start = np.clip(table["observed"].argmax() - _CLOSE_UP // 2, 0, len(table) - _CLOSE_UP)
        views["Around the highest observation"] = table.iloc[start : start + _CLOSE_UP]
    figure = Figure(figsize=(7.5, 0.9 + 2.5 * len(views)), layout="constrained")
    panels = figure.subplots(len(views), squeeze=False, gridspec_kw={"hspace": 0.08})[:, 0]
    for panel, (title, rows) in zip(panels, views.items(), strict=True):
        if isinstance(rows.index, pd.DatetimeIndex):
            _draw_in_time(panel, rows)
        else:
            _draw_by_line(panel, rows)
        panel.set(title=title, ylabel=quantity)
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _draw_in_time(panel: Axes, rows: pd.DataFrame) -> None:
    size = 3 if len(rows) <= 2 * _CLOSE_UP else 1.2
    rows = with_gaps(rows)
    times = time_axis(panel, rows.index)
    panel.plot(times, rows["observed"], "o", ms=size, mew=0, color=INK, label="Observed", zorder=3)
    panel.plot(times, rows["predicted"], linewidth=size / 2.5, label="Predicted")
    panel.fill_between(times, rows["lower"], rows["upper"], alpha=0.25, lw=0, label=_band(rows))


def with_gaps(rows: pd.DataFrame) -> pd.DataFrame:
    """An empty row in each gap of a time series keeps a line from bridging it."""
    if not isinstance(rows.index, pd.DatetimeIndex):
        return rows
    seconds = count_seconds(rows.index)
    gaps = rows.index[:-1][np.diff(seconds) > 3 * usual_step(seconds)]
    return rows.reindex(rows.index.union(gaps + pd.Timedelta(seconds=1)))


def time_axis(panel: Axes, index: pd.Index) -> pd.Index:
    """Label the panel's horizontal axis, and return the positions along it."""
    panel.margins(x=0.01)
    if not isinstance(index, pd.DatetimeIndex):
        panel.set_xlabel("Test row")
        return index
    times, locator = index.tz_localize(None), AutoDateLocator()
    panel.xaxis.set(
        major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False)
    )
    panel.set_xlabel(f"{times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d} (UTC)")
    return times


def _draw_by_line(panel: Axes, rows: pd.DataFrame) -> None:
    size = 4 if len(rows) <= _FEW else 2
    lines = rows.index
    panel.plot(lines, rows["observed"], "o", ms=size, color=INK, label="Observed", zorder=3)
    panel.plot(lines, rows["predicted"], "_", ms=3 * size, mew=1.5, label="Predicted")
    panel.vlines(lines, rows["lower"], rows["upper"], alpha=0.3, lw=1.5 * size, label=_band(rows))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set_xlabel(
        f"{lines.name.title()} of the file" if lines.name in ("line", "column") else "Test row"
    )


def _band(rows: pd.DataFrame) -> str:
    """An empty label keeps an absent interval out of the legend."""
    return "95% interval" if rows["lower"].notna().any() else ""


def _scatter_and_quantiles(table: pd.DataFrame, quantity: str) -> Figure:
    pairs = table[["observed", "predicted"]].to_numpy()
    figure = Figure(figsize=(7.2, 4.1), layout="constrained")
    scatter, quantiles = figure.subplots(1, 2, sharex=True, sharey=True)
    few = len(pairs) <= _FEW
    size, alpha = (22, 1.0) if few else (8, np.clip(300 / len(pairs), 0.1, 0.6))
    scatter.scatter(*pairs.T, size, COLOURS[0], alpha=alpha, linewidths=0, rasterized=not few)
    quantiles.scatter(*np.sort(pairs, axis=0).T, size, COLOURS[0], linewidths=0, rasterized=not few)

    margin = 0.05 * (np.ptp(pairs) or 1)
    limits = pairs.min() - margin, pairs.max() + margin
    for panel, title in ((scatter, f"{len(pairs):,} test rows"), (quantiles, "Their quantiles")):
        panel.plot(limits, limits, "--", color=INK, linewidth=0.8, label="Perfect agreement")
        panel.set(xlim=limits, ylim=limits, aspect=1, title=title, xlabel=f"Observed {quantity}")
        panel.grid()
    scatter.set_ylabel(f"Predicted {quantity}")
    scatter.legend(loc="upper left")
    return figure


def _coverage(table: pd.DataFrame, quantity: str) -> Figure:
    rows, count = table.sort_values("predicted"), min(10, len(table) // _ROWS_A_BIN)
    rows = rows.assign(
        inside=rows["observed"].between(rows["lower"], rows["upper"]),
        size=(rows["observed"] - rows["predicted"]).abs(),
    )
    groups = rows.groupby(np.arange(len(rows)) * count // len(rows))
    bins, sizes = groups[["predicted", "inside"]].mean(), groups.size()
    figure = Figure(figsize=(7.2, 5.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    chance = (100 * ends / sizes for ends in binom.interval(0.95, sizes, 0.95))
    label = "What chance allows independent rows"
    above.fill_between(bins["predicted"], *chance, color=COLOURS[-1], alpha=0.25, lw=0, label=label)
    above.axhline(95, color=INK, linestyle="--", linewidth=0.8)
    above.plot(bins["predicted"], 100 * bins["inside"], "o-", label=f"Groups of {sizes.min()} rows")
    title = f"The 95% intervals hold {rows['inside'].mean():.1%} of the test rows"
    above.set(title=title, ylabel="Coverage (%)")
    figure.legend(loc="outside lower center", ncols=2)
    style = {"linewidths": 0, "alpha": np.clip(400 / len(rows), 0.15, 0.8), "rasterized": True}
    below.scatter(rows["predicted"], rows["upper"] - rows["predicted"], 8, COLOURS[1], **style)
    below.scatter(rows["predicted"], rows["size"], 8, INK, **style)
    below.set(xlabel=f"Predicted {quantity}", ylabel=quantity)
    below.set_title("Size of the error (black), and half width of the interval (orange)")
    return figure
