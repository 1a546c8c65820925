"""What producers call the significant wave height, and how they flag and measure it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spridge_exp.readers.files import counted

# In order of preference: spectral estimates, as wave models give, then zero-crossing ones.
_NAMES = [
    "v?hm[0o]",
    "hs|swh|wvht|hsig|hsign|sigwaveheight|wavehs|htsgw(sfc|surface)?|vcar|vghs",
    "(seasurface)?(wave)?significant(wave)?height(ofcombinedwindwavesandswell(surface)?)?",
    "vavh|h13d?",
    "waveheight|height|hauteur(significative)?",
]
_METRES = {
    **dict.fromkeys(["", "-", "m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["cm", "centimeters", "centimetres"], 0.01),
    **dict.fromkeys(["ft", "feet", "foot"], 0.3048),
    "mm": 0.001,
}
HIGHEST = 30.0  # metres; the highest significant height measured is about 20
BAD_FLAGS = (3, 4, 6, 7, 8, 9)  # Copernicus: bad, nominal, interpolated or missing
NAME_IT = "Name it with `variable=NAME`."


class Absent(ValueError):
    """A file holds none of the series, which is no fault if other files do."""


@dataclass(frozen=True)
class Request:
    """What the caller of `read_series` said about the series."""

    variable: str | None
    time: str | None
    target: tuple[float, float] | None
    dayfirst: bool | None
    decimal: str | None
    wave_height: bool


@dataclass(frozen=True)
class Record:
    """One file's series before cleaning, on naive UTC times."""

    values: pd.Series
    units: str
    kilometres: float | None = None  # from the target, where a cell was chosen among several


def split_units(label: str) -> tuple[str, str]:
    """A heading's bare name, in lower case without punctuation, and the units that it gives."""
    parts = re.fullmatch(r"(.*?)(?:\s*[(\[]([^(\[]*)[)\]]|[_, ]+(c?m|mm|ft|feet))?", label.lower())
    name, units = (parts[1], parts[2] or parts[3] or "") if parts else (label, "")
    return re.sub(r"[\W_]", "", name), units.strip()


def height_names(labels: Iterable[str]) -> list[str]:
    """The labels that name a significant wave height, the best first."""
    bare = {label: split_units(re.sub(r"\(.*\)(?=.)", "", label))[0] for label in labels}
    return [label for name in _NAMES for label in bare if re.fullmatch(name, bare[label])]


def valid_heights(record: Record, notes: list[str]) -> pd.Series:
    """Heights in metres, with NaN for missing codes and for what no sea can do."""
    units, values = record.units.strip("()[] ").lower(), record.values
    if units not in _METRES:
        raise ValueError(
            f"{values.name} is in {record.units!r}, and a wave height must be in m, cm, mm or ft. "
            "Other targets are read with `wave_height=False`."
        )
    nines = [99, 99.9, 99.99] if units not in ("cm", "mm") else []  # 99 cm is a usual sea
    coded = values.round(3).isin([*nines, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99])
    if units == "mm":
        coded &= values > 9000
    heights = values * _METRES[units]
    if _METRES[units] != 1:
        notes.append(f"Converted {values.name} from {units} to metres.")
    measured = heights[~coded & (heights >= 0) & (heights < 9000)]
    if (measured > HIGHEST).sum() > max(1, len(measured) / 5):
        raise ValueError(
            f"{values.name} reaches {measured.max():g}, too much for a wave height in metres. "
            "Give its unit in the header, as in 'hs (cm)'."
        )
    invalid = coded | (heights < 0) | (heights > HIGHEST)
    if invalid.any():
        notes.append(
            f"Dropped {counted(invalid.sum(), 'value')} with a missing code or outside "
            f"0 to {HIGHEST:g} m, such as {values[invalid].iloc[0]:g}."
        )
    return heights.mask(invalid)


def drop_flagged(values: np.ndarray, bad: np.ndarray, flag: str, notes: list[str]) -> np.ndarray:
    if count := int((bad & ~np.isnan(values)).sum()):
        notes.append(f"Dropped {counted(count, 'value')} flagged bad in {flag}.")
    return np.where(bad, np.nan, values)
