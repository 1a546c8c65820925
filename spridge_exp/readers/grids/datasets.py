"""NetCDF, GRIB and Zarr are opened here lazily, and their variables are selected and screened."""

import logging
import re
import tempfile
import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cf_xarray  # noqa: F401  (It gives arrays their `cf`.)
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from spridge_exp.readers.files import File, scratch
from spridge_exp.readers.grids.netcdf_adapter import close, open_stored
from spridge_exp.readers.quality import (
    BAD_POSITION,
    USUAL_BAD,
    Flag,
    codes_in_attributes,
    drop_invalid,
    flag_codes,
    is_flag,
    is_qc,
    means_bad,
)
from spridge_exp.readers.selection import (
    STATION,
    NotInFile,
    Select,
    find_key,
    not_among,
    select_hint,
    selected,
    spell_all,
)
from spridge_exp.readers.text import bare_name
from spridge_exp.support.system import install_hint
from spridge_exp.support.types import Notes, Values
from spridge_exp.support.words import listing

# A coordinate with such a name is the lead time of a forecast.
LEAD_TIME = re.compile(r"step|lead_?time|forecast_(time|period|hour)\d*")
_TIME_NAMES = ("time", "date", "year")
_POSITION_FLAG = "position_qc"  # Copernicus says with it whether a buoy was where it should be.


class NoAxis(NotInFile):
    """The keyword `select` names an axis, `key`, that a variable lacks."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class FileVariable:
    """A variable is kept with its file, for messages, and its dataset, for labels and flags."""

    file: File
    dataset: xr.Dataset
    name: Hashable

    @property
    def data(self) -> xr.DataArray:
        """Return the variable with its coordinates."""
        return self.dataset[self.name]

    def isel(self, key: Mapping[Hashable, Any]) -> "FileVariable":
        """Return the part at some positions, as xarray's `isel` does."""
        return replace(self, dataset=self.dataset.isel(key))

    def labels(self, dims: Iterable[Hashable] | None = None) -> dict[str, xr.Variable]:
        """Return all that can be selected by: scalar coordinates, and what runs along one axis."""
        data = self.data
        within = set(data.dims if dims is None else dims)
        along = [name for name, each in self.dataset.variables.items() if each.ndim == 1]
        scalars = [name for name, each in data.coords.items() if not each.ndim]
        return {
            str(name): self.dataset[name].variable
            for name in (*data.dims, *scalars, *along)
            if name != self.name and within.issuperset(self.dataset[name].dims)
        }

    def extra_axes(self, used: Iterable[Hashable]) -> dict[str, list[str]]:
        """Return the labels along each axis but the `used` ones, such as levels and members."""
        labels, found = self.labels(), {}
        for name, each in labels.items():
            is_axis = name in self.data.dims or not each.ndim
            is_one_time = is_time_variable(name, each) and each.size < 2
            if is_axis and not is_one_time and name not in (*used, "expver"):
                # The names of stations are better labels than their numbers.
                stations = (key for key in labels if key != name and is_station(key, labels[key]))
                best = next((key for key in stations if labels[key].dims == (name,)), name)
                found[best] = spell_all(labels[best]).tolist()
        return found

    def level(self, extra_axes: dict[str, list[str]]) -> dict[str, str]:
        """Return the first label on each of the `extra_axes` with its unit, as in "850 hPa"."""
        return {
            name: f"{labels[0]} {attribute(self.dataset[name], 'units')}".strip()
            for name, labels in extra_axes.items()
        }

    def checked(self, selected_by: Iterable[str] = ()) -> "CheckedVariable":
        """Return the variable with its valid range and those flags whose codes are known.

        A flag that the user has selected by has done its work, and is left out.
        """
        data, flags = self.data, {}
        declared = attribute(data, "ancillary_variables").split()
        for key, flag in self.dataset.variables.items():
            name = str(key)
            # A flag of the position may run along an axis of its own, as long as that of time.
            is_apart = flag.shape == data.shape[:1] and set(flag.dims).isdisjoint(data.dims)
            if name.lower() == _POSITION_FLAG and is_apart:
                flag = xr.Variable(data.dims[:1], flag.to_numpy(), flag.attrs)
            named = is_flag(name, self.name) or name.lower() in ("time_qc", _POSITION_FLAG)
            explained = _flag_attributes(flag) and (named or name in declared)
            fits = key != self.name and set(flag.dims) <= set(data.dims)
            done = bare_name(name) in map(bare_name, selected_by)
            if (explained or (named and is_qc(name))) and fits and not done:
                flags[name] = flag
        # xarray has applied CF's own attributes, and others may state a code in other words.
        codes = codes_in_attributes(self.dataset.attrs | data.attrs)
        scale, offset = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
        codes = [code * scale + offset for code in codes]
        return CheckedVariable(data.variable, _valid_range(data), flags, codes)


@dataclass(frozen=True)
class CheckedVariable:
    """A checked variable is not yet read, and carries all that can make its values invalid."""

    variable: xr.Variable
    valid_range: tuple[float, float] | None
    flags: dict[str, xr.Variable]
    missing_codes: list[float]

    def isel(self, key: Mapping[Any, Any]) -> "CheckedVariable":
        """Return the part at some positions. Axes that the variable lacks are ignored."""
        flags = {name: flag.isel(key, missing_dims="ignore") for name, flag in self.flags.items()}
        return replace(self, variable=self.variable.isel(key, missing_dims="ignore"), flags=flags)

    def read(self, notes: Notes) -> xr.Variable:
        """Return the values, with NaN for the invalid ones."""
        dims, flags = self.variable.dims, []
        for name, flag in self.flags.items():
            codes = flag_codes(flag.compute().set_dims(dims).to_numpy())
            bad = BAD_POSITION if name.lower() == _POSITION_FLAG else _bad_codes(flag, codes)
            flags.append(Flag(name, codes, bad))
        values = self.variable.to_numpy()
        values = drop_invalid(values, flags, notes, self.valid_range, self.missing_codes)
        return xr.Variable(dims, values)


def open_datasets(file: File) -> list[xr.Dataset]:
    """Return a file's datasets. Whoever reads from one must `close` it.

    Times are not decoded, as one odd one must not stop the rest.
    """
    if not file.is_array:
        raise ValueError("It is not NetCDF, GRIB, Zarr or an archive of them.")
    # xarray warns if there are two fill values, though both then count.
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        if file.kind == "grib":
            return _open_grib(file.path)
        try:
            raw = _open_zarr(file.path) if file.kind == "zarr" else _open_netcdf(file)
            try:
                dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
            finally:
                close(raw)
        except (OSError, RuntimeError, KeyError) as error:
            reason = getattr(error, "strerror", error)
            raise ValueError(f"The file is damaged or incomplete ({reason}).") from None
    if file.kind == "netcdf3":
        # The library reads the missing end of an interrupted download as zeros.
        size = sum(each.nbytes for each in raw.variables.values() if each.dtype.kind in "fiu")
        if size > file.path.stat().st_size:
            raise ValueError(f"The file is incomplete: it should hold over {size:,} bytes.")
    return [dataset]


def _open_netcdf(file: File) -> xr.Dataset:
    """Return a NetCDF file as it is stored, with a fill value wherever one may be needed."""
    raw = open_stored(file)
    for name, variable in raw.variables.items():
        # What was never written holds the library's own fill value, of which xarray knows nothing.
        # In a grid of floats it shows by its size, which spares the masking.
        kind = variable.dtype.str[1:]
        packed = kind in ("i2", "u2", "i4", "u4") and name not in raw.dims
        if packed or (kind in ("f4", "f8") and variable.ndim < 3):
            variable.attrs.setdefault("_FillValue", np.array(netCDF4.default_fillvals[kind], kind))
    return raw


def _open_zarr(path: Path) -> xr.Dataset:
    """Return a Zarr store as it is stored, with its variables sorted, as a store has no order."""
    if not find_spec("zarr"):
        raise ValueError(f"Zarr needs an extra: {install_hint('zarr')}")
    raw = xr.open_dataset(path, engine="zarr", cache=False, decode_cf=False, consolidated=False)
    return raw[sorted(raw.variables, key=str)]


def _open_grib(path: Path) -> list[xr.Dataset]:
    """Return a dataset for each variable of a GRIB file and each kind of level that it is on."""
    try:
        import cfgrib
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError):
        raise ValueError(f"GRIB needs an extra: {install_hint('grib')}") from None
    # The index spares a scan for each variable, and stays out of the user's folder.
    index = Path(tempfile.mkdtemp(dir=scratch())) / "{short_hash}.idx"
    options = {"indexpath": str(index), "time_dims": ("valid_time",), "errors": "raise"}
    log = logging.getLogger("cfgrib.messages")
    was_disabled = log.disabled
    log.disabled = True  # It logs tracebacks of what it goes on to raise.
    try:
        # The warnings are about cfgrib's own use of xarray.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            datasets = cfgrib.open_datasets(
                str(path), backend_kwargs=options, cache=False, decode_times=False
            )
    except (CodesInternalError, EOFError, KeyError) as error:
        raise ValueError(f"The file is damaged or incomplete ({error}).") from None
    finally:
        log.disabled = was_disabled
    # A mean and an instant of one quantity differ in nothing but their step type.
    return [
        dataset[[name]].assign_coords(stepType=attribute(data, "GRIB_stepType"))
        for dataset in datasets
        for name, data in dataset.items()
    ]


def attribute(variable: xr.DataArray | xr.Variable, name: str) -> str:
    """Return an attribute as text, which is empty if the variable lacks it."""
    return str(variable.attrs.get(name, "")).strip()


def meaning(data: xr.DataArray) -> dict[str, str]:
    """Return the attributes that say what a variable is."""
    kept = "units", "long_name", "standard_name", "cell_methods"
    return {key: attribute(data, key) for key in kept if key in data.attrs}


def described(data: xr.DataArray) -> dict[str, str]:
    """Return all attributes that hold text."""
    return {str(key): value for key, value in data.attrs.items() if isinstance(value, str)}


def numeric_variables(datasets: list[xr.Dataset], rank: int = 3) -> list[str]:
    """Return the names of the numeric variables with at least `rank` axes, except bounds and flags.

    If none has so many axes, it returns those that have the most.
    """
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
        for name, data in dataset.items()
        if data.dtype.kind in "fiu"
        and name not in helpers
        and not str(name).endswith(("bnds", "bounds"))
    }
    return [name for name in ranks if ranks[name] >= min(rank, max(ranks.values()))]


def is_time_variable(name: str, variable: xr.Variable) -> bool:
    """Return whether a variable holds times or lead times, by its units or its name."""
    has_origin = " since " in attribute(variable, "units").lower()
    return has_origin or name.lower() in _TIME_NAMES or bool(LEAD_TIME.fullmatch(name))


def is_station(name: str, variable: xr.Variable) -> bool:
    """Return whether a variable holds the names of stations."""
    has_role = attribute(variable, "cf_role") == "timeseries_id"
    return has_role or bool(STATION.fullmatch(bare_name(name)))


def select_from(variables: list[FileVariable], select: Select) -> list[FileVariable]:
    """Return the part of each variable that `select` names. One without that part is left out."""
    for key, wanted in select.items():
        kept, seen = [], []
        for variable in variables:
            labels = variable.labels()
            name = find_key(labels, key)
            if name:
                spelled = spell_all(labels[name])
                seen += spelled.tolist()
                index = np.flatnonzero(selected(spelled, wanted))
                if index.size:  # A single label is squeezed, so that its axis goes.
                    kept.append(variable.isel(dict.fromkeys(labels[name].dims, index.squeeze())))
        if not seen:
            axes = listing((name for each in variables for name in each.labels()), 20)
            raise NoAxis(
                f"`select.{key}` is no axis of {variables[0].name}, which has {axes}.", key
            )
        if not kept:
            raise not_among(key, wanted, seen)
        variables = kept
    return variables


def several_values(name: Hashable, options: dict[str, list[str]]) -> ValueError:
    """Return the error for a variable that has these labels along its extra axes."""
    axes = "; ".join(f"{key} {listing(labels)}" for key, labels in options.items())
    ways = " or ".join(select_hint(key, labels[0]) for key, labels in options.items())
    return ValueError(f"{name} has several values a time, at {axes}. Choose, as with {ways}.")


def _flag_attributes(flag: xr.Variable) -> Values:
    """Return CF's attributes for the meanings of a flag's codes or bits, if they fit together."""
    meanings = attribute(flag, "flag_meanings").replace(",", " ").split()
    found: Values = {}
    for key in flag.attrs.keys() & {"flag_values", "flag_masks"}:
        codes = flag.attrs[key]
        if isinstance(codes, str):  # An example is "1, 2, 4".
            codes = [int(code) for code in codes.replace(",", " ").split() if code.isdigit()]
        if not np.size(codes) == len(meanings) > 0:
            return {}
        found |= {"flag_meanings": " ".join(meanings), key: np.atleast_1d(codes)}
    return found


def _bad_codes(flag: xr.Variable, codes: np.ndarray) -> ArrayLike:
    """Return those of a flag's codes that it says are bad, or else those of the usual scale."""
    attrs = _flag_attributes(flag)
    if not attrs:
        return USUAL_BAD
    meanings = list(filter(means_bad, attrs["flag_meanings"].split()))
    found = pd.unique(codes[~np.isnan(codes)])
    return found[xr.DataArray(found.astype(int), attrs=attrs).cf.isin(meanings)] if meanings else ()


def _valid_range(data: xr.DataArray) -> tuple[float, float] | None:
    """Return the declared valid range in the units of the unpacked values, if it can be trusted."""
    attrs, encoding = data.attrs, data.encoding
    stored = np.dtype(encoding.get("dtype", data.dtype))
    ends = [attrs.get("valid_min"), attrs.get("valid_max")]
    if "valid_range" in attrs:
        ends = list(np.ravel(attrs["valid_range"]))
    types = {np.asarray(end).dtype for end in ends if end is not None}
    kinds = {each.kind for each in types}
    if len(ends) != 2 or not kinds or kinds - set("fiu"):
        return None
    # A program that unpacks a file often leaves the packed range behind.
    if stored.kind == "f" and types == {np.dtype("i2")} and abs(ends[1] or 0) > 30_000:
        return None
    low = -np.inf if ends[0] is None else float(ends[0])
    high = np.inf if ends[1] is None else float(ends[1])
    if low > high:  # The range is of unsigned numbers that are stored as signed ones.
        return None
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    if stored.kind == "f":
        return float(stored.type(low)) * scale + offset, float(stored.type(high)) * scale + offset
    # CF gives the range as packed, but one in floats beside packed integers is never meant so.
    if "f" not in kinds:
        low, high = sorted((low * scale + offset, high * scale + offset))
    return low - abs(scale) / 2, high + abs(scale) / 2
