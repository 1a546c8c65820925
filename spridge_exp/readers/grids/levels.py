"""The level and the member of a new file are compared here with those that a model was fitted to.

Both come as the label and the unit on each axis beside time and space: {"plev": "850 hPa"}.
"""

import re
from collections.abc import Collection

from spridge_exp.readers.selection import find_key
from spridge_exp.readers.text import as_number
from spridge_exp.readers.units import same_amount
from spridge_exp.support.types import Log

_HEIGHT_NAME = re.compile(r"(?i)lev|isobaric|pres|depth|height|^alt|sigma|hybrid|^[zp]$")
_HEIGHT_UNIT = re.compile(r"(?i)\d ([hk]?pa|m(illi)?b(ars?)?|[ck]?m|met(er|re)s?)$")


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
        elif not any(_is_same(label, found[each]) for each in axes):
            other = axes[0]
            problem = f"The model was fitted to {axis} = {label}, and {name} has {found[other]}."
            if is_vertical and not find_key(selected, other):
                raise ValueError(problem)
            note(problem)


def _is_same(first: str, second: str) -> bool:
    """Return whether two labels mean the same. One that has no unit has that of the other."""
    (value, _, units), (other, _, other_units) = first.partition(" "), second.partition(" ")
    number, other_number = as_number(value), as_number(other)
    if first == second or number is None or other_number is None:
        return first == second
    if units and other_units:
        return same_amount(number, units, other_number, other_units)
    return number == other_number
