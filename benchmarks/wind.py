"""This benchmark times wind features at the paper's size, beside one `X.T @ X` of them.

The time covers reading a synthetic NetCDF file, projecting the wind, scoring every travel time
and window of every cell, and writing X.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Row, once

from spridge_exp.data import ocean
from spridge_exp.features.build import DiskMatrix, write_features
from spridge_exp.features.cells import WindCells
from spridge_exp.features.executors import start_executor
from spridge_exp.features.grids import GridFiles
from spridge_exp.features.plan import Recipe, make_plan
from spridge_exp.readers.quantities import HEIGHT
from spridge_exp.readers.selection import Request, TableFormat
from spridge_exp.readers.series import read_record
from spridge_exp.readers.waves import TimeSeries

ROWS, CELLS = 67088, 5651
TRAVEL_HOURS, WINDOW_HOURS = 240, 144
MISSING = 0.05  # of a buoy's observations, at random: gaps make the search dearer
REQUEST = Request(None, None, None, None, TableFormat(), None, select={}, quantity=HEIGHT)


def write(wind: Path, series: TimeSeries, path: Path) -> None:
    settings = {"exponent": 1, "max_travel_hours": TRAVEL_HOURS, "max_window_hours": WINDOW_HOURS}
    recipe = Recipe(GridFiles.find(wind, "wind"), series, ocean.TARGET, WindCells, settings)
    path.unlink(missing_ok=True)
    with start_executor(None) as executor:
        write_features(make_plan(recipe), path, executor)


def rows() -> Iterator[Row]:
    spin_up = (TRAVEL_HOURS + WINDOW_HOURS // 2) // ocean.STEP_HOURS
    with tempfile.TemporaryDirectory() as name:
        wind, waves = ocean.files(Path(name), ROWS + spin_up, CELLS, seed=0)
        path, series = Path(name) / "X", read_record(waves, REQUEST)[0]
        table = pd.read_csv(waves)
        table[np.random.default_rng(0).random(len(table)) > MISSING].to_csv(waves, index=False)
        buoy = read_record(waves, REQUEST)[0]
        runs = {
            f"wind features, {MISSING:.0%} of the waves missing": once(write, wind, buoy, path),
            "wind features, no gaps": once(write, wind, series, path),
        }
        X = np.array(DiskMatrix(path, CELLS).map(ROWS), float)
        gram = once(lambda: X.T @ X)
    for work, run in runs.items():
        yield Row(work, run.seconds, "`X.T @ X`", gram.seconds, f"{run.gigabytes:.1f} GB")
