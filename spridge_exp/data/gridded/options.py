"""The settings that `data=wind` and `data=field` share."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from spridge_exp.data.settings import Settings


@dataclass(frozen=True)
class Options:
    target: tuple[float, float] | None
    test_from: str | None
    box: tuple[float, ...] | None
    names: dict[str, str]
    cache: Path
    scheduler: str | None
    series: dict[str, Any]
    """Keywords of `read_series`."""

    @classmethod
    def read(cls, settings: Settings) -> "Options":
        target = box = None
        if settings.given("lat") or settings.given("lon"):
            target = settings.number("lat", -90, 90), settings.number("lon", -180, 360)
        if settings.given("box"):
            box = settings.numbers("box", [4], "[south, north, west, east] in degrees")
        cache = Path(settings.text("cache", "a folder")).expanduser().absolute()
        return cls(
            target=target,
            test_from=_test_from(settings),
            box=box,
            names={key: str(name) for key, name in settings.mapping("names").items()},
            cache=cache,
            scheduler=settings.optional_text("scheduler", "the address of a Dask scheduler"),
            series={
                "lat": target and target[0],
                "lon": target and target[1],
                "time": settings.optional_text("time_column", "the name of a column"),
                "dayfirst": settings.flag("dayfirst") if settings.given("dayfirst") else None,
                **settings.table_format(),
            },
        )


def _test_from(settings: Settings) -> str | None:
    meaning = "a date with the year first, such as 2009-01-01"
    if (text := settings.optional_text("test_from", meaning)) is None:
        return None
    try:
        # A year, or a year and a month, means its first day.
        return datetime.fromisoformat(text + {4: "-01-01", 7: "-01"}.get(len(text), "")).isoformat()
    except ValueError:
        raise settings.refusal("test_from", f"must be {meaning}") from None
