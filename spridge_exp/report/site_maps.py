"""Figures over the sites: coefficients, their uncertainty, travel times and a snapshot."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from spridge_exp.features.grid_predictor import GridPredictor
from spridge_exp.features.pipeline import Pipeline, Snapshot
from spridge_exp.report.charts import Chart, add_scale
from spridge_exp.report.style import COLOURS, DIVERGING, INK, colour_limit, literal
from spridge_exp.results.netcdf import coefficient_units

_ARROWS = 28  # along the longer side


def draw(
    pipeline: Pipeline, snapshot: Snapshot | None, sites: pd.DataFrame | None
) -> dict[str, Figure]:
    """The figures that suit the sites, by name. `sites` is coefficients.csv, if there is one."""
    if isinstance(pipeline.predictor, GridPredictor):
        units = coefficient_units(pipeline)
        units = literal(f" ({units})".replace("s2 m-1", "m per m²/s²")) if units else ""
        return _on_grid(pipeline.predictor, snapshot, sites, units)
    if sites is None:
        return {}
    if "lat" in sites or "y" in sites:
        return {"coefficients_and_uncertainty": _at_points(sites)}
    return {"coefficient_curve": _curve(sites.sort_values("x"))}


def _titles(sites: pd.DataFrame) -> list[str]:
    if sites["coef_std"].isna().all():
        return ["Coefficients"]
    return ["Coefficients (posterior mean)", "Their uncertainty (posterior standard deviation)"]


def _on_grid(
    predictor: GridPredictor, snapshot: Snapshot | None, sites: pd.DataFrame | None, units: str
) -> dict[str, Figure]:
    axes = predictor.axes
    chart = Chart.around(axes.lat, axes.lon, predictor.signal.target)

    def paint(panel: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        if min(axes.shape) == 1:  # a single row of cells has no height to fill
            lat, lon = axes.locate(predictor.cells)
            return panel.scatter(lon, lat, c=values, marker="s", **style)
        image = axes.spread(predictor.cells, values)
        return panel.pcolormesh(axes.lon, axes.lat, image, rasterized=True, **style)

    figures = {}
    if snapshot is not None:
        noun = "Wind" if predictor.is_wind else literal(predictor.variable)
        figure, (panel,) = chart.figure([f"{noun} on {snapshot.time:%Y-%m-%d at %H:%M} UTC"])
        if predictor.is_wind:
            speed = np.hypot(*snapshot.values).ravel()[predictor.cells]
            image = paint(panel, speed, cmap="YlGnBu", vmin=0, vmax=1.2 * speed.max())
            add_scale(panel, image, "Speed (m/s) in the cells used")
            _arrows(panel, predictor, snapshot)
        else:
            image = paint(panel, snapshot.values.ravel()[predictor.cells])
            add_scale(panel, image, literal(predictor.units))
        figures["wind_snapshot" if predictor.is_wind else "field_snapshot"] = figure

    if sites is not None:
        figure, panels = chart.figure(_titles(sites))
        _paint_coefficients(panels, paint, sites, units)
        figures["coefficients_and_uncertainty"] = figure

    if predictor.is_wind:
        figure, panels = chart.figure(["Travel time to the target", "Averaging window"])
        for panel, hours in zip(panels, predictor.hours(), strict=True):
            add_scale(panel, paint(panel, hours, vmin=0, vmax=max(hours.max(), 1)), "Hours")
        figures["travel_times"] = figure
    return figures


def _arrows(panel: Axes, predictor: GridPredictor, snapshot: Snapshot) -> None:
    axes = predictor.axes
    every = slice(None, None, -(-max(axes.shape) // _ARROWS))
    used = axes.spread(predictor.cells, np.ones(len(predictor.cells)))
    wind = used * snapshot.values
    scale = 20 * max(np.nanmax(np.hypot(*wind)), 1)
    arrows = axes.lon[every], axes.lat[every], *wind[:, every, every]
    panel.quiver(*arrows, color=INK, scale=scale, width=0.0025, pivot="middle", zorder=4)


def _paint_coefficients(
    panels: list[Axes], paint: Callable[..., ScalarMappable], sites: pd.DataFrame, units: str = ""
) -> None:
    coef, std = sites[["coef", "coef_std"]].to_numpy().T
    largest, limit = np.abs(coef).max(), colour_limit(coef)
    image = paint(panels[0], coef, cmap=DIVERGING, vmin=-limit, vmax=limit)
    add_scale(panels[0], image, f"Coefficient{units}", "both" if limit < largest else "neither")
    for panel in panels[1:]:
        add_scale(panel, paint(panel, std), f"Standard deviation{units}")


def _at_points(sites: pd.DataFrame) -> Figure:
    titles = _titles(sites)
    x, y = sites[["x", "y"] if "y" in sites else ["lon", "lat"]].to_numpy().T
    if "y" in sites:
        figure = Figure(figsize=(6.4, 3.6 * len(titles)), layout="constrained")
        panels = list(figure.subplots(len(titles), squeeze=False)[:, 0])
        for panel, title in zip(panels, titles, strict=True):
            panel.set(title=title, xlabel="x", ylabel="y")
    else:
        x = min((x + 180) % 360 - 180, x % 360, key=np.ptp)  # keep both sides of a seam together
        figure, panels = Chart.around(y, x, None).figure(titles)

    def paint(panel: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        size = np.clip(12000 / len(values), 3, 70)
        return panel.scatter(x, y, size, values, edgecolors=INK, linewidths=0.3, zorder=4, **style)

    _paint_coefficients(panels, paint, sites)
    return figure


def _curve(sites: pd.DataFrame) -> Figure:
    x, coef, margin = sites["x"], sites["coef"], 1.96 * sites["coef_std"]
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.axhline(0, color=INK, linewidth=0.6)
    panel.plot(x, coef, color=COLOURS[0], label="Posterior mean")
    if margin.notna().any():
        panel.fill_between(x, coef - margin, coef + margin, alpha=0.25, lw=0, label="95% band")
        figure.legend(loc="outside lower center", ncols=2)
    panel.set(xlabel="Position of the column, such as its wavelength", ylabel="Coefficient")
    panel.margins(x=0)
    return figure
