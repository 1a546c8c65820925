"""Gridded wind from one file or many, as eastward and northward components."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from spridge_exp.readers.files import File, Paths, listing, naming
from spridge_exp.readers.grids.coordinates import check_box
from spridge_exp.readers.grids.datasets import FileVariable, select_from
from spridge_exp.readers.grids.fields import (
    Gridded,
    Piece,
    Stack,
    check_names,
    describe,
    lazy_variable,
    make_pieces,
    open_all,
    shared_coordinates,
    unused,
)
from spridge_exp.readers.selection import Select, check_select
from spridge_exp.readers.text import attribute, matching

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
_SENSES = {  # the words that say which way a direction points
    "from": r"from (direction|which|where)|(blow|com|arriv|originat)\w* from|direction \(?from\b"
    r"|meteorological (convention|direction|sense)|^meteorological$|upwind",
    "to": r"towards?\b|\bto (direction|which|where)|(blow|go|head|mov|point|travel)\w* to\b"
    r"|direction \(?to\b|wind goes|in which|heading|oceanographic|downwind",
}
_MEASURING = re.compile(  # these say how the angle is counted, and not which way it points
    r"(?<!blowing )(?<!blows )(?<!= )"
    r"((from|to) (true |due |geographic )?north|(towards?|to|through) (the )?east)"
)
_HECTOPASCALS = {"hpa": 1.0, "mb": 1.0, "mbar": 1.0, "millibar": 1.0, "millibars": 1.0, "pa": 0.01}
_METRES = ("m", "meter", "meters", "metre", "metres")

_COMPONENTS, _POLAR = ("u", "v"), ("speed", "direction")
_FASTEST = 200.0  # m/s; more is a missing code that the file does not declare
_NAME_THEM = "Name the wind with `names.u=NAME` and `names.v=NAME`, or speed and direction."


@dataclass(frozen=True, order=True)
class Level:
    """Where a wind is given. Levels sort by how well they stand for the wind at 10 m."""

    rank: tuple[int, float]
    label: str


TEN_METRES = Level((0, 0), "10 m")
UNSTATED = Level((2, 0), "")


def find_role(data: xr.DataArray) -> str | None:
    """Which of u, v, speed and direction a variable is, if any."""
    standard = attribute(data, "standard_name")
    if standard in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard]
    if _NOT_WIND.search(f"{standard} {attribute(data, 'long_name')}".lower()):
        return None  # an ocean model's u and v are currents
    name = re.sub(r"[\W_]", "", str(data.name).lower())
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, name)), None)


def nearest_level(data: xr.DataArray) -> tuple[dict[Hashable, int], Level]:
    """The index of the level nearest 10 m, or else of the lowest pressure level, and that level."""
    described = " ".join(attribute(data, key) for key in ("long_name", "level", "level_desc"))
    name = str(data.name).lower()
    if re.search("neutral", described, re.IGNORECASE) or name.endswith("10n"):
        return {}, Level((1, 0), "10 m (neutral)")
    for dim in data.dims:
        if dim in data.coords and (levels := _levels(data[dim])):
            return {dim: levels.index(min(levels))}, min(levels)
    # The name comes before scalar coordinates, which may belong to another variable.
    if stated := re.search(
        r"(\d+) ?(m|met(?:re|er)s?|hpa|mb)(?![a-z/]| s)", f"{name} {described}".lower()
    ):
        return {}, (_pressure if stated[2] in _HECTOPASCALS else _height)(float(stated[1]))
    if digits := re.fullmatch(r"[a-z_]*(\d+)[a-z]*", name):
        number = float(digits[1])
        if number > 0 and "grd" not in name:  # NCEP's L103 is a kind of level
            return {}, _height(number) if number <= 200 else _pressure(number)
    scalars = [level for each in data.coords.values() if not each.ndim for level in _levels(each)]
    return {}, min(scalars) if len(scalars) == 1 else UNSTATED


def speed_scale(data: xr.DataArray, notes: list[str]) -> float:
    """The factor to m/s."""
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


def direction_scale(data: xr.DataArray) -> float:
    """The factor to degrees clockwise from north."""
    if re.search("(counter|anti).?clockwise", f"{data.attrs}".lower()):
        raise ValueError(f"{data.name} is counted anticlockwise. Give the wind as u and v.")
    return 180 / np.pi if attribute(data, "units").lower().startswith("rad") else 1.0


def stated_senses(data: xr.DataArray) -> set[str]:
    """Which of "from" and "to" a direction is said to be: perhaps neither, or both."""
    if (standard := attribute(data, "standard_name")) in _STANDARD_NAMES:
        return {standard.split("_")[1]}
    texts = [attribute(data, key) for key in ("long_name", "comment", "convention", "description")]
    texts = [f"{text} ".lower().replace("_", " ") for text in (str(data.name), *texts)]
    texts = [_MEASURING.sub("", text).strip() for text in texts]
    return {sense for sense, words in _SENSES.items() for text in texts if re.search(words, text)}


def _height(metres: float) -> Level:
    return TEN_METRES if metres == 10 else Level((3, abs(metres - 10)), f"{metres:g} m")


def _pressure(hectopascals: float) -> Level:
    return Level((4, -hectopascals), f"{hectopascals:g} hPa")


def _levels(coordinate: xr.DataArray) -> list[Level]:
    """The levels along a coordinate, or none if it is not vertical."""
    name, units = str(coordinate.name).lower(), attribute(coordinate, "units").lower()
    if coordinate.dtype.kind not in "fiu":
        return []
    if units in _HECTOPASCALS:
        return [_pressure(value * _HECTOPASCALS[units]) for value in coordinate.to_numpy().ravel()]
    is_height = re.match("height|alt|lv_htgl", name) and units in ("", *_METRES)
    if is_height or (re.match("z|lev", name) and units in _METRES):
        return [_height(float(value)) for value in coordinate.to_numpy().ravel()]
    return []


@dataclass(frozen=True)
class _Candidate:
    held: FileVariable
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
    """Open wind lazily, as `u` and `v` in m/s on (time, lat, lon).

    `path` is a file, a glob or a list, in NetCDF, GRIB, Zarr or ZIP, split by time or by variable.
    `box` is (south, north, west, east). `names` maps any of u, v, speed, direction, time, lat and
    lon to the file's own names, where they are not recognised. `select` takes one label along any
    other axis, as in {"number": 0}. `direction` is "from" or "to", and overrules what the file
    says of its directions.

    TimeAxes are naive UTC, sorted and unique.
    Latitudes ascend. Longitudes ascend without a break from a first one in [-180, 180).
    `attrs["notes"]` says, a line each, what was chosen, converted and dropped. Only the part that
    is indexed is ever read.
    """
    return open_wind(path, box, names, select, direction).data


def open_wind(
    path: Paths,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
    direction: str | None = None,
) -> Gridded:
    if direction not in (None, "from", "to"):
        raise ValueError(f"`direction={direction}` must be from or to.")
    bounds, names, opened = check_box(box), check_names(names), open_all(path)
    pair = _choose(opened, names, check_select(select))
    level, used = pair[0][0].level, [each.held for group in pair for each in group]
    notes = unused(opened, [each.file for each in used], f"{level.label} wind".strip())
    if level not in (TEN_METRES, UNSTATED):
        taken = listing(each.name for each in used)
        notes.append(f"Used the wind at {level.label} ({taken}) as it is, in place of a 10 m wind.")
    groups: list[list[Piece]] = [[], []]
    for pieces, group in zip(groups, pair, strict=True):
        for each in group:
            with naming(each.held.file):
                if each.role == "direction":
                    scale = direction_scale(each.held.data)
                else:
                    scale = speed_scale(each.held.data, notes)
                pieces += make_pieces(each.held, names, bounds, scale)
    coordinates, timing = shared_coordinates(groups, notes)
    times = timing.seconds
    first = Stack(groups[0], times, _FASTEST)
    if pair[0][0].role == "u":
        u, v = (lazy_variable(each, each) for each in (first, Stack(groups[1], times, _FASTEST)))
        if direction:
            notes.append(f"`direction={direction}` has no effect: the wind is given as components.")
    else:
        sign = _sense([each.held for each in pair[1]], direction, notes)
        polar = partial(_component, first, Stack(groups[1], times, 361), sign)
        u, v = (lazy_variable(partial(polar, project), first) for project in (np.sin, np.cos))
    u.attrs = {"units": "m s-1", "standard_name": "eastward_wind"}
    v.attrs = {"units": "m s-1", "standard_name": "northward_wind"}
    attrs = {"notes": "\n".join(dict.fromkeys(notes))}
    return Gridded(xr.Dataset({"u": u, "v": v}, coordinates, attrs), timing, first.chunks)


def _choose(
    opened: list[tuple[File, xr.Dataset]], names: dict[str, str], select: Select
) -> list[list[_Candidate]]:
    """Return the two variables of the best complete wind."""
    held = listing((name for _, dataset in opened for name in dataset.data_vars), 30)
    winds: list[FileVariable] = []
    roles: dict[tuple[File, Hashable], str] = {}
    for file, dataset in opened:
        own = {name: find_role(data) for name, data in dataset.data_vars.items()}
        given = {name: role for name, role in own.items() if role and role not in names}
        for role in set(names) & {*_COMPONENTS, *_POLAR}:
            given |= dict.fromkeys(matching(dataset.data_vars, names[role]), role)
        winds += [FileVariable(file, dataset, name) for name in given]
        roles |= {(file, name): role for name, role in given.items()}
    for role in set(names) & {*_COMPONENTS, *_POLAR} - set(roles.values()):
        raise ValueError(f"`names.{role}={names[role]}` is not found. {describe(opened)} {held}.")
    found = []
    for wind in winds and select_from(winds, select):
        key, level = nearest_level(wind.data)
        found.append(_Candidate(wind.isel(key), roles[wind.file, wind.name], level))
    kinds = [kind for kind in (_COMPONENTS, _POLAR) if set(kind) & set(names)]
    for level in sorted({each.level for each in found}):
        for kind in kinds or (_COMPONENTS, _POLAR):
            # A pair named by the user, or a direction of no stated height, is taken on trust.
            trusted, unstated = set(kind) <= set(names), ("direction", UNSTATED)
            fit = [c for c in found if trusted or c.level == level or (c.role, c.level) == unstated]
            pair = [[each for each in fit if each.role == role] for role in kind]
            if all(pair):
                for group in pair:
                    _refuse_rivals(group)
                return pair
    if len(found) == 1:  # its grid may be the greater obstacle
        with naming(found[0].held.file):
            make_pieces(found[0].held, names, None)
    problem = "Only half of the wind is there" if found else "There is no wind"
    raise ValueError(f"{problem}. {describe(opened)} {held}.\n{_NAME_THEM}")


def _refuse_rivals(group: list[_Candidate]) -> None:
    chosen: dict[File, object] = {}
    for each in group:
        file, name = each.held.file, each.held.name
        if chosen.setdefault(file, name) != name:
            raise ValueError(
                f"{file.name}: {each.role} may be {chosen[file]} or {name}. {_NAME_THEM}"
            )


def _sense(directions: list[FileVariable], given: str | None, notes: list[str]) -> int:
    """1 if the directions are where the wind goes, and -1 if where it comes from."""
    name = directions[0].name
    said = [stated_senses(each.data) or {"from"} for each in directions]
    senses = {given} if given else set().union(*said)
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
    values = speed(*index)
    values[values < 0] = np.nan
    calm = values == 0  # a calm often has no direction
    values *= sign * project(np.radians(direction(*index)))
    values[calm] = 0
    return values
