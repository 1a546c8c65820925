"""Wind features at the paper's size, beside one `X.T @ X` of the same features.

The time covers reading a synthetic NetCDF file, projecting the wind, scoring every travel time
and window of every cell, and writing X. Run `python benchmarks/wind.py [scale]`.
"""

import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from spridge_exp.data.gridded import ocean
from spridge_exp.data.gridded.blocks import DiskMatrix
from spridge_exp.data.gridded.grid import GridFiles
from spridge_exp.data.gridded.passes import write_features
from spridge_exp.data.gridded.plan import Recipe, make_plan
from spridge_exp.data.gridded.predictor import Signal
from spridge_exp.data.gridded.workers import start_workers
from spridge_exp.data.readers import read_series

ROWS, CELLS = 67088, 5651
TRAVEL_HOURS, WINDOW_HOURS = 240, 144
MISSING = 0.05  # of a buoy's observations, at random: gaps make the search dearer


@contextmanager
def memory_growth() -> Iterator[list[int]]:
    """Yield a list that gathers the growth of resident memory, in bytes, every 10 ms."""
    process, done = psutil.Process(), threading.Event()
    before, growth = process.memory_info().rss, [0]

    def watch() -> None:
        while not done.wait(0.01):
            growth.append(process.memory_info().rss - before)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield growth
    finally:
        done.set()
        watcher.join()


def time_features(wind: Path, series: pd.Series, path: Path) -> float:
    recipe = Recipe(Signal(ocean.TARGET, exponent=1), None, TRAVEL_HOURS, WINDOW_HOURS)
    path.unlink(missing_ok=True)
    start = time.perf_counter()
    files = GridFiles.find(wind, wind=True)
    with start_workers(None) as workers:
        write_features(files, make_plan(recipe, files.open(), series), path, workers)
    return time.perf_counter() - start


def main(scale: float = 1.0) -> None:
    """Print one row of the table. `scale` multiplies both the rows and the cells."""
    rows, cells = max(200, round(scale * ROWS)), max(4, round(scale * CELLS))
    spin_up = (TRAVEL_HOURS + WINDOW_HOURS // 2) // ocean.STEP_HOURS
    with tempfile.TemporaryDirectory() as name:
        wind, waves = ocean.files(Path(name), rows + spin_up, cells, seed=0)
        path, series = Path(name) / "X", read_series(waves)
        buoy = series[np.random.default_rng(0).random(len(series)) > MISSING]
        with memory_growth() as growth:
            buoy_seconds = time_features(wind, buoy, path)
            seconds = time_features(wind, series, path)

        X = np.array(DiskMatrix(path, cells).map(rows), float)
        start = time.perf_counter()
        X.T @ X
        gram_seconds = time.perf_counter() - start
    print(
        f"| wind features, {rows} x {cells}, 3-hourly, travel times to 10 days "
        f"| {seconds:.1f} s | `X.T @ X` {gram_seconds:.1f} s | {seconds / gram_seconds:.2f} x "
        f"| {buoy_seconds / gram_seconds:.2f} x with {MISSING:.0%} of the waves missing; "
        f"peak memory {max(growth) / 1e9:.2f} GB, where X in float64 is {X.nbytes / 1e9:.2f} GB |"
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]))
