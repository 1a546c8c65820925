"""Units and levels are compared here by what they mean, however they are spelled.

Pint knows the meaning of units. A level or a member comes as the label and the unit on each axis
beside time and space, as in {"plev": "850 hPa"}.
"""

import re
from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np

from spridge_exp.readers.selection import find_key
from spridge_exp.readers.text import as_number
from spridge_exp.support.types import Log

_RESPELLINGS = {  # from the notation of UDUNITS and of producers to that of Pint, in this order
    r"(?i)^(deg(ree)?s?|°)?[ _]?(k|kelvins?)$": "kelvin",
    r"(?i)^(deg(ree)?s?|°)?[ _]?(c|celsius)$": "degC",
    r"(?i)^(deg(ree)?s?|°)?[ _]?(f|fahrenheit)$": "degF",
    r"(?i)^mb$": "mbar",
    r"(?i)^hpa$": "hPa",
    r"^gpm$": "m",
    r"(?<=[A-Za-z\d])\.(?=[A-Za-z])": " ",
    r"(?<=[A-Za-z])(-?\d+)\b": r"**\1",
}
_POWER_SIGN = re.compile(r"\*\*|\^")
_TOWER = re.compile(r"\d\W*(\*\*|\^)")  # Pint would work out a power of a number, however large.

_HEIGHT_NAME = re.compile(r"(?i)lev|isobaric|pres|depth|height|^alt|sigma|hybrid|^[zp]$")
_HEIGHT_UNIT = re.compile(r"(?i)\d ([hk]?pa|m(illi)?b(ars?)?|[ck]?m|met(er|re)s?)$")


def same_unit(first: str, second: str) -> bool:
    """Return whether two units are the same, as K and degK are. K and degC are not."""
    # This needs no library, and so holds for units that Pint does not know.
    if _POWER_SIGN.sub("", first) == _POWER_SIGN.sub("", second):
        return True
    return all(_same_amount(value, first, value, second) for value in (0, 1))


def is_height(name: str, label: str) -> bool:
    """Return whether a label is a place on a vertical axis, such as a pressure or a depth."""
    return bool(_HEIGHT_NAME.search(name) or _HEIGHT_UNIT.search(label))


def compare_levels(
    fitted: dict[str, str], found: dict[str, str], selected: Collection[str], name: str, note: Log
) -> None:
    """Refuse the files `name` if they are of another height, and note any other difference.

    Another member or scenario is an ordinary thing to predict from. Another height is allowed only
    on an axis that the user has `selected`.
    """
    heights = [axis for axis, label in found.items() if is_height(axis, label)]
    for axis, label in fitted.items():
        is_vertical = is_height(axis, label)
        axes = [axis] if axis in found else []
        if is_vertical and not axes:  # Producers name the same vertical axis in many ways.
            axes = heights
        if not axes:
            if is_vertical:
                note(f"{name} states no level. The model was fitted to {axis} = {label}.")
        elif not any(_same_label(label, found[each]) for each in axes):
            other = axes[0]
            problem = f"The model was fitted to {axis} = {label}, and {name} has {found[other]}."
            if is_vertical and not find_key(selected, other):
                raise ValueError(problem)
            note(problem)


def _same_label(first: str, second: str) -> bool:
    """Return whether two labels mean the same. One that has no unit has that of the other."""
    (value, _, units), (other, _, other_units) = first.partition(" "), second.partition(" ")
    number, other_number = as_number(value), as_number(other)
    if first == second or number is None or other_number is None:
        return first == second
    if units and other_units:
        return _same_amount(number, units, other_number, other_units)
    return number == other_number


def _same_amount(value: float, units: str, other_value: float, other_units: str) -> bool:
    """Return whether two amounts are equal, as 850 hPa and 85000 Pa are."""
    try:
        converted = _registry().convert(value, _respelled(units), _respelled(other_units))
    except Exception:  # Pint's parser raises errors of many kinds at what it does not know.
        return False
    return bool(np.isclose(converted, other_value, rtol=1e-5, atol=0))


def _respelled(units: str) -> str:
    """Return a unit as Pint spells it."""
    if _TOWER.search(units):
        raise ValueError(units)
    for spelling, replacement in _RESPELLINGS.items():
        units = re.sub(spelling, replacement, units)
    return re.sub(r"\b[A-Z][a-z]{4,}", lambda word: word[0].lower(), units)


@cache
def _registry() -> Any:
    """Return Pint's units. They take a while to load, and few commands need them."""
    import pint

    return pint.UnitRegistry()
