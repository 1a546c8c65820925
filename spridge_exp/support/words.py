"""These helpers put lists, counts and values into the words of a message."""

import re
import sys
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, TypeVar

T = TypeVar("T")


def tell(line: str) -> None:
    """Print a line on standard error at once, so that it stays out of any piped results."""
    print(line, file=sys.stderr, flush=True)


def distinct(items: Iterable[T]) -> list[T]:
    """Return each item once, in the order in which they first appear."""
    return list(dict.fromkeys(items))


def first_notes(notes: list[str], most: int) -> list[str]:
    """Return at most so many notes, and then one that counts the rest."""
    if len(notes) <= most:
        return notes
    return [*notes[:most], f"There are {len(notes) - most:,} more such notes."]


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Return distinct names as a list for a message, which is cut short when they are many."""
    texts = list(map(str, dict.fromkeys(names)))
    if len(texts) > limit:
        return f"{', '.join(texts[: limit - 1])}, ... {texts[-1]} ({len(texts)} in all)"
    return ", ".join(texts) or "none"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_units(name: str, units: str, statistic: str = "") -> str:
    """Return words such as "Mean wave period (s), daily mean". A unit is not said twice."""
    if units == "degree":  # it takes the place of a direction's own spelling, such as "(°)"
        name = re.sub(r"(?i)(?<=\S)\s*[(\[](°|deg|rad)[^(\[]*[)\]]$", "", name)
    if units and units.lower() not in re.split(r"[][()]", name.lower()):
        name += f" ({units})"
    return f"{name}, {statistic}" if statistic else name


def one_of(word: str, options: Iterable[str]) -> str:
    """Return the options as the end of a sentence, and a guess at the one that `word` misspells."""
    options = list(options)
    hint = "".join(f" Did you mean {close}?" for close in get_close_matches(word, options, 1))
    return f"{', '.join(options) or 'none'}.{hint}"


def shown(value: Any) -> str:
    """Return a value as one would type it on the command line."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "null" if value is None else str(value)
