"""True and estimated coefficients side by side, each row on one colour scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spridge_exp.report.design import Design
from spridge_exp.report.sheet import Drawing, Sheet, paginate
from spridge_exp.report.style import COLOURS, DIVERGING, SEQUENTIAL, colour_limit, literal
from spridge_exp.results.reading import by_term, read_coefficients
from spridge_exp.sites.neighbours import Lattice, find_lattice

_PANELS_A_ROW = 5
_MOST_JOBS = 24
_HEIGHT = 1.7


@dataclass(frozen=True)
class Panel:
    title: str
    sites: pd.DataFrame  # a job's coefficients.csv
    column: str


@dataclass(frozen=True)
class Row:
    heading: str
    panels: list[Panel]
    limit: float


def coefficient_figures(design: Design) -> Iterator[Drawing]:
    """Maps of the first replicate, or curves where the sites lie on a line.

    A replicated sweep over data settings gets none: one draw says little about a trend, and maps
    are the slowest figures to make.
    """
    trend = set(design.data_factors) - {"data.truth"} and design.fits["replicate"].nunique() > 1
    if trend or design.fits["job"].nunique() > _MOST_JOBS:
        return
    rows = list(_rows(design))
    for name, title, page in paginate("coefficients", "Coefficients", rows):
        panels = [panel for row in page for panel in row.panels]
        is_bayesian = all(panel.sites["coef_std"].notna().any() for panel in panels)
        caption = "Posterior means." if is_bayesian else "Estimates."
        caption += " Panels fitted to the same data share a scale."
        if "target" in (sites := panels[0].sites):
            caption += f" They are those of the target {sites['target'].iloc[0]}."
        if design.has("truth"):
            caption += " The first replicate is shown."
        if any(_band(panel).any() for panel in panels):
            caption += " Bands are 95% posterior intervals."
        yield Drawing(name, title, caption, _sheet(page))
    # A job on real data draws this itself, on a map.
    learned = list(_learned(rows)) if design.is_simulated else []
    for name, title, page in paginate("prior_spread", "Where the signal is", learned):
        caption = "The standard deviation that the prior learned for each site's coefficient."
        yield Drawing(name, title, caption, _sheet(page))


def _sheet(page: Sequence[Row]) -> Figure:
    sheet = Sheet(
        [row.heading for row in page],
        max(len(row.panels) for row in page),
        (_HEIGHT * max(_aspect(row.panels[0].sites) for row in page), _HEIGHT),
        left=0.62 if all(_plane(row.panels[0].sites) for row in page) else 0.8,
        below=0.45,
        above=0.08 + 0.16 * max(p.title.count("\n") + 1 for r in page for p in r.panels),
        right=1.05 if any(_plane(row.panels[0].sites) for row in page) else 0,
    )
    for number, row in enumerate(page):
        _draw_row(sheet, number, row)
    return sheet.figure


def _learned(rows: list[Row]) -> Iterator[Row]:
    for row in rows:
        panels = [
            Panel(p.title, p.sites.assign(spread=np.sqrt(p.sites["prior_variance"])), "spread")
            for p in row.panels
            if p.column == "coef" and "prior_variance" in p.sites
        ]
        if panels:
            yield Row(row.heading, panels, max(_extent(panel).max() for panel in panels) or 1.0)


def _rows(design: Design) -> Iterator[Row]:
    for setting, fits in design.groups(design.data_factors):
        terms: dict[str, list[Panel]] = {}
        for method, group in design.groups(design.method_factors, fits):
            table = read_coefficients(design.job_of(group).folder)
            title = design.heading(method).replace(", ", "\n") or "estimated"
            for term, sites in () if table is None else by_term(table):
                if not {"z", "lag"} & set(sites):  # a flat map would pile such sites up
                    terms.setdefault(term, []).append(Panel(title, sites, "coef"))
        for term, panels in terms.items():
            heading = ", ".join(filter(None, [design.heading(setting), term and f"term {term}"]))
            if "true_coef" in panels[0].sites:
                panels.insert(0, Panel("true", panels[0].sites, "true_coef"))
            extents = [np.nan_to_num(_extent(panel)) for panel in panels]
            is_map = _plane(panels[0].sites) is not None
            limit = max(colour_limit(each) if is_map else each.max() for each in extents) or 1.0
            for start in range(0, len(panels), _PANELS_A_ROW):
                yield Row(heading, panels[start : start + _PANELS_A_ROW], limit)


def _plane(sites: pd.DataFrame) -> tuple[str, str] | None:
    """The columns of the horizontal and vertical coordinates, unless the sites lie on a line."""
    return ("lon", "lat") if "lat" in sites else ("x", "y") if "y" in sites else None


def _aspect(sites: pd.DataFrame) -> float:
    if not (plane := _plane(sites)):
        return 1.6
    width, height = (np.ptp(sites[column].to_numpy()) for column in plane)
    return float(np.clip(width / (height * _stretch(sites)), 1, 1.8)) if height else 1.6


def _stretch(sites: pd.DataFrame) -> float:
    """A degree of longitude shrinks toward the poles."""
    return 1 / max(np.cos(np.radians(sites["lat"].mean())), 0.2) if "lat" in sites else 1.0


def _band(panel: Panel) -> np.ndarray:
    """The half width of the 95% interval, which only the curve of an estimate shows."""
    if panel.column == "coef" and not _plane(panel.sites):
        return 1.96 * panel.sites["coef_std"].fillna(0).to_numpy()
    return np.zeros(len(panel.sites))


def _extent(panel: Panel) -> np.ndarray:
    return np.abs(panel.sites[panel.column].to_numpy()) + _band(panel)


def _draw_row(sheet: Sheet, number: int, row: Row) -> None:
    is_spread = row.panels[0].column == "spread"
    label, low = ("prior std. deviation", 0.0) if is_spread else ("coefficient", -row.limit)
    scale = ScalarMappable(Normalize(low, row.limit), SEQUENTIAL if is_spread else DIVERGING)
    for position, panel in enumerate(row.panels):
        axes = sheet.axes(number, position)
        axes.set_title(literal(panel.title))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        if plane := _plane(panel.sites):
            _draw_map(axes, panel, plane, scale)
        else:
            _draw_curve(axes, panel)
            axes.set(ylabel=label, ylim=(1.05 * low, 1.05 * row.limit))
    if _plane(row.panels[0].sites):
        bar = sheet.bar(number, len(row.panels))
        beyond = any(_extent(panel).max() > row.limit for panel in row.panels)
        ticks, extend = MaxNLocator(5, symmetric=not is_spread), "both" if beyond else "neither"
        sheet.figure.colorbar(scale, bar, label=label, ticks=ticks, extend=extend)


def _draw_map(axes: Axes, panel: Panel, plane: tuple[str, str], scale: ScalarMappable) -> None:
    colours: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    x, y, values = (panel.sites[column].to_numpy() for column in (*plane, panel.column))
    if lattice := _cells(np.column_stack([y, x])):
        grid = np.full(lattice.shape, np.nan)
        grid[tuple(lattice.index.T)] = values
        ys, xs = map(np.linspace, (y.min(), x.min()), (y.max(), x.max()), lattice.shape)
        axes.pcolormesh(xs, ys, grid, rasterized=grid.size > 2500, **colours)
    else:
        size = np.clip(4000 / len(values), 2, 50)
        axes.scatter(x, y, size, values, linewidths=0, **colours)
    axes.set_facecolor("#DDDDDD")  # white would pass for a coefficient of zero
    axes.set_aspect(_stretch(panel.sites))
    labels = ("longitude (°E)", "latitude (°N)") if plane[0] == "lon" else plane
    axes.set(xlabel=labels[0], ylabel=labels[1])


def _cells(points: np.ndarray) -> Lattice | None:
    """The lattice, if each site has a cell to itself and lies within a tenth of a cell of it."""
    lattice = find_lattice(points)
    if not lattice or min(lattice.shape) < 2 or len(np.unique(lattice.index, axis=0)) < len(points):
        return None
    places = (points - points.min(axis=0)) / lattice.step
    return lattice if np.allclose(places, lattice.index, 0, 0.1) else None


def _draw_curve(axes: Axes, panel: Panel) -> None:
    order = np.argsort(panel.sites["x"].to_numpy())
    x, values = (panel.sites[column].to_numpy()[order] for column in ("x", panel.column))
    band = _band(panel)[order]
    axes.fill_between(x, values - band, values + band, color=COLOURS[0], alpha=0.25, linewidth=0)
    axes.plot(x, values, color=COLOURS[0], linewidth=1)
    axes.set_xlabel("site")
    axes.grid(axis="y")
