"""These functions draw values at sites, as a curve or as a map, on a matplotlib `Axes`.

All coefficients, of one job or of a whole sweep, are drawn by `draw_layer` from what
`coefficient_layers` returns. Coastlines come from the land mask, which needs no download.
"""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import ArrayLike

from spridge_exp.readers.selection import spell
from spridge_exp.readers.text import numbered
from spridge_exp.report.style import DIVERGING, INK, literal, subplots
from spridge_exp.sites.coordinates import unwrapped
from spridge_exp.sites.neighbours import find_lattice
from spridge_exp.support.earth import turn
from spridge_exp.support.types import Place

if TYPE_CHECKING:  # The report of a simulation does without the readers of grids.
    from spridge_exp.features.axes import NamedAxes

_SEA, _LAND = "#E6ECF0", "#CFC8B8"  # Neither is white, which stands for a coefficient of zero.
_MOST_PANELS = 12
_PIXELS = 500  # along each side of a map
_SPECTRAL_AXES = {r"(?<![a-z])nm\b": "Wavelength (nm)", r"cm\W*[1¹]": "Wavenumber (cm⁻¹)"}


@dataclass(frozen=True)
class Places:
    """Places say where values are drawn: along a line, at points, or in the cells of a grid.

    Attributes
    ----------
    x, y
        These are the coordinates of each site, or of a grid's columns and rows. A line has no `y`.
        On a rotated grid, each has a value for every cell.
    is_geographic
        If it is set, `x` and `y` are longitudes, which may run past 180, and latitudes.
    cells
        On a grid, this is the cell of each site, counted row by row.
    target
        This is the latitude and longitude of what is predicted, which a map marks with a star.
    names
        These label the horizontal and the vertical axis, unless the places are geographic.
    slices
        Places with more axes, such as lags, are drawn in panels. Each slice has a title, its own
        places, and the positions of its sites among all. The other fields are those of the first.
    """

    x: np.ndarray
    y: np.ndarray | None = None
    is_geographic: bool = False
    cells: np.ndarray | None = None
    target: Place | None = None
    names: tuple[str, str] = ("x", "y")
    slices: Sequence[tuple[str, "Places", np.ndarray]] = ()

    @classmethod
    def of_sites(cls, sites: pd.DataFrame, target: Place | None = None) -> Self:
        """Return the places of a table with the columns `lat` and `lon`, `x` and `y`, or `x`."""
        if "lat" in sites:
            lon, lat = unwrapped(sites["lon"].to_numpy()), sites["lat"].to_numpy()
            return cls(lon, lat, True, target=target)
        if "y" in sites:
            return cls(sites["x"].to_numpy(), sites["y"].to_numpy())
        name = axis_name(sites["column"], sites["x"]) if "column" in sites else "site"
        return cls(sites["x"].to_numpy(), names=(name, ""))

    @classmethod
    def of_grid(cls, grid: "NamedAxes", cells: np.ndarray, target: Place | None = None) -> Self:
        """Return the places of some cells of any axes. One row of a map gives points."""
        across = _sliced_axes(grid)
        if across:
            plane, within, along = grid.split(across, cells)
            keys, slices = np.ravel_multi_index(along, [grid.sizes[dim] for dim in across]), []
            for key in np.unique(keys):
                (own,) = np.nonzero(keys == key)
                labels = (f"{dim} = {spell(grid.along(dim, cells[own[0]]))}" for dim in across)
                slices.append((", ".join(labels), cls.of_grid(plane, within[own], target), own))
            return replace(slices[0][1], slices=slices)
        dims = [dim for dim in grid.dims if grid.sizes[dim] > 1]
        is_scattered = {"x", "y"} <= set(grid.numbers.coords) and len(dims) == 1
        if not (grid.position or is_scattered or len(dims) == 2):
            name = (dims or grid.dims or [""])[0]
            x = grid.numeric(name, cells) if name else np.zeros(1)
            return cls(x, names=("site" if name == "x" else name, ""))
        vertical, horizontal = grid.position or (("y", "x") if is_scattered else dims)
        if vertical == "x":
            vertical, horizontal = horizontal, vertical
        x, y = grid.numeric(horizontal), grid.numeric(vertical)
        x = unwrapped(x) if grid.position else x
        points = cls(x[cells], y[cells], bool(grid.position), None, target, (horizontal, vertical))
        if len(dims) < 2:
            return points
        (columns, column), (rows, row) = (np.unique(each, return_inverse=True) for each in (x, y))
        if len(rows) * len(columns) <= grid.size:
            return replace(points, x=columns, y=rows, cells=(row * len(columns) + column)[cells])
        x, y = (each.reshape(grid.shape).squeeze() for each in (x, y))
        is_torn = max(np.abs(np.diff(x, axis=k)).max() for k in (0, 1)) > 90  # round a pole
        return points if is_torn else replace(points, x=x, y=y, cells=cells)

    def for_each(self, titles: Sequence[str], count: int) -> Self:
        """Return the places of `count` values for each of some titles in turn, such as classes."""
        slices = [
            (f"{title}, {part}" if part else title, places, own + k * count)
            for k, title in enumerate(titles)
            for part, places, own in self.slices or [("", self, np.arange(count))]
        ]
        return replace(self, slices=slices)

    def as_cells(self) -> Self:
        """Return points as a grid, if each lies within a tenth of a step of a cell of its own."""
        if self.y is None or self.cells is not None or self.slices:
            return self
        points = np.column_stack([self.y, self.x])
        lattice, corner = find_lattice(points), points.min(axis=0)
        if lattice and min(lattice.shape) > 1:
            cells = np.ravel_multi_index(tuple(lattice.index.T), lattice.shape)
            is_even = np.allclose((points - corner) / lattice.step, lattice.index, 0, 0.1)
            if is_even and len(set(cells)) == len(cells):
                y, x = map(np.linspace, corner, points.max(axis=0), lattice.shape)
                return replace(self, x=x, y=y, cells=cells)
        return self

    @property
    def stretch(self) -> float:
        """Return the length of a unit of y in units of x. Longitudes shrink toward the poles."""
        if self.y is None or not self.is_geographic:
            return 1
        return 1 / max(np.cos(np.radians(self.y.mean())), 0.2)

    @property
    def shape(self) -> float:
        """Return the height of a panel that suits the places, over its width."""
        shape = 0.5
        if self.y is not None and np.ptp(self.x):
            shape = self.stretch * np.ptp(self.y) / np.ptp(self.x)
        rows, columns = _mosaic(min(len(self.slices), _MOST_PANELS) or 1, shape)
        return shape * rows / columns


def axis_name(headings: Iterable[object], x: Iterable[float]) -> str:
    """Return the name of the axis along which some columns of a table lie at `x`.

    Headings that hold those numbers may tell it, as "900 nm" and "lag_1" do.
    """
    runs = numbered(map(str, headings))
    if not runs or list(runs[0].values()) != list(x):
        return "Column position"
    word = re.sub(r"-?[\d.,]*\d", "", min(runs[0]), count=1).strip(" _.=")
    for pattern, name in _SPECTRAL_AXES.items():
        if re.search(pattern, word, re.IGNORECASE):
            return name
    return word if len(word) > 1 else "Column heading"


def _sliced_axes(grid: "NamedAxes") -> list[str]:
    """Return the axes along which values are cut into panels, so that each panel is a plane.

    A map keeps its latitude and longitude. Other data keeps its two longest axes, and is cut along
    its lags first.
    """
    if grid.position:
        return grid.unplaced
    return sorted(grid.unplaced, key=lambda dim: (dim != "lag", grid.sizes[dim]))[:-2]


def _evenly_chosen(items: list[Any]) -> list[Any]:
    """Return as many of the items as there is room to draw, from the first to the last."""
    count = min(len(items), _MOST_PANELS)
    return [items[k] for k in np.linspace(0, len(items) - 1, count).round().astype(int)]


def _mosaic(count: int, shape: float) -> tuple[int, int]:
    """Return the rows and the columns for panels of this height over their width."""
    rows = max(1, round(math.sqrt(0.65 * count / np.clip(shape, 0.4, 1.5))))
    columns = math.ceil(count / rows)
    return math.ceil(count / columns), columns


@dataclass(frozen=True)
class Layer:
    """A layer is one value for each site, with the title and the scale of the panel that shows it.

    Attributes
    ----------
    label
        This names the scale, which is the colour bar of a map or the vertical axis of a curve.
    limits
        These are the ends of the scale. None follows the values.
    band
        These are the lower and the upper end of the 95% band that a curve gets.
    extend
        If it is "both", the colour bar says that some values pass its ends.
    """

    title: str
    label: str
    values: ArrayLike
    limits: tuple[float | None, float | None] = (None, None)
    colours: str = "viridis"
    band: Any = (np.nan, np.nan)
    extend: str = "neither"
    scale: str = "linear"


def band_of(sites: pd.DataFrame) -> np.ndarray:
    """Return the ends (2, sites) of the band in coefficients.csv. An older file has `coef_std`."""
    if "coef_lower" in sites:
        return sites[["coef_lower", "coef_upper"]].to_numpy().T
    return sites["coef"].to_numpy() + np.outer([-1.96, 1.96], sites["coef_std"])


def coefficient_layers(
    tables: Sequence[tuple[str, pd.DataFrame]], label: str, is_curve: bool
) -> list[Layer]:
    """Return layers on one scale, from titles and tables with the columns of coefficients.csv."""
    sizes = [sites["coef"].abs().fillna(0) for _, sites in tables]
    bands = [band_of(sites) for _, sites in tables]
    limit = max(map(_colour_limit, sizes))
    if is_curve:
        limit = 1.05 * np.nanmax(np.abs([np.hstack(sizes), *np.hstack(bands)])) or 1
    extend = "both" if np.hstack(sizes).max() > limit else "neither"
    return [
        Layer(title, label, sites["coef"], (-limit, limit), DIVERGING, band, extend)
        for (title, sites), band in zip(tables, bands, strict=True)
    ]


def coefficient_layer(title: str, sites: Any, places: Places, units: str = "") -> Layer:
    """Return the layer of coefficients that are drawn alone, so a curve need not centre on zero."""
    is_curve = places.y is None
    (layer,) = coefficient_layers([(title, pd.DataFrame(sites))], f"Coefficient{units}", is_curve)
    return replace(layer, limits=(None, None)) if is_curve else layer


def _colour_limit(sizes: pd.Series) -> float:
    """Return the end of a colour scale. A few extremes may pass it, or the rest would be white."""
    usual = 1.5 * sizes.quantile(0.98)
    return usual if 0 < usual < sizes.max() / 1.5 else sizes.max() or 1


def draw_layer(ax: Axes, places: Places, layer: Layer, has_bar: bool = True) -> None:
    """Draw a layer as a curve or as a map, which has coastlines if it is of the Earth.

    Of maps that share a scale, only one needs `has_bar`.
    """
    x, y, values = places.x, places.y, np.asarray(layer.values)
    ax.set_title(literal(layer.title) or ax.get_title())
    if y is None:
        _draw_curve(ax, x, layer)
        ax.set_xlabel(literal(places.names[0]))
        return
    if places.is_geographic:
        _draw_coast(ax, *pixels_around(y, x, places.target), places.target)

    style: Any = {"cmap": layer.colours, "norm": layer.scale}
    image: ScalarMappable
    if places.cells is None:
        order = np.argsort(np.abs(values))  # Where sites cover one another, the largest is on top.
        size = np.clip(20 * ax.bbox.height / len(values), 3, 90)
        image = ax.scatter(
            x[order], y[order], size, values[order], ec=INK, lw=0.3, zorder=4, **style
        )
    else:
        grid = np.full((len(y), x.shape[-1]), np.nan)
        grid.flat[places.cells] = values
        with warnings.catch_warnings():  # The rows of a rotated grid may rise and fall.
            warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
            image = ax.pcolormesh(x, y, grid, rasterized=grid.size > 2500, **style)
    image.set_clim(*layer.limits)
    if has_bar:
        add_colour_bar(ax, image, literal(layer.label), layer.extend)
    ax.set_facecolor(_SEA)
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    # Axes of very different lengths are likely to be in different units.
    if places.is_geographic or (places.cells is not None and 0.2 < np.ptp(y) / np.ptp(x) < 5):
        ax.set_aspect(places.stretch)
    if places.is_geographic:
        ax.xaxis.set_major_formatter(lambda lon, _: _degrees(lon, "EW"))
        ax.yaxis.set_major_formatter(lambda lat, _: _degrees(lat, "NS"))
    else:
        ax.set(xlabel=literal(places.names[0]), ylabel=literal(places.names[1]))
        ax.yaxis.set_inverted(places.names[1].startswith(("row", "axis_")))  # as an image is shown


def _draw_curve(ax: Axes, x: np.ndarray, layer: Layer) -> None:
    columns = np.array(np.broadcast_arrays(x, layer.values, *layer.band))
    x, values, lower, upper = columns[:, x.argsort()]
    ax.plot(x, values, marker="o" if len(x) == 1 else None)
    if np.isfinite(lower).any():
        ax.fill_between(x, lower, upper, alpha=0.25, lw=0, label="95% band")
    if layer.scale == "linear":
        ax.axhline(0, color=INK, linewidth=0.6)
    ax.set(ylabel=literal(layer.label), yscale=layer.scale, xmargin=0)
    ax.set_ylim(*layer.limits)
    ax.grid(axis="y")


def _degrees(value: float, sides: str) -> str:
    """Return a label such as 10°W. `sides` holds the letters of positive and negative values."""
    value = round(turn(value, 0), 6)
    return f"{abs(value):g}°" + ("" if value in (0, -180) else sides[int(value < 0)])


def add_colour_bar(
    ax: Axes, image: ScalarMappable, label: str, extend: str = "neither", left: float = 1.04
) -> None:
    """Add a colour bar that is as tall as its panel."""
    bar = ax.inset_axes((left, 0, 0.04 if left > 1 else 0.02, 1))
    ax.figure.colorbar(image, cax=bar, label=label, extend=extend)
    if bar.get_yscale() == "linear":
        bar.ticklabel_format(axis="y", scilimits=(-2, 6), useMathText=True)
        bar.yaxis.set_offset_position("left")


def pixels_around(
    lat: np.ndarray, lon: np.ndarray, target: Place | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return even latitudes and longitudes that cover some points and a target, with a margin."""
    if target:
        lat, lon = np.append(lat, target[0]), np.append(lon, _near(target[1], lon))
    margin = max(0.06 * np.ptp(lat), 0.06 * np.ptp(lon), 0.3)
    sideways = min(1.5 * margin, max(0, 360 - np.ptp(lon)) / 2)
    return (
        np.linspace(max(lat.min() - margin, -90), min(lat.max() + margin, 90), _PIXELS),
        np.linspace(lon.min() - sideways, lon.max() + sideways, _PIXELS),
    )


def _near(longitude: float, others: np.ndarray) -> float:
    """Return a longitude as it is counted among `others`, which may run past 180."""
    return others.mean() + turn(longitude, others.mean())


def _draw_coast(ax: Axes, lat: np.ndarray, lon: np.ndarray, target: Place | None) -> None:
    """Draw the land over even latitudes and longitudes, and a star at the `target`."""
    from spridge_exp.features.land import is_sea  # The report of a simulation does without it.

    land = ~is_sea(lat[:, None], lon)
    ax.contourf(lon, lat, land, [0.5, 1.5], colors=_LAND)
    ax.contour(lon, lat, land, [0.5], colors=INK, linewidths=0.4, zorder=3)
    if target:
        at = _near(target[1], lon), target[0]
        label = (
            f"Target at {_degrees(round(target[0], 2), 'NS')} {_degrees(round(target[1], 2), 'EW')}"
        )
        ax.plot(*at, "*", ms=12, mfc="#F0E442", mec=INK, zorder=5, label=label)
    ax.set(xlim=lon[[0, -1]], ylim=lat[[0, -1]])
    ax.spines[:].set_visible(True)


def draw_sites(ax: Axes, *views: tuple[Places, Layer]) -> None:
    """Draw layers at their places, with coastlines on Earth. Several share the `Axes` as panels."""
    panels = _evenly_chosen([panel for view in views for panel in _panels(*view)])
    if len(panels) == 1:
        draw_layer(ax, *panels[0])
        return
    ax.set_axis_off()
    if len(views) == 1:
        ax.set_title(literal(views[0][1].title) or ax.get_title())
    rows, columns = _mosaic(len(panels), panels[0][0].shape)
    is_shared = len(views) == 1 and panels[0][0].y is not None  # so that one colour bar will do
    width, height = (0.88 if is_shared else 1) / columns, 1 / rows
    fill = (0.9, 0.82) if is_shared else (0.58, 0.68)  # The rest of a cell is for labels.
    for k, (places, layer) in enumerate(panels):
        row, column = divmod(k, columns)
        corner = column * width, 1 - (row + 0.15 + fill[1]) * height
        panel = ax.inset_axes((*corner, fill[0] * width, fill[1] * height))
        draw_layer(panel, places, layer, has_bar=not is_shared)
        for text in panel.findobj(Text):
            text.set_fontsize("small" if is_shared else "x-small")
        if is_shared and column:
            panel.yaxis.set_visible(False)
        if k + columns < len(panels) and len(views) == 1:
            panel.xaxis.set_visible(False)
    if is_shared:
        add_colour_bar(ax, panel.collections[-1], literal(layer.label), layer.extend, left=0.9)


def _panels(places: Places, layer: Layer) -> list[tuple[Places, Layer]]:
    """Return the part of a layer in each slice of the places, all on one scale."""
    values = np.asarray(layer.values)
    band = np.broadcast_to(np.transpose(layer.band), (len(values), 2)).T
    limits = layer.limits
    if None in limits and places.y is not None:
        limits = np.nanmin(values), np.nanmax(values)
    return [
        (own, replace(layer, title=title, values=values[at], band=band[:, at], limits=limits))
        for title, own, at in places.slices
    ] or [(places, layer)]


def site_figure(places: Places, *layers: Layer) -> Figure:
    """Return a figure of the layers, one under the other."""
    height = np.clip(5.2 * places.shape, 1.8, 4.2) + (1.2 if places.slices else 0.5)
    figure, panels = subplots((7.2, len(layers) * height + 0.6), len(layers))
    for ax, layer in zip(panels, layers, strict=True):
        draw_sites(ax, (places, layer))
    return figure
