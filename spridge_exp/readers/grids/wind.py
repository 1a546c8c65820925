"""Gridded wind is read here as eastward and northward components, whatever producers call it."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product

import numpy as np
import xarray as xr

from spridge_exp.readers.files import Paths, naming
from spridge_exp.readers.grids.coordinates import check_box
from spridge_exp.readers.grids.datasets import FileVariable, attribute, select_from
from spridge_exp.readers.grids.fields import (
    Gridded,
    Opened,
    Piece,
    Stack,
    Stored,
    check_names,
    describe,
    lazy_variable,
    make_pieces,
    note_unused,
    open_all,
    shared_timing,
)
from spridge_exp.readers.selection import Select, check_select
from spridge_exp.readers.text import matching
from spridge_exp.readers.time.calendars import DAY, Timing
from spridge_exp.readers.units import is_height
from spridge_exp.readers.waves import is_anticlockwise, stated_senses
from spridge_exp.support.types import Notes
from spridge_exp.support.words import listing

_STANDARD_NAMES = {
    "eastward_wind": "u",
    "x_wind": "u",
    "northward_wind": "v",
    "y_wind": "v",
    "wind_speed": "speed",
    "wind_from_direction": "direction",
    "wind_to_direction": "direction",
}
_COMPONENT = (
    r"(\d+m?)?{0}(\d+[mn]?)?|{0}as?|{0}wi?nd(\d+m?)?|wind{0}(\d+m?)?|{0}grd.*|{1}"
    r"|(\d+m)?{0}componentofwind.*"
)
_NAMES = {  # matched in lower case, without punctuation
    "u": _COMPONENT.format("u", r"(eastward|zonal|x)wind(\d+m)?|wndewd"),
    "v": _COMPONENT.format("v", r"(northward|meridional|y)wind(\d+m)?|wndnwd"),
    "speed": r"(wi?ndspeed|wi?ndspd|wspd|ws|si|ff|speed|wi?nd|sfcwind)(\d+m?)?|\d+si",
    "direction": r"(wi?nddir(ection)?|wdir|wd|dd|dwi|direction)(\d+m?)?|\d+wdir",
}
_NOT_WIND = re.compile("current|water|stokes|stress|gust|drift|(?<!wind )wave|sea.ice|storm")
_METRE, _SECOND = "m(eters?|etres?)?", "((/|per)s(ec(ond)?)?|s(ec(ond)?)?-1)"
_HOUR = "((/|per|p)h(r|our)?|h(r|our)?-1)"
_METRES_PER_SECOND = {  # matched in lower case, without blanks and signs of powers
    f"{_METRE}{_SECOND}|mps": 1.0,
    f"knots?|kts?|kn|nautical(miles?){_HOUR}": 1852 / 3600,
    f"k(ilo)?{_METRE}{_HOUR}|kmh|kph": 1 / 3.6,
    f"mph|mi(les?)?{_HOUR}": 0.44704,
    f"c(enti)?{_METRE}{_SECOND}": 0.01,
    f"(ft|feet|foot){_SECOND}": 0.3048,
}
_HECTOPASCALS = {"hpa": 1.0, "mb": 1.0, "mbar": 1.0, "millibar": 1.0, "millibars": 1.0, "pa": 0.01}
_METRES = ("m", "meter", "meters", "metre", "metres")
_COMPONENTS, _POLAR = ("u", "v"), ("speed", "direction")
_FASTEST = 200.0  # This is in m/s. More is a missing code that the file does not declare.
_NAME_THEM = "Name the wind with `names.u=NAME` and `names.v=NAME`, or speed and direction."


@dataclass(frozen=True, order=True)
class Level:
    """A level is where a wind is given. Levels sort by how well they stand for the wind at 10 m."""

    rank: tuple[int, float]
    label: str


_TEN_METRES = Level((0, 0), "10 m")
_NEUTRAL = Level((1, 0), "10 m (neutral)")
_UNSTATED = Level((2, 0), "")


@dataclass(frozen=True)
class _Candidate:
    """A candidate is a variable that may be half of the wind, at the best level that it has."""

    source: FileVariable
    role: str
    level: Level


def read_wind(
    path: Paths,
    *,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
    direction: str | None = None,
) -> xr.Dataset:
    """Open wind lazily, as its eastward and northward components in m/s.

    Parameters
    ----------
    path : str, path-like or list of them
        A file, a glob or a list, in NetCDF, GRIB, Zarr or ZIP. The files may be split by time or by
        variable, and may hold components or a speed and a direction.
    box : sequence of four floats, optional
        The region to keep, as (south, north, west, east) in degrees.
    names : mapping, optional
        The file's own name for any of u, v, speed, direction, time, lat and lon, if it is not
        recognised.
    select : mapping, optional
        The one label to take along any other axis, as in ``{"number": 0}``.
    direction : {"from", "to"}, optional
        Whether directions are where the wind comes from or where it goes. This overrules the file.

    Returns
    -------
    xarray.Dataset
        The variables ``u`` and ``v``, of shape (time, lat, lon). A rotated or projected grid
        keeps its own two axes, and ``lat`` and ``lon`` run along both. Only the part that is
        indexed is ever read. Times are naive UTC, sorted and unique; they are cftime's dates if the
        real calendar lacks any. Latitudes ascend, and longitudes ascend without a break from a
        first one in [-180, 180). ``attrs["notes"]`` has a line for each thing that was chosen,
        converted or dropped.

    Raises
    ------
    ValueError
        If the files hold no wind on one grid, or can be read in two ways. The message then
        names the keyword that settles it.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> from spridge_exp.data import read_wind
    >>> axes = {"time": pd.date_range("2024", periods=4), "lat": [50, 45], "lon": [340, 345, 350]}
    >>> values = xr.DataArray(np.full((4, 2, 3), 36.0), axes, attrs={"units": "km/h"})
    >>> with TemporaryDirectory() as folder:
    ...     xr.Dataset({"u10": values, "v10": values}).to_netcdf(f"{folder}/wind.nc")
    ...     wind = read_wind(f"{folder}/wind.nc", box=(40, 55, -15, 0)).load()
    >>> wind.u.shape
    (4, 2, 2)
    >>> wind.lon.values.tolist()
    [-15.0, -10.0]
    >>> round(float(wind.u.mean()), 6)
    10.0
    """
    return open_wind(path, box, names, select, direction).data


def open_wind(
    path: Stored,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
    direction: str | None = None,
) -> Gridded:
    """Return what `read_wind` reads, with the periods of its values."""
    if direction not in (None, "from", "to"):
        raise ValueError(f"`direction={direction}` must be from or to.")
    bounds, names = check_box(box), check_names(names)
    with open_all(path) as opened:
        pair = _choose_pair(opened, names, check_select(select))
        level, used = pair[0][0].level, [each.source for each in chain(*pair)]
        notes = note_unused(opened, used, f"{level.label} wind".strip())
        if level not in (_TEN_METRES, _UNSTATED):
            taken = listing(source.name for source in used)
            notes.append(
                f"Used the wind at {level.label} ({taken}) as it is, in place of a 10 m wind."
            )
        groups: list[list[Piece]] = [[], []]
        for pieces, candidates in zip(groups, pair, strict=True):
            for each in candidates:
                with naming(each.source.file):
                    data = each.source.data
                    scale = (
                        _to_degrees(data) if each.role == "direction" else _speed_scale(data, notes)
                    )
                    pieces += make_pieces(each.source, names, bounds, notes, scale)
                    if pieces[-1].grid.outside is not None:  # The grid is curved.
                        _require_east_and_north(data)
        timing = shared_timing(groups, notes)

    first = Stack(groups[0], timing, _FASTEST)
    reads: list[Callable[..., np.ndarray]]
    if pair[0][0].role == "u":
        reads = [first.read, Stack(groups[1], timing, _FASTEST).read]
        if direction:
            notes.append(f"`direction={direction}` has no effect: the wind is given as components.")
    else:
        sign = _direction_sign([each.source.data for each in pair[1]], direction, notes)
        angles = Stack(groups[1], timing, 361)
        reads = [partial(_component, first, angles, sign, each) for each in (np.sin, np.cos)]
    shared = {"units": "m s-1"}
    if _is_of_days(timing):
        shared["cell_methods"] = "time: mean"
    u = lazy_variable(reads[0], first, standard_name="eastward_wind", **shared)
    v = lazy_variable(reads[1], first, standard_name="northward_wind", **shared)
    wind = first.gridded({"u": u, "v": v}, notes)
    # A height among the coordinates may be that of another variable.
    labels = {name: label for name, label in wind.level.items() if not is_height(name, label)}
    if level.label:
        labels["level"] = level.label.removesuffix(" (neutral)")
    return replace(wind, level=labels)


def _is_of_days(timing: Timing) -> bool:
    """Return whether each value is the mean of the day that holds its time."""
    days = timing.seconds // DAY * DAY
    is_inside = timing.bounds is None or np.array_equal(timing.bounds[:, 0], days)
    return timing.method == "mean" and is_inside and DAY in np.diff(timing.seconds)


def _require_east_and_north(data: xr.DataArray) -> None:
    """Refuse a wind that may be along the axes of a rotated grid, as WRF's and most GRIB's is."""
    words = f"{attribute(data, 'standard_name')} {attribute(data, 'long_name')}".lower()
    is_stated = re.search("(east|north)ward", words) and not re.search(r"grid|\b[xy]_wind", words)
    if data.attrs.get("GRIB_uvRelativeToGrid", not is_stated):
        raise ValueError(
            f"The grid of {data.name} is rotated or projected, and its wind may be along the "
            "grid's axes. Turn it to east and north, and give its components the standard_name "
            "eastward_wind and northward_wind."
        )


def _choose_pair(opened: Opened, names: dict[str, str], select: Select) -> list[list[_Candidate]]:
    """Return the two variables of the best complete wind, each in every file that has it."""
    contents = describe(opened, (name for _, dataset in opened for name in dataset))
    named = [role for role in names if role in _NAMES]
    winds, roles = [], {}
    for file, dataset in opened:
        recognised = {name: _find_role(data) for name, data in dataset.items()}
        own = {name: role for name, role in recognised.items() if role and role not in named}
        for role in named:
            own |= dict.fromkeys(matching(dataset, names[role]), role)
        for name, role in own.items():
            winds.append(FileVariable(file, dataset, name))
            roles[file, name] = role
    for role in named:
        if role not in roles.values():
            raise ValueError(f"`names.{role}={names[role]}` is not found. {contents}")
    if not winds:
        raise ValueError(f"There is no wind. {contents}\n{_NAME_THEM}")
    found = []
    for source in select_from(winds, select):
        key, level = _nearest_level(source.data)
        found.append(_Candidate(source.isel(key), roles[source.file, source.name], level))
    kinds = [kind for kind in (_COMPONENTS, _POLAR) if set(kind) & set(named)]
    levels = sorted({each.level for each in found})
    for level, kind in product(levels, kinds or (_COMPONENTS, _POLAR)):
        # A pair that the user names, or a direction of no stated height, is taken on trust.
        fitting = [
            each
            for each in found
            if each.level == level
            or set(kind) <= set(named)
            or (each.role, each.level) == ("direction", _UNSTATED)
        ]
        pair = [[each for each in fitting if each.role == role] for role in kind]
        if all(pair):
            _refuse_rivals(chain(*pair))
            return pair
    if len(found) == 1:  # Its grid may be the greater obstacle.
        with naming(found[0].source.file):
            make_pieces(found[0].source, names, None, [])
    raise ValueError(f"Only half of the wind is there. {contents}\n{_NAME_THEM}")


def _refuse_rivals(candidates: Iterable[_Candidate]) -> None:
    """Refuse a file in which two variables have the same role."""
    chosen: dict[object, Hashable] = {}
    for each in candidates:
        file, name = each.source.file, each.source.name
        first = chosen.setdefault((file, each.role), name)
        if first != name:
            raise ValueError(f"{file.name}: {each.role} may be {first} or {name}. {_NAME_THEM}")


def _find_role(data: xr.DataArray) -> str | None:
    """Return which of u, v, speed and direction a variable is, if any."""
    standard = attribute(data, "standard_name")
    if standard in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard]
    if _NOT_WIND.search(f"{standard} {attribute(data, 'long_name')}".lower()):
        return None  # An ocean model's u and v are currents.
    name = re.sub(r"[\W_]", "", str(data.name).lower())
    return next((role for role in _NAMES if re.fullmatch(_NAMES[role], name)), None)


def _nearest_level(data: xr.DataArray) -> tuple[dict[Hashable, int], Level]:
    """Return the index of the level nearest 10 m, or else of the lowest one, and that level."""
    described = " ".join(attribute(data, key) for key in ("long_name", "level", "level_desc"))
    name, described = str(data.name).lower(), described.lower()
    if "neutral" in described or name.endswith("10n"):
        return {}, _NEUTRAL
    for dim in data.dims:
        levels = _levels(data[dim]) if dim in data.coords else []
        if levels:
            return {dim: levels.index(min(levels))}, min(levels)
    # The name comes before scalar coordinates, which may belong to another variable.
    stated = re.search(r"(\d+) ?(m|met(?:re|er)s?|hpa|mb)(?![a-z/]| s)", f"{name} {described}")
    if stated:
        return {}, _level(float(stated[1]), stated[2])
    digits = re.fullmatch(r"[a-z_]*(\d+)[a-z]*", name)
    number = float(digits[1]) if digits else 0
    if number and "grd" not in name:  # NCEP's L103 is a kind of level.
        return {}, _level(number, "m" if number <= 200 else "hpa")
    scalars = [level for each in data.coords.values() if not each.ndim for level in _levels(each)]
    return {}, scalars[0] if len(scalars) == 1 else _UNSTATED


def _level(value: float, units: str) -> Level:
    """Return the level at a pressure, if the units are of one, or else at a height in metres."""
    if units in _HECTOPASCALS:
        value *= _HECTOPASCALS[units]
        return Level((4, -value), f"{value:g} hPa")
    return _TEN_METRES if value == 10 else Level((3, abs(value - 10)), f"{value:g} m")


def _levels(coordinate: xr.DataArray) -> list[Level]:
    """Return the levels along a coordinate, or none if it is not vertical."""
    name, units = str(coordinate.name).lower(), attribute(coordinate, "units").lower()
    is_vertical = (
        units in _HECTOPASCALS
        or (re.match("height|alt|lv_htgl", name) and units in ("", *_METRES))
        or (re.match("z|lev", name) and units in _METRES)
    )
    if is_vertical and coordinate.dtype.kind in "fiu":
        return [_level(float(value), units) for value in np.ravel(coordinate)]
    return []


def _speed_scale(data: xr.DataArray, notes: Notes) -> float:
    """Return the factor that turns a speed or a component into m/s."""
    # GrADS servers give units only at the end of the long name.
    bracketed = re.search(r"\[(.+)\]$", attribute(data, "long_name"))
    units = attribute(data, "units") or (bracketed[1] if bracketed else "")
    if not units:
        notes.append(f"{data.name} has no units, and was taken to be in m/s.")
        return 1.0
    for spelling, scale in _METRES_PER_SECOND.items():
        if re.fullmatch(spelling, re.sub(r"[\s*^._(){}]", "", units.lower())):
            if scale != 1:
                notes.append(f"Converted {data.name} from {units} to m/s.")
            return scale
    raise ValueError(f"{data.name} is in {units!r}; a wind must be in m/s, knots, km/h or mph.")


def _to_degrees(data: xr.DataArray) -> float:
    """Return the factor that turns a direction into degrees clockwise from north."""
    if is_anticlockwise(data.attrs):
        raise ValueError(f"{data.name} is counted anticlockwise. Give the wind as u and v.")
    return 180 / np.pi if attribute(data, "units").lower().startswith("rad") else 1.0


def _direction_sign(directions: list[xr.DataArray], given: str | None, notes: Notes) -> int:
    """Return 1 if the directions are where the wind goes, and -1 if where it comes from."""
    name = directions[0].name
    stated = (stated_senses(str(data.name), data.attrs) or {"from"} for data in directions)
    senses = {given} if given else set(chain(*stated))
    if len(senses) > 1:
        raise ValueError(
            f"Cannot tell whether {name} is where the wind comes from or where it goes: it is "
            "described as both. Set `direction=from` or `direction=to`."
        )
    sign, meaning, other = (1, "goes", "from") if "to" in senses else (-1, "comes from", "to")
    hint = "" if given else f" If that is wrong, set `direction={other}`."
    notes.append(f"Took {name} as where the wind {meaning}, clockwise from north.{hint}")
    return sign


def _component(
    speed: Stack, direction: Stack, sign: int, project: np.ufunc, *index: np.ndarray
) -> np.ndarray:
    """Return u at some indices if `project` is the sine, or v if it is the cosine."""
    values = speed.read(*index)
    values[values < 0] = np.nan
    calm = values == 0  # A calm often has no direction.
    values *= sign * project(np.radians(direction.read(*index)))
    values[calm] = 0
    return values
