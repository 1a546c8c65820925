"""These figures judge predicted waves as an engineer would: by season, in storms, by direction.

Those of a fit of swell also show where and when the waves were raised.
"""

import calendar
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spridge_exp.features import swell
from spridge_exp.features.land import is_sea
from spridge_exp.features.timeline import HOUR
from spridge_exp.inference.statistics import row_blocks
from spridge_exp.report.job_figures import JobView
from spridge_exp.report.prediction_plots import label_rows, with_gaps
from spridge_exp.report.site_plots import Layer, Places, add_colour_bar, pixels_around, site_figure
from spridge_exp.report.style import COLOURS, DIVERGING, INK, subplots
from spridge_exp.support.earth import course
from spridge_exp.support.words import distinct, with_units

_STORMS = 10
_STORM_SPAN = pd.Timedelta(days=3)  # Peaks that lie nearer than this belong to one storm.
_SECTORS = 16
_COMPASS = "N", "NE", "E", "SE", "S", "SW", "W", "NW"
_SIDES = "observed", "predicted"
_RINGS_KM = (600, 1000, 2000, 3000, 5000, 8000)
_SHARE = "Share of the predicted variance (%)"
_MOST_POINTS = 150  # A longer test period is drawn in running means.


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


# Where and when the waves of a fit of swell were raised


def variance_shares(X: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Return the covariance of each column's part with the whole prediction, as shares of 1."""
    whole = np.concatenate([block @ coef for _, block in row_blocks(X)])
    whole -= whole.mean()
    return coef * sum(whole[rows] @ block for rows, block in row_blocks(X)) / (whole @ whole or 1)


def _is_far(job: JobView) -> np.ndarray:
    """Return whether each column's patch lies beyond the local sea."""
    return job.transform.places["distance"] > swell.LOCAL_KM


def sources(job: JobView) -> Figure:
    """Draw a map of each patch's share of the variance of the predictions."""
    layout, target, grid = job.transform.layout, job.transform.target, job.transform.axes
    shares = 100 * variance_shares(job.dataset.X_train, job.one.coef)
    used = layout.patch[0] >= 0
    cells: tuple[np.ndarray, np.ndarray] = grid.locate(job.transform.cells[used])

    # Each pixel of sea takes the share of its patch.
    y, x = pixels_around(*cells, target)
    lon, lat = np.meshgrid(x, y)
    of_patch = np.bincount(layout.series[layout.is_swell], shares[layout.is_swell])
    cell_keys = swell.patch_of(*cells, target, swell.SWELL_GROWTH)
    pixel_keys = swell.patch_of(lat, lon, target, swell.SWELL_GROWTH)
    by_key = np.full(max(cell_keys.max(), pixel_keys.max()) + 1, np.nan)
    by_key[cell_keys] = of_patch[layout.patch[0, used]]
    covered = is_sea(lat, lon) | ~is_sea(*cells).all()
    for pixels, centres in zip((lat, lon), grid.locate(slice(None)), strict=True):
        centres = np.unique(centres)
        half = np.diff(centres).max() / 2 if len(centres) > 1 else 0.5
        covered &= (centres[0] - half <= pixels) & (pixels <= centres[-1] + half)
    limit = np.abs(of_patch).max() or 1
    title = (
        f"Where the waves come from: {shares[_is_far(job)].sum():.0f}% of the variance is from "
        f"beyond {swell.LOCAL_KM:g} km"
    )
    label = f"{_SHARE},\nfor each patch of the swell term"
    layer = Layer(title, label, by_key[pixel_keys[covered]], (-limit, limit), DIVERGING)
    figure = site_figure(Places(x, y, True, np.flatnonzero(covered), target), layer)
    (ax,) = figure.axes
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])

    distance = course(lat, lon, target)[1]
    rings = ax.contour(x, y, distance, _RINGS_KM, colors=INK, linewidths=0.5, linestyles=":")
    ax.clabel(rings, fmt="%d km", fontsize=7)
    return figure


def response(job: JobView) -> Figure:
    """Draw the shares of the variance by distance and lag, with the fitted travel speed."""
    layout, hours = job.transform.layout, job.transform.step_seconds / HOUR
    shares = 100 * variance_shares(job.dataset.X_train, job.one.coef)
    rings = swell.ring_of(job.transform.places["distance"][layout.is_swell], swell.SWELL_GROWTH)
    table = np.full((layout.reach + 1, rings.max() + 1), np.nan)
    for ring, (first, last), share in zip(rings, layout.steps, shares, strict=False):
        reached = table[first : last + 1, ring]
        reached[:] = np.nan_to_num(reached) + share / (len(reached) * hours / 24)
    edges = swell.ring_edge(np.arange(rings.max() + 2), swell.SWELL_GROWTH)
    lags = (np.arange(len(table) + 1) - 0.5) * hours

    figure, (ax,) = subplots((7.2, 4.6))
    limit = np.nanmax(np.abs(table)) or 1
    image = ax.pcolormesh(edges, lags, table, cmap=DIVERGING, vmin=-limit, vmax=limit)
    add_colour_bar(ax, image, f"{_SHARE},\nfor each ring and day of lag")
    ax.set(xlim=edges[[0, -1]], ylim=lags[[0, -1]], facecolor="#E8E8E8")
    ax.set(xlabel="Distance from the target (km)", ylabel="Lag (hours)")
    ax.set_title("Response of the swell term by distance and lag")
    speed = job.one.parameters.get("swell.speed")
    if speed:
        label = f"Fitted travel speed: {speed:.0f} km/h ({speed / 3.6:.1f} m/s)"
        if {"swell.speed", "swell.variance"} & set(job.one.get("at_bounds_", ())):
            label = f"The data does not tell the travel speed; the fit stopped at {speed:.0f} km/h"
        ax.plot(edges, edges / speed, "--", color=INK, label=label)
    return figure


def through_time(job: JobView) -> Figure:
    """Draw what far and near wind add to the predictions of the test rows, or of all with folds."""
    coef, is_far, observed = job.one.coef, _is_far(job), job.rows["observed"]
    X = job.dataset.X_test if len(job.dataset.y_test) else job.dataset.X_train
    parts = np.column_stack([coef * is_far, coef * ~is_far])
    added = np.vstack([block @ parts for _, block in row_blocks(X)])
    has_value = ~np.isnan(job.columns["observed"].reshape(len(X), -1)[:, job.shown])
    heights = pd.DataFrame(added[has_value], observed.index, ["swell", "local"]).assign(
        observed=observed
    )
    window = -(-len(heights) // _MOST_POINTS)
    means = with_gaps(heights.rolling(window, min_periods=1, center=True).mean())

    figure, (above, below) = subplots((7.5, 5.8), 2, sharex=True, height_ratios=(3, 2))
    times = label_rows(below, means.index)
    above.plot(times, means["observed"], color=INK, linewidth=0.8, label="Observed")
    above.plot(times, means["swell"], label=f"Swell, from beyond {swell.LOCAL_KM:g} km")
    above.plot(times, means["local"], label="Local sea, from within")
    constant = np.nan_to_num(job.one.number("intercept_"))
    above.axhline(constant, color=COLOURS[-1], linewidth=0.8, linestyle="--", label="Constant")
    smoothed = f", in running means of {window} rows" if window > 1 else ""
    is_linear = not (job.one.get("nonlinear_share_") or job.one.get("weights_"))
    whole = "the prediction" if is_linear else "the straight part of the prediction"
    above.set(title=f"What each adds to {whole}{smoothed}", ylabel=job.axis_label, xmargin=0.015)

    positive = means.clip(lower=0)
    share = 100 * positive["swell"] / (positive["swell"] + positive["local"])
    below.stackplot(times, share, 100 - share, alpha=0.8, linewidth=0)
    below.set(title="Their shares of what they add", ylabel="%", ylim=(0, 100))
    return figure
