"""Data sources for experiments, and readers for wind and wave files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.data.readers import read_series, read_wind

__all__ = ["read_series", "read_wind"]


def __getattr__(name: str) -> Any:
    # The readers import pandas and xarray, which a simulation's workers do without.
    if name in __all__:
        return getattr(import_module("spridge_exp.data.readers"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
