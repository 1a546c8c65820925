"""What is known of each producer's tables. A new producer is a new row here, and a fixture.

A row holds only what a file does not say of itself. Names are matched whole, as patterns.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from spridge_exp.readers.flags import USUAL_BAD


@dataclass(frozen=True)
class Producer:
    name: str
    signature: str  # found in the header, with blanks between its names
    missing: Mapping[str, float] = field(default_factory=dict)  # columns, and their code
    flag: str = ""  # the column of quality flags
    bad: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # columns, and their bad flags
    dayfirst: bool | None = None
    optional: str = ""  # a last column that some rows lack

    def missing_code(self, column: str) -> float | None:
        return next((v for names, v in self.missing.items() if re.fullmatch(names, column)), None)

    def bad_flags(self, column: str) -> tuple[int, ...]:
        return next((v for names, v in self.bad.items() if re.fullmatch(names, column)), ())


PRODUCERS = (
    Producer(
        "NDBC",
        r"^YY(YY)? MM DD hh\b|\bWVHT\b",
        missing={
            "W?SPD|GST|WVHT|[DA]PD|VIS|TIDE|S[wW][HP]|WW[HP]": 99,
            "WD|WDIR|DIR|GDR|MWD|[AW]TMP|DEWP": 999,
            "BAR|PRES|GTIME": 9999,
        },
        optional="TIDE",
    ),
    Producer(
        "Channel Coastal Observatory",
        r"^Date/Time \(GMT\) Latitude Longitude Flag\b",
        missing={".*": 9999},
        flag="Flag",
        # Inferred from records: the other flags fail a period, a direction or the temperature.
        bad={"H.*|Tz.*": (1, 9), ".*": tuple(range(1, 10))},
    ),
    Producer("CDIP", r"\bwaveFlagPrimary\b", flag="waveFlagPrimary", bad={"wave.*": USUAL_BAD}),
    Producer("MEDS", r"\bDATE Q_FLAG\b", flag="Q_FLAG", bad={"V.*": (3, 4, 9)}, dayfirst=False),
    Producer("Puertos del Estado", r"^AA MM DD HH\b", missing={".*": -99.9}),
)
_UNKNOWN = Producer("", "")


def find_producer(names: list[str]) -> Producer:
    header = " ".join(names)
    return next((each for each in PRODUCERS if re.search(each.signature, header)), _UNKNOWN)
