"""What quality flags are called, and which of their codes and words mean a bad value."""

import re

import numpy as np

from spridge_exp.readers import selection
from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.numbers import parse_numbers
from spridge_exp.readers.waves import split_units

# On the scales of Copernicus, OceanSITES and QARTOD: suspect, bad, nominal, filled in or missing.
USUAL_BAD = (3, 4, 6, 7, 8, 9)
_MOST_CODES = 16  # more are scores, such as a percentage of good samples
_FLAG = (
    r"(q[ac]?|quality|qartod|status)?(flags?|q[acf]|quality|qartod)"
    r"(agg|control|code|flag|level|primary)?|q"
)
HINT = ".*(flag|qc|qartod|qualit|calidad).*|status|valid"  # bare names that may be of a flag
_BAD = re.compile(
    "bad|fail|missing|questionable|suspect|doubtful|interpolated|nominal|invalid|erroneous|error"
    "|wrong|reject|poor|unusable|outlier|spike|out.?of.?(range|bounds)|not.?(good|valid|us(e|able))"
)
_GOOD = re.compile("good|pass|ok|valid|accept|unchecked|not.?(evaluated|checked)|no.?qc")
_CLEARED = re.compile(r"^(no|not|non)\W?(?!.?(good|valid|us))|pass")


def is_flag(name: object, variable: object) -> bool:
    """Whether `name` is that of a flag of this variable, or of its whole row."""
    bare, own = split_units(str(name))[0], re.escape(split_units(str(variable))[0])
    names = f"({own}|data|wave)?({_FLAG})|({_FLAG}){own}|is(bad|good|valid)"
    return bare != "q" and re.fullmatch(names, bare) is not None  # a lone Q is a discharge


def codes_of(labels: np.ndarray) -> np.ndarray:
    return parse_numbers(np.strings.replace(labels.astype(str), ",", "."), ".")[0]


def bad_rows(name: str, labels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The rows that an unexplained flag marks as bad. Codes that may mean either are refused."""
    codes = codes_of(labels)
    if _on_usual_scale(codes[present], split_units(name)[0]):
        return np.isin(codes, USUAL_BAD)
    found = set(labels[present])
    bad = set(filter(means_bad, found))
    rest = {each for each in found - bad if not _GOOD.search(each.lower())}
    if not 1 < len(found) <= _MOST_CODES or not rest - {selection.BLANK}:
        return np.isin(labels, list(bad))
    raise ValueError(
        f"Cannot tell which flags in {name} mark a good value: it holds {listing(sorted(found))}. "
        f"List the ones to keep, as in {keep_usual(name, labels[present])}."
    )


def keep_usual(name: str, labels: np.ndarray) -> str:
    """The setting that keeps the rows with a flag's most common code."""
    found, counts = np.unique(labels, return_counts=True)
    return selection.choice(name, f"[{found[counts.argmax()]}]")


def means_bad(words: str) -> bool:
    return bool(_BAD.search(words.lower())) and not _CLEARED.search(words.lower())


def _on_usual_scale(codes: np.ndarray, name: str) -> bool:
    """Whether a flag's codes are those where 1 is good and 4 is bad. Of 0 and 1, either may be."""
    found, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    if not len(found) or not set(found) <= set(range(10)):
        return False
    mostly_good = found[counts.argmax()] in (1, 2) and 2 * counts.sum() > len(codes)
    telling = bool({3, 4, 9} & set(found))
    return sum([bool(mostly_good), telling, name.endswith(("qc", "qcagg"))]) >= 2


def note_dropped(values: np.ndarray, bad: np.ndarray, why: str, notes: list[str]) -> None:
    if count := int((bad & ~np.isnan(values)).sum()):
        notes.append(f"Dropped {counted(count, 'value')} {why}.")
