"""The training rows of a grid and a series are computed a block at a time, and kept in a cache.

Files are laid out by time, and the search for travel times needs each series' whole history. So
the files are read once, into scratch strips of a few series each. The search goes strip by strip,
and the rows of X are then put together by time. No step holds more than a block in memory.

The cache is a folder of finished computations, which the jobs of a sweep share safely.
"""

import operator
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from importlib.metadata import version
from pathlib import Path
from typing import Self, TypeVar

import joblib
import numpy as np
from filelock import FileLock

from spridge_exp.features import timeline
from spridge_exp.features.cells import JoinedFields, merged_notes
from spridge_exp.features.executors import Executor, start_executor
from spridge_exp.features.gridded import FieldTransform, GridTransform, Windows
from spridge_exp.features.grids import GridFiles, OpenGrid
from spridge_exp.features.pairing import Stamps, pair_each
from spridge_exp.features.pipeline import Snapshot
from spridge_exp.features.plan import (
    MIN_TEST_ROWS,
    MIN_TRAINING_ROWS,
    Missing,
    Recipe,
    RowPlan,
    find_missing,
    make_plan,
)
from spridge_exp.inference.solvers import require_memory
from spridge_exp.inference.statistics import Statistics, pack, unpack
from spridge_exp.readers.time.calendars import to_index
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.memory import spans
from spridge_exp.support.storage import Section, read_archive, write_archive
from spridge_exp.support.types import Notes
from spridge_exp.support.words import listing

_FORMAT = 6  # raised whenever the same files give other features
_MATRIX = "X.float32"
_ARCHIVE = "features.zip"

T = TypeVar("T")
_Block = tuple[int, np.ndarray]  # the first row that it writes, and the times that it is of


@dataclass(frozen=True)
class Features:
    """These are the rows of X and y in time order, so the training rows come first."""

    recipe: Recipe  # of the first field, if there are several
    X: np.ndarray
    y: np.ndarray
    seconds: np.ndarray
    calendar: str
    training_rows: int
    transform: FieldTransform
    notes: Notes
    statistics: Statistics | None = None  # of the training rows
    snapshot: Snapshot | None = None

    def paired(self, series: TimeSeries) -> np.ndarray:
        """Return the value of each target in a series at each row, or NaN."""
        return targets_at(self.seconds, self.recipe.files.open(), series, self.recipe.stamps)


@dataclass(frozen=True)
class DiskMatrix:
    """This float32 matrix lies row by row in a raw file, which workers share by blocks of rows.

    Blocks move by plain reads and writes. Unlike a shared memory map, these are safe on network
    file systems, report a full disk as an error, and do not count as a process's memory.
    """

    path: Path
    columns: int

    @classmethod
    def create(cls, path: Path, columns: int) -> Self:
        """Return a matrix that has no rows yet, in place of any file at `path`."""
        path.write_bytes(b"")
        return cls(path, columns)

    def write(self, start: int, block: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            file.seek(4 * start * self.columns)
            file.write(np.ascontiguousarray(block, "<f4").data)

    def read(self, start: int, stop: int) -> np.ndarray:
        count, offset = (stop - start) * self.columns, 4 * start * self.columns
        return np.fromfile(self.path, "<f4", count, offset=offset).reshape(-1, self.columns)

    def map(self, rows: int) -> np.ndarray:
        """Return the whole matrix, read on demand. A file that is too short raises a ValueError."""
        return np.memmap(self.path, "<f4", "r", shape=(rows, self.columns))


def affordable_plan(recipe: Recipe) -> RowPlan:
    """Return the plan, unless its fit would not have room in memory."""
    plan = make_plan(recipe)
    require_memory(*plan.shape, recipe.kind.size_hint)
    return plan


def load_features(recipe: Recipe, cache: Path, scheduler: str | None) -> Features:
    """Return the features from the folder `cache`, after computing them if they are not there."""
    key = joblib.hash((_FORMAT, version("spridge_exp"), recipe))
    entry = cache / f"{recipe.files.noun}-{key}"
    return cached(entry, partial(_build, recipe, scheduler), partial(_read, recipe))


def compute_features(recipe: Recipe, folder: Path) -> Features:
    """Return the features, which are written into an empty folder and not kept in any cache."""
    _build(recipe, None, folder)
    return _read(recipe, folder)


def mean_target(series: TimeSeries) -> TimeSeries:
    """Return the mean of several targets, which has a value at each time that any of them has."""
    values = np.nanmean(series.values.reshape(len(series.values), -1), axis=1)
    quantity = min(series.quantities, key=lambda each: each.is_direction)  # any that has a maximum
    return replace(series, values=values, quantities=(quantity,))


def targets_at(
    seconds: np.ndarray, grid: OpenGrid, series: TimeSeries, stamps: Stamps
) -> np.ndarray:
    """Return the value of each of several targets at some times of a grid, or NaN."""
    series = replace(series, values=series.values.reshape(len(series.values), -1))
    y = pair_each(grid.timing, timeline.usual_step(grid.seconds), series, stamps, "field")
    return y[np.searchsorted(grid.seconds, seconds)]


def join_features(fields: dict[str, Features]) -> Features:
    """Join the fields of some terms at the times that all have.

    A time trains only if it does for all. A single field under the name "" is no term.
    """
    if list(fields) == [""]:
        return fields[""]
    parts = list(fields.values())
    first, transforms = parts[0], {name: part.transform.grids()[0] for name, part in fields.items()}
    if len({each.step_seconds for each in transforms.values()}) > 1:
        steps = (f"{name} {timeline.duration(t.step_seconds)}" for name, t in transforms.items())
        raise ValueError(f"The fields have different steps: {listing(steps)}. Give them one.")
    seconds = reduce(np.intersect1d, (part.seconds for part in parts))
    last = min(part.seconds[part.training_rows - 1] for part in parts)
    train = int(np.sum(seconds <= last))
    test, has_test = len(seconds) - train, first.training_rows < len(first.seconds)
    if train < MIN_TRAINING_ROWS or (has_test and test < MIN_TEST_ROWS):
        raise ValueError(
            f"The fields {listing(fields)} share {train:,} training and {test:,} test times, "
            "which is too few. They must have the same time stamps."
        )
    notes = merged_notes({name: part.notes for name, part in fields.items()})
    if any(len(part.seconds) > len(seconds) for part in parts):
        notes.append(f"The fields share {len(seconds):,} times, of which {train:,} train.")
    X = np.hstack([part.X[np.searchsorted(part.seconds, seconds)] for part in parts])
    y = first.y[np.searchsorted(first.seconds, seconds)]
    joined = JoinedFields(transforms)
    return Features(first.recipe, X, y, seconds, first.calendar, train, joined, notes)


def cached(entry: Path, build: Callable[[Path], None], load: Callable[[Path], T]) -> T:
    """Load the folder `entry`, after building it if it is absent or damaged.

    One process builds while the others wait. The system frees the lock of a process that dies,
    and what it left never had the entry's name.
    """
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(entry.with_name(f".{entry.name}.lock")).acquire()
    except OSError as error:
        raise ValueError(
            f"data.cache={entry.parent} must be a folder that can be written ({error.strerror})."
        ) from None
    with lock:
        if entry.exists():
            try:
                return load(entry)
            except (OSError, ValueError, EOFError):
                shutil.rmtree(entry)
        partial = entry.with_name(f".{entry.name}.partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        try:
            build(partial)
            partial.rename(entry)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        return load(entry)


def require_disk(folder: Path, need: float, hint: str) -> None:
    """Refuse a build that would fill the disk."""
    free = shutil.disk_usage(folder).free
    if need > free:
        raise ValueError(
            f"data.cache needs {need / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free. "
            f"Point it at another disk. {hint}"
        )


def _build(recipe: Recipe, scheduler: str | None, folder: Path) -> None:
    """Write an entry of the cache into `folder`."""
    plan, sections = affordable_plan(recipe), {}
    train, columns = plan.shape
    need = 4 * columns * (len(plan.positions) + len(plan.times))  # the strips, and X
    require_disk(folder, need + 8 * columns**2 * (train >= columns), recipe.kind.size_hint)

    with start_executor(scheduler, [*recipe.files.paths, folder]) as executor:
        plan = write_features(plan, folder / _MATRIX, executor)
        train, columns = plan.shape
        y = plan.pairs.y[:train]
        # A fold is fitted from its rows, and so is a wide problem, with no d x d array.
        if train >= columns and not any(recipe.unseen):
            task = partial(_statistics, DiskMatrix(folder / _MATRIX, columns), y, plan.weights)
            shares = executor.map(task, spans(train, -(-train // executor.machines)))
            sections["statistics"] = Section({}, pack(reduce(operator.add, shares)))

    # The snapshot shows the weather that raised the highest value of the training period.
    moment = [plan.pairs.rows[y.argmax()] - int(np.percentile(plan.transform.lags(), 25))]
    grid = recipe.files.open()
    snapshot = grid.read(plan.positions[moment], np.arange(grid.axes.size))
    values = {"shape": plan.shape, "calendar": plan.calendar, "notes": plan.summary()}
    arrays = {
        "y": plan.pairs.y,
        "seconds": plan.times,
        "moment": plan.seconds[moment],
        "snapshot": np.reshape(snapshot, (-1, *grid.axes.shape)),
    }
    sections |= {"rows": Section(values, arrays), "transform": Section(*plan.transform.to_data())}
    write_archive(folder / _ARCHIVE, sections)


def _read(recipe: Recipe, entry: Path) -> Features:
    """Read what `_build` wrote. X stays on disk."""
    sections = read_archive(entry / _ARCHIVE)
    values, arrays, saved = sections["rows"].values, sections["rows"].arrays, sections["transform"]
    (train, columns), calendar = values["shape"], values["calendar"]
    return Features(
        recipe,
        DiskMatrix(entry / _MATRIX, columns).map(len(arrays["y"])),
        arrays["y"],
        arrays["seconds"],
        calendar,
        train,
        recipe.kind.from_data(saved.values, saved.arrays),
        values["notes"],
        unpack(sections["statistics"].arrays) if "statistics" in sections else None,
        Snapshot(to_index(arrays["moment"], calendar)[0], arrays["snapshot"]),
    )


def write_features(plan: RowPlan, path: Path, executor: Executor) -> RowPlan:
    """Write X to `path`. Return the plan with its fitted transform, less what has no values."""
    files, transform = plan.recipe.files, plan.transform
    grid, count = files.open(), transform.windows().series_count
    run = partial(executor.run, verbose=grid.is_large)
    strips = [
        DiskMatrix.create(path.with_suffix(f".strip{span.start}"), span.stop - span.start)
        for span in spans(count, LIMITS.strip_cells)
    ]
    blocks = [(b.start, plan.positions[b]) for b in grid.blocks(plan.positions, transform.cells)]
    fill = partial(_fill_strips, files, transform, strips)
    kept, plan = plan.without_missing(run(f"Reading the {files.noun}", fill, blocks))

    if transform.must_read_again(kept):
        plan = write_features(plan, path, executor)
    else:
        used, rows = np.delete(np.arange(count), np.flatnonzero(~kept)), plan.pairs.rows
        seen = np.delete(np.arange(plan.shape[0]), slice(*plan.recipe.unseen))

        def map_series(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            search = partial(_search, function, rows[seen[-1]] + 1)
            return np.hstack(run("Choosing travel times", search, strips))[:, used]

        plan = replace(
            plan, transform=plan.transform.fit(map_series, rows[seen], plan.pairs.y[seen])
        )
        windows = plan.transform.windows()
        X = DiskMatrix.create(path, len(windows.series))
        write = partial(_write_rows, strips, replace(windows, series=used[windows.series]), X)
        # Cut by time, not by row: sparse observations would make a block of rows span years.
        steps = max(256, LIMITS.row_block_values // max(X.columns, count))
        edges = np.unique(rows // steps, return_index=True)[1]
        run("Writing features", write, list(zip(edges, np.split(rows, edges[1:]), strict=True)))
    for strip in strips:
        strip.path.unlink(missing_ok=True)
    return plan


def _fill_strips(
    files: GridFiles, transform: GridTransform, strips: list[DiskMatrix], block: _Block
) -> Missing:
    """Write the series of a block of times into the strips, and return what it lacks."""
    start, positions = block
    values, missing = transform.series(files.open(), positions)
    for strip in strips:
        strip.write(start, values[:, : strip.columns])
        values = values[:, strip.columns :]
    return find_missing(missing)


def _search(
    function: Callable[[np.ndarray], np.ndarray], steps: int, strip: DiskMatrix
) -> np.ndarray:
    return function(strip.read(0, steps))


def _write_rows(strips: list[DiskMatrix], windows: Windows, X: DiskMatrix, block: _Block) -> None:
    first_row, rows = block
    start = rows[0] - windows.reach
    series = np.hstack([strip.read(start, rows[-1] + 1) for strip in strips])
    X.write(first_row, windows.means(series, rows - start))


def _statistics(X: DiskMatrix, y: np.ndarray, weights: np.ndarray, share: slice) -> Statistics:
    return Statistics.from_arrays(X.map(len(y))[share], y[share], weights[share])
