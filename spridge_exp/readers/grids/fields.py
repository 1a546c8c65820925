"""A gridded variable is joined here from many files into one lazy array, without Dask."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from spridge_exp.readers.files import IN_MEMORY, File, Paths, naming, open_files
from spridge_exp.readers.grids.coordinates import Box, FileGrid, check_box, find_grid, find_time
from spridge_exp.readers.grids.datasets import (
    CheckedVariable,
    FileVariable,
    attribute,
    meaning,
    numeric_variables,
    open_datasets,
    select_from,
    several_values,
)
from spridge_exp.readers.grids.netcdf_adapter import close
from spridge_exp.readers.quality import FILL, is_usual_code, missing_codes
from spridge_exp.readers.selection import check_select
from spridge_exp.readers.text import matching
from spridge_exp.readers.time.calendars import Timing, to_index
from spridge_exp.readers.units import same_unit
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.memory import require, spans
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, distinct, listing

# These are the datasets of some files. A GRIB file has several.
Opened = list[tuple[File, xr.Dataset]]
# A dataset in memory is read as a file would be, once it is `undecoded`.
Stored = Paths | xr.Dataset

_ROLES = ("u", "v", "speed", "direction", "time", "lat", "lon")
_LEVEL = re.compile("lev|isobaric|pressure|depth|number|member|realization")
_SKIPPED_VALUES = 20_000  # It is cheaper to read through so many than to start another read.


@dataclass(frozen=True)
class Gridded:
    """Gridded data are lazy variables with time first, and remarks in `attrs["notes"]`."""

    data: xr.Dataset
    timing: Timing
    chunks: np.ndarray  # Times that a file compresses together have the same number here.
    level: dict[str, str]  # It has the label and the unit on every other axis, as in "850 hPa".


@dataclass(frozen=True)
class Piece:
    """A piece is a run of times of one variable in one file, which is not yet read."""

    source: FileVariable
    values: CheckedVariable  # It has the grid's dimensions, and perhaps those of time and expver.
    time_dim: Hashable | None
    timing: Timing
    grid: FileGrid
    labels: dict[str, list[str]]  # They say which level, which member and so on it is.
    scale: float
    chunk: tuple[int, ...]  # The file compresses so many times, rows and columns together.

    def tiles(
        self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Group the positions in ascending steps, in rows and in columns into reads.

        A read has a bounded size and little waste. No chunk is in two of them, as it would be
        unpacked twice.
        """
        depth, chunk_rows, chunk_columns = self.chunk
        limit = LIMITS.grid_block_values
        width = sum(np.ptp(run) + 1 for run in self._runs(columns))
        field = (np.ptp(rows) + 1) * width
        if self.source.file.kind == "grib":  # Its fields can only be unpacked whole.
            field = max(self.values.variable.size // len(self.timing.seconds), _SKIPPED_VALUES + 1)
        far = (np.diff(steps // depth) - 1) * depth * field > _SKIPPED_VALUES
        full = np.diff(steps // (depth * max(1, limit // (depth * field)))) > 0
        groups = [_split_after(far | full)]
        times = min(depth, np.ptp(steps) + 1)
        for along, side, across in (rows, chunk_rows, width), (columns, chunk_columns, chunk_rows):
            length = side * max(1, limit // (times * side * across))
            too_long = depth > 1 and length <= np.ptp(along)
            groups.append(_split_after(too_long & (np.diff(along // length) != 0)))
        return product(*groups)

    def _runs(self, columns: np.ndarray) -> list[np.ndarray]:
        """Return the columns as one run, or as two for a box across the file's seam."""
        half = self.values.variable.sizes[self.grid.file_dims[1]] / 2
        return [columns[run] for run in _split_after(abs(np.diff(columns)) > half)]

    def read(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the values at these indices of the file. It is read by slices, which are fast."""
        lat, lon = self.grid.file_dims
        parts = []
        for run in self._runs(columns):
            key = {self.time_dim: _span(steps), lat: _span(rows), lon: _span(run)}
            part = self.values.isel(key).read([])
            if "expver" in part.dims:  # Preliminary ERA5 fills in where the final one has no value.
                part = reduce(xr.Variable.fillna, part.transpose("expver", ...))
            values = part.transpose(..., lat, lon).to_numpy()
            values = values.reshape(-1, *values.shape[-2:])
            for axis, index in enumerate((steps, rows, run)):
                if (np.diff(index) != 1).any():
                    values = values.take(index - index.min(), axis)
            parts.append(values)
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        return values if self.scale == 1 else values * self.scale


class Stack:
    """A stack shows pieces as one array on some times. Magnitudes above `limit` are fill values."""

    def __init__(self, pieces: list[Piece], timing: Timing, limit: float = FILL) -> None:
        self.pieces, self.timing, self.limit = pieces, timing, limit
        self.grid = pieces[0].grid
        self.shape = len(timing.seconds), len(self.grid.rows), len(self.grid.columns)
        self.dtype = np.result_type(np.float32, *{each.values.variable.dtype for each in pieces})
        # Each time is read from the first piece that has it, at some step of that piece.
        seconds, firsts = np.unique(_joined(pieces).seconds, return_index=True)
        positions = firsts[np.searchsorted(seconds, timing.seconds)]
        starts = np.cumsum([0, *(len(piece.timing.seconds) for piece in pieces)])
        self.owners = np.searchsorted(starts, positions, side="right") - 1
        self.steps = positions - starts[self.owners]
        depths = np.array([piece.chunk[0] for piece in pieces])[self.owners]
        self.chunks = positions - self.steps % depths

    def read(self, times: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the values at every combination of these indices."""
        result = np.empty((len(times), len(rows), len(columns)), self.dtype)
        if not result.size:
            return result
        owners, steps = self.owners[times], self.steps[times]
        for owner in np.unique(owners):
            piece = self.pieces[owner]
            lats, lons = piece.grid.rows[rows], piece.grid.columns[columns]
            places = np.flatnonzero(owners == owner)
            places = places[np.argsort(steps[places])]
            try:
                for block, down, across in piece.tiles(steps[places], lats, lons):
                    values = piece.read(steps[places[block]], lats[down], lons[across])
                    result[places[block], _span(down), _span(across)] = self._screened(values)
            except (OSError, RuntimeError) as error:
                name = piece.source.file.name
                raise ValueError(f"{name} is damaged or gone ({error}).") from None
            finally:
                close(piece.source.dataset)  # Each open file would keep a cache of its own.
        if self.grid.outside is not None:
            result[:, self.grid.outside[np.ix_(rows, columns)]] = np.nan
        return result

    def times_unlike(self, piece: Piece, times: np.ndarray) -> Iterator[np.ndarray]:
        """Yield those of some times at which a piece has other values, a block at a time."""
        rows, columns = map(np.arange, self.shape[1:])
        for span in spans(len(times), LIMITS.grid_block_values // (rows.size * columns.size) + 1):
            block = times[span]
            ours = self.read(block, rows, columns)
            theirs = Stack([piece], self.timing[block]).read(np.arange(len(block)), rows, columns)
            # Each file may be packed to a precision of its own.
            precision = 1e-3 * np.nan_to_num(np.ptp(_extremes(ours)))
            is_alike = np.isclose(ours, theirs, 1e-6, precision, equal_nan=True).all(axis=(1, 2))
            if not is_alike.all():
                yield block[~is_alike]

    def _screened(self, values: np.ndarray) -> np.ndarray:
        """Return a block with NaN for fill values and undeclared codes. Its extremes show both."""
        extremes = _extremes(values)
        if (abs(extremes) > self.limit).any():
            return self._screened(np.where(abs(values) > self.limit, np.nan, values))
        if is_usual_code(extremes).any():
            coded = missing_codes(values.ravel().astype(float)).reshape(values.shape)
            return np.where(coded, np.nan, values)
        return values

    def gridded(self, variables: dict[Hashable, xr.Variable], notes: Notes) -> Gridded:
        """Return some variables with the times and the grid of this stack."""
        first = self.pieces[0]
        times = to_index(self.timing.seconds, self.timing.calendar)
        attrs = {"notes": "\n".join(distinct(notes))}
        data = xr.Dataset(variables, {"time": times, **self.grid.coordinates}, attrs)
        return Gridded(data, self.timing, self.chunks, first.source.level(first.labels))


class _LazyArray(BackendArray):
    """A lazy array lets xarray index a function that works like `Stack.read`."""

    def __init__(self, read: Callable[..., np.ndarray], like: Stack) -> None:
        self.read, self.shape, self.dtype = read, like.shape, like.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read_outer
        )

    def _read_outer(self, key: tuple[Any, ...]) -> np.ndarray:
        """Return the values for an integer, a slice or an index array along each axis."""
        index = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [part.size for part in index if part.ndim]
        require(
            self.dtype.itemsize * math.prod(shape),
            "Reading this much of the grid at once",
            "Use a smaller `box` or fewer files.",
        )
        return self.read(*map(np.atleast_1d, index)).reshape(shape)


def lazy_variable(read: Callable[..., np.ndarray], like: Stack, **attrs: str) -> xr.Variable:
    """Return a variable with the shape of a stack, which calls `read` for what is indexed."""
    values = indexing.LazilyIndexedArray(_LazyArray(read, like))
    return xr.Variable(like.grid.dims, values, attrs)


def open_field(
    path: Stored,
    variable: str | None = None,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
    timezone: str | None = None,
) -> Gridded:
    """Open a variable lazily on (time, lat, lon), with the conventions of `read_wind`.

    `variable` may be left out where the files hold only one gridded variable.
    """
    bounds, names = check_box(box), check_names(names)
    with open_all(path) as opened:
        sources = select_from(find_variable(opened, variable), check_select(select))
        first = sources[0].data
        units = sorted({attribute(source.data, "units") for source in sources} - {""})
        if not all(same_unit(units[0], other) for other in units):
            raise ValueError(f"The files give {first.name} in different units: {listing(units)}.")
        pieces, notes = [], note_unused(opened, sources, first.name)
        for source in sources:
            with naming(source.file):
                pieces += make_pieces(source, names, bounds, notes, timezone=timezone)
        stack = Stack(pieces, shared_timing([pieces], notes))
    return stack.gridded({first.name: lazy_variable(stack.read, stack, **meaning(first))}, notes)


def find_variable(opened: Opened, variable: str | None) -> list[FileVariable]:
    """Return the variable of this name, or else the only gridded one, in each file that has it."""
    gridded = [name for _, dataset in opened for name in numeric_variables([dataset])]
    contents = describe(opened, gridded)
    if variable is None:
        if len(set(gridded)) != 1:
            raise ValueError(f"Name the variable to read with `variable=NAME`. {contents}")
        variable = gridded[0]
    sources = [
        FileVariable(file, dataset, name)
        for file, dataset in opened
        for name in matching(dataset, str(variable))[:1]
    ]
    if not sources:
        raise ValueError(f"There is no variable {variable!r}. {contents} Name one with `variable`.")
    return sources


def check_names(names: Mapping[str, str] | None) -> dict[str, str]:
    """Return the keyword `names` without the roles that are unset."""
    if names is None:
        return {}
    if not isinstance(names, Mapping) or set(names) - set(_ROLES):
        raise ValueError(
            f"names={names} must map some of {', '.join(_ROLES)} to the file's names, "
            "as in `names.u=NAME`."
        )
    return {role: str(name) for role, name in names.items() if name is not None}


@contextmanager
def open_all(path: Stored) -> Iterator[Opened]:
    """Yield the datasets of every file behind a path, and close them however the block ends."""
    if isinstance(path, xr.Dataset):
        yield [(IN_MEMORY, path)]
        return
    opened = []
    try:
        for file in open_files(path):
            with naming(file):
                opened += [(file, dataset) for dataset in open_datasets(file)]
        yield opened
    finally:
        for _, dataset in opened:
            close(dataset)


def describe(opened: Opened, variables: Iterable[Hashable]) -> str:
    """Return the sentence of an error that lists the variables of the files."""
    files = listing((file.name for file, _ in opened), 3)
    return f"The variables in {files} are {listing(variables, 30)}."


def note_unused(opened: Opened, used: list[FileVariable], wanted: Hashable) -> Notes:
    """Return a note on the files that gave nothing, if there are any."""
    taken = {source.file for source in used}
    left = [file.name for file, _ in opened if file not in taken]
    return [f"Left out {listing(left, 3)}, without {wanted}."] if left else []


def make_pieces(
    source: FileVariable,
    names: Mapping[str, str],
    box: Box | None,
    notes: Notes,
    scale: float = 1.0,
    timezone: str | None = None,
) -> list[Piece]:
    """Return a variable as one piece, or as one for each lead time of an archive of forecasts."""
    grid = find_grid(source, names, box)
    hint = "Name them with `names.time=NAME`."
    times = find_time(source, names.get("time"), hint, timezone, notes)
    sizes = times.sizes
    used = {*sizes, *grid.file_dims, "expver"}
    labels = source.extra_axes(used)
    values = source.checked().isel(dict.fromkeys(set(source.data.dims) - used, 0))
    close(source.dataset)  # A glob may name thousands of files.
    time_dim = max(sizes, key=sizes.__getitem__, default=None)
    stored = {} if source.file.kind == "grib" else source.data.encoding.get("preferred_chunks", {})
    stored = source.data.variable.chunksizes or stored  # Those of Dask count first.
    chunk = tuple(int(np.max(stored.get(dim, 1))) for dim in (time_dim, *grid.file_dims))
    order = np.arange(len(times.timing.seconds)).reshape(tuple(sizes.values()))
    leads = [dim for dim in sizes if dim != time_dim]
    pieces = []
    for place in np.ndindex(*(sizes[dim] for dim in leads)):
        key = dict(zip(leads, place, strict=True))
        timing = times.timing[np.ravel(xr.Variable(list(sizes), order).isel(key))]
        pieces.append(Piece(source, values.isel(key), time_dim, timing, grid, labels, scale, chunk))
    return pieces


def shared_timing(groups: list[list[Piece]], notes: Notes) -> Timing:
    """Return the sorted times that every variable has. Each group is the pieces of one variable.

    The pieces must all be on one grid, and those of a variable must be of one level and member.
    """
    pieces = list(chain(*groups))
    grid, name = pieces[0].grid, pieces[0].source.file.name
    for piece in pieces:
        if not piece.grid.matches(grid):
            raise ValueError(
                f"The grids differ: {name} has {grid}; {piece.source.file.name} has "
                f"{piece.grid}. Use files of one grid, or a `box` that they share."
            )
    whole = _known_times(pieces)
    stamps = [pd.Index(_joined(group).seconds) for group in groups]
    repeats = max(each.dropna().duplicated().sum() for each in stamps)
    for group in groups:
        _refuse_several(group, repeats > 0)
    if repeats:
        notes.append(f"Dropped {counted(repeats, 'repeated time')}, keeping the first of each.")
        for group in groups:
            _compare_repeats(group, notes)
    shared = np.all([np.isin(whole.seconds, each) for each in stamps], axis=0)
    if not shared.any():
        problem = "its two wind variables share no time" if shared.size else "it holds no times"
        raise ValueError(f"Nothing can be read from {name}: {problem}.")
    if not shared.all():
        lone = counted((~shared).sum(), "time")
        notes.append(f"Dropped {lone} with only one of the two wind variables.")
    return whole[shared]


def _refuse_several(pieces: list[Piece], overlap: bool) -> None:
    """Refuse several levels or members, be they along an axis, in GRIB messages or in files."""
    keys = distinct(key for piece in pieces for key in piece.labels)
    # A label that only some files carry says nothing, unless the others carry another.
    unlike = overlap and all(len(piece.labels) < len(keys) for piece in pieces)
    options = {}
    for key in keys:
        carried = [piece.labels[key] for piece in pieces if key in piece.labels]
        labels = distinct(chain(*carried))
        telling = overlap or max(map(len, carried)) > 1 or _LEVEL.search(key.lower())
        if (len(labels) > 1 and telling) or (unlike and len(carried) < len(pieces)):
            options[key] = labels
    if options:
        with naming(pieces[0].source.file):
            raise several_values(pieces[0].source.name, options)


def _compare_repeats(pieces: list[Piece], notes: Notes) -> None:
    """Refuse files that disagree at most times, as members of an ensemble do, or note a few."""
    kept = Stack(pieces, _known_times(pieces))
    files = [piece.source.file for piece in pieces]
    differ = np.zeros(kept.shape[0], bool)
    for piece, file in zip(pieces, files, strict=True):
        steps = np.searchsorted(kept.timing.seconds, _known_times([piece]).seconds)
        is_repeated = np.array([files[owner] != file for owner in kept.owners[steps]], bool)
        for times in kept.times_unlike(piece, steps[is_repeated]):
            differ[times] = True
            problem = f"{files[kept.owners[times[0]]].name} and {file.name} disagree"
            if differ.sum() > max(10, len(differ) / 2):
                raise ValueError(
                    f"{problem} on {piece.source.name} at the same times. Give the files of one "
                    "run or member."
                )
    if differ.any():
        notes.append(f"Files such as {problem}, at {counted(differ.sum(), 'time')} in all.")


def _joined(pieces: list[Piece]) -> Timing:
    """Return the times of some pieces, end to end."""
    return Timing.join([piece.timing for piece in pieces])


def _known_times(pieces: list[Piece]) -> Timing:
    """Return the times of some pieces in order, each once, without those that are missing."""
    timing = _joined(pieces).distinct()
    return timing[~np.isnan(timing.seconds)]


def _extremes(values: np.ndarray) -> np.ndarray:
    """Return the least and the greatest value, which are NaN if there are none."""
    return np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)], float)


def _split_after(cuts: np.ndarray) -> list[np.ndarray]:
    """Split the positions of an array into runs, at the gaps between them that `cuts` marks."""
    return np.split(np.arange(len(cuts) + 1), np.flatnonzero(cuts) + 1)


def _span(index: np.ndarray) -> slice:
    """Return the shortest slice that holds all of some indices."""
    return slice(int(index.min()), int(index.max()) + 1)
