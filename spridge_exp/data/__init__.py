"""The contract of a data source, the built-in five, and the public readers of wind and waves."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.readers.series import read_series
    from spridge_exp.readers.wind_files import read_wind

__all__ = ["read_series", "read_wind"]


def __getattr__(name: str) -> Any:
    # The readers import pandas and xarray, which a simulation's workers do without.
    if home := {"read_series": "series", "read_wind": "wind_files"}.get(name):
        return getattr(import_module(f"spridge_exp.readers.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
