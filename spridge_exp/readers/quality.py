"""A variable's values, less those that its valid range or its quality flags rule out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cf_xarray  # noqa: F401
import numpy as np
import xarray as xr

from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.selection import BLANK, choice, find_key
from spridge_exp.readers.text import USUAL_BAD, attribute, parse_numbers, split_units

_FAR = (-np.inf, np.inf)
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


@dataclass(frozen=True)
class CheckedVariable:
    """A variable that is not yet read, with all that can make a value invalid."""

    variable: xr.Variable
    limits: tuple[float, float] | None
    flags: dict[str, xr.Variable]

    def isel(self, key: Mapping[Any, Any]) -> "CheckedVariable":
        parts = {name: flag.isel(key, missing_dims="ignore") for name, flag in self.flags.items()}
        return CheckedVariable(self.variable.isel(key, missing_dims="ignore"), self.limits, parts)

    def read(self, notes: list[str] | None = None) -> xr.Variable:
        """The values, with NaN for the invalid ones."""
        part = self.variable.compute()
        values, masks = part.to_numpy(), {}
        if self.limits:
            low, high = self.limits
            masks["outside the declared valid range"] = (values < low) | (values > high)
        for name, flag in self.flags.items():
            bad = _bad(flag).set_dims(dict(part.sizes)).transpose(*part.dims)
            masks[f"flagged bad in {name}"] = bad.to_numpy()
        for why, mask in masks.items():
            if mask.any():
                if notes is not None:
                    note_dropped(values, mask, why, notes)
                values = np.where(mask, np.nan, values)
        return xr.Variable(part.dims, values)


def screen(
    dataset: xr.Dataset, data: xr.DataArray, chosen: Mapping[str, object]
) -> CheckedVariable:
    """A flag whose codes the user has `chosen` has done its work."""
    declared, found = attribute(data, "ancillary_variables").split(), {}
    for key, flag in dataset.variables.items():
        name = str(key)
        named = is_flag(name, data.name) or name.lower() == "time_qc"
        known = _described(flag) and (named or name in declared)
        if known or (named and split_units(name)[0].endswith(("qc", "qcagg"))):
            chose = any(find_key([name], each) for each in chosen)
            if not chose and key != data.name and set(flag.dims) <= set(data.dims):
                found[name] = flag
    return CheckedVariable(data.variable, _limits(data), found)


def _described(flag: xr.Variable) -> dict[str, Any]:
    """The attributes that give the meanings of a flag's codes or bits, if they fit together."""
    meanings = attribute(flag, "flag_meanings").replace(",", " ").split()
    codes = {}
    for key in {"flag_values", "flag_masks"} & set(flag.attrs):
        given = flag.attrs[key]
        if isinstance(given, str):  # such as "1, 2, 4"
            given = [int(code) for code in given.replace(",", " ").split() if code.isdigit()]
        codes[key] = np.atleast_1d(given)
    fitting = codes and all(len(each) == len(meanings) > 0 for each in codes.values())
    return {"flag_meanings": " ".join(meanings), **codes} if fitting else {}


def _bad(flag: xr.Variable) -> xr.Variable:
    codes = flag.to_numpy()
    if codes.dtype.kind not in "fiub":  # characters, as Argo has them
        text = codes.astype(str)
        codes = np.where(np.strings.isdigit(text), text, "nan").astype(float)
    if not (attrs := _described(flag)):
        return xr.Variable(flag.dims, np.isin(codes, USUAL_BAD))
    known = ~np.isnan(codes)
    meanings = list(filter(means_bad, attrs["flag_meanings"].split()))
    whole = xr.DataArray(np.where(known, codes, 0).astype(int), dims=flag.dims, attrs=attrs)
    bad = whole.cf.isin(meanings).transpose(*flag.dims).to_numpy() if meanings else False
    return xr.Variable(flag.dims, known & bad)


def _limits(data: xr.DataArray) -> tuple[float, float] | None:
    """The valid range in the units of the unpacked values."""
    attrs, stored = data.attrs, np.dtype(data.encoding.get("dtype", data.dtype))
    stated = [attrs.get("valid_min"), attrs.get("valid_max")]
    stated = list(np.ravel(attrs["valid_range"])) if "valid_range" in attrs else stated
    kinds = {np.asarray(end).dtype for end in stated if end is not None}
    if len(stated) != 2 or not kinds or any(kind.kind not in "fiu" for kind in kinds):
        return None
    # A program that unpacks a file often leaves the packed range behind.
    if stored.kind == "f" and kinds == {np.dtype("i2")} and np.abs(stated[1] or 0) > 30_000:
        return None
    low, high = (far if end is None else float(end) for end, far in zip(stated, _FAR, strict=True))
    if low > high:  # of unsigned numbers that are stored as signed ones
        return None
    scale, offset = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
    if stored.kind == "f":
        return float(stored.type(low)) * scale + offset, float(stored.type(high)) * scale + offset
    # CF gives the range as packed, but one in floats beside packed integers is never meant so.
    if all(kind.kind != "f" for kind in kinds):
        low, high = sorted((low * scale + offset, high * scale + offset))
    return low - abs(scale) / 2, high + abs(scale) / 2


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
    if not 1 < len(found) <= _MOST_CODES or not rest - {BLANK}:
        return np.isin(labels, list(bad))
    raise ValueError(
        f"Cannot tell which flags in {name} mark a good value: it holds {listing(sorted(found))}. "
        f"List the ones to keep, as in {keep_usual(name, labels[present])}."
    )


def keep_usual(name: str, labels: np.ndarray) -> str:
    """The setting that keeps the rows with a flag's most common code."""
    found, counts = np.unique(labels, return_counts=True)
    return choice(name, f"[{found[counts.argmax()]}]")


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
