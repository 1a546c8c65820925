"""This benchmark times the command `data=swell` on files like ERA5's, beside one plain read.

The files are synthetic, and stored as the Climate Data Store stores them: a year of hourly wind at
0.25 degrees over the North Atlantic in each, as float32, compressed in large chunks.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import psutil
from measure import Row, once
from scipy.signal import lfilter

from spridge_exp.support.earth import course
from spridge_exp.support.memory import spans

LAT, LON = np.linspace(70, 20, 201), np.linspace(-80, 0, 321)
TARGET = (42.0, -10.0)
CHUNK = (1464, 34, 54)
YEARS = (1, 2, 4)
_KNOTS = 9, 14  # of the random field, which is smooth between them


def write_year(path: Path, year: int) -> pd.Series:
    """Write a year of wind, and return the waves that it raises after travelling at 40 km/h."""
    rng, times = (
        np.random.default_rng(year),
        pd.date_range(f"{year}", f"{year}-12-31 23:00", freq="h"),
    )
    weather = lfilter([1.2], [1, -0.98], rng.standard_normal((2, len(times), *_KNOTS)), axis=1)
    down, across = (
        np.exp(-((np.linspace(0, count - 1, len(axis))[:, None] - np.arange(count)) ** 2) * 1.5)
        for count, axis in zip(_KNOTS, (LAT, LON), strict=True)
    )
    with netCDF4.Dataset(path, "w") as file:
        seconds = times.as_unit("s").asi8
        for name, values, units in (
            ("valid_time", seconds, "seconds since 1970-01-01"),
            ("latitude", LAT, "degrees_north"),
            ("longitude", LON, "degrees_east"),
        ):
            file.createDimension(name, len(values))
            coordinate = file.createVariable(name, values.dtype, (name,))
            coordinate[:], coordinate.units = values, units
        storage = {"zlib": True, "complevel": 1, "chunksizes": CHUNK, "fill_value": np.nan}
        for name, knots in zip(("u10", "v10"), weather, strict=True):
            variable = file.createVariable(name, "f4", tuple(file.dimensions), **storage)
            variable.units = "m s**-1"
            for span in spans(len(times), CHUNK[0]):
                field = down.astype("f4") @ knots[span].astype("f4") @ across.T.astype("f4")
                variable[span] = np.round(field * 1024) / 1024  # the 16 bits of GRIB
    heights = 1 + lfilter([0.1], [1, -0.95], rng.standard_normal(len(times)))
    for row, column in (110, 278), (100, 240), (80, 180), (130, 200):
        lag = round(float(course(LAT[row], LON[column], TARGET)[1]) / 40)
        eastward = np.einsum("i,tij,j->t", down[row], weather[0], across[column])
        heights += np.roll(eastward.clip(0) ** 2, lag) / 60
    return pd.Series(heights.clip(0.05), times.rename("time"), name="hs")


def plain_read(paths: list[Path]) -> None:
    for path in paths:
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            for variable in file["u10"], file["v10"]:
                for span in spans(len(variable), CHUNK[0]):
                    variable[span]


def command(folder: Path, *arguments: str) -> float:
    """Run a command, and return the peak of the memory of all its processes, in GB."""
    process = psutil.Popen(
        [sys.executable, "-m", "spridge_exp", *arguments], cwd=folder, stdout=subprocess.DEVNULL
    )
    sizes = [0]
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            sizes.append(sum(each.memory_info().rss for each in family))
        time.sleep(0.1)
    if process.returncode:
        raise RuntimeError(f"{arguments} failed.")
    return max(sizes) / 1e9


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        yield from measure(Path(name))


def measure(folder: Path) -> Iterator[Row]:
    paths, waves = [], []
    for year in range(2001, 2001 + max(YEARS)):
        paths.append(folder / f"synthetic_{year}.nc")
        waves.append(write_year(paths[-1], year))
        if len(paths) in YEARS:
            pd.concat(waves).to_csv(folder / "waves.csv", float_format="%.3f")
            files = "data.wind=synthetic_*.nc", "data.waves=waves.csv"
            place = f"data.lat={TARGET[0]}", f"data.lon={TARGET[1]}"
            read, run = once(plain_read, paths), once(command, folder, "data=swell", *files, *place)
            work = f"`data=swell`, {len(paths)} year(s) of hourly wind at 0.25°"
            yield Row(work, run.seconds, "one plain read", read.seconds, f"{run.result:.1f} GB")
