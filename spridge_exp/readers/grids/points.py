"""A time series is read here from arrays: a mooring, a station, or a grid's nearest sea cell."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from spridge_exp.readers.files import File
from spridge_exp.readers.grids.coordinates import find_positions, find_time
from spridge_exp.readers.grids.datasets import (
    CheckedVariable,
    FileVariable,
    attribute,
    described,
    is_station,
    numeric_variables,
    open_datasets,
    select_from,
    several_values,
)
from spridge_exp.readers.grids.netcdf_adapter import close
from spridge_exp.readers.quality import FILL, Flag, drop_invalid, is_flag
from spridge_exp.readers.quantities import Quantity
from spridge_exp.readers.selection import (
    REACH_KM,
    NotInFile,
    Request,
    find_key,
    one_station,
    select_hint,
    spell_all,
)
from spridge_exp.readers.text import matching
from spridge_exp.readers.waves import NAME_IT, TimeSeries
from spridge_exp.support.earth import course, place_name
from spridge_exp.support.types import Notes
from spridge_exp.support.words import distinct, listing

CHOOSE_A_POINT = "Choose one with `lat` and `lon`, in degrees north and east"
_Dims = tuple[Hashable, ...]
_SEARCHED_VALUES = 5_000_000  # In a larger variable, only some times are searched for sea points.


def point_series(file: File, request: Request, notes: Notes) -> TimeSeries:
    """Return the series of the best-named variable that holds anything."""
    datasets = open_datasets(file)
    found = []
    try:
        for source in _candidates(file, list(map(_unragged, datasets)), request):
            remarks: Notes = []
            series = _read_point(source, request, remarks)
            found.append((series, remarks, np.sum(~np.isnan(series.values))))
    finally:
        for dataset in datasets:
            close(dataset)
    (series, remarks, _), *others = sorted(found, key=lambda each: not each[2])
    rivals = [f"{other.name} ({count:,} values)" for other, _, count in others if count]
    if rivals:
        notes.append(f"Took {series.name} as the {request.sought.noun}, not {listing(rivals)}.")
    notes += remarks
    return series


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Give each row its own station, since CF's ragged arrays keep all their rows in one run."""
    for variable in dataset.variables.values():
        rows = attribute(variable, "sample_dimension")
        stations = attribute(variable, "instance_dimension")
        if rows in dataset.dims:
            owners = np.repeat(np.arange(variable.size), variable.to_numpy().astype(int).ravel())
            return dataset.isel(dict.fromkeys(variable.dims, xr.Variable(rows, owners)))
        if stations in dataset.dims:
            return dataset.isel({stations: variable.to_base_variable().compute().astype(int)})
    return dataset


def _candidates(file: File, datasets: list[xr.Dataset], request: Request) -> list[FileVariable]:
    """Return the selected part of each variable that may be the series, with the best first."""
    arrays = {str(name): data for dataset in datasets for name, data in dataset.items()}
    sought, is_sea_state = request.sought, request.quantity.is_sea_state
    if request.variable is not None:
        names = matching(arrays, str(request.variable))[:1]
    else:
        standard = {name: attribute(data, "standard_name") for name, data in arrays.items()}
        names = [name for name in sought.labels_among(arrays) if name.lower() != "height"]
        for known in sought.labels_among(standard.values()):
            names += [name for name in arrays if standard[name] == known]
        if not (names or is_sea_state) and len(numeric_variables(datasets)) == 1:
            names = numeric_variables(datasets)
    if not names:
        wanted = request.variable or (sought.noun if is_sea_state else "single target")
        raise NotInFile(f"There is no {wanted} among {listing(arrays, 30)}. {NAME_IT}")
    candidates = []
    for name in distinct(names):
        found = [FileVariable(file, dataset, name) for dataset in datasets if name in dataset]
        found = select_from(found, request.select)
        if len(found) > 1:  # A GRIB file holds it at several kinds of level.
            levels = [each.extra_axes(each.data.dims) for each in found]
            differing = {
                key: labels
                for level in levels
                for key, labels in level.items()
                if any(labels != other.get(key) for other in levels)
            }
            raise several_values(name, differing)
        candidates += found
    return candidates


def _read_point(source: FileVariable, request: Request, notes: Notes) -> TimeSeries:
    """Return a variable's series at one station or cell, with NaN for its invalid values."""
    name = str(source.name)
    times = find_time(source, request.time, "Name them with `time=NAME`.", request.timezone, notes)
    time_dims, timing = tuple(times.sizes), times.timing
    checked, positions = source.checked(request.select), find_positions(source, {})
    along = source.labels(time_dims)

    # Stations may take turns along the very axes of the times.
    stations = {
        key: spell_all(times.flatten(along[key]))
        for key in sorted(along, key=lambda key: key in source.data.dims)
        if is_station(key, along[key])
    }
    moving = [times.flatten(each) for each in positions if set(each.dims) <= set(time_dims)]
    rows, station = one_station(stations, moving, timing.seconds, request, notes)
    point: dict[Hashable, int] = {}
    kilometres = None
    if rows is None:
        rows = np.arange(len(timing.seconds))
        if len(positions) == 2:
            point, kilometres = _choose_point(source, checked, positions, time_dims, request, notes)
    column = checked.isel(point).read(notes)

    # What remains beside time is a depth or ERA5's expver, with a value at one level at a time.
    levels = [dim for dim in column.dims if dim not in time_dims]
    values = column.transpose(*time_dims, *levels).to_numpy().astype(float)
    values = values.reshape(len(timing.seconds), -1)
    present = ~np.isnan(values)
    is_depth = levels and str(levels[0]).lower().startswith("dep")
    # A sensor may move from one depth to another, but any other axis must have one level in use.
    in_use = present.sum(axis=1).max() if is_depth else present.any(axis=0).sum()
    if in_use > 1 and levels != ["expver"]:
        if not (is_depth and request.quantity.is_sea_state):
            axes = source.isel(point).extra_axes(time_dims)
            raise several_values(name, {key: axes[key] for key in axes if len(axes[key]) > 1})
        notes.append(f"{name} is given at several depths; took the first with a value.")
    values = values[np.arange(len(values)), present.argmax(axis=1)][rows]

    # The flags that the file does not explain are judged by this station's rows alone.
    settled = {*checked.flags, *(find_key(along, key) for key in request.select)}
    flags = (
        Flag(key, spell_all(times.flatten(along[key])[rows]))
        for key in sorted(along.keys() - settled)
        if is_flag(key, name)
    )
    values = drop_invalid(values, flags, notes)
    units = attribute(source.data, "units")
    return TimeSeries(
        name, values, timing[rows], units, station, kilometres, described(source.data)
    )


def _choose_point(
    source: FileVariable,
    checked: CheckedVariable,
    positions: list[xr.Variable],
    time_dims: _Dims,
    request: Request,
    notes: Notes,
) -> tuple[dict[Hashable, int], float | None]:
    """Return the index of the nearest sea point and, if there was a choice, its distance in km."""
    dims, target = set(source.data.dims), request.target
    # A mooring's position is repeated at every time, or along a dimension of its own.
    space = dims - set(time_dims)
    lat, lon = xr.broadcast(
        *(xr.DataArray(each.median(set(each.dims) - space or ())) for each in positions)
    )
    first = dict.fromkeys(lat.dims, 0), None
    if target is None:
        if lat.size > 1:
            others = source.extra_axes(dims - set(lat.dims)) if lat.ndim == 1 else {}
            named = "".join(
                f", or among {listing(labels)} with {select_hint(key, labels[0])}"
                for key, labels in others.items()
                if len(labels) > 1
            )
            raise ValueError(
                f"{source.name} is given at {lat.size:,} points. {CHOOSE_A_POINT}{named}."
            )
        return first
    lats, lons = np.ravel(lat), np.ravel(lon)
    distances = course(lats, lons, target)[1]
    if lat.size == 1:
        if distances[0] > 1:
            notes.append(
                f"The record is from {place_name(lats[0], lons[0])}, "
                f"{distances[0]:,.0f} km from the target."
            )
        return first

    sea = _has_data(checked, time_dims, lat, request.quantity) & np.isfinite(distances)
    if not sea.any():
        return first
    best = np.where(sea, distances, np.inf).argmin()
    nearest, distance = (lats[best], lons[best]), float(distances[best])
    place = place_name(*nearest)
    spacing = np.sort(course(lats, lons, nearest)[1])[1] if lat.ndim > 1 else 0
    if distance > max(REACH_KM, 2 * spacing):
        raise ValueError(
            f"The nearest sea point, {place}, is {distance:,.0f} km from the target "
            f"{place_name(*target)}, which is inland or outside the file. Check lat and lon."
        )
    kind = "cell" if lat.ndim > 1 else "point"
    notes.append(f"Took the nearest sea {kind}, {place}, {distance:,.0f} km from the target.")
    index = np.unravel_index(best, lat.shape)
    return dict(zip(lat.dims, map(int, index), strict=True)), distance


def _has_data(
    checked: CheckedVariable, time_dims: _Dims, points: xr.DataArray, quantity: Quantity
) -> np.ndarray:
    """Return the flat mask of the points that ever hold a value."""
    samples = [checked]
    if checked.variable.size > _SEARCHED_VALUES and time_dims:
        steps = np.linspace(0, checked.variable.sizes[time_dims[0]] - 1, 12).astype(int)
        samples = [checked.isel({time_dims[0]: step}) for step in np.unique(steps)]
    found = np.zeros(points.size, bool)
    for sample in samples:
        values = sample.read([]).transpose(..., *points.dims).to_numpy()
        # Some models write zero or an undeclared code on land.
        size = abs(values) if quantity.is_direction else values
        valid = (size > 0) & (size < 999) if quantity.is_sea_state else abs(values) < FILL
        found |= valid.reshape(-1, points.size).any(axis=0)
    return found
