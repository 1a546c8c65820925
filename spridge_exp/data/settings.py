"""Checked access to the config node `data`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any


class Settings:
    """Each getter returns a valid value, or raises a ValueError that says what is allowed."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def given(self, key: str) -> bool:
        return self._values[key] is not None

    def refusal(self, key: str, reason: str) -> ValueError:
        value = self._values[key]
        return ValueError(f"data.{key}={'null' if value is None else value} {reason}.")

    def number(self, key: str, low: float = -math.inf, high: float = math.inf) -> float:
        value = self._values[key]
        if not (_is_number(value) and low <= value <= high):
            raise self.refusal(key, f"must be a number{_range(low, high)}")
        return float(value)

    def integer(self, key: str, low: int) -> int:
        value = self._values[key]
        if not (_is_number(value) and value == int(value) and value >= low):
            raise self.refusal(key, f"must be a whole number of at least {low}")
        return int(value)

    def numbers(self, key: str, lengths: Sequence[int], form: str) -> tuple[float, ...]:
        value = self._values[key]
        items = list(value) if isinstance(value, list | tuple) else [value]
        if len(items) not in lengths or not all(map(_is_number, items)):
            raise self.refusal(key, f"must be {form}")
        return tuple(map(float, items))

    def flag(self, key: str) -> bool:
        if not isinstance(self._values[key], bool):
            raise self.refusal(key, "must be true or false")
        return self._values[key]

    def choice(self, key: str, options: Sequence[str]) -> str:
        if self._values[key] not in options:
            raise self.refusal(key, f"must be one of: {', '.join(options)}")
        return self._values[key]

    def text(self, key: str, meaning: str) -> str:
        """A required name or path. The command line turns `2009` into a number, so allow one."""
        value = self._values[key]
        if not (isinstance(value, str) or _is_number(value)) or value == "":
            raise self.refusal(key, f"must be {meaning}")
        return str(value)

    def optional_text(self, key: str, meaning: str) -> str | None:
        return self.text(key, meaning) if self.given(key) else None

    def mapping(self, key: str) -> dict[str, Any]:
        if not isinstance(self._values[key], Mapping):
            raise self.refusal(key, f"must hold named values, as in data.{key}.NAME=VALUE")
        return dict(self._values[key])

    def texts(self, key: str) -> list[str]:
        value = self._values[key]
        return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]

    def table_format(self) -> dict[str, Any]:
        """The keywords of the table reader."""
        marks = ["comma", "point", ",", "."]
        return {
            "decimal": self.choice("decimal", marks) if self.given("decimal") else None,
            "encoding": self.optional_text("encoding", "the name of an encoding"),
        }


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Name the setting whose file or column a reader refuses."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f"data.{key}: {error}") from None
    except ValueError as error:
        raise ValueError(f"data.{key}: {error}") from error


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _range(low: float, high: float) -> str:
    if math.isfinite(high):
        return f" from {low:g} to {high:g}"
    return f" of at least {low:g}" if math.isfinite(low) else ""
