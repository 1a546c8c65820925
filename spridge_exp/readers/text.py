"""Numbers as people write them, and the codes that stand for a missing one."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from spridge_exp.readers.files import listing

METRES = {
    **dict.fromkeys(["", "-", "m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["cm", "centimeter", "centimeters", "centimetre", "centimetres"], 0.01),
    **dict.fromkeys(["ft", "feet", "foot"], 0.3048),
    **dict.fromkeys(["mm", "millimeters", "millimetres"], 0.001),
    **dict.fromkeys(["in", "inch", "inches"], 0.0254),
}
LENGTH_UNIT = "|".join(unit for unit in METRES if unit not in ("", "-", "in"))

_MISSING = re.compile(
    r"|-+|\.|\?|[\u2013\u2014]|[-+]?nan|na|n/a|<na>|nat|null|none|missing|mm|\*+"
    r"|#(n/a|nv|div/0!|value!|ref!|num!|null!|name\?)",
    re.IGNORECASE,
)
_CODES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 32767]
_CODES += [-code for code in [*_CODES, 99, 99.9, 99.99, 32768]]
_NUMBERED = re.compile(r"(?!Unnamed: )(\D*?)((?:(?<![^ _=(])-)?\d+(?:[.,]\d+)?)(\D*(?:cm\W*1\W*)?)")
FILL = 1e19  # NetCDF, GrADS and GRIB tools all fill with more than this

# On the scales of Copernicus, OceanSITES and QARTOD: suspect, bad, nominal, filled in or missing.
USUAL_BAD = (3, 4, 6, 7, 8, 9)
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")

# The words spare users the quoting that a comma needs on Hydra's command line.
_DECIMALS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}


def split_units(label: str) -> tuple[str, str]:
    """A heading's bare name, in lower case without punctuation, and the units that it gives."""
    bracketed, trailing = (
        r"\s*[(\[](?:in )?([^(\[]*)[)\]]",
        rf"[_,./ ]+(?:in[_ ])?({LENGTH_UNIT})\.?",
    )
    parts = re.fullmatch(f"(.*?)(?:{bracketed}|{trailing})?", label.lower())
    name, units = (parts[1], parts[2] or parts[3] or "") if parts else (label, "")
    return re.sub(r"[\W_]", "", name), units.strip()


def matching(names: Iterable[object], name: str) -> list[str]:
    """That one of the names, in any letter case if none has it exactly."""
    known = [str(each) for each in names]
    return [name] if name in known else [each for each in known if each.lower() == name.lower()]


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?"
    # A minus may also follow the number, or be written as brackets around it.
    return re.compile(rf"[-+]?(?:{digits})|(?:{digits})-|\((?:{digits})\)", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def as_number(name: str) -> float | None:
    """The position that a header such as `900` or `902,5` gives, if it gives one."""
    with suppress(ValueError):
        return value if np.isfinite(value := float(name.replace(",", "."))) else None
    return None


def numbered(names: Iterable[str]) -> list[dict[str, float]]:
    """Headers that differ only in a number, as 900 nm, X900 or NIR.900 do, with those numbers.

    The likeliest family of them comes first: bare numbers, or else the largest.
    """
    families: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        if as_number(name) is not None or re.fullmatch(r"\d+,\d{3}\.\d+", name):
            families.setdefault(("", ""), {})[name] = name
        elif found := _NUMBERED.fullmatch(name):
            families.setdefault((found[1], found[3]), {})[name] = found[2]
    bare = families.pop(("", ""), {})
    named = sorted((each for each in families.values() if len(each) > 2), key=len, reverse=True)
    return list(map(_positions, [bare] if len(bare) > 1 or (bare and not named) else named))


def _positions(written: dict[str, str]) -> dict[str, float]:
    """Between 998 and 1,002, a comma marks thousands."""
    marked = [number for number in written.values() if "," in number]
    thousands = "." in "".join(marked) or any(
        re.fullmatch(r"\d{3}(\.\d+)?", n) for n in written.values()
    )
    mark = "" if thousands and all(map(_NUMBER["."].fullmatch, marked)) else "."
    return {name: float(number.replace(",", mark)) for name, number in written.items()}


def find_decimal(text: np.ndarray, lines: np.ndarray) -> str:
    """The decimal mark of a block of cells. "1,234" proves nothing; "1,23" and "0,234" do."""
    first: dict[str, str] = {}
    for mark, other in (",", "."), (".", ","):
        for row, column in np.argwhere(np.strings.find(text, mark) >= 0):
            cell = text[row, column]
            if _NUMBER[mark].fullmatch(cell):
                example = f"{cell!r} on line {lines[row]}"
                if not _NUMBER[other].fullmatch(cell):
                    first[mark] = example
                    break
                first.setdefault(f"{mark}?", example)
        if not first:
            return "."
    proved = [mark for mark in ",." if mark in first]
    if len(proved) == 1:
        return proved[0]
    if proved:
        problem = f"Decimal marks are mixed: {first[',']} and {first['.']}"
    else:
        problem = f"The comma in {first[',?']} may mark decimals or thousands"
    raise ValueError(f"{problem}. Set `decimal=comma` or `decimal=point`.")


def parse_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's values, NaN where there is none, and the mask of cells that hold other text."""
    is_text = np.zeros(len(cells), dtype=bool)
    # float() would take the label "1_2" for 12, and the thousands of "1.234" for decimals.
    if not any((np.strings.find(cells, mark) >= 0).any() for mark in {"_", "."} - {decimal}):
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


def missing_codes(values: np.ndarray) -> np.ndarray:
    """The mask of codes such as -999, judged within one column.

    A code counts only far from the column's other values: 999 is a code among directions and a
    measurement among pressures.
    """
    filled = np.isfinite(values) & (np.abs(values) > FILL) & (np.abs(values) < 1e39)
    suspect = filled | np.isin(values.round(3), _CODES)
    others = values[~suspect & np.isfinite(values)]
    if not suspect.any() or not others.size:
        return suspect
    margin = max(np.ptp(others), np.abs(others).max() / 2)
    return suspect & ((values < others.min() - margin) | (values > others.max() + margin))


def tidy(text: str) -> str:
    """One spelling for what looks the same: full-width digits, minus signs, combining accents."""
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("\u2212", "-")


def find_name(names: Iterable[object], name: object, kind: str) -> str:
    """The one of `names` that the user means by `name`."""
    known, wanted = [str(each) for each in names], str(name)
    for matches in (
        [each for each in known if each == wanted],
        [each for each in known if folded(each) == folded(wanted)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{wanted!r} fits more than one {kind}: {', '.join(matches)}.")
    close = difflib.get_close_matches(wanted, known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"There is no {kind} {wanted!r}{hint}. The {kind}s are {listing(known)}.")


def decimal_mark(decimal: str | None) -> str | None:
    if not isinstance(decimal, str | None) or decimal not in _DECIMALS:
        raise ValueError(f"`decimal={decimal}` must be comma or point.")
    return _DECIMALS[decimal]


def folded(name: str) -> str:
    name = "".join(tidy(name).casefold().split())
    return name if (number := as_number(name)) is None else repr(number)  # 900 is 900.0


def attribute(variable: Any, name: str) -> str:
    return str(variable.attrs.get(name, "")).strip()
