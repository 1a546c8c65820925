"""The synthetic ocean has moving storms, and swell that reaches a target at a known speed.

It is written as ordinary files, so that it takes the same road as a user's download.
"""

from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from spridge_exp.features.axes import GridAxes
from spridge_exp.features.build import cached, require_disk
from spridge_exp.features.cells import projected_energy
from spridge_exp.features.gridded import Windows
from spridge_exp.support.earth import as_vectors, course, direction_of
from spridge_exp.support.memory import spans

TARGET = (47.0, -11.0)
SWELL_KM_PER_HOUR = 36.0
STEP_HOURS = 3

_SOUTH, _NORTH, _WEST, _EAST = 41.0, 54.0, -42.0, -12.0  # open sea, west of Europe
_START = "2000-01-01"
_STORMS = 16  # alive at any time
_LIFE = 12  # steps
_WESTERLY = 4.0  # m/s
_NOISE = 0.3  # m
SEA_STATE = "synthetic_sea_state.csv"  # beside the heights, with periods and directions too
_NAMES = ("synthetic_wind.nc", "synthetic_waves.csv")


def files(folder: Path, steps: int, cells: int, seed: int) -> tuple[Path, Path]:
    """Return the wind file and the wave file, written into `folder` unless they are there."""
    entry = folder / f"synthetic-{steps}x{cells}-seed{seed}"
    return cached(entry, partial(_write, steps, cells, seed), _existing)


def axes_of(count: int) -> GridAxes:
    """Return a grid over the ocean that has at least `count` cells."""
    rows = max(2, round(np.sqrt(count / 2)))
    return GridAxes(np.linspace(_SOUTH, _NORTH, rows), np.linspace(_WEST, _EAST, -(-count // rows)))


def _existing(entry: Path) -> tuple[Path, Path]:
    wind, waves, _ = ((entry / name).resolve(strict=True) for name in (*_NAMES, SEA_STATE))
    return wind, waves


def _write(steps: int, count: int, seed: int, folder: Path) -> None:
    """Write the wind, and the waves that it raises, into `folder`."""
    axes = axes_of(count)
    require_disk(folder, 8 * steps * axes.size, "Or lower data.synthetic_steps.")
    # The cells beyond the count are masked, in the column that is farthest from the target.
    masked = np.arange(axes.size - count) * len(axes.lon)
    bearing, distance = course(*axes.locate(), TARGET)
    lag = np.rint(distance / (SWELL_KM_PER_HOUR * STEP_HOURS)).astype(int)
    windows = Windows.centred(lag, np.minimum(lag, 1))
    weights = 1 / (1 + distance / 1500)
    weights[masked] = 0
    weights *= 0.022 / weights.sum()  # waves of about 2.5 m

    rng = np.random.default_rng(seed)
    storms = rng.random((6, (steps + windows.reach) // _LIFE + 2, _STORMS))
    heights = 0.7 + _NOISE * rng.standard_normal(steps)
    origins = np.zeros(steps, complex)  # the sum of the swells, each as a vector to its source
    towards = as_vectors(course(*axes.locate(), TARGET, outward=True)[0])
    with netCDF4.Dataset(folder / _NAMES[0], "w") as file:
        variables = _declare(file, axes, steps)
        for span in spans(steps, max(128, 4_000_000 // axes.size)):
            # The storms began before the record did, so that its first waves have their swell.
            u, v = _wind(storms, axes, np.arange(span.start, span.stop + windows.reach))
            energy = projected_energy(u, v, bearing, exponent=1)
            arriving = windows.means(energy, np.arange(windows.reach, len(u)))
            heights[span] += arriving @ weights
            origins[span] = arriving @ (weights * towards)
            for variable, values in zip(variables, (u, v), strict=True):
                values[:, masked] = np.nan
                variable[span] = values[windows.reach :].reshape(-1, *axes.shape)
    times = pd.date_range(_START, periods=steps, freq=f"{STEP_HOURS}h", name="time")
    period = 3 + 3.5 * np.sqrt(np.abs(origins)) + rng.normal(0, 0.2, steps)
    direction = direction_of(origins * as_vectors(rng.normal(0, 2, steps)))
    waves = pd.DataFrame({"hs": heights.clip(0.05), "tm02": period}, times)
    waves = waves.assign(tp=period * rng.uniform(1.2, 1.4, steps), mwd=direction)
    waves["hs"].to_csv(folder / _NAMES[1], float_format="%.3f")
    waves.to_csv(folder / SEA_STATE, float_format="%.3f")


def _declare(file: netCDF4.Dataset, axes: GridAxes, steps: int) -> list[netCDF4.Variable]:
    """Write the coordinates, and return the empty variables of u and v."""
    file.title = "Synthetic wind made by spridge_exp. It is no observation or reanalysis."
    for name, values, units in (
        ("time", STEP_HOURS * np.arange(steps), f"hours since {_START}"),
        ("lat", axes.lat, "degrees_north"),
        ("lon", axes.lon, "degrees_east"),
    ):
        file.createDimension(name, len(values))
        coordinate = file.createVariable(name, "f8", (name,))
        coordinate[:], coordinate.units = values, units
    variables: list[netCDF4.Variable] = []
    for name, standard_name in (("u10", "eastward_wind"), ("v10", "northward_wind")):
        variables.append(file.createVariable(name, "f4", ("time", "lat", "lon"), fill_value=False))
        variables[-1].setncatts({"standard_name": standard_name, "units": "m s-1"})
    return variables


def _wind(storms: np.ndarray, axes: GridAxes, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return u and v on (time, cell): a westerly, and vortices that grow, drift east and fade.

    `storms` holds uniform draws on (property, generation, storm). A vortex is a product of a
    function of latitude and one of longitude, so their sum at each time is a matrix product.
    """
    slot = np.arange(_STORMS)
    generation, age = np.divmod(steps[:, None] + slot * _LIFE // _STORMS, _LIFE)
    north, east, heading, pace, size, strength = storms[:, generation, slot, None]
    phase = (age[..., None] + 0.5) / _LIFE
    lat = _SOUTH - 2 + (_NORTH - _SOUTH + 4) * north + 6 * (heading - 0.5) * (phase - 0.5)
    lon = _WEST - 3 + (_EAST - _WEST + 6) * east + (2 + 8 * pace) * (phase - 0.5)
    radius = 1.2 + size  # degrees of latitude
    y, x = (axes.lat - lat) / radius, (axes.lon - lon) * np.cos(np.radians(TARGET[0])) / radius
    along_lat = (8 + 18 * strength**2) * np.sin(np.pi * phase) * np.exp(0.5 - y**2 / 2)
    along_lon = np.exp(-(x**2) / 2)
    u = _WESTERLY - (y * along_lat).mT @ along_lon
    v = along_lat.mT @ (x * along_lon)
    shape = len(steps), -1
    return u.reshape(shape).astype(np.float32), v.reshape(shape).astype(np.float32)
