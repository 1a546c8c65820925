"""The passes from wind files to the columns of swell: pool each time, and then each lag."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spridge_exp.features.blocks import DiskMatrix
from spridge_exp.features.executors import Workers
from spridge_exp.features.grid_files import GridFiles
from spridge_exp.features.missing import Patterns, patterns_of, screen
from spridge_exp.features.plan import Plan
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.support.limits import LIMITS


def write_swell(
    files: GridFiles, plan: Plan, path: Path, workers: Workers
) -> tuple[SwellPredictor, Plan]:
    """Write X to `path`. Returns its predictor, and the plan less any missing cells and rows."""
    grid, scratch = files.open(), path.with_suffix(".series")
    run = partial(workers.run, verbose=grid.is_large)
    while True:  # patches are pooled as they are read, so they are read again without faulty cells
        assert plan.swell
        predictor = SwellPredictor(*plan.step_fields(files), plan.swell.target, plan.swell.layout)
        series = DiskMatrix(scratch, len(predictor.layout.centres))
        scratch.write_bytes(b"")
        periods = [(s.start, plan.positions[s]) for s in grid.periods(plan.positions, plan.cells)]
        found = run("Reading the wind", partial(_pool, files, predictor, series), periods)
        kept, plan = screen(list(found), plan)
        if kept.all():
            break
        assert plan.swell
        plan = replace(plan, cells=plan.cells[kept], swell=plan.swell.keeping(kept))

    rows, X = plan.pairs.rows, DiskMatrix(path, plan.columns)
    path.touch()
    edges = np.unique(rows // LIMITS.swell_block_steps, return_index=True)[1]
    blocks = list(zip(edges, np.split(rows, edges[1:]), strict=True))
    list(run("Writing features", partial(_write, predictor, series, X), blocks))
    scratch.unlink()
    return predictor, plan


def _pool(
    files: GridFiles, predictor: SwellPredictor, series: DiskMatrix, period: tuple[int, np.ndarray]
) -> Patterns:
    values, missing = predictor.series(files.open(), period[1], predictor.cells)
    series.write(period[0], values)
    return patterns_of(missing)


def _write(
    predictor: SwellPredictor, series: DiskMatrix, X: DiskMatrix, block: tuple[int, np.ndarray]
) -> None:
    first_row, rows = block
    start = rows[0] - predictor.reach
    X.write(first_row, predictor.matrix(series.read(start, rows[-1] + 1), rows - start))
