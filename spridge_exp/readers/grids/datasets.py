"""Open NetCDF, GRIB and Zarr lazily, and find a variable's latitude and longitude."""

import logging
import re
import tempfile
import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from spridge_exp.readers.files import File, listing, scratch
from spridge_exp.readers.selection import (
    STATION,
    NotInFile,
    Select,
    choice,
    find_key,
    not_held,
    selected,
    spell_all,
)
from spridge_exp.readers.text import attribute, find_name, split_units

_AXES = {  # the standard name, the names in use, and the units
    "lat": ("latitude", r"(nav_|g\d_|x)?lat(itude)?s?(_?\d+)?", r"degrees?_?n(orth)?"),
    "lon": ("longitude", r"(nav_|g\d_|x)?lon(g|gitude)?s?(_?\d+)?", r"degrees?_?e(ast)?"),
}

LEAD_TIME = re.compile(r"step|lead_?time|forecast_(time|period|hour)\d*")
_TIME_NAMES = ("time", "date", "year")


def open_datasets(file: File) -> list[xr.Dataset]:
    """A file's datasets, with times undecoded: one odd time variable must not stop the rest."""
    if not file.is_array:
        raise ValueError("It is not NetCDF, GRIB, Zarr or an archive of them.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # two fill values: both count
        if file.kind == "grib":
            return _open_grib(file.path)
        try:
            dataset = _open_zarr(file.path) if file.kind == "zarr" else _open_netcdf(file.path)
        except (OSError, RuntimeError, KeyError) as error:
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


def _open_netcdf(path: Path) -> xr.Dataset:
    raw = xr.open_dataset(path, engine="netcdf4", cache=False, decode_cf=False)
    for name, variable in raw.variables.items():
        # What was never written holds the library's own fill value, of which xarray knows nothing.
        kind = variable.dtype.str[1:]
        packed = kind in ("i2", "u2", "i4", "u4") and name not in raw.dims
        if packed or (kind in ("f4", "f8") and variable.ndim < 3):  # a grid's shows by its size
            variable.attrs.setdefault("_FillValue", np.array(netCDF4.default_fillvals[kind], kind))
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _open_zarr(path: Path) -> xr.Dataset:
    if not find_spec("zarr"):
        raise ValueError("Zarr needs an extra: pip install '.[zarr]' in the checkout.")
    undecoded = {"decode_times": False, "decode_timedelta": False, "consolidated": False}
    return xr.open_dataset(path, engine="zarr", cache=False, **undecoded)  # type: ignore[arg-type]


def _open_grib(path: Path) -> list[xr.Dataset]:
    try:
        import cfgrib
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError):
        raise ValueError("GRIB needs an extra: pip install '.[grib]' in the checkout.") from None
    # The index spares a scan for each variable, and stays out of the user's folder.
    index = Path(tempfile.mkdtemp(dir=scratch())) / "{short_hash}.idx"
    options = {"indexpath": str(index), "time_dims": ("valid_time",), "errors": "raise"}
    log = logging.getLogger("cfgrib.messages")
    was_off, log.disabled = log.disabled, True  # it logs tracebacks of what it goes on to raise
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # about cfgrib's own use of xarray
            datasets = cfgrib.open_datasets(
                str(path), backend_kwargs=options, cache=False, decode_times=False
            )
    except (CodesInternalError, EOFError, KeyError) as error:
        raise ValueError(f"The file is damaged or incomplete ({error}).") from None
    finally:
        log.disabled = was_off
    # A mean and an instant of one quantity differ in nothing else.
    return [
        each[[name]].assign_coords(stepType=attribute(data, "GRIB_stepType"))
        for each in datasets
        for name, data in each.data_vars.items()
    ]


def quantities(datasets: list[xr.Dataset]) -> list[str]:
    """The variables of the highest rank that are not the bounds or the flags of another."""
    helpers = {
        name
        for dataset in datasets
        for variable in dataset.variables.values()
        for key in ("bounds", "ancillary_variables")
        for name in attribute(variable, key).split()
    }
    ranks = {
        str(name): data.ndim
        for dataset in datasets
        for name, data in dataset.data_vars.items()
        if data.dtype.kind in "fiu"
        and name not in helpers
        and not str(name).endswith(("bnds", "bounds"))
    }
    return [name for name, rank in ranks.items() if rank >= min(3, max(ranks.values()))]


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


class NoAxis(NotInFile):
    """`select` names an axis that a variable lacks."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class FileVariable:
    """A variable, in the file and the dataset that hold it."""

    file: File
    dataset: xr.Dataset
    name: Hashable

    @property
    def data(self) -> xr.DataArray:
        return self.dataset[self.name]

    def isel(self, key: dict[Hashable, int] | dict[Hashable, np.ndarray]) -> "FileVariable":
        return replace(self, dataset=self.dataset.isel(key))

    def labels(self, dims: Iterable[Hashable] | None = None) -> dict[str, xr.Variable]:
        """All that can be selected by: what runs along one dimension, and scalar coordinates."""
        data = self.data
        within = set(data.dims if dims is None else dims)
        along = [name for name, each in self.dataset.variables.items() if each.ndim == 1]
        scalars = [name for name, each in data.coords.items() if not each.ndim]
        found = {str(name): self.dataset[name].variable for name in (*data.dims, *scalars, *along)}
        return {
            name: each
            for name, each in found.items()
            if set(each.dims) <= within and name != self.name
        }

    def extras(self, used: Iterable[Hashable]) -> dict[str, list[str]]:
        """The labels along each axis other than the `used` ones, under the best name for it."""
        labels, found = self.labels(), {}
        for name, each in labels.items():
            own = name in self.data.dims or not each.ndim
            if (
                own
                and name not in (*used, "expver")
                and not (is_time_variable(name, each) and each.size < 2)
            ):
                named = (key for key in labels if key != name and is_station(key, labels[key]))
                name = next((key for key in named if labels[key].dims == (name,)), name)
                found[name] = spell_all(labels[name].to_numpy()).tolist()
        return found


def is_station(name: Hashable, variable: xr.Variable) -> bool:
    named = STATION.fullmatch(split_units(str(name))[0]) is not None
    return named or attribute(variable, "cf_role") == "timeseries_id"


def select_from(found: list[FileVariable], select: Select) -> list[FileVariable]:
    """The part of each variable that `select` names. One that has no such part is left out."""
    for key, wanted in select.items():
        kept, seen = [], []
        for each in found:
            labels = each.labels()
            if name := find_key(labels, key):
                seen += (spelled := spell_all(labels[name].to_numpy())).tolist()
                if len(index := np.flatnonzero(selected(spelled, wanted))):
                    index = index[0] if len(index) == 1 else index
                    kept.append(each.isel(dict.fromkeys(labels[name].dims, index)))
        if not seen:
            axes = listing((name for each in found for name in each.labels()), 20)
            raise NoAxis(f"`select.{key}` is no axis of {found[0].name}, which has {axes}.", key)
        if not (found := kept):
            raise not_held(key, wanted, seen)
    return found


def several(name: Hashable, options: dict[str, list[str]]) -> ValueError:
    """The refusal of a variable that has these labels along its extra axes."""
    axes = "; ".join(f"{key} {listing(labels)}" for key, labels in options.items())
    ways = " or ".join(choice(key, labels[0]) for key, labels in options.items())
    return ValueError(f"{name} has several values a time, at {axes}. Choose, as with {ways}.")


def is_time_variable(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    counted = " since " in attribute(variable, "units").lower()
    return counted or str(name).lower() in _TIME_NAMES or LEAD_TIME.fullmatch(str(name)) is not None
