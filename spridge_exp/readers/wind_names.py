"""What producers call the wind, at which height they give it, and in which units."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spridge_exp.readers.datasets import attribute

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


def senses(data: xr.DataArray) -> set[str]:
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
