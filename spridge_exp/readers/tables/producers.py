"""Each producer has a row here that says what is known of its tables. A new one needs a fixture.

A row holds only what a file does not say of itself. Names are patterns for the bare names of
columns: in lower case, without punctuation or units.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from spridge_exp.readers.quality import USUAL_BAD
from spridge_exp.readers.text import bare_name

T = TypeVar("T")
_WIDEST = 200  # A table with more columns is of spectra or pixels.


@dataclass(frozen=True)
class Producer:
    """A producer is recognised by its columns, and has its own missing codes and flags."""

    name: str
    signature: str  # columns that its tables all have, with blanks between them
    missing: Mapping[str, float] = field(default_factory=dict)  # columns, and their code
    flag: str = ""  # the column of quality flags
    bad: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # columns, and their bad flags
    dayfirst: bool | None = None
    optional: str = ""  # a last column that some rows lack

    def bad_codes(self, flag: str, column: str) -> tuple[int, ...] | None:
        """Return the codes of a flag that fail a column, or None if the flag is not explained."""
        is_explained = re.fullmatch(self.flag, bare_name(flag))
        return for_column(self.bad, column, ()) if is_explained else None


_NDBC_CODES = {
    "w?spd|gst|wvht|[da]pd|vis|tide|[sw]w[hp]": 99,
    "wd|w?dir|gdr|mwd|[aw]tmp|dewp": 999,
    "bar|pres|gtime": 9999,
}
PRODUCERS = (
    Producer("NDBC", "yy(yy)? mm dd hh", _NDBC_CODES, optional="tide"),
    Producer("NDBC, with its times rewritten", "wvht", _NDBC_CODES),
    Producer(
        "Channel Coastal Observatory",
        "datetime flag hshm0 hmax",
        missing={".*": 9999},
        flag="flag",
        # 7 and 9 fail a whole row, 1 its waves, and 8 its temperature. The flags from 2 to 6 fail
        # a period or a direction.
        bad={"h.*|tz.*": (1, 7, 9), "sst.*": (7, 8, 9), ".*": (1, 2, 3, 4, 5, 6, 7, 9)},
    ),
    Producer("CDIP", "waveflagprimary", flag="waveflagprimary", bad={"wave.*": USUAL_BAD}),
    Producer("MEDS", "date qflag v(car|wh)", flag="qflag", bad={"v.*": (3, 4, 9)}, dayfirst=False),
    Producer("ECA&D", "souid date", missing={".*": -9999}, flag="q..", bad={".*": (1, 9)}),
    Producer("Puertos del Estado", "aa mm dd hh hm0", missing={".*": -99.9}),
)
_UNKNOWN = Producer("", "")


def find_producer(names: list[str]) -> Producer:
    """Return the first producer whose columns a header has, or else one that says nothing."""
    header = "\n".join(bare_name(name) for name in names[:_WIDEST])
    for producer in PRODUCERS:
        if all(re.search(f"(?m)^({name})$", header) for name in producer.signature.split()):
            return producer
    return _UNKNOWN


def for_column(rules: Mapping[str, T], column: str, default: T) -> T:
    """Return what the first of a producer's rules that fits says of a column."""
    bare = bare_name(column)
    return next((rule for names, rule in rules.items() if re.fullmatch(names, bare)), default)
