"""xarray objects that a caller passes are prepared here for the readers of files.

A map of latitudes and longitudes is then read as a file is. `open_array` takes any other axes.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers.files import IN_MEMORY
from spridge_exp.readers.grids.coordinates import find_time
from spridge_exp.readers.grids.datasets import attribute, meaning, quantities, select_from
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
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    data = data.reset_index(stacked)
    variables = {key: _undecoded(each) for key, each in data.variables.items()}
    coords = {key: variables.pop(key) for key in data.coords}
    data = xr.Dataset(variables, coords, data.attrs)
    dated = time_axis(data)
    axis = data.attrs["time_name"] = dated or _counted_axis(data, name, time)
    if not dated:
        counts = data[axis].to_numpy().ravel()
        if counts.dtype.kind not in "iuf" or (counts % 1).any():
            raise ValueError(
                f"The axis {axis} of {name} must hold dates or whole numbers, and holds "
                f"{counts[0]}. To count its steps, drop its labels with drop_vars({axis!r})."
            )
        data = data.rename({axis: "time"}) if axis != "time" else data
        data = data if "time" in data.dims else data.expand_dims("time")
        data = data.assign_coords(time=("time", counts, {"units": EPOCH, "calendar": COUNTED}))
        axis = "time"
    elif axis not in data.dims:
        data = data.expand_dims(axis)
    times = data.get_index(axis)
    if not len(times) or times.has_duplicates:
        problem = (
            f"repeats the time at position {times.duplicated().argmax()}" if len(times) else ""
        )
        raise ValueError(f"{name} {problem or 'has no times'} along {axis}. Give each time once.")
    return data


def time_axis(data: xr.Dataset) -> Hashable | None:
    """Return the axis that undecoded times run along, or the name of a single one, if any."""
    dated = {
        key: each for key, each in data.coords.items() if " since " in attribute(each, "units")
    }
    along = (each.dims[0] for each in dated.values() if each.ndim)
    return next(along, None) or (None if "time" in data.dims else next(iter(dated), None))


def _counted_axis(data: xr.Dataset, name: str, time: Hashable = None) -> Hashable:
    """Return the axis that stands for time in data without dates."""
    first = max(data.values(), key=np.ndim).dims[:1] if data else ()
    for axis in "time", time, *first:
        if axis in data.dims or axis in data.coords:
            return axis
    raise ValueError(f"{name} has no axis of time.")


def _undecoded(variable: xr.Variable) -> xr.Variable:
    """Return dates as seconds since 1970 in UTC, and the lead times of forecasts as hours."""
    if variable.dtype.kind == "m" and variable.ndim < 2:
        return xr.Variable(variable.dims, variable.values / np.timedelta64(1, "h"), {"units": "h"})
    if variable.dtype.kind in "MO" and variable.size:
        dates = variable.to_numpy().ravel()
        calendar = getattr(dates[0], "calendar", REAL)
        if hasattr(dates[0], "calendar") or variable.dtype.kind == "M":
            dates = dates if hasattr(dates[0], "calendar") else pd.to_datetime(dates, utc=True)
            seconds = count_seconds(dates, calendar).reshape(variable.shape)
            attrs = variable.attrs | {"units": EPOCH, "calendar": calendar}
            return xr.Variable(variable.dims, seconds, attrs)
    if "dtype" not in variable.encoding:  # It was computed, so its file's range no longer holds.
        variable = variable.copy(deep=False)
        variable.attrs = {k: v for k, v in variable.attrs.items() if not k.startswith("valid_")}
    return variable


def as_target(y: Any, X: Any, classes: np.ndarray | None = None) -> xr.Dataset:
    """Return a series, a frame or an array as an undecoded dataset of one variable.

    Columns and variables lie along "target". A bare array has the times of X. Labels become their
    positions among `classes`.
    """
    y = as_labelled(y, X)
    if classes is not None:
        codes = pd.Index(classes).get_indexer(y.to_numpy().ravel()).reshape(y.shape)
        unknown = y.to_numpy()[(codes < 0) & y.notnull().to_numpy()]
        if len(unknown):
            raise ValueError(f"y holds {unknown[0]}, which is none of the model's classes.")
        y = y.copy(data=np.where(codes < 0, np.nan, codes))
    try:
        y = y.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{y.name} must hold numbers. For classes, use SpatialLogistic.") from None
    return undecoded(
        y, "y", getattr(X, "dims", ()) and next((d for d in y.dims if d in X.dims), None)
    )


def as_labelled(y: Any, X: Any) -> xr.DataArray:
    """Return any target as a named DataArray, with its times as they were given."""
    if isinstance(y, xr.Dataset):
        names = quantities([y], rank=1) or list(map(str, y))
        y = y[names[0]] if len(names) == 1 else y[names].to_dataarray("target")
    elif isinstance(y, pd.Series | pd.DataFrame):
        times = y.index.to_timestamp() if isinstance(y.index, pd.PeriodIndex) else y.index
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_convert(None) if times.tz else times
        axis = times.name if times.name in getattr(X, "dims", ()) else "time"
        coords = {axis: times.rename(axis)}
        if y.ndim == 2:
            coords["target"] = y.columns.to_flat_index().rename("target")
        y = xr.DataArray(
            y.to_numpy(na_value=np.nan),
            coords,
            list(coords),
            getattr(y, "name", None) if y.ndim == 1 else None,
            y.attrs,
        )
    elif not isinstance(y, xr.DataArray):
        axis, values = undecoded(X, "X").attrs["time_name"], np.ma.asarray(y)
        if values.ndim not in (1, 2) or len(values) != X.sizes[axis]:
            raise ValueError(
                f"y has the shape {values.shape} and no times, so it needs a row for each of the "
                f"{X.sizes[axis]:,} times of X."
            )
        times = {key: each for key, each in X.coords.items() if each.dims == (axis,)}
        y = xr.DataArray(values, times, [axis, "target"][: values.ndim])
    return y.rename("y" if y.name is None else str(y.name))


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
    return Gridded(
        data.isel(time=order).to_dataset().assign_attrs(notes=""),
        times.timing[order],
        np.repeat(np.arange(len(chunks)), chunks)[order],
        source.level(source.extra_axes(source.data.dims)),
    )
