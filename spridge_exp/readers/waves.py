"""What producers call the significant wave height, and how they measure it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.text import LENGTH_UNIT, METRES, split_units
from spridge_exp.readers.time.calendars import Timing

# In order of preference: spectral estimates, as wave models give, then zero-crossing ones.
_NAMES = [
    "v?hm[0o]",
    "hs|swh|wvht|hsig|hsign|sigwaveheight|wavehs|htsgw(sfc|surface)?|vcar|vghs",
    "(seasurface)?(wave)?significant(wave)?height(ofcombinedwindwavesandswell(surface)?)?",
    "vavh|h13d?",
    "waveheight|height|hauteur(significative)?",
]
HIGHEST = 30.0  # metres; the highest significant height measured is about 20
NAME_IT = "Name it with `variable=NAME`."
_IN_THE_HEADER = "Give its unit in the header, as in 'hs (cm)'."


@dataclass(frozen=True)
class TimeSeries:
    """A series, which is in the order of its file until it is cleaned."""

    name: str
    values: np.ndarray
    timing: Timing
    units: str
    station: str  # its name, if the file gives one
    kilometres: float | None = None  # from the target, where a cell was chosen among several


def height_names(labels: Iterable[str]) -> list[str]:
    """The labels that name a significant wave height, the best first."""
    bare = {label: split_units(re.sub(r"\(.*\)(?=.)", "", label))[0] for label in labels}
    return [label for name in _NAMES for label in bare if re.fullmatch(name, bare[label])]


def stated_units(name: str, above: list[str]) -> str:
    """The unit of a wave height that the lines above a table give, if they give one."""
    # After a number, a unit is that of a depth or a mast. Before a slash, it is part of a speed.
    near = r"(?:(?!;|depth|elev|altit|dist|level).)*?"
    unit = rf"{near}(?<![\d/:-])(?<!\d )\b({LENGTH_UNIT}|imperial|english)\b(?![/.]\w| s-1)"
    for about in (
        rf"\b{re.escape(name.lower())}\b",
        r"(\bwave|^\W*(all)?) ?heights?\b",
        r"^\W*(all )?units?\b",
    ):
        found = [
            match[match.re.groups]
            for line in above
            if (match := re.search(about + unit, line.lower()))
        ]
        if len({METRES.get(each, METRES["ft"]) for each in found}) > 1:
            raise ValueError(f"{name} is said to be in {listing(found)}. {_IN_THE_HEADER}")
        if found:
            return found[0] if found[0] in METRES else "ft"
    return ""


def valid_heights(record: TimeSeries, notes: list[str]) -> np.ndarray:
    """Heights in metres, with NaN for missing codes and for what no sea can do."""
    units, values = record.units.strip("()[] ").lower(), record.values
    if (scale := METRES.get(units)) is None:
        raise ValueError(
            f"{record.name} is in {record.units!r}, and a wave height must be in m, cm, mm or ft. "
            "Other targets are read with `wave_height=False`."
        )
    codes = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99])
    coded = np.isin(values.round(3), codes[codes * scale > 9])  # 99 cm is a usual sea
    heights = values * scale
    if scale != 1:
        notes.append(f"Converted {record.name} from {units} to metres.")
    measured = heights[~coded & (heights >= 0) & (heights < 9000)]
    if (measured > HIGHEST).sum() > max(1, len(measured) / 5):
        raise ValueError(
            f"{record.name} reaches {measured.max():g}, too much for a wave height in metres. "
            f"{_IN_THE_HEADER}"
        )
    invalid = coded | (heights < 0) | (heights > HIGHEST)
    if invalid.any():
        notes.append(
            f"Dropped {counted(invalid.sum(), 'value')} with a missing code or outside "
            f"0 to {HIGHEST:g} m, such as {values[invalid][0]:g}."
        )
    return np.where(invalid, np.nan, heights)


Record = TimeSeries  # SHIM
from spridge_exp.readers.selection import Request as Request  # noqa  # SHIM
