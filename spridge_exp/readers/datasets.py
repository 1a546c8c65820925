"""Open NetCDF and GRIB files lazily, and find a variable's time, latitude and longitude."""

import re
import tempfile
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers.files import File, listing, scratch
from spridge_exp.readers.table_files import find_name

_AXES = {  # the standard name, the names in use, and the units
    "lat": ("latitude", r"(nav_|g\d_|x)?lat(itude)?s?(_?\d+)?", r"degrees?_?n(orth)?"),
    "lon": ("longitude", r"(nav_|g\d_|x)?lon(g|gitude)?s?(_?\d+)?", r"degrees?_?e(ast)?"),
}
_LEAD = re.compile(r"step|lead_?time|forecast_(time|period|hour)\d*")


def open_datasets(file: File) -> list[xr.Dataset]:
    """A file's datasets, with times undecoded: one odd time variable must not stop the rest."""
    if not file.is_array:
        raise ValueError("It is not NetCDF, GRIB or an archive of them.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # two fill values: both count
        if file.kind == "grib":
            return _open_grib(file.path)
        try:
            dataset = xr.open_dataset(
                file.path, engine="netcdf4", cache=False, decode_times=False, decode_timedelta=False
            )
        except (OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", error)
            raise ValueError(f"The file is damaged or incomplete ({reason}).") from None
    dataset.close()  # it opens again when read, and a glob may name thousands of files
    if file.kind == "netcdf3":
        # The library reads the missing end of an interrupted download as zeros.
        size = sum(
            variable.size * np.dtype(variable.encoding.get("dtype", "i1")).itemsize
            for variable in dataset.variables.values()
            if variable.dtype.kind in "fiu"
        )
        if size > file.path.stat().st_size:
            raise ValueError(f"The file is incomplete: it should hold over {size:,} bytes.")
    return [dataset]


def _open_grib(path: Path) -> list[xr.Dataset]:
    try:
        import cfgrib
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError):
        raise ValueError("GRIB needs an extra: pip install '.[grib]' in the checkout.") from None
    # The index spares a scan for each variable, and stays out of the user's folder.
    index = Path(tempfile.mkdtemp(dir=scratch())) / "{short_hash}.idx"
    options = {"indexpath": str(index), "time_dims": ("valid_time",), "errors": "raise"}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # about cfgrib's own use of xarray
            return cfgrib.open_datasets(
                str(path), backend_kwargs=options, cache=False, decode_times=False
            )
    except (CodesInternalError, EOFError, KeyError) as error:
        raise ValueError(f"The file is damaged or incomplete ({error}).") from None


def attribute(variable: xr.DataArray | xr.Variable, name: str) -> str:
    return str(variable.attrs.get(name, "")).strip()


def find_position(
    dataset: xr.Dataset, data: xr.DataArray, axis: str, names: Mapping[str, str]
) -> xr.Variable | None:
    """The latitudes or the longitudes (`axis`) of a variable, of any shape."""
    standard, pattern, units = _AXES[axis]
    if axis in names:
        found: list[Hashable] = [find_name(dataset.variables, names[axis], "variable")]
    else:
        found = [
            name
            for name, variable in dataset.variables.items()
            if not attribute(variable, "standard_name").startswith(("grid_", "projection_"))
            and "rotated" not in attribute(variable, "long_name")
            and (
                attribute(variable, "standard_name") == standard
                or re.fullmatch(pattern, str(name).lower())
                or re.fullmatch(units, attribute(variable, "units").lower())
            )
        ]
        # A mooring's position may run along a dimension of its own.
        found.sort(
            key=lambda name: (not set(dataset[name].dims) <= set(data.dims), name not in data.dims)
        )
    if not found:
        return None
    variable = dataset.variables[found[0]].to_base_variable()
    values = variable.to_numpy()
    if values.dtype == np.float32 and values.size < 100_000:
        values = values.astype(str)  # so that 0.1 is the same in single and in double precision
    return xr.Variable(variable.dims, values.astype(float))


def find_time(dataset: xr.Dataset, data: xr.DataArray, name: str | None, hint: str) -> xr.Variable:
    """The times at which a variable is valid, as naive UTC rounded to the second."""
    within = {str(key): v for key, v in dataset.variables.items() if set(v.dims) <= set(data.dims)}
    own = {key: variable for key, variable in within.items() if key != data.name}

    def is_reference(key: str) -> bool:
        return "reference" in attribute(own[key], "standard_name") or key.startswith("ref")

    if name is not None:
        key = find_name(own, name, "coordinate")
    else:
        counted = [key for key in own if " since " in attribute(own[key], "units").lower()]
        found = [key for key in own if key in counted or key.lower() in ("time", "date")]
        if not found:
            raise ValueError(f"{data.name} has no times among {listing(own)}. {hint}")
        key = min(
            found, key=lambda key: (key != "valid_time", is_reference(key), key not in data.dims)
        )
    times = _decode(key, own[key])
    for lead in filter(_LEAD.fullmatch, own):
        if not set(own[lead].dims) <= set(times.dims) or is_reference(key):
            unit = attribute(own[lead], "units") or "hours"
            steps = pd.to_timedelta(own[lead].to_numpy().ravel(), unit=unit).to_numpy()
            times = times + xr.Variable(own[lead].dims, steps.reshape(own[lead].shape))
    return times


def _decode(name: str, variable: xr.Variable) -> xr.Variable:
    units, calendar = attribute(variable, "units"), attribute(variable, "calendar").lower()
    values = variable.to_numpy().ravel()
    try:
        if " since " in units.lower():
            attributes = {"units": units, "calendar": calendar or "standard"}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about origins such as year 1, which it gets right
                values = xr.decode_cf(xr.Dataset({"t": ("n", values, attributes)}))["t"].to_numpy()
        elif values.dtype.kind in "fiu" and not (values > 18_000_000).all():
            raise ValueError
        if values.dtype.kind != "M":  # text, digits such as 20240131, or a model's calendar
            values = pd.to_datetime(values.astype(str), format="ISO8601", utc=True).tz_convert(None)
        times = pd.DatetimeIndex(values).round("s").as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        raise ValueError(
            f"{name} (units {units!r}, calendar {calendar or 'standard'}) does not give real "
            "dates. It needs units such as 'hours since 1900-01-01'."
        ) from None
    return xr.Variable(variable.dims, times.reshape(variable.shape))
