"""Where and when the waves of a fit of swell were raised."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spridge_exp.data.base import Dataset
from spridge_exp.features import patches
from spridge_exp.features.land import is_sea
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.features.timeline import HOUR
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.inference.statistics import row_blocks
from spridge_exp.report.charts import Chart, add_scale
from spridge_exp.report.fit_plots import time_axis, with_gaps
from spridge_exp.report.style import COLOURS, DIVERGING, INK
from spridge_exp.support.earth import course

_PIXELS = 400
_SHARE = "Share of the predicted variance (%)"
_POINTS = 150  # along the test period, beyond which its rows are averaged


def draw(
    predictor: SwellPredictor, dataset: Dataset, fitted: Fitted, observed: pd.Series
) -> dict[str, Figure]:
    """The figures by name. `observed` is of the test rows, or after folds of all rows."""
    shares = 100 * variance_shares(dataset.X_train, fitted.coef)
    is_far = predictor.places["distance"] > patches.LOCAL_KM
    parts = np.column_stack([fitted.coef * is_far, fitted.coef * ~is_far])
    shown = dataset.X_test if len(dataset.y_test) else dataset.X_train
    heights = np.vstack([block @ parts for _, block in row_blocks(shown)])
    return {
        "wave_sources": _sources(predictor, shares, is_far),
        "swell_response": _response(predictor, shares, fitted),
        "swell_and_local_sea": _through_time(
            pd.DataFrame(heights, observed.index, ["swell", "local"]).assign(observed=observed),
            np.nan_to_num(fitted.number("intercept_")),
        ),
    }


def variance_shares(X: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """The covariance of each column's part with the whole prediction, as shares that add to 1."""
    whole = np.concatenate([block @ coef for _, block in row_blocks(X)])
    whole -= whole.mean()
    return coef * sum(whole[rows] @ block for rows, block in row_blocks(X)) / (whole @ whole or 1)


def _sources(predictor: SwellPredictor, shares: np.ndarray, is_far: np.ndarray) -> Figure:
    layout, target, axes = predictor.layout, predictor.target, predictor.axes
    used = layout.patch[0] >= 0
    cells = axes.locate(predictor.cells[used])
    chart = Chart.around(*cells, target)
    swell = shares[is_far].sum()
    beyond = f"{swell:.0f}% of the variance is from beyond {patches.LOCAL_KM:g} km"
    figure, (panel,) = chart.figure([f"Where the waves come from: {beyond}"])

    # Each pixel of sea takes the share of its patch.
    lat, lon = np.meshgrid(
        np.linspace(chart.south, chart.north, _PIXELS),
        np.linspace(chart.west, chart.east, _PIXELS),
        indexing="ij",
    )
    of_patch = np.bincount(layout.series[layout.is_swell], shares[layout.is_swell])
    keys, drawn = (
        patches.patch_of(at[0], at[1], target, patches.SWELL_GROWTH) for at in (cells, (lat, lon))
    )
    by_key = np.full(max(keys.max(), drawn.max()) + 1, np.nan)
    by_key[keys] = of_patch[layout.patch[0, used]]
    covered = is_sea(lat, lon) | ~is_sea(*cells).all()
    for at, along in (lat, axes.lat), (lon, axes.lon):
        half = np.diff(along).max() / 2 if len(along) > 1 else 0.5
        covered &= (along[0] - half <= at) & (at <= along[-1] + half)
    limit = np.abs(of_patch).max() or 1
    values = np.where(covered, by_key[drawn], np.nan)
    image = panel.pcolormesh(
        lon, lat, values, cmap=DIVERGING, vmin=-limit, vmax=limit, rasterized=True
    )
    add_scale(panel, image, f"{_SHARE},\nfor each patch of the swell term")
    distance = course(lat, lon, target)[1]
    levels = [km for km in (600, 1000, 2000, 3000, 5000, 8000) if km < distance.max()]
    if levels:
        rings = panel.contour(
            lon, lat, distance, levels, colors=INK, linewidths=0.5, linestyles=":"
        )
        panel.clabel(rings, fmt="%d km", fontsize=7)
    return figure


def _response(predictor: SwellPredictor, shares: np.ndarray, fitted: Fitted) -> Figure:
    layout, hours = predictor.layout, predictor.step_seconds / HOUR
    distance = predictor.places["distance"][layout.is_swell]
    rings = patches.ring_of(distance, patches.SWELL_GROWTH)
    table, reached = np.zeros((2, layout.reach + 1, rings.max() + 1))
    for ring, (first, last), share in zip(rings, layout.steps, shares, strict=False):
        table[first : last + 1, ring] += share / ((last - first + 1) * hours / 24)
        reached[first : last + 1, ring] = 1
    edges = patches.ring_edge(np.arange(rings.max() + 2), patches.SWELL_GROWTH)
    lags = (np.arange(len(table) + 1) - 0.5) * hours

    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    panel, limit = figure.subplots(), np.abs(table).max() or 1
    values = np.where(reached, table, np.nan)
    image = panel.pcolormesh(edges, lags, values, cmap=DIVERGING, vmin=-limit, vmax=limit)
    figure.colorbar(image, label=f"{_SHARE},\nfor each ring and day of lag")
    if speed := fitted.get("prior_params_", {}).get("swell.speed"):
        label = f"Fitted travel speed: {speed:.0f} km/h ({speed / 3.6:.1f} m/s)"
        if {"swell.speed", "swell.variance"} & set(fitted.get("at_bounds_", ())):
            label = f"The data does not tell the travel speed; the fit stopped at {speed:.0f} km/h"
        panel.plot(edges, edges / speed, "--", color=INK, label=label)
        panel.legend(loc="upper left")
    panel.set(xlim=edges[[0, -1]], ylim=lags[[0, -1]], facecolor="#E8E8E8")
    panel.set(xlabel="Distance from the target (km)", ylabel="Lag (hours)")
    panel.set_title("Response of the swell term by distance and lag")
    return figure


def _through_time(heights: pd.DataFrame, calm: float) -> Figure:
    count = -(-len(heights) // _POINTS)
    means = with_gaps(heights.rolling(count, min_periods=1, center=True).mean())
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    times = time_axis(below, means.index)
    names = f"Swell, from beyond {patches.LOCAL_KM:g} km", "Local sea, from within"
    above.plot(times, means["observed"], color=INK, linewidth=0.8, label="Observed")
    for column, name, colour in zip(("swell", "local"), names, COLOURS, strict=False):
        above.plot(times, means[column], color=colour, label=name)
    above.axhline(calm, color=COLOURS[-1], linewidth=0.8, linestyle="--", label="Constant")
    smoothed = f", in running means of {count} rows" * (count > 1)
    above.set(title=f"What each adds to the prediction{smoothed}", ylabel="Hs (m)")
    added = means[["swell", "local"]].clip(lower=0)
    share = 100 * added["swell"] / added.sum(axis=1).where(lambda total: total > 0)
    below.fill_between(times, 0, share, color=COLOURS[0], alpha=0.8, linewidth=0)
    below.fill_between(times, share, 100, color=COLOURS[1], alpha=0.8, linewidth=0)
    below.set(title="Their shares of what they add", ylabel="%", ylim=(0, 100))
    figure.legend(loc="outside lower center", ncols=4)
    return figure
