"""This module knows what producers call the significant wave height, and how they measure it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spridge_exp.readers.text import LENGTH_UNIT, METRES, bare_name
from spridge_exp.readers.time.calendars import Timing
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, listing

# In order of preference: spectral estimates, as wave models give, then zero-crossing ones.
_NAMES = [
    "v?hm[0o]",
    "hs|swh|wvht|hsig|hsign|sigwaveheight|wavehs|htsgw(sfc|surface)?|vcar|vghs",
    "(seasurface)?(wave)?significant(wave)?height(ofcombinedwindwavesandswell(surface)?)?",
    "vavh|h13d?|alturasignif(icante|icativa)?(deloleaje|deola)?",
    "waveheight|height|hauteur(significative)?",
]
_HIGHEST = 30.0  # This is in metres. The highest significant height ever measured is about 20.
_HEIGHT_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99])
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


def height_names(labels: Iterable[str]) -> list[str]:
    """Return the labels that name a significant wave height, with the best first."""
    bare = {label: bare_name(re.sub(r"\(.*\)(?=.)", "", label)) for label in labels}
    return [label for name in _NAMES for label in bare if re.fullmatch(name, bare[label])]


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


def valid_heights(series: TimeSeries, notes: Notes) -> np.ndarray:
    """Return the heights in metres, with NaN for missing codes and for what no sea can do."""
    units, values = series.units.strip("()[] ").lower(), series.values
    if units not in METRES:
        raise ValueError(
            f"{series.name} is in {series.units!r}, and a wave height must be in m, cm, mm or ft. "
            "Other targets are read with `wave_height=False`."
        )
    heights = values * METRES[units]
    if METRES[units] != 1:
        notes.append(f"Converted {series.name} from {units} to metres.")
    coded = np.isin(values.round(3), _HEIGHT_CODES) & (heights > 9)  # 99 cm is a usual sea.
    measured = heights[~coded & (heights >= 0) & (heights < 9000)]
    if (measured > _HIGHEST).sum() > max(1, len(measured) / 5):
        raise ValueError(
            f"{series.name} reaches {measured.max():g}, too much for a wave height in metres. "
            f"{_IN_THE_HEADER}"
        )
    invalid = coded | (heights < 0) | (heights > _HIGHEST)
    if invalid.any():
        notes.append(
            f"Dropped {counted(invalid.sum(), 'value')} with a missing code or outside "
            f"0 to {_HIGHEST:g} m, such as {values[invalid][0]:g}."
        )
    return np.where(invalid, np.nan, heights)
