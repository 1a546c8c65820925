"""Gridded wind from one file or many, as eastward and northward components."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from spridge_exp.readers import wind_names
from spridge_exp.readers.extra_axes import Held, select_from
from spridge_exp.readers.field_files import check_names, describe, open_all, unused
from spridge_exp.readers.files import File, Paths, listing, matching
from spridge_exp.readers.grid import check_box
from spridge_exp.readers.selection import Select, check_select
from spridge_exp.readers.stack import (
    Gridded,
    Piece,
    Stack,
    lazy_variable,
    make_pieces,
    shared_coordinates,
)
from spridge_exp.readers.table_files import naming

_COMPONENTS, _POLAR = ("u", "v"), ("speed", "direction")
_FASTEST = 200.0  # m/s; more is a missing code that the file does not declare
_NAME_THEM = "Name the wind with `names.u=NAME` and `names.v=NAME`, or speed and direction."


@dataclass(frozen=True)
class _Candidate:
    held: Held
    role: str
    level: wind_names.Level


def read_wind(
    path: Paths,
    *,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
    direction: str | None = None,
) -> xr.Dataset:
    """Open wind lazily, as `u` and `v` in m/s on (time, lat, lon).

    `path` is a file, a glob or a list, in NetCDF, GRIB, Zarr or ZIP, split by time or by variable.
    `box` is (south, north, west, east). `names` maps any of u, v, speed, direction, time, lat and
    lon to the file's own names, where they are not recognised. `select` takes one label along any
    other axis, as in {"number": 0}. `direction` is "from" or "to", and overrules what the file
    says of its directions.

    Times are naive UTC, sorted and unique; they are cftime's dates if the real calendar lacks any.
    Latitudes ascend. Longitudes ascend without a break from a first one in [-180, 180).
    `attrs["notes"]` says, a line each, what was chosen, converted and dropped. Only the part that
    is indexed is ever read.
    """
    return open_wind(path, box, names, select, direction).data


def open_wind(
    path: Paths,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
    direction: str | None = None,
) -> Gridded:
    if direction not in (None, "from", "to"):
        raise ValueError(f"`direction={direction}` must be from or to.")
    bounds, names, opened = check_box(box), check_names(names), open_all(path)
    pair = _choose(opened, names, check_select(select))
    level, used = pair[0][0].level, [each.held for group in pair for each in group]
    notes = unused(opened, [each.file for each in used], f"{level.label} wind".strip())
    if level not in (wind_names.TEN_METRES, wind_names.UNSTATED):
        taken = listing(each.name for each in used)
        notes.append(f"Used the wind at {level.label} ({taken}) as it is, in place of a 10 m wind.")
    groups: list[list[Piece]] = [[], []]
    for pieces, group in zip(groups, pair, strict=True):
        for each in group:
            with naming(each.held.file):
                if each.role == "direction":
                    scale = wind_names.direction_scale(each.held.data)
                else:
                    scale = wind_names.speed_scale(each.held.data, notes)
                pieces += make_pieces(each.held, names, bounds, scale)
    coordinates, timing = shared_coordinates(groups, notes)
    times = timing.seconds
    first = Stack(groups[0], times, _FASTEST)
    if pair[0][0].role == "u":
        u, v = (lazy_variable(each, each) for each in (first, Stack(groups[1], times, _FASTEST)))
        if direction:
            notes.append(f"`direction={direction}` has no effect: the wind is given as components.")
    else:
        sign = _sense([each.held for each in pair[1]], direction, notes)
        polar = partial(_component, first, Stack(groups[1], times, 361), sign)
        u, v = (lazy_variable(partial(polar, project), first) for project in (np.sin, np.cos))
    u.attrs = {"units": "m s-1", "standard_name": "eastward_wind"}
    v.attrs = {"units": "m s-1", "standard_name": "northward_wind"}
    attrs = {"notes": "\n".join(dict.fromkeys(notes))}
    return Gridded(xr.Dataset({"u": u, "v": v}, coordinates, attrs), timing, first.chunks)


def _choose(
    opened: list[tuple[File, xr.Dataset]], names: dict[str, str], select: Select
) -> list[list[_Candidate]]:
    """The two variables of the best complete wind, each in every file that has it."""
    held = listing((name for _, dataset in opened for name in dataset.data_vars), 30)
    winds: list[Held] = []
    roles: dict[tuple[File, Hashable], str] = {}
    for file, dataset in opened:
        own = {name: wind_names.find_role(data) for name, data in dataset.data_vars.items()}
        given = {name: role for name, role in own.items() if role and role not in names}
        for role in set(names) & {*_COMPONENTS, *_POLAR}:
            given |= dict.fromkeys(matching(dataset.data_vars, names[role]), role)
        winds += [Held(file, dataset, name) for name in given]
        roles |= {(file, name): role for name, role in given.items()}
    for role in set(names) & {*_COMPONENTS, *_POLAR} - set(roles.values()):
        raise ValueError(f"`names.{role}={names[role]}` is not found. {describe(opened)} {held}.")
    found = []
    for wind in winds and select_from(winds, select):
        key, level = wind_names.nearest_level(wind.data)
        found.append(_Candidate(wind.isel(key), roles[wind.file, wind.name], level))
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
        with naming(found[0].held.file):
            make_pieces(found[0].held, names, None)
    problem = "Only half of the wind is there" if found else "There is no wind"
    raise ValueError(f"{problem}. {describe(opened)} {held}.\n{_NAME_THEM}")


def _refuse_rivals(group: list[_Candidate]) -> None:
    chosen: dict[File, object] = {}
    for each in group:
        file, name = each.held.file, each.held.name
        if chosen.setdefault(file, name) != name:
            raise ValueError(
                f"{file.name}: {each.role} may be {chosen[file]} or {name}. {_NAME_THEM}"
            )


def _sense(directions: list[Held], given: str | None, notes: list[str]) -> int:
    """1 if the directions are where the wind goes, and -1 if where it comes from."""
    name = directions[0].name
    said = [wind_names.senses(each.data) or {"from"} for each in directions]
    senses = {given} if given else set().union(*said)
    if len(senses) > 1:
        raise ValueError(
            f"Cannot tell whether {name} is where the wind comes from or where it goes: it is "
            "described as both. Set `direction=from` or `direction=to`."
        )
    sign, meaning, other = (1, "goes", "from") if "to" in senses else (-1, "comes from", "to")
    hint = "" if given else f" If that is wrong, set `direction={other}`."
    notes.append(f"Took {name} as where the wind {meaning}, clockwise from north.{hint}")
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
