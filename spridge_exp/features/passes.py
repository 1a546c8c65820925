"""The passes from gridded files to X and its sufficient statistics, a block at a time.

Files are laid out by time, and the search for travel times needs each cell's whole history. So
the files are read once, into scratch strips of a few cells each. The search goes strip by strip,
and the rows of X are then put together by time. No step holds more than a block in memory.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path

import numpy as np

from spridge_exp.features.blocks import DiskMatrix
from spridge_exp.features.executors import Workers
from spridge_exp.features.grid_files import GridFiles
from spridge_exp.features.grid_predictor import GridPredictor, Signal, local_terms, read_speed
from spridge_exp.features.missing import Patterns, patterns_of, screen
from spridge_exp.features.plan import Plan
from spridge_exp.features.travel import Windows, choose_windows, window_means
from spridge_exp.inference.statistics import Statistics
from spridge_exp.support.earth import course
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.memory import spans

_Block = tuple[int, np.ndarray, np.ndarray]  # its first row of X, its times, its extra columns


@dataclass(frozen=True)
class _Scratch:
    """The signal of the plan's cells at all times: a file for each strip of a few cells."""

    strips: list[tuple[slice, DiskMatrix]]

    def fill_strips(
        self, files: GridFiles, signal: Signal, cells: np.ndarray, period: tuple[int, np.ndarray]
    ) -> Patterns:
        start, positions = period
        values, missing = signal.read(files.open(), positions, cells)
        for columns, matrix in self.strips:
            matrix.write(start, values[:, columns])
        return patterns_of(missing)

    def write_rows(self, kept: np.ndarray, windows: Windows, X: DiskMatrix, block: _Block) -> None:
        first_row, rows, extra = block
        start, filled = rows[0] - windows.reach, 0
        values = np.empty((len(rows), X.columns), np.float32)
        for columns, matrix in self.strips:
            means = window_means(matrix.read(start, rows[-1] + 1), windows[columns], rows - start)
            if not kept[columns].all():
                means = means[:, kept[columns]]
            values[:, filled : filled + means.shape[1]] = means
            filled += means.shape[1]
        values[:, filled:] = extra
        X.write(first_row, values)


def write_features(
    files: GridFiles, plan: Plan, path: Path, workers: Workers
) -> tuple[GridPredictor, Plan]:
    """Write X to `path`. Returns its predictor, and the plan less any missing cells and rows."""
    grid, recipe = files.open(), plan.recipe
    run = partial(workers.run, verbose=grid.is_large)
    strips = spans(len(plan.cells), LIMITS.strip_cells)
    matrices = [DiskMatrix(path.with_suffix(f".strip{s.start}"), s.stop - s.start) for s in strips]
    scratch = _Scratch(list(zip(strips, matrices, strict=True)))
    for file in (path, *(matrix.path for matrix in matrices)):
        file.touch()

    periods = [(span.start, plan.positions[span]) for span in grid.periods(plan.positions)]
    fill = partial(scratch.fill_strips, files, recipe.signal, plan.cells)
    kept, plan = screen(list(run(f"Reading the {recipe.noun}", fill, periods)), plan)
    rows, train = plan.pairs.rows, plan.training_rows

    windows = Windows(np.zeros(len(kept), int), np.zeros(len(kept), int))
    if plan.max_lag:
        seen = np.delete(np.arange(train), slice(*recipe.unseen))
        search = partial(_search, rows[seen], plan.pairs.y[seen], plan.max_lag, plan.max_half)
        found = run("Choosing travel times", search, matrices)
        for strip, chosen in zip(strips, found, strict=True):
            windows.lag[strip], windows.half[strip] = chosen.lag, chosen.half

    cells, local, extra = plan.cells[kept], None, np.empty((len(rows), 0), np.float32)
    if recipe.local_wind and recipe.signal.target:
        local = int(course(*grid.axes.locate(cells), recipe.signal.target)[1].argmin())
        speeds = run("Reading the local wind", partial(_speed, files, cells[local]), periods)
        extra = local_terms(np.concatenate(list(speeds)), rows)

    X = DiskMatrix(path, len(cells) + extra.shape[1])
    # Cut by time, not by row: sparse observations would make a block of rows span years.
    edges = np.unique(rows // max(256, LIMITS.row_block_values // len(kept)), return_index=True)[1]
    blocks = zip(edges, np.split(rows, edges[1:]), np.split(extra, edges[1:]), strict=True)
    list(run("Writing features", partial(scratch.write_rows, kept, windows, X), list(blocks)))
    for matrix in matrices:
        matrix.path.unlink()

    plan = replace(plan, cells=cells)
    own = recipe.signal, windows[kept], local
    return GridPredictor(*plan.step_fields(files), *own), plan


def sum_statistics(
    X: DiskMatrix, y: np.ndarray, weight: np.ndarray, workers: Workers
) -> Statistics:
    """The sufficient statistics of the first `len(y)` rows, one share for each machine."""
    shares = spans(len(y), -(-len(y) // workers.machines))
    return reduce(operator.add, workers.map(partial(_statistics, X, y, weight), shares))


def _search(
    rows: np.ndarray, y: np.ndarray, max_lag: int, max_half: int, strip: DiskMatrix
) -> Windows:
    return choose_windows(strip.read(0, rows[-1] + 1), rows, y, max_lag, max_half)


def _speed(files: GridFiles, cell: int, period: tuple[int, np.ndarray]) -> np.ndarray:
    return read_speed(files.open(), period[1], cell)


def _statistics(X: DiskMatrix, y: np.ndarray, weight: np.ndarray, share: slice) -> Statistics:
    return Statistics.from_arrays(X.map(len(y))[share], y[share], weight[share])
