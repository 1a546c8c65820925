"""These figures judge predicted waves as an engineer would: by season, in storms, by direction."""

import calendar
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spridge_exp.report.job_figures import JobView
from spridge_exp.report.style import COLOURS, INK, subplots
from spridge_exp.support.words import distinct, with_units

_STORMS = 10
_STORM_SPAN = pd.Timedelta(days=3)  # Peaks that lie nearer than this belong to one storm.
_SECTORS = 16
_COMPASS = "N", "NE", "E", "SE", "S", "SW", "W", "NW"
_SIDES = "observed", "predicted"


def by_month_and_year(job: JobView) -> Figure:
    """Draw the errors of the model and of the monthly climatology, in each month and each year."""
    rows, difference = job.rows, job.one.family.difference
    errors = pd.DataFrame(
        {name: difference(rows[name], rows["observed"]) for name in ("predicted", "climatology")}
    )
    times = pd.DatetimeIndex(rows.index)
    figure, (months, years) = subplots((8.4, 3.8), 1, 2, sharey=True, width_ratios=(3, 2))
    # Only the months that have rows are drawn, and those of a winter begin with its first.
    present = np.unique(times.month)
    order = np.roll(present, -np.diff(present, prepend=present[-1] - 12).argmax())
    _draw_errors(months, errors, pd.Index(order).get_indexer(times.month))
    _draw_errors(years, errors, times.year)
    months.set_xticks(range(len(order)), [calendar.month_abbr[month] for month in order])
    months.set(title="By month", ylabel=f"Error ({job.known.units})")
    years.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    years.set_title("By year")
    return figure


def _draw_errors(ax: Axes, errors: pd.DataFrame, groups: Any) -> None:
    """Draw the RMSE of both columns as bars in each group, and the model's bias as a dot."""
    rmse, bias = (errors**2).groupby(groups).mean() ** 0.5, errors.groupby(groups).mean()
    ax.bar(rmse.index - 0.2, rmse["predicted"], 0.4, label="RMSE of the model")
    label = "RMSE of the monthly climatology"
    ax.bar(rmse.index + 0.2, rmse["climatology"], 0.4, color=COLOURS[-1], label=label)
    ax.plot(bias.index - 0.2, bias["predicted"], "o", color=INK, ms=3.5, label="Bias of the model")
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.grid(axis="y")


def storm_peaks(heights: pd.Series) -> list[pd.Timestamp]:
    """Return the times of the highest peaks, highest first. Each is the highest within its span."""
    highest_near = heights.rolling(2 * _STORM_SPAN, center=True, closed="both").max()
    peaks: list[pd.Timestamp] = []
    for time in heights[heights == highest_near].sort_values(ascending=False, kind="stable").index:
        if all(abs(time - other) > _STORM_SPAN for other in peaks):  # two may be equally high
            peaks.append(time)
        if len(peaks) == _STORMS:
            break
    return peaks


def storms(job: JobView) -> Figure:
    """Draw the peak of each of the largest storms, and what was predicted for that time."""
    rows = job.rows.loc[storm_peaks(job.rows["observed"])]
    figure, (ax,) = subplots((7.2, 1.9 + 0.27 * len(rows)))
    places, dates = np.arange(len(rows)), pd.DatetimeIndex(rows.index)
    band = "95% interval" if rows["lower"].notna().any() else ""
    ax.hlines(places, rows["lower"], rows["upper"], alpha=0.3, linewidth=7, label=band)
    ax.plot(rows["predicted"], places, "|", ms=11, mew=2, label="Predicted")
    ax.plot(rows["observed"], places, "o", color=INK, label="Observed")
    ax.set_yticks(places, dates.strftime("%Y-%m-%d %H:%M" if dates.hour.any() else "%Y-%m-%d"))
    share = rows["predicted"].sum() / rows["observed"].sum()
    title = f"The largest storms: predictions reach {share:.0%} of these peaks"
    ax.set(title=title, xlabel=job.axis_label, ylim=(len(rows) - 0.5, -0.5))
    ax.grid(axis="x")
    return figure


def _together(job: JobView, *keys: str) -> pd.DataFrame:
    """Return the rows at which all these quantities were observed, with columns (key, column)."""
    return pd.concat({key: job.of_quantity(key).rows for key in keys}, axis=1, join="inner")


def _title(subject: str, job: JobView, rows: pd.DataFrame) -> str:
    """Return the title of a figure of several quantities, with what their values stand for."""
    statistics = distinct(job.of_quantity(key).known.statistic for key, _ in rows)
    return with_units(subject, "", " and ".join(filter(None, statistics)))


def rose(job: JobView) -> Figure:
    """Draw how often the waves come from each sector, by classes of height if that is known."""
    has_height = "height" in job.quantity_keys
    rows = _together(job, "direction", *(["height"] if has_height else []))
    edges, labels = np.array([0, np.inf]), [""]
    if has_height:
        ticks = MaxNLocator(5).tick_values(0, rows["height", "observed"].quantile(0.99))[:-1]
        edges = np.append(ticks, np.inf)
        labels = [f"{low:g} to {high:g} m" for low, high in pairwise(ticks)]
        labels.append(f"Above {ticks[-1]:g} m")
    colours = colormaps["viridis_r"](np.linspace(0.1, 0.95, len(labels)))
    width = 2 * np.pi / _SECTORS
    polar = {"projection": "polar", "theta_offset": np.pi / 2, "theta_direction": -1}
    figure, panels = subplots((7.6, 4.7), 1, 2, sharey=True, subplot_kw=polar)
    for ax, side in zip(panels, _SIDES, strict=True):
        sectors = np.rint(np.radians(rows["direction", side]) / width) % _SECTORS
        heights = rows["height", side] if has_height else np.ones(len(rows))
        counts = np.histogram2d(heights, sectors, [edges, np.arange(_SECTORS + 1)])[0]
        shares, angles = counts / max(len(rows), 1), width * np.arange(_SECTORS)
        for own, below, colour, label in zip(
            shares, shares.cumsum(axis=0) - shares, colours, labels, strict=True
        ):
            ax.bar(angles, own, 0.9 * width, below, color=colour, label=label)
        ax.set_xticks(np.radians(range(0, 360, 45)), _COMPASS)
        ax.yaxis.set(major_locator=MaxNLocator(4), major_formatter=PercentFormatter(1, 0))
        ax.set_title(side.capitalize(), y=1.09)
    figure.suptitle(_title("Where the waves come from", job, rows))
    return figure


def height_and_period(job: JobView) -> Figure:
    """Draw height against period, as they were observed and as they were predicted."""
    period = "period" if "period" in job.quantity_keys else "peak_period"
    rows = _together(job, "height", period)
    figure, panels = subplots((7.6, 4.1), 1, 2, sharex=True, sharey=True)
    alpha = np.clip(300 / max(len(rows), 1), 0.1, 0.8)
    for ax, side, colour in zip(panels, _SIDES, (INK, COLOURS[0]), strict=True):
        values = rows[period, side], rows["height", side]
        ax.scatter(*values, 8, colour, linewidths=0, alpha=alpha, rasterized=True)
        ax.set(title=side.capitalize(), xlabel=job.of_quantity(period).axis_label)
        ax.grid()
    panels[0].set_ylabel(job.of_quantity("height").axis_label)
    figure.suptitle(_title("Height against period", job, rows))
    return figure
