"""Numbers and names are read here as people write them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from spridge_exp.support.words import listing

_MISSING = re.compile(
    r"|-+|\.|\?|[\u2013\u2014]|[-+]?nan|na|n/a|<na>|nat|null|none|missing|mm|\*+"
    r"|#(n/a|nv|div/0!|value!|ref!|num!|null!|name\?)",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(?!Unnamed: )(\D*?)((?:(?<![^ _=(])-)?\d+(?:[.,]\d+)?)(\D*(?:cm\W*1\W*)?)")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
METRES = {
    **dict.fromkeys(["", "-", "m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["cm", "centimeter", "centimeters", "centimetre", "centimetres"], 0.01),
    **dict.fromkeys(["ft", "feet", "foot"], 0.3048),
    **dict.fromkeys(["mm", "millimeters", "millimetres"], 0.001),
    **dict.fromkeys(["in", "inch", "inches"], 0.0254),
}
LENGTH_UNIT = "|".join(unit for unit in METRES if unit not in ("", "-", "in"))
_HEADING = re.compile(  # A name is followed by its unit, either in brackets or as a last word.
    rf"(.*?)(?:\s*[(\[](?:in )?([^(\[]*)[)\]]|[_,./ ]+(?:in[_ ])?({LENGTH_UNIT})\.?)?"
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with these two marks."""
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?"
    # A minus may also follow the number, or be written as brackets around it.
    return re.compile(rf"[-+]?(?:{digits})|(?:{digits})-|\((?:{digits})\)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(text: str) -> str:
    """Give one spelling to what looks the same, such as full-width digits and minus signs."""
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("\u2212", "-")


def contains(cells: np.ndarray, mark: str) -> np.ndarray:
    """Return the mask of the cells that hold a character."""
    return np.strings.find(cells, mark) >= 0


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or holds a word for a missing value, such as NA."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def find_decimal(text: np.ndarray, lines: np.ndarray) -> str:
    """Return the decimal mark of a block of cells. "1,23" and "0,234" prove it; "1,234" cannot."""
    proofs, unclear = {}, ""
    for mark, other in (",", "."), (".", ","):
        for row, column in np.argwhere(contains(text, mark)):
            cell = text[row, column]
            if _NUMBER[mark].fullmatch(cell):
                example = f"{cell!r} on line {lines[row]}"
                if not _NUMBER[other].fullmatch(cell):
                    proofs[mark] = example
                    break
                unclear = unclear or example
        if not (proofs or unclear):  # No number has a comma, so the points need no search.
            return "."
    if len(proofs) == 1:
        return min(proofs)
    if proofs:
        problem = f"Decimal marks are mixed: {' and '.join(proofs.values())}"
    else:
        problem = f"The comma in {unclear} may mark decimals or thousands"
    raise ValueError(f"{problem}. Set `decimal=comma` or `decimal=point`.")


def parse_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, with NaN where it has none, and the mask of cells with words."""
    is_text = np.zeros(len(cells), bool)
    # float() would take the label "1_2" for 12, and the thousands of "1.234" for decimals.
    if not any(contains(cells, mark).any() for mark in {"_", "."} - {decimal}):
        with suppress(ValueError):
            plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
            return np.where(plain == "", "nan", plain).astype(float), is_text
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells.tolist()):
        if _NUMBER[decimal].fullmatch(cell):
            digits = re.sub("[ '.]" if decimal == "," else "[ ',]", "", cell).replace(",", ".")
            values[row] = -float(digits.strip("()-")) if cell[-1] in ")-" else float(digits)
        else:
            is_text[row] = not is_missing(cell)
    return values, is_text


def as_number(name: str) -> float | None:
    """Return the position that a header such as `900` or `902,5` gives, if it gives one."""
    try:
        value = float(name.replace(",", "."))
    except ValueError:
        return None
    return value if np.isfinite(value) else None


def numbered(names: Iterable[str]) -> list[dict[str, float]]:
    """Return the runs of headers that differ only in a number, as 900 nm, X900 or NIR.900 do.

    Each run maps its headers to their numbers. Bare numbers are the only run if there are several.
    Otherwise the longest run comes first, since it is the likeliest to be the sites.
    """
    bare = {}
    runs: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        found = _NUMBERED.fullmatch(name)
        if as_number(name) is not None or re.fullmatch(r"\d+,\d{3}\.\d+", name):
            bare[name] = name
        elif found:
            runs.setdefault((found[1], found[3]), {})[name] = found[2]
    named = sorted((run for run in runs.values() if len(run) > 2), key=len, reverse=True)
    if len(bare) > 1 or (bare and not named):
        return [_positions(bare)]
    return list(map(_positions, named))


def _positions(written: dict[str, str]) -> dict[str, float]:
    """Return the numbers of a run of headers. In a run from 998 to 1,002 commas mark thousands."""
    with_commas = [number for number in written.values() if "," in number]
    has_hundreds = any(re.fullmatch(r"\d{3}(\.\d+)?", number) for number in written.values())
    thousands = has_hundreds or "." in "".join(with_commas)
    mark = "" if thousands and all(map(_NUMBER["."].fullmatch, with_commas)) else "."
    return {name: float(number.replace(",", mark)) for name, number in written.items()}


def split_units(heading: str) -> tuple[str, str]:
    """Return the bare name of a heading and the unit that it gives, which may be empty."""
    parts = _HEADING.fullmatch(heading.lower())
    name, units = (parts[1], parts[2] or parts[3] or "") if parts else (heading, "")
    return re.sub(r"[\W_]", "", name), units.strip()


def bare_name(heading: object) -> str:
    """Return a heading in lower case, without its punctuation and its unit."""
    return split_units(str(heading))[0]


def folded(name: str) -> str:
    """Return a name without the differences that users ignore: case, blanks, and 900.0 for 900."""
    name = "".join(tidy(name).casefold().split())
    number = as_number(name)
    return name if number is None else repr(number)


def matching(names: Iterable[object], name: str) -> list[str]:
    """Return `name` if it is among the names, or else those that differ from it only in case."""
    known = list(map(str, names))
    return [name] if name in known else [each for each in known if each.lower() == name.lower()]


def find_name(names: Iterable[object], name: object, kind: str) -> str:
    """Return the one of `names` that the user means. `kind` is what an error calls them."""
    known, wanted = list(map(str, names)), str(name)
    matches = [each for each in known if each == wanted]
    matches = matches or [each for each in known if folded(each) == folded(wanted)]
    if len(matches) > 1:
        raise ValueError(f"{wanted!r} fits more than one {kind}: {', '.join(matches)}.")
    if matches:
        return matches[0]
    close = difflib.get_close_matches(wanted, known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"There is no {kind} {wanted!r}{hint}. The {kind}s are {listing(known)}.")
