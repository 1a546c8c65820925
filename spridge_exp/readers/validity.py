"""A variable's values, less those that its valid range or its quality flags rule out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cf_xarray  # noqa: F401  (it gives arrays their `cf`)
import numpy as np
import xarray as xr

from spridge_exp.readers import flags
from spridge_exp.readers.datasets import attribute
from spridge_exp.readers.selection import find_key
from spridge_exp.readers.waves import split_units

_FAR = (-np.inf, np.inf)


@dataclass(frozen=True)
class Screened:
    """A variable that is not yet read, with all that can make a value invalid."""

    variable: xr.Variable
    limits: tuple[float, float] | None
    flags: dict[str, xr.Variable]

    def isel(self, key: Mapping[Any, Any]) -> "Screened":
        parts = {name: flag.isel(key, missing_dims="ignore") for name, flag in self.flags.items()}
        return Screened(self.variable.isel(key, missing_dims="ignore"), self.limits, parts)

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
                    flags.note_dropped(values, mask, why, notes)
                values = np.where(mask, np.nan, values)
        return xr.Variable(part.dims, values)


def screen(dataset: xr.Dataset, data: xr.DataArray, chosen: Mapping[str, object]) -> Screened:
    """A flag whose codes the user has `chosen` has done its work."""
    declared, found = attribute(data, "ancillary_variables").split(), {}
    for key, flag in dataset.variables.items():
        name = str(key)
        named = flags.is_flag(name, data.name) or name.lower() == "time_qc"
        known = _described(flag) and (named or name in declared)
        if known or (named and split_units(name)[0].endswith(("qc", "qcagg"))):
            chose = any(find_key([name], each) for each in chosen)
            if not chose and key != data.name and set(flag.dims) <= set(data.dims):
                found[name] = flag
    return Screened(data.variable, _limits(data), found)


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
        return xr.Variable(flag.dims, np.isin(codes, flags.USUAL_BAD))
    known = ~np.isnan(codes)
    meanings = list(filter(flags.means_bad, attrs["flag_meanings"].split()))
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
