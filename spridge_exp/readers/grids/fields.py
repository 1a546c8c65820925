"""Join many files' variables along time into one lazy array, without Dask."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from spridge_exp.readers.files import File, Paths, counted, listing, naming, open_files
from spridge_exp.readers.grids.coordinates import Box, RegularGrid, check_box, find_grid, find_time
from spridge_exp.readers.grids.datasets import (
    FileVariable,
    open_datasets,
    quantities,
    select_from,
    several,
)
from spridge_exp.readers.quality import CheckedVariable, screen
from spridge_exp.readers.selection import check_select
from spridge_exp.readers.text import FILL, attribute, matching
from spridge_exp.readers.time.calendars import Timing, to_index
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.memory import require

_LEVEL = re.compile("lev|isobaric|pressure|depth|number|member|realization")
DIMS = ("time", "lat", "lon")
_SKIPPED_VALUES = 20_000  # cheaper to read through than to start another read

_ROLES = ("u", "v", "speed", "direction", "time", "lat", "lon")


@dataclass(frozen=True)
class Piece:
    """A run of times of one variable in one file, not yet read."""

    file: File
    dataset: xr.Dataset
    name: Hashable
    values: (
        CheckedVariable  # on the grid's dimensions, with those of time and expver if it has them
    )
    time_dim: Hashable | None
    timing: Timing
    grid: RegularGrid
    labels: dict[str, list[str]]  # of its level, its member and so on
    scale: float
    chunk: tuple[int, ...]  # the times, rows and columns that the file compresses together

    def tiles(self, *index: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Positions in ascending steps, in rows and in columns, grouped into reads of bounded size
        and little waste. No chunk is in two of them, as it would be unpacked twice."""
        steps, rows, columns = index
        (depth, *sides), width = self.chunk, sum(np.ptp(run) + 1 for run in self._runs(columns))
        field = (np.ptp(rows) + 1) * width
        if self.file.kind == "grib":  # its fields can only be unpacked whole
            field = max(self.values.variable.size // len(self.timing.seconds), _SKIPPED_VALUES + 1)
        far = (np.diff(steps // depth) - 1) * depth * field > _SKIPPED_VALUES
        full = np.diff(steps // (depth * max(1, LIMITS.grid_block_values // (depth * field)))) > 0
        groups = [np.split(np.arange(len(steps)), np.flatnonzero(far | full) + 1)]
        for along, side, across in (rows, sides[0], width), (columns, sides[1], sides[0]):
            count = max(
                1, LIMITS.grid_block_values // (min(depth, np.ptp(steps) + 1) * side * across)
            )
            fits = depth == 1 or count * side > np.ptp(along)
            cuts: Any = [] if fits else np.flatnonzero(np.diff(along // (count * side))) + 1
            groups.append(np.split(np.arange(len(along)), cuts))
        return product(*groups)

    def _runs(self, columns: np.ndarray) -> list[np.ndarray]:
        """A box across the file's seam is two runs of columns."""
        half = self.values.variable.sizes[self.grid.lon.dim] / 2
        return np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > half) + 1)

    def read(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values at these indices of the file. Only slices are asked for: lists are slow."""
        lat, lon = self.grid.lat.dim, self.grid.lon.dim
        key = {self.time_dim: _span(steps), lat: _span(rows)}
        parts = []
        for run in self._runs(columns):
            part = self.values.isel({**key, lon: _span(run)}).read()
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


@dataclass(frozen=True)
class Gridded:
    """Lazy variables on (time, lat, lon), with remarks in `attrs["notes"]`, and their timing."""

    data: xr.Dataset
    timing: Timing
    chunks: np.ndarray  # see `Stack.chunks`


def make_pieces(
    held: FileVariable, names: Mapping[str, str], box: Box | None, scale: float = 1.0
) -> list[Piece]:
    """A variable as pieces: one, or one for each lead time of a forecast archive."""
    dataset, data = held.dataset, held.data
    grid = find_grid(dataset, data, names, box)
    times = find_time(dataset, data, names.get("time"), "Name them with `names.time=NAME`.")
    used = {*times.sizes, grid.lat.dim, grid.lon.dim, "expver"}
    labels = held.extras(used)
    values = screen(dataset, data, {}).isel(dict.fromkeys(set(data.dims) - used, 0))
    dataset.close()
    time_dim = max(times.sizes, key=times.sizes.__getitem__, default=None)
    leads = [dim for dim in times.sizes if dim != time_dim]
    order = np.arange(len(times.timing.seconds)).reshape(tuple(times.sizes.values()))
    stored = data.encoding.get("preferred_chunks", {}) if held.file.kind != "grib" else {}
    chunk = tuple(int(np.max(stored.get(dim, 1))) for dim in (time_dim, grid.lat.dim, grid.lon.dim))
    pieces = []
    for place in np.ndindex(*(times.sizes[dim] for dim in leads)):
        key = dict(zip(leads, place, strict=True))
        timing = times.timing[xr.Variable(list(times.sizes), order).isel(key).to_numpy().ravel()]
        what = held.name, values.isel(key), time_dim, timing
        pieces.append(Piece(held.file, dataset, *what, grid, labels, scale, chunk))
    return pieces


def shared_coordinates(groups: list[list[Piece]], notes: list[str]) -> tuple[dict, Timing]:
    """The one grid of all the pieces, and the sorted times that every group of pieces has."""
    first, pieces = groups[0][0], [piece for group in groups for piece in group]
    for piece in pieces:
        if not piece.grid.matches(first.grid):
            raise ValueError(
                f"The grids differ: {first.file.name} has {first.grid}; {piece.file.name} has "
                f"{piece.grid}. Use files of one grid, or a `box` that they share."
            )
    whole = Timing.join([piece.timing for piece in pieces])
    stamps = [np.concatenate([piece.timing.seconds for piece in group]) for group in groups]
    stamps = [each[~np.isnan(each)] for each in stamps]
    distinct = [np.unique(each) for each in stamps]
    repeats = max(len(a) - len(b) for a, b in zip(stamps, distinct, strict=True))
    for group in groups:
        _refuse_several(group, bool(repeats))
    if repeats:
        notes.append(f"Dropped {counted(repeats, 'repeated time')}, keeping the first of each.")
    times, counts = np.unique(np.concatenate(distinct), return_counts=True)
    shared = counts == len(groups)
    if not shared.any():
        problem = "its two wind variables share no time" if times.size else "it holds no times"
        raise ValueError(f"Nothing can be read from {first.file.name}: {problem}.")
    if not shared.all():
        lone = counted((~shared).sum(), "time")
        notes.append(f"Dropped {lone} with only one of the two wind variables.")
    coordinates = {
        "time": to_index(times[shared], whole.calendar),
        "lat": ("lat", first.grid.lat.values, {"units": "degrees_north"}),
        "lon": ("lon", first.grid.lon.values, {"units": "degrees_east"}),
    }
    return coordinates, whole[whole.first(times[shared])]


def _refuse_several(pieces: list[Piece], overlap: bool) -> None:
    """Levels and members may lie along an axis, in messages of one file, or in separate files."""
    keys = dict.fromkeys(key for piece in pieces for key in piece.labels)
    # A label that only some files carry says nothing, unless the others carry another.
    unlike = overlap and not any(len(piece.labels) == len(keys) for piece in pieces)
    options = {}
    for key in keys:
        owned = [piece.labels[key] for piece in pieces if key in piece.labels]
        labels = list(dict.fromkeys(label for each in owned for label in each))
        telling = overlap or max(map(len, owned)) > 1 or _LEVEL.search(key.lower())
        if (len(labels) > 1 and telling) or (unlike and len(owned) < len(pieces)):
            options[key] = labels
    if options:
        with naming(pieces[0].file):
            raise several(pieces[0].name, options)


class Stack:
    """Pieces seen as one array on `times`. Magnitudes above `limit` are undeclared fill values."""

    def __init__(self, pieces: list[Piece], times: np.ndarray, limit: float = FILL) -> None:
        self.pieces, self.limit = pieces, limit
        grid = pieces[0].grid
        self.shape = (len(times), len(grid.lat.values), len(grid.lon.values))
        self.dtype = np.result_type(np.float32, *{p.values.variable.dtype for p in pieces})
        source = Timing.join([piece.timing for piece in pieces]).first(times)
        starts = np.cumsum([0, *(len(piece.timing.seconds) for piece in pieces)])
        self.owners = np.searchsorted(starts, source, side="right") - 1
        self.steps = source - starts[self.owners]
        depths = np.array([piece.chunk[0] for piece in pieces])[self.owners]
        self.chunks = source - self.steps % depths  # the same for times that are stored together

    def __call__(self, times: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        result = np.empty((len(times), len(rows), len(columns)), self.dtype)
        owners, steps = self.owners[times], self.steps[times]
        for owner in np.unique(owners) if result.size else ():
            piece = self.pieces[owner]
            cells = piece.grid.lat.index[rows], piece.grid.lon.index[columns]
            places = np.flatnonzero(owners == owner)
            places = places[np.argsort(steps[places])]
            try:
                for block, down, across in piece.tiles(steps[places], *cells):
                    values = piece.read(steps[places[block]], cells[0][down], cells[1][across])
                    values = values * piece.scale if piece.scale != 1 else values
                    if (filled := np.abs(values) > self.limit).any():
                        values = np.where(filled, np.nan, values)
                    result[places[block], _span(down), _span(across)] = values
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


def open_field(
    path: Paths,
    variable: str | None = None,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
) -> Gridded:
    """Open a variable lazily on (time, lat, lon), with the conventions of `read_wind`.

    `variable` may be left out where the files hold only one gridded variable.
    """
    bounds, names, opened = check_box(box), check_names(names), open_all(path)
    held = [name for _, dataset in opened for name in quantities([dataset])]
    if variable is None and len(set(held)) != 1:
        raise ValueError(
            f"Name the variable to read with `variable=NAME`. {describe(opened)} "
            f"{listing(held, 30)}."
        )
    found = [
        FileVariable(file, dataset, name)
        for file, dataset in opened
        for name in matching(dataset.data_vars, str(held[0] if variable is None else variable))[:1]
    ]
    if not found:
        raise ValueError(
            f"There is no variable {variable!r}. {describe(opened)} {listing(held, 30)}."
        )
    found = select_from(found, check_select(select))
    first = found[0].data
    units = {attribute(each.data, "units") for each in found} - {""}
    if len({unit.replace("**", "").replace("^", "") for unit in units}) > 1:
        raise ValueError(
            f"The files give {first.name} in different units: {listing(sorted(units))}."
        )
    pieces = []
    for each in found:
        with naming(each.file):
            pieces += make_pieces(each, names, bounds)
    notes = unused(opened, [each.file for each in found], str(first.name))
    coordinates, timing = shared_coordinates([pieces], notes)
    stack = Stack(pieces, timing.seconds)
    lazy = lazy_variable(stack, stack)
    kept = ("units", "long_name", "standard_name")
    lazy.attrs = {key: attribute(first, key) for key in kept if key in first.attrs}
    data = xr.Dataset({first.name: lazy}, coordinates, {"notes": "\n".join(notes)})
    return Gridded(data, timing, stack.chunks)


def check_names(names: Mapping[str, str] | None) -> dict[str, str]:
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not set(names) <= set(_ROLES):
        raise ValueError(
            f"names={names} must map some of {', '.join(_ROLES)} to the file's names, "
            "as in `names.u=NAME`."
        )
    return {role: str(name) for role, name in names.items() if name is not None}


def open_all(path: Paths) -> list[tuple[File, xr.Dataset]]:
    opened = []
    for file in open_files(path):
        with naming(file):
            opened += [(file, dataset) for dataset in open_datasets(file)]
    return opened


def describe(opened: list[tuple[File, xr.Dataset]]) -> str:
    """The start of a sentence that lists the variables of the files."""
    return f"The variables in {listing((file.name for file, _ in opened), 3)} are"


def unused(opened: list[tuple[File, xr.Dataset]], used: list[File], wanted: str) -> list[str]:
    """A note on the files that gave nothing, if there are any."""
    taken = set(used)
    left = [file.name for file, _ in opened if file not in taken]
    return [f"Left out {listing(left, 3)}, without {wanted}."] if left else []
