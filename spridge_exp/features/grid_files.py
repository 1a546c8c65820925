"""Gridded files, opened once in each process and read a block of times at a time."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from spridge_exp.features.cache import stamp
from spridge_exp.features.timeline import to_seconds
from spridge_exp.readers.field_files import read_field
from spridge_exp.readers.files import list_files
from spridge_exp.readers.wind_files import read_wind

_BLOCK_VALUES = 4_000_000


@dataclass(frozen=True)
class Axes:
    """A grid's latitudes and longitudes. Cells are numbered row by row from the south-west."""

    lat: np.ndarray
    lon: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def size(self) -> int:
        return len(self.lat) * len(self.lon)

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.unravel_index(cells, self.shape)
        return self.lat[row], self.lon[column]

    def spread(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A map that is NaN away from `cells`."""
        image = np.full(self.size, np.nan)
        image[cells] = values
        return image.reshape(self.shape)

    def __str__(self) -> str:
        return (
            f"{len(self.lat)} x {len(self.lon)} cells, latitude {self.lat[0]:g} to "
            f"{self.lat[-1]:g}, longitude {self.lon[0]:g} to {self.lon[-1]:g}"
        )


@dataclass(frozen=True)
class Grid:
    """The lazy variables of open files: u and v, or one field."""

    variables: tuple[xr.DataArray, ...]
    axes: Axes
    seconds: np.ndarray
    notes: tuple[str, ...]

    @property
    def block_steps(self) -> int:
        return max(1, _BLOCK_VALUES // self.axes.size)

    def read(self, positions: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Each variable as float32 (time, cell), at ascending positions on the time axis."""
        row, column = np.unravel_index(cells, self.axes.shape)
        # Slices are one read, where a list of indices is many.
        strides = np.unique(np.diff(positions))
        stride = int(strides[0]) if len(strides) == 1 else 1
        window = {
            "time": slice(positions[0], positions[-1] + 1, stride),
            "lat": slice(row.min(), row.max() + 1),
            "lon": slice(column.min(), column.max() + 1),
        }
        within = (row - row.min()) * (np.ptp(column) + 1) + column - column.min()
        blocks = []
        for variable in self.variables:
            # This may run inside a Dask task, which must not submit tasks of its own.
            values = variable.isel(window).compute(scheduler="synchronous").to_numpy()
            values = values.reshape(len(values), -1).take(within, axis=1)
            if len(strides) > 1:
                values = values[positions - positions[0]]
            blocks.append(values.astype(np.float32, copy=False))
        return blocks


@dataclass(frozen=True)
class GridFiles:
    """How to open a grid: small enough to send to a worker, and different once a file changes."""

    stamps: tuple[tuple[str, int, int, int], ...]
    wind: bool
    variable: str | None
    box: tuple[float, ...] | None
    names: tuple[tuple[str, str], ...]

    @classmethod
    def find(
        cls,
        paths: str | Path | list[str],
        wind: bool,
        variable: str | None = None,
        box: tuple[float, ...] | None = None,
        names: dict[str, str] | None = None,
    ) -> "GridFiles":
        stamps = tuple(stamp(path) for path in list_files(paths))
        return cls(stamps, wind, variable, box, tuple(sorted((names or {}).items())))

    @property
    def paths(self) -> list[Path]:
        return [Path(path) for path, *_ in self.stamps]

    def open(self) -> Grid:
        return _open(self)


@lru_cache(maxsize=2)
def _open(files: GridFiles) -> Grid:
    data: xr.Dataset | xr.DataArray
    if files.wind:
        data = read_wind(files.paths, box=files.box, names=dict(files.names))
        variables: tuple[xr.DataArray, ...] = (data["u"], data["v"])
    else:
        data = read_field(files.paths, files.variable, box=files.box, names=dict(files.names))
        variables = (data,)
    return Grid(
        variables,
        Axes(data["lat"].to_numpy().astype(float), data["lon"].to_numpy().astype(float)),
        to_seconds(data["time"].to_numpy()),
        tuple(data.attrs["notes"].splitlines()),
    )
