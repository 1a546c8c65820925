"""Figures over the sites: coefficients, their uncertainty, travel times and a snapshot."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from spridge_exp import Sites, SpatialRidge
from spridge_exp.data.gridded.predictor import GridPredictor
from spridge_exp.data.pipeline import Context, Snapshot
from spridge_exp.experiment.products.charts import Chart, add_scale
from spridge_exp.experiment.products.fit_plots import add_title
from spridge_exp.experiment.products.netcdf import coefficient_units
from spridge_exp.experiment.report.style import (
    COLOURS,
    DIVERGING,
    INK,
    colour_limit,
    literal,
    styled,
)

_TITLES = ["Coefficients (posterior mean)", "Their uncertainty (posterior standard deviation)"]
_ARROWS = 28  # along the longer side


@styled()
def draw(context: Context, sites: Sites, model: SpatialRidge) -> dict[str, Figure]:
    """The figures that suit the sites, by name."""
    predictor = context.pipeline.predictor
    coef, std = model.coef_[: len(sites)], model.coef_std_[: len(sites)]
    units = coefficient_units(context.pipeline)
    units = literal(f" ({units})".replace("s2 m-1", "m per m²/s²")) if units else ""
    if isinstance(predictor, GridPredictor):
        figures = _on_grid(predictor, context.snapshot, coef, std, units)
    elif sites.latlon is None and sites.coords.shape[1] == 1:
        figures = {"coefficient_curve": _curve(sites.coords[:, 0], coef, std)}
    else:
        figures = {"coefficients_and_uncertainty": _at_points(sites, coef, std)}
    for figure in figures.values():
        add_title(figure, context.pipeline)
    return figures


def _on_grid(
    predictor: GridPredictor,
    snapshot: Snapshot | None,
    coef: np.ndarray,
    std: np.ndarray,
    units: str,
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

    figure, panels = chart.figure(_TITLES)
    _paint_coefficients(panels, paint, coef, std, units)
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
    u, v = (used * snapshot.values)[:, every, every]
    fastest = np.nanmax(np.hypot(*(used * snapshot.values)))
    panel.quiver(
        *(axes.lon[every], axes.lat[every], u, v),
        color=INK,
        scale=20 * max(fastest, 1),
        width=0.0025,
        pivot="middle",
        zorder=4,
    )


def _paint_coefficients(
    panels: list[Axes],
    paint: Callable[..., ScalarMappable],
    coef: np.ndarray,
    std: np.ndarray,
    units: str = "",
) -> None:
    largest, limit = np.abs(coef).max(), colour_limit(coef)
    image = paint(panels[0], coef, cmap=DIVERGING, vmin=-limit, vmax=limit)
    add_scale(panels[0], image, f"Coefficient{units}", "both" if limit < largest else "neither")
    add_scale(panels[1], paint(panels[1], std), f"Standard deviation{units}")


def _at_points(sites: Sites, coef: np.ndarray, std: np.ndarray) -> Figure:
    if sites.latlon is None:
        x, y = sites.coords.T[:2]
        figure = Figure(figsize=(6.4, 7.2), layout="constrained")
        panels = list(figure.subplots(2))
        for panel, title in zip(panels, _TITLES, strict=True):
            panel.set(title=title, xlabel="x", ylabel="y")
    else:
        y, x = sites.latlon.T
        x = min((x + 180) % 360 - 180, x % 360, key=np.ptp)  # keep both sides of a seam together
        figure, panels = Chart.around(y, x, None).figure(_TITLES)

    def paint(panel: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        size = np.clip(12000 / len(values), 3, 70)
        return panel.scatter(x, y, size, values, edgecolors=INK, linewidths=0.3, zorder=4, **style)

    _paint_coefficients(panels, paint, coef, std)
    return figure


def _curve(position: np.ndarray, coef: np.ndarray, std: np.ndarray) -> Figure:
    order = np.argsort(position)
    position, coef, margin = position[order], coef[order], 1.96 * std[order]
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.axhline(0, color=INK, linewidth=0.6)
    panel.plot(position, coef, color=COLOURS[0], label="Posterior mean")
    panel.fill_between(
        position, coef - margin, coef + margin, alpha=0.25, linewidth=0, label="95% band"
    )
    panel.set(xlabel="Position of the column, such as its wavelength", ylabel="Coefficient")
    panel.margins(x=0)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
