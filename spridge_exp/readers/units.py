"""Units are compared here by what they mean, however they are spelled. Pint knows their meaning."""

import re
from functools import cache
from typing import Any

import numpy as np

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


def same_unit(first: str, second: str) -> bool:
    """Return whether two units are the same, as K and degK are. K and degC are not."""
    # This needs no library, and so holds for units that Pint does not know.
    if _POWER_SIGN.sub("", first) == _POWER_SIGN.sub("", second):
        return True
    return all(same_amount(value, first, value, second) for value in (0, 1))


def same_amount(value: float, units: str, other_value: float, other_units: str) -> bool:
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
