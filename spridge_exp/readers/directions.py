"""Directions are recognised here, and turned into degrees clockwise from north, from 0 to 360."""

import re
from collections.abc import Mapping

import numpy as np

from spridge_exp.readers.missing import is_usual_code
from spridge_exp.readers.quantities import Quantity, names_a_direction
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.support.angles import on_circle
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted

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
    is_named = _is_named(series)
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
    if not _is_named(series) or is_direction(series):
        return []
    reason = f"is in {series.units}" if series.units else "has no unit, and only small values"
    return [
        f"{series.name} is named as a direction but {reason}, so it is read as a plain number. "
        "If it is an angle, give its unit as deg or rad."
    ]


def _is_named(series: TimeSeries) -> bool:
    described = (series.attributes.get(key, "") for key in ("standard_name", "long_name"))
    return any(map(names_a_direction, [series.name, *described]))


def valid_directions(series: TimeSeries, quantity: Quantity, notes: Notes) -> np.ndarray:
    """Return degrees from 0 up to 360, with NaN for missing codes.

    Those of waves are where the waves come from. Any other direction keeps the sense of its file.
    """
    name, units = series.name, series.plain_units
    values = _without_codes(series.values, notes)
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


def _without_codes(values: np.ndarray, notes: Notes) -> np.ndarray:
    """Return NaN for codes such as 999. Among negative directions, -99 is a direction too."""
    coded = is_usual_code(values) | np.isinf(values)
    if (values[~coded] < -_SLACK).any():
        coded &= np.abs(values) > 180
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
