"""A time series from arrays: a mooring, a station, or the nearest sea cell of a grid."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from spridge_exp.readers.files import File, listing
from spridge_exp.readers.grids.coordinates import TimeAxes, find_time
from spridge_exp.readers.grids.datasets import (
    FileVariable,
    find_position,
    is_station,
    open_datasets,
    quantities,
    select_from,
    several,
)
from spridge_exp.readers.quality import CheckedVariable, bad_rows, is_flag, note_dropped, screen
from spridge_exp.readers.selection import (
    REACH_KM,
    NotInFile,
    Request,
    Station,
    choice,
    find_key,
    one_station,
    spell_all,
)
from spridge_exp.readers.text import FILL, attribute, matching
from spridge_exp.readers.waves import NAME_IT, TimeSeries, height_names
from spridge_exp.support.earth import course, place_name

CHOOSE_A_POINT = "Choose one with `lat` and `lon`, in degrees north and east"
_Dims = tuple[Hashable, ...]
_HEIGHT = "sea_surface_wave_significant_height"
_SEARCHED_VALUES = 5_000_000


def array_record(file: File, request: Request, notes: list[str]) -> TimeSeries:
    """The series of the best-named variable that holds anything."""
    datasets = open_datasets(file)
    found: list[tuple[TimeSeries, list[str]]] = []
    try:
        for held in _choices(file, list(map(_unragged, datasets)), request):
            remarks: list[str] = []
            found.append((_read(held, request, remarks), remarks))
    finally:
        for dataset in datasets:
            dataset.close()
    counts = [np.count_nonzero(~np.isnan(record.values)) for record, _ in found]
    filled = [(*each, count) for each, count in zip(found, counts, strict=True) if count]
    record, remarks = filled[0][:2] if filled else found[0]
    if others := [f"{each.name} ({count:,} values)" for each, _, count in filled[1:]]:
        notes.append(f"Took {record.name} as the wave height, not {listing(others)}.")
    notes += remarks
    return record


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """CF's ragged arrays keep all stations' rows in one run. Give each row its own station."""
    for variable in dataset.variables.values():
        if (rows := attribute(variable, "sample_dimension")) in dataset.dims:
            owners = np.repeat(np.arange(variable.size), variable.to_numpy().astype(int).ravel())
            return dataset.isel(dict.fromkeys(variable.dims, xr.Variable(rows, owners)))
        if (stations := attribute(variable, "instance_dimension")) in dataset.dims:
            return dataset.isel({stations: variable.to_base_variable().compute().astype(int)})
    return dataset


def _choices(file: File, datasets: list[xr.Dataset], request: Request) -> list[FileVariable]:
    variable, wave_height = request.variable, request.wave_height
    arrays = {str(name): data for dataset in datasets for name, data in dataset.data_vars.items()}
    if variable is not None:
        names = matching(arrays, str(variable))[:1]
    else:
        standard = [name for name in arrays if attribute(arrays[name], "standard_name") == _HEIGHT]
        known = [name for name in height_names(arrays) if name.lower() != "height"]
        names = list(dict.fromkeys(known + standard))
        if not names and not wave_height and len(measured := quantities(datasets)) == 1:
            names = measured
    if not names:
        wanted = variable or ("wave height" if wave_height else "single target")
        raise NotInFile(f"There is no {wanted} among {listing(arrays, 30)}. {NAME_IT}")
    choices = []
    for name in names:
        found = select_from(
            [FileVariable(file, each, name) for each in datasets if name in each], request.select
        )
        if len(found) > 1:  # a GRIB file holds it at several kinds of level
            labels = [each.extras(each.data.dims) for each in found]
            own = {
                k: v
                for each in labels
                for k, v in each.items()
                if any(v != o.get(k) for o in labels)
            }
            raise several(name, own)
        choices += found
    return choices


def _read(held: FileVariable, request: Request, notes: list[str]) -> TimeSeries:
    dataset, data, name = held.dataset, held.data, str(held.name)
    times = find_time(dataset, data, request.time, "Name them with `time=NAME`.")
    screened, time_dims = screen(dataset, data, request.select), tuple(times.sizes)
    axes = [find_position(dataset, data, axis, {}) for axis in ("lat", "lon")]
    position = [axis for axis in axes if axis is not None]
    along = held.labels(time_dims)
    rows, station = _station(held, along, times, position, request, notes)
    point: dict[Hashable, int] = {}
    kilometres = None
    if rows is None and len(position) == 2:
        point, kilometres = _choose_point(held, screened, position, time_dims, request, notes)
    column = screened.isel(point).read(notes)

    # What remains beside time is a depth or ERA5's expver, with a value at one level at a time.
    levels = [dim for dim in column.dims if dim not in time_dims]
    values = column.transpose(*time_dims, *levels).to_numpy().astype(float)
    values = values.reshape(len(times.timing.seconds), -1)
    present = ~np.isnan(values)
    doubled = (present.sum(axis=1) > 1).any()
    is_depth = bool(levels) and str(levels[0]).lower().startswith("dep")
    if is_depth and doubled and request.wave_height:
        notes.append(f"{name} is given at several depths; took the first with a value.")
    elif levels != ["expver"] and (doubled if is_depth else present.any(axis=0).sum() > 1):
        options = held.isel(point).extras(time_dims)
        raise several(name, {key: labels for key, labels in options.items() if len(labels) > 1})
    merged, timing = values[np.arange(len(values)), present.argmax(axis=1)], times.timing
    kept = np.ones(len(merged), bool) if rows is None else rows
    merged, timing = merged[kept], timing[kept]
    settled = {*screened.flags, *(find_key(along, key) for key in request.select)}
    for key in sorted(along.keys() - settled):
        if is_flag(key, name):
            merged = _unflagged(merged, key, _by_row(along[key], times)[kept], notes)
    return TimeSeries(name, merged, timing, attribute(data, "units"), station, kilometres)


def _unflagged(values: np.ndarray, flag: str, codes: np.ndarray, notes: list[str]) -> np.ndarray:
    """A flag that the file does not explain is read as a table's would be."""
    bad = bad_rows(flag, spell_all(codes), ~np.isnan(values))
    note_dropped(values, bad, f"flagged bad in {flag}", notes)
    return np.where(bad, np.nan, values)


def _by_row(variable: xr.Variable, times: TimeAxes) -> np.ndarray:
    return variable.to_base_variable().set_dims(times.sizes).to_numpy().ravel()


def _station(
    held: FileVariable,
    along: dict[str, xr.Variable],
    times: TimeAxes,
    position: list[xr.Variable],
    request: Request,
    notes: list[str],
) -> Station:
    """Stations may take turns along the very axes of the times."""
    names = {
        key: spell_all(_by_row(each, times))
        for key, each in sorted(along.items(), key=lambda pair: pair[0] in held.data.dims)
        if is_station(key, each)
    }
    columns = [_by_row(axis, times) for axis in position if set(axis.dims) <= set(times.sizes)]
    places = np.column_stack(columns) if len(columns) == 2 else None
    return one_station(names, places, times.timing.seconds, request, notes)


def _choose_point(
    held: FileVariable,
    screened: CheckedVariable,
    position: list[xr.Variable],
    time_dims: _Dims,
    request: Request,
    notes: list[str],
) -> tuple[dict[Hashable, int], float | None]:
    """The index of the sea point nearest the target and, if there was a choice, its distance."""
    data = held.data
    # A mooring's position is repeated at every time, or along a dimension of its own.
    own, target = set(data.dims) - set(time_dims), request.target
    lat, lon = xr.broadcast(
        *(xr.DataArray(each.median(set(each.dims) - own or ())) for each in position)
    )
    if target is None:
        if lat.size > 1:
            others = held.extras(set(data.dims) - set(lat.dims)) if lat.ndim == 1 else {}
            named = "".join(
                f", or among {listing(labels)} with {choice(key, labels[0])}"
                for key, labels in others.items()
                if len(labels) > 1
            )
            raise ValueError(
                f"{data.name} is given at {lat.size:,} points. {CHOOSE_A_POINT}{named}."
            )
        return dict.fromkeys(lat.dims, 0), None
    lats, lons = lat.to_numpy().ravel(), lon.to_numpy().ravel()
    distances = course(lats, lons, target)[1]
    if lat.size == 1:
        if distances[0] > 1:
            notes.append(
                f"The record is from {place_name(lats[0], lons[0])}, "
                f"{distances[0]:,.0f} km from the target."
            )
        return dict.fromkeys(lat.dims, 0), None

    sea = _has_data(screened, time_dims, lat.dims, request.wave_height).ravel()
    sea &= np.isfinite(distances)
    if not sea.any():
        return dict.fromkeys(lat.dims, 0), None
    best = np.where(sea, distances, np.inf).argmin()
    place, distance = place_name(lats[best], lons[best]), float(distances[best])
    spacing = np.sort(course(lats, lons, (lats[best], lons[best]))[1])[1] if lat.ndim > 1 else 0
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
    screened: CheckedVariable, time_dims: _Dims, space_dims: _Dims, wave_height: bool
) -> np.ndarray:
    """Which points ever hold a value. Of a large file, times spread over its period are read."""
    data, samples = screened.variable, [screened]
    if data.size > _SEARCHED_VALUES and time_dims:
        steps = np.linspace(0, data.sizes[time_dims[0]] - 1, 12).astype(int)
        samples = [screened.isel({time_dims[0]: step}) for step in np.unique(steps)]
    found = np.zeros([data.sizes[dim] for dim in space_dims], dtype=bool)
    for sample in samples:
        values = sample.read().transpose(..., *space_dims).to_numpy()
        # Some models write zero or an undeclared code on land.
        valid = (values > 0) & (values < 999) if wave_height else np.abs(values) < FILL
        found |= valid.reshape(-1, *found.shape).any(axis=0)
    return found
