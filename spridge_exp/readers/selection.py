"""A request says which station, level or member to take from a file that holds several."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spridge_exp.readers.quantities import HEIGHT, Quantity
from spridge_exp.readers.text import bare_name
from spridge_exp.support.earth import course, turn
from spridge_exp.support.types import Notes, Place
from spridge_exp.support.words import listing

Select = dict[str, list[str]]  # It maps a column or an axis to the labels to keep.

# The words spare users the quoting that a comma needs on Hydra's command line.
_DECIMALS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
BLANK = "blank"  # This is the label of an empty cell.
STATION = re.compile(
    r"(stations?|stn|sites?|buoy|mooring|(wmo)?platform|wmo|location|point|estacion|bouee|boya)"
    r"(id|name|code|number|no|nr)?"
)
REACH_KM = 150.0  # A station or a cell may stand for a target that is this far away.
_APART_KM = 2.0  # A moored buoy moves less than this between two reports.


class NotInFile(ValueError):
    """A file holds none of the series, which is no fault if other files do."""


@dataclass
class TableFormat:
    """A format holds what a user says about a table. The readers find out whatever is unset."""

    decimal: str | None = None
    encoding: str | None = None
    first_line: int | None = None
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.decimal, str | None) or self.decimal not in _DECIMALS:
            raise ValueError(f"`decimal={self.decimal}` must be comma or point.")
        self.decimal = _DECIMALS[self.decimal]
        line = self.first_line
        if line is not None and not (isinstance(line, Integral) and line > 0):
            raise ValueError(f"`first_line={line}` must be the number of a line, counted from 1.")
        if isinstance(self.columns, str):
            raise ValueError(f"`columns={self.columns}` must be a list of names.")
        self.columns = () if self.columns is None else tuple(map(str, self.columns))


@dataclass(frozen=True)
class Request:
    """A request holds the checked keywords of `read_series`. `target` is its `lat` and `lon`."""

    variable: str | None
    time: str | None
    target: Place | None
    dayfirst: bool | None
    format: TableFormat
    timezone: str | None
    select: Select
    quantity: Quantity

    @property
    def sought(self) -> Quantity:
        """Return the quantity whose names are looked for, if no variable is named."""
        return self.quantity if self.quantity.is_sea_state else HEIGHT


def check_select(select: Mapping[str, object] | None) -> Select:
    """Return the keyword `select` with a list of labels for each name."""
    if not isinstance(select, Mapping | None):
        raise ValueError(f"select={select} must map names to values, as in `select.level=850`.")
    return {
        str(key): list(map(spell, value if isinstance(value, list | tuple) else [value]))
        for key, value in (select or {}).items()
        if value is not None
    }


def spell(value: object) -> str:
    """Return the one spelling of a label, so that 850 equals 850.0, in single precision too."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if not re.fullmatch(r"-?\d+\.\d*", text):
        return text
    return text.split(".")[0] if float(text).is_integer() else f"{float(text):.6g}"


def spell_all(values: ArrayLike) -> np.ndarray:
    """Return the labels of an array or a variable as a flat array, each spelled as by `spell`."""
    which, distinct = pd.factorize(np.asarray(values, object).ravel(), use_na_sentinel=False)
    return np.array(list(map(spell, distinct)), object)[which]


def find_key(names: Iterable[str], key: str) -> str | None:
    """Return the name that `key` stands for, as a command line has no room for blanks in it."""
    if key in names:
        return key
    return next((name for name in names if bare_name(name) == bare_name(key)), None)


def selected(labels: np.ndarray, wanted: list[str]) -> np.ndarray:
    """Return the mask of the wanted labels. Letter case is ignored if none matches exactly."""
    exact = np.isin(labels, wanted)
    if exact.any():
        return exact
    caseless = set(map(str.casefold, wanted))
    return np.array([label.casefold() in caseless for label in labels])


def not_among(key: str, wanted: list[str], labels: Iterable[str]) -> NotInFile:
    """Return the error for a selection that matches none of a file's labels."""
    return NotInFile(f"`select.{key}={','.join(wanted)}` is not among {listing(labels)}.")


def select_hint(key: str, label: str) -> str:
    """Return the setting that would select this label, as a message shows it."""
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[].*", "", key)).strip("_")
    return f"`select.{name}={label}`"


def one_station(
    names: Mapping[str, np.ndarray],
    coordinates: list[np.ndarray],
    seconds: np.ndarray,
    request: Request,
    notes: Notes,
) -> tuple[np.ndarray | None, str]:
    """Return the only station among some rows, or else the one that is nearest the target.

    A station is the mask of its rows, or None if it has them all, and its name, which may be empty.
    `names` holds each row's labels under every heading that may name a station. `coordinates` holds
    the latitudes and the longitudes of the rows, as far as they are known. Without names, stations
    show as jumps from one time to the next.
    """
    if any(find_key(names, key) for key in request.select):  # The user may list several.
        return None, ""
    positions = np.column_stack(coordinates) if len(coordinates) == 2 else None
    found = {key: set(labels) - {"", "nan", BLANK} for key, labels in names.items()}
    key = next((key for key in names if len(found[key]) > 1), None)
    if key:
        labels = names[key]
    elif positions is not None and _jumps(positions[np.argsort(seconds, kind="stable")]):
        labels = np.array([f"({lat:.2f}, {lon:.2f})" for lat, lon in positions])
    else:
        return None, next((min(each) for each in found.values() if each), "")
    problem = f"It holds several stations: {listing(labels)}."
    if request.target is None or positions is None:
        ways = [select_hint(key, labels[0])] if key else []
        if positions is not None:
            ways.append("`lat` and `lon`")
        raise ValueError(f"{problem} Choose one with {', or '.join(ways)}.")
    places = pd.DataFrame(positions).groupby(labels).median()
    lat, lon = places.to_numpy().T
    distances = pd.Series(course(lat, lon, request.target)[1], places.index).sort_values()
    nearest, distance = distances.index[0], distances.iloc[0]
    if not distance <= REACH_KM or distances.iloc[1] == distance:
        way = select_hint(key, nearest) if key else "`lat` and `lon`"
        raise ValueError(f"{problem} No single one is near the target. Choose one with {way}.")
    notes.append(f"{problem} Took the nearest, {nearest}, {distance:,.0f} km from the target.")
    return labels == nearest, nearest if key else ""


def _jumps(positions: np.ndarray) -> bool:
    """Return whether positions in time order jump to and fro among a few places."""
    lat, lon = positions[(abs(positions) <= (90, 360)).all(axis=1)].T
    east = turn(lon[1:], lon[:-1]) * np.cos(np.radians(lat[1:]))
    far = 111 * np.hypot(np.diff(lat), east) > _APART_KM
    places = np.unique(lat.round(2) + 1j * lon.round(2))
    # A ship also moves far, but never comes to one place again.
    return far.sum() > len(far) / 10 and 2 * len(places) <= len(lat)
