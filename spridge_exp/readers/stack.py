"""Join many files' variables along time into one lazy array, without Dask."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from spridge_exp.readers.datasets import find_time
from spridge_exp.readers.files import File, counted
from spridge_exp.readers.grid import Box, Grid, find_grid
from spridge_exp.readers.numbers import FILL
from spridge_exp.support.memory import require

DIMS = ("time", "lat", "lon")
_BLOCK_VALUES = 4_000_000  # read at once, which bounds the memory used beside the result
_SKIPPED_VALUES = 20_000  # cheaper to read through than to start another read


@dataclass(frozen=True)
class Piece:
    """A run of times of one variable in one file, not yet read."""

    file: File
    dataset: xr.Dataset
    variable: xr.Variable  # on the grid's dimensions, with those of time and expver if it has them
    time_dim: Hashable | None
    times: np.ndarray
    grid: Grid
    scale: float

    def read(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values at these indices of the file. Only slices are asked for: lists are slow."""
        lat, lon = self.grid.lat.dim, self.grid.lon.dim
        key = {self.time_dim: _span(steps), lat: _span(rows)}
        parts = []
        # A box across the file's seam is two runs of columns.
        seams = np.flatnonzero(np.abs(np.diff(columns)) > self.variable.sizes[lon] / 2) + 1
        for run in np.split(columns, seams):
            part = self.variable.isel({**key, lon: _span(run)}, missing_dims="ignore").compute()
            if "expver" in part.dims:  # final ERA5, then the preliminary data where it has none
                versions = [part.isel(expver=each) for each in range(part.sizes["expver"])]
                part = versions[0]
                for version in versions[1:]:
                    part = part.fillna(version)
            values = part.transpose(..., lat, lon).to_numpy()
            values = values.reshape(-1, *values.shape[-2:])
            for axis, index in enumerate((steps, rows, run)):
                if (np.diff(index) != 1).any():
                    values = values.take(index - index.min(), axis)
            parts.append(values)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def make_pieces(
    file: File,
    dataset: xr.Dataset,
    data: xr.DataArray,
    names: Mapping[str, str],
    box: Box | None,
    scale: float = 1.0,
) -> list[Piece]:
    """A variable as pieces: one, or one for each lead time of a forecast archive."""
    grid = find_grid(dataset, data, names, box)
    times = find_time(dataset, data, names.get("time"), "Name them with `names.time=NAME`.")
    dataset.close()
    variable = data.variable
    for dim in set(data.dims) - {*times.dims, grid.lat.dim, grid.lon.dim, "expver"}:
        if data.sizes[dim] > 1:
            raise ValueError(
                f"{data.name} has {data.sizes[dim]} values along {dim}, beside time, latitude and "
                "longitude. Save one of them to a file of its own."
            )
        variable = variable.isel({dim: 0})
    time_dim = max(times.dims, key=times.sizes.__getitem__, default=None)
    leads = [dim for dim in times.dims if dim != time_dim]
    pieces = []
    for place in np.ndindex(*(times.sizes[dim] for dim in leads)):
        key = dict(zip(leads, place, strict=True))
        stamps = times.isel(key).to_numpy().ravel()
        pieces.append(Piece(file, dataset, variable.isel(key), time_dim, stamps, grid, scale))
    return pieces


def shared_coordinates(groups: list[list[Piece]], notes: list[str]) -> dict[str, Any]:
    """The one grid of all the pieces, and the sorted times that every group of pieces has."""
    first = groups[0][0]
    for piece in (piece for group in groups for piece in group):
        if not piece.grid.matches(first.grid):
            raise ValueError(
                f"The grids differ: {first.file.name} has {first.grid}; {piece.file.name} has "
                f"{piece.grid}. Use files of one grid, or a `box` that they share."
            )
    stamps = [np.concatenate([piece.times for piece in group]) for group in groups]
    stamps = [each[~np.isnat(each)] for each in stamps]
    distinct = [np.unique(each) for each in stamps]
    if repeats := max(len(a) - len(b) for a, b in zip(stamps, distinct, strict=True)):
        notes.append(f"Dropped {counted(repeats, 'repeated time')}, keeping the first of each.")
    times, counts = np.unique(np.concatenate(distinct), return_counts=True)
    shared = counts == len(groups)
    if not shared.any():
        problem = "its two wind variables share no time" if times.size else "it holds no times"
        raise ValueError(f"Nothing can be read from {first.file.name}: {problem}.")
    if not shared.all():
        lone = counted((~shared).sum(), "time")
        notes.append(f"Dropped {lone} with only one of the two wind variables.")
    return {
        "time": times[shared],
        "lat": ("lat", first.grid.lat.values, {"units": "degrees_north"}),
        "lon": ("lon", first.grid.lon.values, {"units": "degrees_east"}),
    }


class Stack:
    """Pieces seen as one array on `times`. Magnitudes above `limit` are undeclared fill values."""

    def __init__(self, pieces: list[Piece], times: np.ndarray, limit: float = FILL) -> None:
        self.pieces, self.limit = pieces, limit
        grid = pieces[0].grid
        self.shape = (len(times), len(grid.lat.values), len(grid.lon.values))
        self.dtype = np.result_type(np.float32, *{piece.variable.dtype for piece in pieces})
        stamps = np.concatenate([piece.times for piece in pieces])
        order = np.argsort(stamps, kind="stable")
        source = order[np.searchsorted(stamps[order], times)]
        starts = np.cumsum([0, *(len(piece.times) for piece in pieces)])
        self.owners = np.searchsorted(starts, source, side="right") - 1
        self.steps = source - starts[self.owners]

    def __call__(self, times: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        result = np.empty((len(times), len(rows), len(columns)), self.dtype)
        owners, steps = self.owners[times], self.steps[times]
        for owner in np.unique(owners) if result.size else ():
            piece = self.pieces[owner]
            cells = piece.grid.lat.index[rows], piece.grid.lon.index[columns]
            places = np.flatnonzero(owners == owner)
            places = places[np.argsort(steps[places])]
            field = (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
            if piece.file.kind == "grib":  # its fields can only be unpacked whole
                field = max(piece.variable.size // len(piece.times), _SKIPPED_VALUES + 1)
            try:
                for block in _blocks(steps[places], field):
                    values = piece.read(steps[places[block]], *cells)
                    values = values * piece.scale if piece.scale != 1 else values
                    if (filled := np.abs(values) > self.limit).any():
                        values = np.where(filled, np.nan, values)
                    result[places[block]] = values
            except (OSError, RuntimeError) as error:
                raise ValueError(f"{piece.file.name} is damaged or gone ({error}).") from None
            finally:
                piece.dataset.close()  # each open file would keep a cache of its own
        return result


class _Lazy(BackendArray):
    """xarray's view of a function from three index arrays to the values there."""

    def __init__(self, read: Callable[..., np.ndarray], like: Stack) -> None:
        self.read, self.shape, self.dtype = read, like.shape, like.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._outer
        )

    def _outer(self, key: tuple[Any, ...]) -> np.ndarray:
        index = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        require(
            self.dtype.itemsize * np.prod([float(part.size) for part in index]),
            "Reading this much of the grid at once",
            "Use a smaller `box` or fewer files.",
        )
        values = self.read(*map(np.atleast_1d, index))
        return values.reshape([part.size for part in index if part.ndim])


def lazy_variable(read: Callable[..., np.ndarray], like: Stack) -> xr.Variable:
    return xr.Variable(DIMS, indexing.LazilyIndexedArray(_Lazy(read, like)))


def _span(index: np.ndarray) -> slice:
    return slice(int(index.min()), int(index.max()) + 1)


def _blocks(steps: np.ndarray, field: int) -> Iterator[np.ndarray]:
    """Positions in ascending `steps`, grouped into reads of bounded size and little waste."""
    far = (np.diff(steps) - 1) * field > _SKIPPED_VALUES
    full = np.diff((steps - steps[0]) // max(1, _BLOCK_VALUES // field)) > 0
    yield from np.split(np.arange(len(steps)), np.flatnonzero(far | full) + 1)
