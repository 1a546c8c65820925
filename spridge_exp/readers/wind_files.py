"""Gridded wind from one file or many, as eastward and northward components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from spridge_exp.readers import wind_names
from spridge_exp.readers.field_files import check_names, describe, open_all, unused
from spridge_exp.readers.files import File, Paths, listing, matching
from spridge_exp.readers.grid import check_box
from spridge_exp.readers.stack import Piece, Stack, lazy_variable, make_pieces, shared_coordinates
from spridge_exp.readers.table_files import naming

_COMPONENTS, _POLAR = ("u", "v"), ("speed", "direction")
_FASTEST = 200.0  # m/s; more is a missing code that the file does not declare
_NAME_THEM = "Name the wind with `names.u=NAME` and `names.v=NAME`, or speed and direction."


@dataclass(frozen=True)
class _Candidate:
    file: File
    dataset: xr.Dataset
    data: xr.DataArray
    role: str
    level: wind_names.Level


def read_wind(
    path: Paths, *, box: Sequence[float] | None = None, names: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Open wind lazily, as `u` and `v` in m/s on (time, lat, lon).

    `path` is a file, a glob or a list, in NetCDF, GRIB or ZIP, split by time or by variable.
    `box` is (south, north, west, east). `names` maps any of u, v, speed, direction, time, lat and
    lon to the file's own names, where they are not recognised.

    Times are naive UTC, sorted and unique, and latitudes ascend. Longitudes ascend without a break
    from a first one in [-180, 180). `attrs["notes"]` says, a line each, what was chosen, converted
    and dropped. Only the part that is indexed is ever read.
    """
    bounds, names, opened = check_box(box), check_names(names), open_all(path)
    pair = _choose(opened, names)
    level = pair[0][0].level
    notes = unused(
        opened, [each.file for group in pair for each in group], f"{level.label} wind".strip()
    )
    if level not in (wind_names.TEN_METRES, wind_names.UNSTATED):
        used = listing(each.data.name for group in pair for each in group)
        notes.append(f"Used the wind at {level.label} ({used}) as it is, in place of a 10 m wind.")
    groups: list[list[Piece]] = [[], []]
    for pieces, group in zip(groups, pair, strict=True):
        for each in group:
            with naming(each.file):
                if each.role == "direction":
                    scale = wind_names.direction_scale(each.data)
                else:
                    scale = wind_names.speed_scale(each.data, notes)
                pieces += make_pieces(each.file, each.dataset, each.data, names, bounds, scale)
    coordinates = shared_coordinates(groups, notes)
    times = coordinates["time"]
    first = Stack(groups[0], times, _FASTEST)
    if pair[0][0].role == "u":
        u, v = (lazy_variable(each, each) for each in (first, Stack(groups[1], times, _FASTEST)))
    else:
        polar = partial(_component, first, Stack(groups[1], times, 361), _sense(pair[1], notes))
        u, v = (lazy_variable(partial(polar, project), first) for project in (np.sin, np.cos))
    u.attrs = {"units": "m s-1", "standard_name": "eastward_wind"}
    v.attrs = {"units": "m s-1", "standard_name": "northward_wind"}
    return xr.Dataset({"u": u, "v": v}, coordinates, {"notes": "\n".join(dict.fromkeys(notes))})


def _choose(opened: list[tuple[File, xr.Dataset]], names: dict[str, str]) -> list[list[_Candidate]]:
    """The two variables of the best complete wind, each in every file that has it."""
    held = listing((name for _, dataset in opened for name in dataset.data_vars), 30)
    found = []
    for file, dataset in opened:
        roles = {name: wind_names.find_role(data) for name, data in dataset.data_vars.items()}
        roles = {name: role for name, role in roles.items() if role not in names}
        for role in set(names) & {*_COMPONENTS, *_POLAR}:
            roles |= dict.fromkeys(matching(dataset.data_vars, names[role]), role)
        for name, its_role in roles.items():
            if its_role is not None:
                data, level = wind_names.nearest_level(dataset[name])
                found.append(_Candidate(file, dataset, data, its_role, level))
    for role in set(names) & {*_COMPONENTS, *_POLAR} - {each.role for each in found}:
        raise ValueError(f"`names.{role}={names[role]}` is not found. {describe(opened)} {held}.")
    kinds = [kind for kind in (_COMPONENTS, _POLAR) if set(kind) & set(names)]
    for level in sorted({each.level for each in found}):
        for kind in kinds or (_COMPONENTS, _POLAR):
            # A pair named by the user, or a direction of no stated height, is taken on trust.
            trusted, unstated = set(kind) <= set(names), ("direction", wind_names.UNSTATED)
            fit = [c for c in found if trusted or c.level == level or (c.role, c.level) == unstated]
            pair = [[each for each in fit if each.role == role] for role in kind]
            if all(pair):
                for group in pair:
                    _refuse_rivals(group)
                return pair
    if len(found) == 1:  # its grid may be the greater obstacle
        with naming(found[0].file):
            make_pieces(found[0].file, found[0].dataset, found[0].data, names, None)
    problem = "Only half of the wind is there" if found else "There is no wind"
    raise ValueError(f"{problem}. {describe(opened)} {held}.\n{_NAME_THEM}")


def _refuse_rivals(group: list[_Candidate]) -> None:
    chosen: dict[File, object] = {}
    for each in group:
        if chosen.setdefault(each.file, each.data.name) != each.data.name:
            raise ValueError(
                f"{each.file.name}: {each.role} may be {chosen[each.file]} or {each.data.name}. "
                f"{_NAME_THEM}"
            )


def _sense(directions: list[_Candidate], notes: list[str]) -> int:
    """1 if the directions are where the wind goes, and -1 if where it comes from."""
    towards = {wind_names.blows_towards(each.data) for each in directions}
    if len(towards) > 1:
        raise ValueError(
            "Some files give the direction the wind comes from, and some where it goes."
        )
    sign, meaning = (1, "goes") if towards.pop() else (-1, "comes from")
    notes.append(
        f"Took {directions[0].data.name} as where the wind {meaning}, clockwise from north."
    )
    return sign


def _component(
    speed: Stack, direction: Stack, sign: int, project: np.ufunc, *index: np.ndarray
) -> np.ndarray:
    values = speed(*index)
    values[values < 0] = np.nan
    calm = values == 0  # a calm often has no direction
    values *= sign * project(np.radians(direction(*index)))
    values[calm] = 0
    return values
