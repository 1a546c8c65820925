"""Quality control replaces bad values with NaN, and notes how many it dropped and why.

A reader only collects what its file states: a `Flag` for each column or variable of flags, and
perhaps a valid range and missing codes. `drop_invalid` applies them, in the same way for every
format.

A file may state a missing code in its own words, or not at all. A stated code and a usual one, such
as -999, are dropped. Any other value that looks like a code is kept and named, since it may be a
measurement, such as that of a saturated sensor.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spridge_exp.readers.selection import BLANK, select_hint
from spridge_exp.readers.text import bare_name, parse_numbers
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, listing

# On the scales of Copernicus, OceanSITES and QARTOD: suspect, bad, nominal, filled in or missing.
USUAL_BAD = (3, 4, 6, 7, 8, 9)
BAD_POSITION = (3, 4)  # A mooring's position is often nominal, and that is no fault.
# A bare name of this pattern may be that of a flag.
FLAG_HINT = ".*(flag|qc|qartod|qualit|calidad).*|status|valid"

_MOST_FLAG_CODES = 16  # A column with more holds scores, such as a percentage of good samples.
_FLAG = (
    r"(q[ac]?|quality|qartod|status)?(flags?|q[acf]|quality|qartod)"
    r"(agg|control|code|flag|level|primary)?|q"
)
_BAD = re.compile(
    "bad|fail|missing|questionable|suspect|doubtful|interpolated|nominal|invalid|erroneous|error"
    "|wrong|reject|poor|unusable|outlier|spike|out.?of.?(range|bounds)|not.?(good|valid|us(e|able))"
    "|not.?pass"
)
_GOOD = re.compile("good|pass|ok|valid|accept|unchecked|not.?(evaluated|checked)|no.?qc")
# A negation is a word of its own or stands right before a fault, so "nominal" is none.
_CLEARED = re.compile(
    rf"^no[tn]?([\W_](?!good|valid|us|pass)|({_BAD.pattern}))|(?<!not.)(?<!not)pass"
)

FILL = 1e19  # NetCDF, GrADS and GRIB tools all fill with more than this.

_PRESSURES = [999, 999.9, 999.99, 999.999, 99999]  # These are codes, but also ordinary pressures.
_USUAL_CODES = [*_PRESSURES, 9999, 9999.9, 9999.99, 9999.999, 999999, 9999999, 32767, 65535]
_USUAL_CODES += [7777, 8888, 88888, 888.8]
_USUAL_CODES += [-code for code in [*_USUAL_CODES, 99, 99.9, 99.99, 99.999, 32768]]
_FEW_ROWS = 2
_FAR = 3  # A far value lies so many times the spread of the others beyond them.
_WORD_FOR_MISSING = re.compile(
    r"(?i)missing|no.?(?:data|value)|not.available|(?<![a-z])(?:fill|nul[lo])|undef|absent|dummy"
    r"|invalid|bad.?(?:value|data)|error.?value|manquant|fehl(?:wert|end)|faltante|sin.dato"
    r"|mancant|ontbre|\bnan\b"
)
# The digits of a date, a time of day or a percentage are no number.
_NUMBER = re.compile(
    r"(?<![\w./-])(?<!\d:)-?\d++(?:\.\d*+|,\d++)?+(?:[eE][-+]?\d+)?(?![\w/-]|:\d| ?%)"
)
_CLAUSE_END = re.compile(r";|[,.] (?=[A-Za-z])")
_LABELLED = re.compile(r"(?i)[^\d:=]{0,24}(value|code|wert|nodata|flag|indicator)\W*(is )?\d")
_CODE_LIKE = re.compile(r"-.*|9[.,]?9[9.,0]*|(\d)\1{3,}")


@dataclass(frozen=True)
class Flag:
    """A quality flag has a label for each value, in an array that broadcasts against the values.

    `bad_codes` lists the codes that mark a bad value, if the file or its producer explains them.
    """

    name: str
    labels: np.ndarray
    bad_codes: ArrayLike | None = None

    def is_bad(self, present: np.ndarray) -> np.ndarray:
        """Return the mask of the values that are flagged as bad.

        An unexplained flag is judged by its labels where a value is `present`. It is refused if
        they are neither on the usual scale nor plain words, since they may then mean either.
        """
        codes = flag_codes(self.labels)
        if self.bad_codes is not None:
            return np.isin(codes, self.bad_codes)
        if _on_usual_scale(codes[present], self.name):
            return np.isin(codes, USUAL_BAD)
        found = set(self.labels[present])
        bad = set(filter(means_bad, found))
        all_good = all(_GOOD.search(label.lower()) for label in found - bad - {BLANK})
        if all_good or not 1 < len(found) <= _MOST_FLAG_CODES:
            return np.isin(self.labels, list(bad))
        raise ValueError(
            f"Cannot tell which flags in {self.name} mark a good value: it holds "
            f"{listing(sorted(found))}. List the ones to keep, as in "
            f"{keep_hint(self.name, self.labels[present])}."
        )


def drop_invalid(
    values: np.ndarray,
    flags: Iterable[Flag],
    notes: Notes,
    valid_range: tuple[float, float] | None = None,
    codes: Iterable[float] = (),
) -> np.ndarray:
    """Return the values with NaN for missing `codes`, and for those out of range or flagged bad."""

    def drop(bad: np.ndarray, reason: str) -> np.ndarray:
        if not bad.any():
            return values
        notes.append(f"Dropped {counted(bad.sum(), 'value')} {reason}.")
        return np.where(bad, np.nan, values)

    for code in codes:
        values = drop(is_stated(values, [code]), f"of {code:g}, the stated missing code")
    if valid_range:
        low, high = valid_range
        values = drop((values < low) | (values > high), "outside the declared valid range")
    for flag in flags:
        present = ~np.isnan(values)
        values = drop(present & flag.is_bad(present), f"flagged bad in {flag.name}")
    return values


def is_flag(name: str, variable: Hashable) -> bool:
    """Return whether `name` is that of a flag of this variable, or of its whole row."""
    bare, own = bare_name(name), re.escape(bare_name(variable))
    names = f"({own}|data|wave)?({_FLAG})|({_FLAG}){own}|is(bad|good|valid)"
    return bare != "q" and bool(re.fullmatch(names, bare))  # A lone Q is a discharge.


def is_qc(name: str) -> bool:
    """Return whether a flag's name ends as those on the usual scale do."""
    return bare_name(name).endswith(("qc", "qcagg"))


def means_bad(words: str) -> bool:
    """Return whether a flag's meaning, such as "spike" or "not_usable", rules a value out."""
    return bool(_BAD.search(words.lower())) and not _CLEARED.search(words.lower())


def flag_codes(labels: np.ndarray) -> np.ndarray:
    """Return a flag's labels as numbers, with NaN for words. Argo stores digits as characters."""
    if labels.dtype.kind in "fiub":
        return labels
    cells = np.strings.replace(labels.astype(str).ravel(), ",", ".")
    return parse_numbers(cells, ".")[0].reshape(labels.shape)


def keep_hint(name: str, labels: np.ndarray) -> str:
    """Return the setting that would keep the rows with a flag's most common label."""
    return select_hint(name, f"[{pd.Series(labels).mode()[0]}]")


def _on_usual_scale(codes: np.ndarray, name: str) -> bool:
    """Return whether 1 is good and 4 is bad in these codes, as two of three signs must show."""
    found, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    if not len(found) or not set(found) <= set(range(10)):
        return False
    mostly_good = found[counts.argmax()] in (1, 2) and 2 * counts.sum() > len(codes)
    has_bad_codes = np.isin(found, (3, 4, 9)).any()
    return int(sum([mostly_good, has_bad_codes, is_qc(name)])) >= 2


def stated_codes(lines: Iterable[str]) -> list[float]:
    """Return the numbers that some lines give for missing values, in whatever words."""
    codes = []
    for line in lines:
        found = [code for clause in _CLAUSE_END.split(line) for code in _codes_of(clause)]
        # In "QC: 0 good, -1 missing", the digit is one of a flag, and may well be a true value.
        is_about_flags = re.search("(?i)flag|qc", line)
        codes += [code for code in found if abs(code) > 9 or not is_about_flags]
    return codes


def _codes_of(clause: str) -> list[float]:
    """Return the codes that follow a word for missing, or else the one that comes before it.

    "Missing values: 12" may give a count. So a number must be negative, be a run of one digit, or
    be called a value or a code.
    """
    word = _WORD_FOR_MISSING.search(clause)
    if not word:
        return []
    numbers = _NUMBER.findall(clause[word.end() :]) or _NUMBER.findall(clause[: word.start()])[-1:]
    if not _LABELLED.match(clause, word.start()):
        numbers = list(filter(_CODE_LIKE.fullmatch, numbers))
    return [float(number.replace(",", ".")) for number in numbers]


def codes_in_attributes(attributes: Mapping[str, object]) -> list[float]:
    """Return the codes that attributes such as NoDataValue give. Free text is not searched."""
    # GRIB's code has already been applied, and may be a true value of some other message.
    names = [
        name
        for name in attributes
        if _WORD_FOR_MISSING.search(name) and not name.startswith("GRIB")
    ]
    return stated_codes(f"{name}: {attributes[name]}" for name in names)


def is_stated(values: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    """Return the mask of the values that are stated codes, in single precision too."""
    stated = np.zeros(values.shape, bool)
    for code in codes:
        stated |= np.isclose(values, code, rtol=2e-7, atol=0)
    return stated


def is_usual_code(values: np.ndarray) -> np.ndarray:
    """Return the mask of the values that producers often use as codes."""
    if not (abs(values) >= 99).any():  # This spares most columns of spectra the search.
        return np.zeros(values.shape, bool)
    is_fill = (abs(values) > FILL) & (abs(values) < 1e39)
    return np.isin(values.round(3), _USUAL_CODES) | is_fill | (values.round(4) == -99.9999)


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Return the mask of codes such as -999, which are judged within each column.

    A code counts only far from the column's other values: 999 is a code among directions and a
    measurement among pressures. With no others, a row or two of it are taken for a pressure.
    """
    suspect = is_usual_code(values)
    if not suspect.any():
        return suspect
    others = np.where(suspect | np.isinf(values), np.nan, values)
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    if len(values) <= _FEW_ROWS:
        suspect &= ~(np.isin(values, _PRESSURES) & np.isnan(low))
    margin = np.maximum(high - low, np.fmax.reduce(abs(others)) / 2)
    # In a column of nothing but codes these limits are NaN, so that no value is within them.
    return suspect & ~((values >= low - margin) & (values <= high + margin))


def note_far_repeats(columns: Mapping[str, np.ndarray]) -> Notes:
    """Return a note on the values that may be unknown codes, if any column has some."""
    found = [
        f"{value:g} in {name}" for name, values in columns.items() for value in _far_repeats(values)
    ]
    if not found:
        return []
    return [
        f"Kept {listing(found, 5)}, which may be a missing code. If it is, remove it, or state it "
        "as the file's missing value."
    ]


def _far_repeats(values: np.ndarray) -> np.ndarray:
    """Return the values that are repeated far outside the rest, and a lone pressure like 999."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 4:  # They are too few to have a spread.
        are_all_doubtful = np.isin(distinct, _PRESSURES).all()
        return distinct if are_all_doubtful else np.zeros(0)
    ends = min(3, len(distinct) // 4)  # So many values at either end may be codes.
    low, high = distinct[ends], distinct[-1 - ends]
    is_far = abs(distinct - distinct.clip(low, high)) > _FAR * (high - low)
    return distinct[is_far & (counts > 1)]
