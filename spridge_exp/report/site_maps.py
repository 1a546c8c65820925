"""Figures over the sites: coefficients, their uncertainty, travel times and a snapshot."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from spridge_exp.features import grid_files
from spridge_exp.features.grid_predictor import GridPredictor
from spridge_exp.features.grid_step import GridStep
from spridge_exp.features.pipeline import Pipeline, Snapshot
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.report.charts import Chart, add_scale
from spridge_exp.report.style import COLOURS, DIVERGING, INK, colour_limit, literal
from spridge_exp.results.netcdf import coefficient_units
from spridge_exp.results.reading import by_term

_LEARNED = "Where the signal is: the variance that the prior learned"
_DECADES = 1e-8  # of a log scale, below its top
_POSITION = "Position of the column, such as its wavelength"
_ARROWS = 28  # along the longer side


def draw(
    pipeline: Pipeline, snapshot: Snapshot | None, sites: pd.DataFrame | None
) -> dict[str, Figure]:
    """The figures that suit the sites, by name. `sites` is coefficients.csv, if there is one."""
    if isinstance(pipeline.predictor, GridPredictor):
        units = coefficient_units(pipeline)
        units = literal(f" ({units})".replace("s2 m-1", "m per m²/s²")) if units else ""
        return _on_grid(pipeline.predictor, snapshot, sites, units)
    if isinstance(predictor := pipeline.predictor, SwellPredictor):  # its patches overlap
        return _on_grid(predictor, snapshot, None, "")
    if sites is None:
        return {}
    figures, fields = {}, getattr(predictor, "fields", {})
    for number, (term, own) in enumerate(by_term(sites), 1):
        suffix, heading = f"_{number}" * (number > 1), f"{literal(term)}: " * bool(term)
        if term in fields:
            drawn = _on_grid(fields[term], None, own, "")
        else:
            drawn = _on_a_plane(own) if "lat" in own or "y" in own else _on_a_line(own)
        for name, figure in drawn.items():
            for panel in figure.axes:
                title = panel.get_title()
                panel.set_title(heading + title if title else heading.removesuffix(": "))
            figures[name + suffix] = figure
    return figures


def _titles(sites: pd.DataFrame) -> list[str]:
    if sites["coef_std"].isna().all():
        return ["Coefficients"]
    return ["Coefficients (posterior mean)", "Their uncertainty (posterior standard deviation)"]


def _on_grid(
    predictor: GridStep, snapshot: Snapshot | None, sites: pd.DataFrame | None, units: str
) -> dict[str, Figure]:
    axes = predictor.axes
    chart = Chart.around(axes.lat, axes.lon, predictor.target)
    cells = predictor.cells if isinstance(predictor, GridPredictor) else np.arange(axes.size)

    paint = partial(paint_cells, axes, cells)
    figures = {}
    if snapshot is not None:
        noun = "Wind" if predictor.is_wind else literal(predictor.variable)
        figure, (panel,) = chart.figure([f"{noun} on {snapshot.time:%Y-%m-%d at %H:%M} UTC"])
        if predictor.is_wind:
            speed = np.hypot(*snapshot.values).ravel()[cells]
            image = paint(panel, speed, cmap="YlGnBu", vmin=0, vmax=1.2 * np.nanmax(speed))
            used = " in the cells used" * (len(cells) < axes.size)
            add_scale(panel, image, f"Speed (m/s){used}")
            _arrows(panel, axes, cells, snapshot)
        else:
            image = paint(panel, snapshot.values.ravel()[cells])
            add_scale(panel, image, literal(predictor.units))
        figures["wind_snapshot" if predictor.is_wind else "field_snapshot"] = figure

    if sites is not None:
        figures |= _maps(chart.figure, paint, sites, units)

    if isinstance(predictor, GridPredictor) and predictor.is_wind:
        figure, panels = chart.figure(["Travel time to the target", "Averaging window"])
        for panel, hours in zip(panels, predictor.hours(), strict=True):
            add_scale(panel, paint(panel, hours, vmin=0, vmax=max(hours.max(), 1)), "Hours")
        figures["travel_times"] = figure
    return figures


def paint_cells(
    axes: grid_files.Axes, cells: np.ndarray, panel: Axes, values: np.ndarray, **style: Any
) -> ScalarMappable:
    if min(axes.shape) == 1:  # a single row of cells has no height to fill
        lat, lon = axes.locate(cells)
        return panel.scatter(lon, lat, c=values, marker="s", **style)
    return panel.pcolormesh(
        axes.lon, axes.lat, axes.spread(cells, values), rasterized=True, **style
    )


def _arrows(panel: Axes, axes: grid_files.Axes, cells: np.ndarray, snapshot: Snapshot) -> None:
    every = slice(None, None, -(-max(axes.shape) // _ARROWS))
    used = axes.spread(cells, np.ones(len(cells)))
    wind = used * snapshot.values
    scale = 20 * max(np.nanmax(np.hypot(*wind)), 1)
    arrows = axes.lon[every], axes.lat[every], *wind[:, every, every]
    panel.quiver(*arrows, color=INK, scale=scale, width=0.0025, pivot="middle", zorder=4)


def _maps(
    new: Callable[[list[str]], tuple[Figure, list[Axes]]],
    paint: Callable[..., ScalarMappable],
    sites: pd.DataFrame,
    units: str = "",
) -> dict[str, Figure]:
    """The coefficients with their uncertainty, and any variance that the prior learned."""
    figures = {}
    figures["coefficients_and_uncertainty"], panels = new(_titles(sites))
    coef, std = sites[["coef", "coef_std"]].to_numpy().T
    largest, limit = np.abs(coef).max(), colour_limit(coef)
    image = paint(panels[0], coef, cmap=DIVERGING, vmin=-limit, vmax=limit)
    add_scale(panels[0], image, f"Coefficient{units}", "both" if limit < largest else "neither")
    for panel in panels[1:]:
        add_scale(panel, paint(panel, std), f"Standard deviation{units}")
    if "prior_variance" in sites:
        figures["prior_variance"], (panel,) = new([_LEARNED])
        add_scale(panel, paint(panel, _variances(sites), norm="log"), "Prior variance")
    return figures


def _variances(sites: pd.DataFrame) -> np.ndarray:
    values = sites["prior_variance"].to_numpy()
    return np.maximum(values, _DECADES * values.max() or 1e-300)


def _on_a_plane(sites: pd.DataFrame) -> dict[str, Figure]:
    """Where sites lie above one another, the largest value is on top."""
    x, y = sites[["x", "y"] if "y" in sites else ["lon", "lat"]].to_numpy().T
    if "y" not in sites:
        x = min((x + 180) % 360 - 180, x % 360, key=np.ptp)  # keep both sides of a seam together

    def new(titles: list[str]) -> tuple[Figure, list[Axes]]:
        if "y" not in sites:
            return Chart.around(y, x, None).figure(titles)
        figure = Figure(figsize=(6.4, 3.6 * len(titles)), layout="constrained")
        panels = list(figure.subplots(len(titles), squeeze=False)[:, 0])
        for panel, title in zip(panels, titles, strict=True):
            panel.set(title=title, xlabel="x", ylabel="y")
        return figure, panels

    def paint(panel: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        size = np.clip(12000 / len(values), 3, 70)
        order = np.argsort(np.abs(values)) if "z" in sites else np.arange(len(values))
        style |= {"edgecolors": INK, "linewidths": 0.3, "zorder": 4}
        return panel.scatter(x[order], y[order], size, values[order], **style)

    return _maps(new, paint, sites)


def _on_a_line(sites: pd.DataFrame) -> dict[str, Figure]:
    sites = sites.sort_values("x")
    figures = {"coefficient_curve": _curve(sites)}
    if "prior_variance" in sites:
        figure = figures["prior_variance"] = Figure(figsize=(7, 3), layout="constrained")
        panel = figure.subplots()
        panel.semilogy(sites["x"], _variances(sites), color=COLOURS[0])
        panel.set(title=_LEARNED, xlabel=_POSITION, ylabel="Prior variance (log scale)")
        panel.margins(x=0)
        panel.grid(axis="y")
    return figures


def _curve(sites: pd.DataFrame) -> Figure:
    x, coef, margin = sites["x"], sites["coef"], 1.96 * sites["coef_std"]
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.axhline(0, color=INK, linewidth=0.6)
    panel.plot(x, coef, color=COLOURS[0], label="Posterior mean")
    if margin.notna().any():
        panel.fill_between(x, coef - margin, coef + margin, alpha=0.25, lw=0, label="95% band")
        figure.legend(loc="outside lower center", ncols=2)
    panel.set(xlabel=_POSITION, ylabel="Coefficient")
    panel.margins(x=0)
    return figure
