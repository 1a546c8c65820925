"""The keyword `select`: which station, level or member to take from a file that holds several."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spridge_exp.readers.files import listing
from spridge_exp.readers.text import split_units
from spridge_exp.support.earth import course

REACH_KM = 150.0  # from the target to a station or a cell that may stand for it

Select = dict[str, list[str]]
Station = tuple[np.ndarray | None, str]  # its rows, unless they are all, and any name it has

BLANK = "blank"  # the label of an empty cell
STATION = re.compile(
    r"(stations?|stn|sites?|buoy|mooring|(wmo)?platform|wmo|location|point|estacion|bouee|boya)"
    r"(id|name|code|number|no|nr)?"
)
_APART_KM = 2.0  # a moored buoy moves less between two reports


class NotInFile(ValueError):
    """A file holds none of the series, which is no fault if other files do."""


@dataclass(frozen=True)
class Request:
    """What the caller of `read_series` said about the series."""

    variable: str | None
    time: str | None
    target: tuple[float, float] | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    timezone: str | None
    select: dict[str, list[str]]
    wave_height: bool


def check_select(select: Mapping[str, object] | None) -> Select:
    if not isinstance(select, Mapping | None):
        raise ValueError(f"select={select} must map names to values, as in `select.level=850`.")
    return {
        str(key): [spell(each) for each in (value if isinstance(value, list | tuple) else [value])]
        for key, value in (select or {}).items()
        if value is not None
    }


def spell(value: object) -> str:
    """One spelling for a label: 850 is 850.0, in single precision too."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if not re.fullmatch(r"-?\d+\.\d*", text):
        return text
    return text.split(".")[0] if float(text).is_integer() else f"{float(text):.6g}"


def spell_all(values: np.ndarray) -> np.ndarray:
    which, distinct = pd.factorize(values.ravel().astype(object), use_na_sentinel=False)
    return np.array([spell(each) for each in distinct], object)[which]


def find_key(names: Iterable[object], key: str) -> str | None:
    """The name that `key` stands for: a command line has no room for blanks or brackets in it."""
    known = [str(name) for name in names]
    alike = [name for name in known if split_units(name)[0] == split_units(key)[0]]
    return key if key in known else next(iter(alike), None)


def selected(labels: np.ndarray, wanted: list[str]) -> np.ndarray:
    exact = np.isin(labels, wanted)
    folded = {each.casefold() for each in wanted}
    return exact if exact.any() else np.array([each.casefold() in folded for each in labels])


def not_held(key: str, wanted: list[str], labels: Iterable[str]) -> NotInFile:
    return NotInFile(f"`select.{key}={','.join(wanted)}` is not among {listing(labels)}.")


def choice(key: object, label: str) -> str:
    """The setting that takes this label."""
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[].*", "", str(key))).strip("_")
    return f"`select.{name}={label}`"


def one_station(
    names: Mapping[str, np.ndarray],
    positions: np.ndarray | None,
    seconds: np.ndarray,
    request: Request,
    notes: list[str],
) -> Station:
    """The only station, or else the one nearest the target.

    `names` holds each row's labels under every heading that may name a station, and `positions`
    its latitude and longitude. Without names, stations show as jumps from one time to the next.
    """
    target = request.target
    if any(find_key(names, key) for key in request.select):  # several, if the user lists them
        return None, ""
    found = {key: set(labels) - {"", "nan", BLANK} for key, labels in names.items()}
    if key := next((key for key in names if len(found[key]) > 1), None):
        labels = names[key]
    elif positions is not None and _jumps(positions[np.argsort(seconds, kind="stable")]):
        labels = np.array([f"({lat:.2f}, {lon:.2f})" for lat, lon in positions])
    else:
        return None, next((min(each) for each in found.values() if each), "")
    held = f"It holds several stations: {listing(labels)}."
    if target is None or positions is None:
        ways = [choice(key, labels[0])] * bool(key) + ["`lat` and `lon`"] * (positions is not None)
        raise ValueError(f"{held} Choose one with {', or '.join(ways)}.")
    places = pd.DataFrame(positions).groupby(labels).median()
    lat, lon = places.to_numpy().T
    distances = pd.Series(course(lat, lon, target)[1], places.index).sort_values()
    nearest, distance = distances.index[0], distances.iloc[0]
    if not distance <= REACH_KM or distances.iloc[1] == distance:
        way = choice(key, nearest) if key else "`lat` and `lon`"
        raise ValueError(f"{held} No single one is near the target. Choose one with {way}.")
    notes.append(f"{held} Took the nearest, {nearest}, {distance:,.0f} km from the target.")
    return labels == nearest, nearest if key else ""


def _jumps(positions: np.ndarray) -> bool:
    lat, lon = positions[(np.abs(positions) <= (90, 360)).all(axis=1)].T
    east = ((np.diff(lon) + 180) % 360 - 180) * np.cos(np.radians(lat[1:]))
    far = 111 * np.hypot(np.diff(lat), east) > _APART_KM
    places = np.unique(lat.round(2) + 1j * lon.round(2))
    return far.sum() > len(far) / 10 and 2 * len(places) <= len(lat)  # a ship never comes again
