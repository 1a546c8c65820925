"""Quality control replaces bad values with NaN, and notes how many it dropped and why.

A reader only collects what its file states: a `Flag` for each column or variable of flags, and
perhaps a valid range and missing codes. `drop_invalid` applies them, in the same way for every
format. `drop_implausible` then finds the missing codes that a file does not declare.
"""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spridge_exp.readers.directions import is_direction, note_doubtful_direction, valid_directions
from spridge_exp.readers.missing import is_stated, missing_codes, note_far_repeats
from spridge_exp.readers.quantities import ANGLE, NUMBER, SEA_STATE, Quantity, quantity_named
from spridge_exp.readers.selection import BLANK, select_hint
from spridge_exp.readers.text import bare_name, parse_numbers
from spridge_exp.readers.waves import TimeSeries, valid_waves
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, listing

# On the scales of Copernicus, OceanSITES and QARTOD: suspect, bad, nominal, filled in or missing.
USUAL_BAD = (3, 4, 6, 7, 8, 9)
BAD_POSITION = (3, 4)  # A mooring's position is often nominal, and that is no fault.
# A bare name of this pattern may be that of a flag.
FLAG_HINT = ".*(flag|qc|qartod|qualit|calidad).*|status|valid"

_MOST_CODES = 16  # A column with more holds scores, such as a percentage of good samples.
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
        if all_good or not 1 < len(found) <= _MOST_CODES:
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


def drop_implausible(series: TimeSeries, wanted: Quantity, notes: Notes) -> TimeSeries:
    """Return the series in the unit of its quantity, with NaN for undeclared missing codes."""
    quantity = _quantity_of(series, wanted)
    if quantity.is_direction:
        values = valid_directions(series, quantity, notes)
    elif quantity.is_sea_state:
        values = valid_waves(series, quantity, notes)
    else:
        values = _without_codes(series, notes)
        notes += note_doubtful_direction(series)
    return replace(series, values=values, units=quantity.units, quantities=(quantity,))


def _quantity_of(series: TimeSeries, wanted: Quantity) -> Quantity:
    """Return the quantity of a series. Refuse one whose name says that it is not the wanted one."""
    if not wanted.is_sea_state:
        if wanted.is_assumed and is_direction(series):
            return ANGLE
        return replace(NUMBER, units=series.units)
    named = quantity_named(series.name) or SEA_STATE[wanted.key]
    if named.key != wanted.key and not wanted.is_assumed:
        raise ValueError(f"{series.name} is the name of a {named.noun}, not of a {wanted.noun}.")
    return named


def _without_codes(series: TimeSeries, notes: Notes) -> np.ndarray:
    values = series.values
    coded = missing_codes(values) | np.isinf(values)
    if coded.any():
        notes.append(
            f"Dropped {counted(coded.sum(), 'missing code')}, such as {values[coded][0]:g}."
        )
    values = np.where(coded, np.nan, values)
    notes += note_far_repeats({series.name: values})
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
