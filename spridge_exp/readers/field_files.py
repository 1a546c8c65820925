"""Any gridded variable, from one file or many."""

from collections.abc import Mapping, Sequence

import xarray as xr

from spridge_exp.readers.datasets import attribute, open_datasets
from spridge_exp.readers.files import File, Paths, listing, matching, open_files
from spridge_exp.readers.grid import check_box
from spridge_exp.readers.stack import Stack, lazy_variable, make_pieces, shared_coordinates
from spridge_exp.readers.table_files import naming

_ROLES = ("u", "v", "speed", "direction", "time", "lat", "lon")


def read_field(
    path: Paths,
    variable: str | None = None,
    *,
    box: Sequence[float] | None = None,
    names: Mapping[str, str] | None = None,
) -> xr.DataArray:
    """Open a variable lazily on (time, lat, lon), with the conventions of `read_wind`.

    `variable` may be left out where the files hold only one gridded variable.
    """
    bounds, names, opened = check_box(box), check_names(names), open_all(path)
    held = [name for _, dataset in opened for name in _gridded(dataset)]
    if variable is None and len(set(held)) != 1:
        raise ValueError(
            f"Name the variable to read with `variable=NAME`. {describe(opened)} "
            f"{listing(held, 30)}."
        )
    found = [
        (file, dataset, dataset[name])
        for file, dataset in opened
        for name in matching(dataset.data_vars, str(held[0] if variable is None else variable))[:1]
    ]
    if not found:
        raise ValueError(
            f"There is no variable {variable!r}. {describe(opened)} {listing(held, 30)}."
        )
    first = found[0][2]
    units = {attribute(data, "units") for _, _, data in found} - {""}
    if len({unit.replace("**", "").replace("^", "") for unit in units}) > 1:
        raise ValueError(
            f"The files give {first.name} in different units: {listing(sorted(units))}."
        )
    pieces = []
    for file, dataset, data in found:
        with naming(file):
            pieces += make_pieces(file, dataset, data, names, bounds)
    notes = unused(opened, [file for file, _, _ in found], str(first.name))
    coordinates = shared_coordinates([pieces], notes)
    stack = Stack(pieces, coordinates["time"])
    kept = ("units", "long_name", "standard_name")
    attrs = {key: attribute(first, key) for key in kept if key in first.attrs}
    lazy = lazy_variable(stack, stack)
    lazy.attrs = {**attrs, "notes": "\n".join(notes)}
    return xr.Dataset({first.name: lazy}, coordinates)[first.name]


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


def _gridded(dataset: xr.Dataset) -> list[str]:
    """The variables of the highest rank, which leaves out bounds, masks and projections."""
    numeric = {
        str(name): data.ndim
        for name, data in dataset.data_vars.items()
        if data.dtype.kind in "fiu" and not str(name).endswith(("bnds", "bounds"))
    }
    return [name for name, rank in numeric.items() if rank >= min(3, max(numeric.values()))]
