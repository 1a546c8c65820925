"""Readers of users' files: gridded winds and fields, wave series and tables.

Each reader is imported on first use, so that reading a table does not load xarray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.data.readers.field import read_field
    from spridge_exp.data.readers.files import list_files
    from spridge_exp.data.readers.series import read_series
    from spridge_exp.data.readers.table import find_column, read_table
    from spridge_exp.data.readers.wind import read_wind

__all__ = ["find_column", "list_files", "read_field", "read_series", "read_table", "read_wind"]

_MODULES = {
    "find_column": "table",
    "list_files": "files",
    "read_field": "field",
    "read_series": "series",
    "read_table": "table",
    "read_wind": "wind",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
