"""This module defines a time series, and checks one of wave heights or periods."""

import re
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from spridge_exp.readers.quantities import FREQUENCY, MAXIMUM, NUMBER, Quantity
from spridge_exp.readers.text import LENGTH_UNIT, METRES, bare_name
from spridge_exp.readers.time.calendars import Timing
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, listing

_HERTZ = "hz", "s-1", "1/s", "s^-1", "s**-1"
_IN_WORDS = {"m": "metres", "s": "seconds"}
_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99])
NAME_IT = "Name it with `variable=NAME`."
_IN_THE_HEADER = "Give its unit in the header, as in 'hs (cm)'."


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


def valid_waves(series: TimeSeries, quantity: Quantity, notes: Notes) -> np.ndarray:
    """Return heights in metres or periods in seconds, with NaN for codes and what no sea can do."""
    values, (lowest, highest) = series.values, quantity.limits
    converted = _converted(series, quantity, notes)
    coded = np.isin(values.round(3), _CODES) & (converted > 9)  # 99 cm is a usual sea.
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
