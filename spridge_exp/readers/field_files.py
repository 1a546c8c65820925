"""Any gridded variable, from one file or many."""

from collections.abc import Mapping, Sequence

import xarray as xr

from spridge_exp.readers.datasets import attribute, open_datasets, quantities
from spridge_exp.readers.extra_axes import Held, select_from
from spridge_exp.readers.files import File, Paths, listing, matching, open_files
from spridge_exp.readers.grid import check_box
from spridge_exp.readers.selection import check_select
from spridge_exp.readers.stack import Gridded, Stack, lazy_variable, make_pieces, shared_coordinates
from spridge_exp.readers.table_files import naming

_ROLES = ("u", "v", "speed", "direction", "time", "lat", "lon")


def open_field(
    path: Paths,
    variable: str | None = None,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
    select: Mapping[str, object] | None = None,
) -> Gridded:
    """Open a variable lazily on (time, lat, lon), with the conventions of `read_wind`.

    `variable` may be left out where the files hold only one gridded variable.
    """
    bounds, names, opened = check_box(box), check_names(names), open_all(path)
    held = [name for _, dataset in opened for name in quantities([dataset])]
    if variable is None and len(set(held)) != 1:
        raise ValueError(
            f"Name the variable to read with `variable=NAME`. {describe(opened)} "
            f"{listing(held, 30)}."
        )
    found = [
        Held(file, dataset, name)
        for file, dataset in opened
        for name in matching(dataset.data_vars, str(held[0] if variable is None else variable))[:1]
    ]
    if not found:
        raise ValueError(
            f"There is no variable {variable!r}. {describe(opened)} {listing(held, 30)}."
        )
    found = select_from(found, check_select(select))
    first = found[0].data
    units = {attribute(each.data, "units") for each in found} - {""}
    if len({unit.replace("**", "").replace("^", "") for unit in units}) > 1:
        raise ValueError(
            f"The files give {first.name} in different units: {listing(sorted(units))}."
        )
    pieces = []
    for each in found:
        with naming(each.file):
            pieces += make_pieces(each, names, bounds)
    notes = unused(opened, [each.file for each in found], str(first.name))
    coordinates, timing = shared_coordinates([pieces], notes)
    stack = Stack(pieces, timing.seconds)
    lazy = lazy_variable(stack, stack)
    kept = ("units", "long_name", "standard_name")
    lazy.attrs = {key: attribute(first, key) for key in kept if key in first.attrs}
    data = xr.Dataset({first.name: lazy}, coordinates, {"notes": "\n".join(notes)})
    return Gridded(data, timing, stack.chunks)


def check_names(names: Mapping[str, str] | None) -> dict[str, str]:
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not set(names) <= set(_ROLES):
        raise ValueError(
            f"names={names} must map some of {', '.join(_ROLES)} to the file's names, "
            "as in `names.u=NAME`."
        )
    return {role: str(name) for role, name in names.items() if name is not None}


def open_all(path: Paths) -> list[tuple[File, xr.Dataset]]:
    opened = []
    for file in open_files(path):
        with naming(file):
            opened += [(file, dataset) for dataset in open_datasets(file)]
    return opened


def describe(opened: list[tuple[File, xr.Dataset]]) -> str:
    """The start of a sentence that lists the variables of the files."""
    return f"The variables in {listing((file.name for file, _ in opened), 3)} are"


def unused(opened: list[tuple[File, xr.Dataset]], used: list[File], wanted: str) -> list[str]:
    """A note on the files that gave nothing, if there are any."""
    taken = set(used)
    left = [file.name for file, _ in opened if file not in taken]
    return [f"Left out {listing(left, 3)}, without {wanted}."] if left else []
