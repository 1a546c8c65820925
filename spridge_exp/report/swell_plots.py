"""These figures show where and when the waves of a fit of swell were raised."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spridge_exp.features import swell
from spridge_exp.features.land import is_sea
from spridge_exp.features.timeline import HOUR
from spridge_exp.inference.statistics import row_blocks
from spridge_exp.report.job_figures import JobView
from spridge_exp.report.prediction_plots import label_rows, with_gaps
from spridge_exp.report.site_plots import Layer, Places, add_colour_bar, pixels_around, site_figure
from spridge_exp.report.style import COLOURS, DIVERGING, INK, subplots
from spridge_exp.support.earth import course

_RINGS_KM = (600, 1000, 2000, 3000, 5000, 8000)
_SHARE = "Share of the predicted variance (%)"
_MOST_POINTS = 150  # A longer test period is drawn in running means.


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
