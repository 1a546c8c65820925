"""xarray objects that a caller passes are prepared here for the readers of files.

A map of latitudes and longitudes is then read as a file is. `open_array` takes any other axes.
"""

from collections.abc import Hashable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers.files import IN_MEMORY
from spridge_exp.readers.grids.coordinates import find_time
from spridge_exp.readers.grids.datasets import attribute, meaning, select_from
from spridge_exp.readers.grids.fields import Gridded, find_variable
from spridge_exp.readers.selection import Select, check_select
from spridge_exp.readers.time.calendars import COUNTED, EPOCH, REAL, count_seconds

UNNAMED = "field"  # the variable of a DataArray that has no name


def undecoded(data: Any, name: str, time: Hashable = None) -> xr.Dataset:
    """Return a dataset with its times as a file has them, and without stacked indexes.

    If it has no dates, its axis "time", or else `time`, or else its first axis must hold whole
    numbers. That axis becomes "time", and ``attrs["time_name"]`` keeps what it was called. `name`
    is what errors call the data.
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=UNNAMED if data.name is None else str(data.name))
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"{name} must be an xarray DataArray or Dataset, and is a {type(data).__name__}. For "
            "a matrix, use an estimator such as SpatialRidge."
        )
    if 0 in data.sizes.values():
        raise ValueError(f"{name} is empty: its axes have the sizes {dict(data.sizes)}.")
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    data = data.reset_index(stacked)
    variables = {key: _undecoded(each) for key, each in data.variables.items()}
    coords = {key: variables.pop(key) for key in data.coords}
    data = xr.Dataset(variables, coords, data.attrs)
    axis = time_axis(data)
    if axis is None:
        data = _counted(data, name, time)
    else:
        data = data if axis in data.dims else data.expand_dims(axis)
        data.attrs["time_name"] = axis
    times = data.get_index(axis or "time")
    if times.has_duplicates:
        raise ValueError(
            f"{name} repeats the time at position {times.duplicated().argmax()}. Give each time "
            "once. Dates are rounded to the second, so count faster samples in whole numbers."
        )
    return data


def time_axis(data: xr.Dataset) -> Hashable | None:
    """Return the axis that undecoded times run along, or the name of a single one, if any."""
    dated = [key for key, each in data.coords.items() if " since " in attribute(each, "units")]
    along = [dim for key in dated for dim in data[key].dims]
    return next(iter(along if "time" in data.dims else along + dated), None)


def _counted(data: xr.Dataset, name: str, time: Hashable) -> xr.Dataset:
    """Return data without dates, with the axis that counts its samples as "time"."""
    options = "time", time, *(dim for each in data.values() for dim in each.dims)
    axis = next((each for each in options if each in data.dims or each in data.coords), None)
    if axis is None:
        raise ValueError(f"{name} has no axis of time.")
    data = data if data[axis].ndim else data.expand_dims(axis)
    counts, (dim,) = data[axis].to_numpy(), data[axis].dims
    if counts.dtype.kind not in "iuf" or (counts % 1).any():
        raise ValueError(
            f"The times of {name} must be dates or whole numbers, and {axis} runs from {counts[0]} "
            f"to {counts[-1]}. Convert them, or drop them to pair the rows by position."
        )
    data = data.drop_vars([axis, dim], errors="ignore").swap_dims({dim: "time"})
    times = "time", counts, {"units": EPOCH, "calendar": COUNTED}
    return data.assign_coords(time=times).assign_attrs(time_name=dim)


def _undecoded(variable: xr.Variable) -> xr.Variable:
    """Return dates as seconds since 1970 in UTC, and the lead times of forecasts as hours."""
    if variable.dtype.kind == "m" and variable.ndim < 2:
        return xr.Variable(variable.dims, variable.values / np.timedelta64(1, "h"), {"units": "h"})
    if variable.dtype.kind in "MO":
        dates = variable.to_numpy().ravel()
        if variable.dtype.kind == "M" or isinstance(dates[0], date):
            dates = pd.to_datetime(dates, utc=True)
        calendar = getattr(dates[0], "calendar", REAL if dates.dtype.kind == "M" else None)
        if calendar:
            seconds = count_seconds(dates, calendar).reshape(variable.shape)
            attrs = variable.attrs | {"units": EPOCH, "calendar": calendar}
            return xr.Variable(variable.dims, seconds, attrs)
    if variable.dtype == bool:
        return variable.astype("i1")
    if "dtype" not in variable.encoding:  # It was computed, so its file's range no longer holds.
        variable = variable.copy(deep=False)
        variable.attrs = {k: v for k, v in variable.attrs.items() if not k.startswith("valid_")}
    return variable


def open_array(dataset: xr.Dataset, variable: str | None, select: Select) -> Gridded:
    """Return an undecoded variable of any axes as it is, with its times first and in order."""
    (source,) = select_from(find_variable([(IN_MEMORY, dataset)], variable), check_select(select))
    times, data = find_time(source, None, "", None, []), source.data
    if len(times.sizes) != 1:
        raise ValueError(f"{source.name} must have one axis of time, and has {len(times.sizes)}.")
    (axis,) = times.sizes
    order = np.argsort(times.timing.seconds)[: np.isfinite(times.timing.seconds).sum()]
    timed = [key for key, each in data.coords.items() if axis in each.dims or key == "time"]
    data = data.drop_vars(timed).transpose(axis, ...).rename({axis: "time"})
    data.attrs = meaning(data)
    chunks = data.chunksizes.get("time", [1] * len(data))
    if not np.array_equal(order, np.arange(len(data))):  # Sorting copies an array in memory.
        data = data.isel(time=order)
    return Gridded(
        data.to_dataset().assign_attrs(notes=""),
        times.timing[order],
        np.repeat(np.arange(len(chunks)), chunks)[order],
        source.level(source.extra_axes(source.data.dims)),
    )
