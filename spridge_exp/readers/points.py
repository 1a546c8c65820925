"""A time series from NetCDF or GRIB: a mooring, a station, or the nearest sea cell of a grid."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers import waves
from spridge_exp.readers.datasets import attribute, find_position, find_time, open_datasets
from spridge_exp.readers.files import File, listing, matching
from spridge_exp.readers.numbers import FILL
from spridge_exp.support.earth import course

_Dims = tuple[Hashable, ...]
_HEIGHT = "sea_surface_wave_significant_height"
_REACH = 150.0  # km; on a coarse grid, two cells
_BAD_MEANING = re.compile("bad|fail|missing|questionable|suspect|interpolated|nominal")
_SEARCHED_VALUES = 5_000_000


def array_record(file: File, request: waves.Request, notes: list[str]) -> waves.Record:
    """The series of the best-named variable that holds anything."""
    datasets = open_datasets(file)
    found: list[tuple[waves.Record, list[str]]] = []
    try:
        for dataset, name in _choices(datasets, request):
            remarks: list[str] = []
            found.append((_read(dataset, name, request, remarks), remarks))
    finally:
        for dataset in datasets:
            dataset.close()
    filled = [each for each in found if each[0].values.count()] or found
    record, remarks = filled[0]
    if others := [f"{each.values.name} ({each.values.count():,} values)" for each, _ in filled[1:]]:
        notes.append(f"Took {record.values.name} as the wave height, not {listing(others)}.")
    notes += remarks
    return record


def _choices(datasets: list[xr.Dataset], request: waves.Request) -> list[tuple[xr.Dataset, str]]:
    variable, wave_height = request.variable, request.wave_height
    owners = {str(name): dataset for dataset in datasets for name in dataset.data_vars}
    if variable is not None:
        names = matching(owners, str(variable))[:1]
    else:
        standard = [n for n in owners if attribute(owners[n][n], "standard_name") == _HEIGHT]
        known = [name for name in waves.height_names(owners) if name.lower() != "height"]
        names = list(dict.fromkeys(known + standard))
        arrays = [name for name in owners if owners[name][name].ndim and "bnds" not in name]
        if not names and not wave_height and len(arrays) == 1:
            names = arrays
    if not names:
        wanted = variable or ("wave height" if wave_height else "single target")
        raise waves.Absent(f"There is no {wanted} among {listing(owners, 30)}. {waves.NAME_IT}")
    return [(owners[name], name) for name in names]


def _read(dataset: xr.Dataset, name: str, request: waves.Request, notes: list[str]) -> waves.Record:
    data = dataset[name]
    times = find_time(dataset, data, request.time, "Name them with `time=NAME`.")
    point, kilometres = _choose_point(dataset, data, times.dims, request, notes)
    column = data.variable.isel(point).compute()
    values = column.to_numpy().astype(float)
    for flag, bad in _bad_flags(dataset, data, point):
        mask = bad.set_dims(dict(column.sizes)).transpose(*column.dims).to_numpy()
        values = waves.drop_flagged(values, mask, flag, notes)

    # What remains beside time is a depth or ERA5's expver, with a value at one level at a time.
    levels = [dim for dim in column.dims if dim not in times.dims]
    values = xr.Variable(column.dims, values).transpose(*times.dims, *levels).to_numpy()
    values = values.reshape(times.size, -1)
    present = ~np.isnan(values)
    if (present.sum(axis=1) > 1).any() and levels != ["expver"]:
        if not (request.wave_height and str(levels[0]).lower().startswith("dep")):
            raise ValueError(
                f"{name} has several values a time, along {listing(levels)}. Save one on its own."
            )
        notes.append(f"{name} is given at several depths; took the first with a value.")
    merged = values[np.arange(len(values)), present.argmax(axis=1)]
    series = pd.Series(merged, index=pd.DatetimeIndex(times.to_numpy().ravel()), name=name)
    return waves.Record(series, attribute(data, "units"), kilometres)


def _bad_flags(
    dataset: xr.Dataset, data: xr.DataArray, point: dict[Hashable, int]
) -> list[tuple[str, xr.Variable]]:
    """Each quality flag that applies to a variable, with the mask of what it rejects."""
    declared = attribute(data, "ancillary_variables").split()
    masks = []
    for name, flag in dataset.variables.items():
        meanings = attribute(flag, "flag_meanings").lower().split()
        codes = np.atleast_1d(flag.attrs.get("flag_values", []))
        described = len(meanings) == len(codes) > 0 and codes.dtype.kind in "fiu"
        applies = str(name).upper() in (f"{data.name}_QC".upper(), "TIME_QC")
        if (applies or (name in declared and described)) and set(flag.dims) <= set(data.dims):
            bad = list(waves.BAD_FLAGS)
            if described:
                bad = list(codes[[bool(_BAD_MEANING.search(text)) for text in meanings]])
            flag = flag.isel(point, missing_dims="ignore")
            values = flag.to_numpy()
            if values.dtype.kind in "SUO":  # SeaDataNet stores flags as characters
                values = pd.to_numeric(values.astype(str).ravel(), errors="coerce")
            masks.append(
                (str(name), xr.Variable(flag.dims, np.isin(values, bad).reshape(flag.shape)))
            )
    return masks


def _choose_point(
    dataset: xr.Dataset,
    data: xr.DataArray,
    time_dims: _Dims,
    request: waves.Request,
    notes: list[str],
) -> tuple[dict[Hashable, int], float | None]:
    """The index of the sea point nearest the target and, if there was a choice, its distance."""
    axes = [find_position(dataset, data, axis, {}) for axis in ("lat", "lon")]
    if len(found := [axis for axis in axes if axis is not None]) < 2:
        return {}, None
    # A mooring's position is repeated at every time, or along a dimension of its own.
    own, target = set(data.dims) - set(time_dims), request.target
    lat, lon = xr.broadcast(
        *(xr.DataArray(each.median(set(each.dims) - own or ())) for each in found)
    )
    if target is None:
        if lat.size > 1:
            raise ValueError(
                f"{data.name} is given at {lat.size:,} points. "
                "Choose one with `lat` and `lon`, in degrees north and east."
            )
        return dict.fromkeys(lat.dims, 0), None
    lats, lons = lat.to_numpy().ravel(), lon.to_numpy().ravel()
    distances = course(lats, lons, target)[1]
    if lat.size == 1:
        if distances[0] > 1:
            notes.append(
                f"The record is from {_place(lats[0], lons[0])}, "
                f"{distances[0]:,.0f} km from the target."
            )
        return dict.fromkeys(lat.dims, 0), None

    sea = _has_data(data, time_dims, lat.dims, request.wave_height).ravel() & np.isfinite(distances)
    if not sea.any():
        return dict.fromkeys(lat.dims, 0), None
    best = np.where(sea, distances, np.inf).argmin()
    place, distance = _place(lats[best], lons[best]), float(distances[best])
    spacing = np.sort(course(lats, lons, (lats[best], lons[best]))[1])[1] if lat.ndim > 1 else 0
    if distance > max(_REACH, 2 * spacing):
        raise ValueError(
            f"The nearest sea point, {place}, is {distance:,.0f} km from the target "
            f"{_place(*target)}, which is inland or outside the file. Check lat and lon."
        )
    kind = "cell" if lat.ndim > 1 else "point"
    notes.append(f"Took the nearest sea {kind}, {place}, {distance:,.0f} km from the target.")
    index = np.unravel_index(best, lat.shape)
    return dict(zip(lat.dims, map(int, index), strict=True)), distance


def _has_data(
    data: xr.DataArray, time_dims: _Dims, space_dims: _Dims, wave_height: bool
) -> np.ndarray:
    """Which points ever hold a value. Of a large file, times spread over its period are read."""
    samples = [data.variable]
    if data.size > _SEARCHED_VALUES and time_dims:
        steps = np.linspace(0, data.sizes[time_dims[0]] - 1, 12).astype(int)
        samples = [data.variable.isel({time_dims[0]: step}) for step in np.unique(steps)]
    found = np.zeros([data.sizes[dim] for dim in space_dims], dtype=bool)
    for sample in samples:
        values = sample.compute().transpose(..., *space_dims).to_numpy()
        # Some models write zero or an undeclared code on land.
        valid = (values > 0) & (values < 999) if wave_height else np.abs(values) < FILL
        found |= valid.reshape(-1, *found.shape).any(axis=0)
    return found


def _place(lat: float, lon: float) -> str:
    lon = (lon + 180) % 360 - 180
    return f"{abs(lat):g}{'NS'[int(lat < 0)]} {abs(lon):g}{'EW'[int(lon < 0)]}"
