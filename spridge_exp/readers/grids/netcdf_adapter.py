"""NetCDF files are opened and closed here, by parts of xarray that it does not document.

`xarray.open_dataset` will not do, for three reasons. It reads a file's metadata outside the lock
that keeps threads apart, it closes a file only once, and it cannot open a file through a memory
map. `tests/readers/test_ordinary_files.py` tests all three, so look here first when a new release
of xarray breaks something.
"""

import mmap
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import netCDF4
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from spridge_exp.readers.files import File


def open_stored(file: File) -> xr.Dataset:
    """Return a NetCDF file as it is stored, with nothing decoded. Its values are read lazily."""
    # The library is not safe in threads, so every use of it takes the lock that xarray reads under.
    with NETCDF4_PYTHON_LOCK:
        opener: Any = netCDF4.Dataset
        if file.kind == "netcdf4" and _has_text(file.path):
            opener = _open_mapped
        store = NetCDF4DataStore(CachingFileManager(opener, str(file.path), mode="r"), mode="r")
        try:
            variables, attrs = store.load()
        finally:
            store.close()
    raw = xr.Dataset(variables, attrs=attrs)
    raw.encoding["store"] = store
    return raw


def close(dataset: xr.Dataset) -> None:
    """Close the file of a dataset, which opens again whenever it is read."""
    if "store" in dataset.encoding:
        with NETCDF4_PYTHON_LOCK:
            dataset.encoding["store"].close()


def _open_mapped(path: Path | str, mode: Literal["r"] = "r") -> netCDF4.Dataset:
    """Open a file through a memory map, which HDF5 does not recognise as that file.

    Otherwise HDF5 shares a file among its handles. If it has a variable of text, closing one
    handle then corrupts the others, and the next opening ends the process with a segmentation
    fault. One of those handles may be the user's own, in a notebook.
    """
    with Path(path).open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset("mapped.nc", mode, memory=mapped)


def _has_text(path: Path) -> bool:
    """Return whether a NetCDF file has a variable of strings."""
    # `ulimit -v` may leave no room to map it.
    with suppress(OSError), _open_mapped(path) as dataset:
        return any(variable.dtype is str for variable in dataset.variables.values())
    return False
