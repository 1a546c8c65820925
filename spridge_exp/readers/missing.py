"""Missing codes are found here, whether a file states them in its own words or not at all.

A stated code and a usual one, such as -999, are dropped. Any other value that looks like a code
is kept and named, since it may be a measurement, such as that of a saturated sensor.
"""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from spridge_exp.support.types import Notes
from spridge_exp.support.words import listing

FILL = 1e19  # NetCDF, GrADS and GRIB tools all fill with more than this.

_PRESSURES = [999, 999.9, 999.99, 999.999, 99999]  # These are codes, but also ordinary pressures.
_CODES = [*_PRESSURES, 9999, 9999.9, 9999.99, 9999.999, 999999, 9999999, 32767, 65535]
_CODES += [7777, 8888, 88888, 888.8]
_CODES += [-code for code in [*_CODES, 99, 99.9, 99.99, 99.999, 32768]]
_FEW_ROWS = 2
_FAR = 3  # A far value lies so many times the spread of the others beyond them.
_MISSING = re.compile(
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
    word = _MISSING.search(clause)
    if not word:
        return []
    numbers = _NUMBER.findall(clause[word.end() :]) or _NUMBER.findall(clause[: word.start()])[-1:]
    if not _LABELLED.match(clause, word.start()):
        numbers = list(filter(_CODE_LIKE.fullmatch, numbers))
    return [float(number.replace(",", ".")) for number in numbers]


def codes_in_attributes(attributes: Mapping[str, object]) -> list[float]:
    """Return the codes that attributes such as NoDataValue give. Free text is not searched."""
    # GRIB's code has already been applied, and may be a true value of some other message.
    names = [name for name in attributes if _MISSING.search(name) and not name.startswith("GRIB")]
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
    return np.isin(values.round(3), _CODES) | is_fill | (values.round(4) == -99.9999)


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
