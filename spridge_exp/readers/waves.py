"""A time series is defined here, and its values are checked against what its quantity can be.

Heights become metres, periods seconds, and directions degrees clockwise from north, from 0 to 360.
`drop_implausible` does all this, and drops the missing codes that a file does not declare.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from spridge_exp.readers.quality import is_usual_code, missing_codes, note_far_repeats
from spridge_exp.readers.quantities import (
    ANGLE,
    FREQUENCY,
    MAXIMUM,
    NUMBER,
    SEA_STATE,
    Quantity,
    names_a_direction,
    quantity_named,
)
from spridge_exp.readers.text import LENGTH_UNIT, METRES, bare_name
from spridge_exp.readers.time.calendars import Timing
from spridge_exp.support.earth import on_circle
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, listing

_HERTZ = "hz", "s-1", "1/s", "s^-1", "s**-1"
_IN_WORDS = {"m": "metres", "s": "seconds"}
_WAVE_CODES = 99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99
NAME_IT = "Name it with `variable=NAME`."
_IN_THE_HEADER = "Give its unit in the header, as in 'hs (cm)'."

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
_DEGREES = r"deg(ree)?s?\.?|°|o|grados|degr[eé]s?"  # The ordinal sign º is read as an o.
_OF_A_COMPASS = re.compile(rf"({_DEGREES})[ _]*(t|true|from\b.*|to\b.*|clockwise.*|coming.*)")
_ANGULAR = re.compile(
    rf"({_DEGREES})([ _]*(n|m|mag\w*))?|rad(ian)?s?|0=n.*|0 ?(-|to) ?360.*|compass.*|true"
    rf"|{_OF_A_COMPASS.pattern}"
)
_OTHER_IN_DEGREES = re.compile(r"(?i)temp|^t(as|2m|m..)?\b|sst|^lon|^lat")
_SLACK = 0.5  # degrees, by which packed values may pass the end of their range


@dataclass(frozen=True)
class TimeSeries:
    """A time series holds a value for each time, or a row of values if it is of several targets.

    It is in the order of its file until it has been cleaned and joined with those of other files.
    """

    name: str
    values: np.ndarray
    timing: Timing
    units: str
    station: str  # This is empty unless the file names the station.
    kilometres: float | None = None  # If a cell was chosen, it lies this far from the target.
    attributes: dict[str, str] = field(default_factory=dict)  # The file describes it with these.
    quantities: tuple[Quantity, ...] = (NUMBER,)  # There is one for each column, or one for all.

    def quantity(self, column: int = 0) -> Quantity:
        return self.quantities[column % len(self.quantities)]

    @property
    def plain_units(self) -> str:
        return self.units.strip("()[]- ").lower()

    def with_statistic(self, statistic: str) -> Self:
        """Return the series with the "mean" or the "max" as what stands for a period's values."""
        if statistic not in ("mean", "max"):
            raise ValueError(f"data.statistic={statistic} must be mean or max.")
        if statistic == "mean":
            return self
        if all(each.is_direction for each in self.quantities):
            raise ValueError(
                "data.statistic=max has no use with a direction, which has no maximum."
            )
        quantities = [q if q.is_direction else replace(q, method=MAXIMUM) for q in self.quantities]
        return replace(self, quantities=tuple(quantities))


def stated_units(name: str, preamble: list[str]) -> str:
    """Return the unit of a wave height that the lines above a table give, or else ""."""
    # After a number, a unit is that of a depth or a mast. Before a slash, it is part of a speed.
    unit = (
        r"(?:(?!;|depth|elev|altit|dist|level).)*?"
        rf"(?<![\d/:-])(?<!\d )\b(?P<unit>{LENGTH_UNIT}|imperial|english)\b(?![/.]\w| s-1)"
    )
    for subject in (
        rf"\b{re.escape(name.lower())}\b",
        r"(\bwave|^\W*(all)?) ?heights?\b",
        r"^\W*(all )?units?\b",
    ):
        matches = (re.search(subject + unit, line.lower()) for line in preamble)
        found = [match["unit"] for match in matches if match]
        if len({METRES.get(each, METRES["ft"]) for each in found}) > 1:
            raise ValueError(f"{name} is said to be in {listing(found)}. {_IN_THE_HEADER}")
        if found:
            return found[0] if found[0] in METRES else "ft"
    return ""


def drop_implausible(series: TimeSeries, wanted: Quantity, notes: Notes) -> TimeSeries:
    """Return the series in the unit of its quantity, with NaN for undeclared missing codes."""
    quantity = _quantity_of(series, wanted)
    if quantity.is_direction:
        values = valid_directions(series, quantity, notes)
    elif quantity.is_sea_state:
        values = _valid_waves(series, quantity, notes)
    else:
        coded = missing_codes(series.values) | np.isinf(series.values)
        values = _without_codes(series.values, coded, notes)
        notes += note_far_repeats({series.name: values})
        notes += note_doubtful_direction(series)
    return replace(series, values=values, units=quantity.units, quantities=(quantity,))


def _quantity_of(series: TimeSeries, wanted: Quantity) -> Quantity:
    """Return the quantity of a series. Refuse one whose name says that it is not the wanted one."""
    if not wanted.is_sea_state:
        if wanted.is_assumed and is_direction(series):
            return ANGLE
        return replace(NUMBER, units=series.units)
    named = quantity_named(series.name) or SEA_STATE[wanted.key]
    if named.key != wanted.key and not wanted.is_assumed:
        raise ValueError(f"{series.name} is the name of a {named.noun}, not of a {wanted.noun}.")
    return named


def _valid_waves(series: TimeSeries, quantity: Quantity, notes: Notes) -> np.ndarray:
    """Return heights in metres or periods in seconds, with NaN for codes and what no sea can do."""
    values, (lowest, highest) = series.values, quantity.limits
    converted = _converted(series, quantity, notes)
    coded = np.isin(values.round(3), _WAVE_CODES) & (converted > 9)  # 99 cm is a usual sea.
    measured = converted[~coded & (converted >= 0) & (converted < 9000)]
    if (measured > highest).sum() > max(1, len(measured) / 5):
        hint = _IN_THE_HEADER if quantity.units == "m" else NAME_IT
        raise ValueError(
            f"{series.name} reaches {measured.max():g}, too much for a {quantity.noun} in "
            f"{_IN_WORDS[quantity.units]}. {hint}"
        )
    invalid = coded | (converted < lowest) | (converted > highest)
    if invalid.any():
        notes.append(
            f"Dropped {counted(invalid.sum(), 'value')} with a missing code or outside "
            f"{lowest:g} to {highest:g} {quantity.units}, such as {values[invalid][0]:g}."
        )
    return np.where(invalid, np.nan, converted)


def _converted(series: TimeSeries, quantity: Quantity, notes: Notes) -> np.ndarray:
    """Return the values in the quantity's own unit. A period may be given as a frequency."""
    units = series.plain_units
    is_frequency = units in _HERTZ or (not units and FREQUENCY.fullmatch(bare_name(series.name)))
    if is_frequency and quantity.units == "s":
        notes.append(f"Took the {quantity.noun} as one over the frequency {series.name}.")
        return 1 / np.where(series.values > 0, series.values, np.nan)
    if units not in quantity.factors:
        allowed = "m, cm, mm or ft" if quantity.units == "m" else "s or Hz"
        raise ValueError(
            f"{series.name} is in {series.units!r}, and a {quantity.noun} must be in {allowed}. "
            "Other targets are read with `wave_height=False`."
        )
    if quantity.factors[units] != 1:
        notes.append(f"Converted {series.name} from {units} to {_IN_WORDS[quantity.units]}.")
    return series.values * quantity.factors[units]


def stated_senses(name: str, attributes: Mapping[str, object]) -> set[str]:
    """Return which of "from" and "to" a direction is said to be, which may be neither or both."""
    standard = re.search("_(from|to)_direction", str(attributes.get("standard_name")))
    if standard:
        return {standard[1]}
    keys = "long_name", "comment", "convention", "description"
    texts = [name, *(str(attributes.get(key, "")) for key in keys)]
    texts = [_MEASURING.sub("", text.lower().replace("_", " ")).strip() for text in texts]
    return {sense for sense in _SENSES for text in texts if re.search(_SENSES[sense], text)}


def is_anticlockwise(attributes: Mapping[str, object]) -> bool:
    return bool(re.search("(?i)(counter|anti).?clockwise", str(attributes)))


def is_direction(series: TimeSeries) -> bool:
    """Return whether the name or the unit of a series says that it is a direction.

    Plain degrees may be of a temperature or a slope, so they count only if the values go more than
    half way round. A name without a unit counts only if the values are too large for radians.
    """
    units, values = series.plain_units, series.values[np.isfinite(series.values)]
    is_named = _is_named_as_direction(series)
    if not units:
        return is_named and not _may_be_radians(values)
    if not _ANGULAR.fullmatch(units):
        return False
    if is_named or _OF_A_COMPASS.fullmatch(units):
        return True
    goes_round = values.size > 0 and np.ptp(values) > (np.pi if _is_radians(units) else 180)
    return goes_round and not _OTHER_IN_DEGREES.search(series.name)


def note_doubtful_direction(series: TimeSeries) -> Notes:
    """Return a note if a series is named as a direction, and its unit or values do not agree."""
    if not _is_named_as_direction(series) or is_direction(series):
        return []
    reason = f"is in {series.units}" if series.units else "has no unit, and only small values"
    return [
        f"{series.name} is named as a direction but {reason}, so it is read as a plain number. "
        "If it is an angle, give its unit as deg or rad."
    ]


def _is_named_as_direction(series: TimeSeries) -> bool:
    described = (series.attributes.get(key, "") for key in ("standard_name", "long_name"))
    return any(map(names_a_direction, [series.name, *described]))


def valid_directions(series: TimeSeries, quantity: Quantity, notes: Notes) -> np.ndarray:
    """Return degrees from 0 up to 360, with NaN for missing codes.

    Those of waves are where the waves come from. Any other direction keeps the sense of its file.
    """
    name, units, values = series.name, series.plain_units, series.values
    coded = is_usual_code(values) | np.isinf(values)
    if (values[~coded] < -_SLACK).any():  # Among negative directions, -99 is a direction too.
        coded &= abs(values) > 180
    values = _without_codes(values, coded, notes)
    if units and not _ANGULAR.fullmatch(units):
        raise ValueError(
            f"{name} is in {series.units!r}, and a direction is in degrees or radians."
        )
    if _is_radians(units):
        values = np.degrees(values)
        notes.append(f"Converted {name} from radians to degrees.")
    elif not units and np.nan_to_num(values).any() and _may_be_radians(values):
        raise ValueError(
            f"{name} has no unit, and is small enough to be in radians. Give its unit, as in "
            f"'{name} (deg)' or '{name} (rad)'."
        )
    lowest, highest = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    if lowest < -180 - _SLACK or highest > (180 if lowest < -_SLACK else 360) + _SLACK:
        raise ValueError(
            f"The direction {name} runs from {np.nanmin(values):g} to {np.nanmax(values):g} "
            "degrees, which is no known convention: it must lie from 0 to 360, or from -180 to "
            "180. Mend the values, or state any missing code in the file."
        )
    if lowest < -_SLACK:
        notes.append(f"Turned {name} from degrees of -180 to 180 into those of 0 to 360.")
    return on_circle(values + _to_origin(series, notes) if quantity.is_sea_state else values)


def _without_codes(values: np.ndarray, coded: np.ndarray, notes: Notes) -> np.ndarray:
    """Return the values with NaN where they are `coded` as missing."""
    if coded.any():
        notes.append(
            f"Dropped {counted(coded.sum(), 'missing code')}, such as {values[coded][0]:g}."
        )
    return np.where(coded, np.nan, values)


def _to_origin(series: TimeSeries, notes: Notes) -> int:
    """Return the degrees that turn a direction of waves into the one that they come from."""
    senses = stated_senses(f"{series.name} {series.units}", series.attributes)
    if len(senses) > 1 or is_anticlockwise(series.attributes):
        problem = "as both where the waves come from and where they go"
        raise ValueError(
            f"{series.name} is described {problem if len(senses) > 1 else 'as anticlockwise'}. "
            "Give the direction that they come from, clockwise from north."
        )
    if "to" in senses:
        notes.append(f"{series.name} is where the waves go, so it was turned by 180 degrees.")
        return 180
    notes.append(f"Took {series.name} as where the waves come from, clockwise from north.")
    return 0


def _is_radians(units: str) -> bool:
    return units.startswith("rad")


def _may_be_radians(values: np.ndarray) -> bool:
    return np.nanmax(np.abs(values), initial=0) < 6.3
