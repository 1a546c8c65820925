"""A base map with coastlines from the land mask, which needs no download."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spridge_exp.features.land import is_sea
from spridge_exp.report.style import INK

_SEA, _LAND = "#E6ECF0", "#CFC8B8"  # neither is white, which means a coefficient of zero
_PIXELS = 500
_WIDTH, _MAX_HEIGHT = 5.4, 4.2  # inches


@dataclass(frozen=True)
class Chart:
    """An area, in the longitudes of its data, which may run past 180."""

    south: float
    north: float
    west: float
    east: float
    target: tuple[float, float] | None

    @classmethod
    def around(
        cls, lat: np.ndarray, lon: np.ndarray, target: tuple[float, float] | None
    ) -> "Chart":
        if target:
            middle = (lon.min() + lon.max()) / 2
            target = target[0], middle + (target[1] - middle + 180) % 360 - 180
            lat, lon = np.append(lat, target[0]), np.append(lon, target[1])
        margin = max(0.06 * np.ptp(lat), 0.06 * np.ptp(lon), 0.3)
        sideways = min(1.5 * margin, max(0, 360 - np.ptp(lon)) / 2)
        south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
        return cls(south, north, lon.min() - sideways, lon.max() + sideways, target)

    @property
    def aspect(self) -> float:
        """A degree of latitude, in degrees of longitude at the middle of the map."""
        return 1 / max(np.cos(np.radians((self.south + self.north) / 2)), 0.2)

    def figure(self, titles: list[str]) -> tuple[Figure, list[Axes]]:
        """One map for each title, one under the other."""
        shape = self.aspect * (self.north - self.south) / (self.east - self.west)
        height = np.clip(_WIDTH * shape, 1.8, _MAX_HEIGHT)
        # Margins in inches: automatic layout cuts labels off around axes of a fixed aspect.
        width, total = _WIDTH + 2, len(titles) * (height + 0.65) + 0.45
        margins = {"left": 0.7 / width, "right": 1 - 1.3 / width, "hspace": 0.65 / height}
        margins |= {"bottom": 0.35 / total, "top": 1 - 0.75 / total}
        figure = Figure(figsize=(width, total))
        lat = np.linspace(self.south, self.north, _PIXELS)
        lon = np.linspace(self.west, self.east, _PIXELS)
        land = ~is_sea(lat[:, None], lon)
        panels = list(figure.subplots(len(titles), squeeze=False, gridspec_kw=margins)[:, 0])
        for panel, title in zip(panels, titles, strict=True):
            self._draw(panel, lat, lon, land)
            panel.set_title(title)
        if self.target:
            figure.legend(handles=panels[0].lines, loc="lower right", handletextpad=0.2)
        return figure, panels

    def _draw(self, panel: Axes, lat: np.ndarray, lon: np.ndarray, land: np.ndarray) -> None:
        extent = (self.west, self.east, self.south, self.north)
        colours = ListedColormap([_SEA, _LAND])
        panel.imshow(
            land, colours, vmin=0, vmax=1, extent=extent, origin="lower", interpolation="none"
        )
        if land.any() and not land.all():
            panel.contour(lon, lat, land, [0.5], colors=INK, linewidths=0.4, zorder=3)
        if self.target:
            panel.plot(
                *self.target[::-1], "*", ms=12, mfc="#F0E442", mec=INK, zorder=5, label="Target"
            )
        panel.set(xlim=extent[:2], ylim=extent[2:], aspect=self.aspect)
        panel.spines[:].set_visible(True)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        panel.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
        panel.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))


def add_scale(panel: Axes, image: ScalarMappable, label: str, extend: str = "neither") -> None:
    """A colour bar as tall as its map."""
    bar = panel.inset_axes((1.03, 0, 0.03, 1))
    panel.figure.colorbar(image, cax=bar, label=label, extend=extend)
    if bar.get_yscale() == "linear":
        bar.ticklabel_format(axis="y", scilimits=(-2, 6), useMathText=True)
        bar.yaxis.set_offset_position("left")


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°" + ("" if value in (0, -180) else sides[int(value < 0)])
