"""This package holds the contract of a data source, the built-in sources, and two readers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.readers.grids.wind import read_wind
    from spridge_exp.readers.series import read_series

__all__ = ["read_series", "read_wind"]


def __getattr__(name: str) -> Any:
    # The readers import pandas and xarray, which a simulation's workers do without.
    if name in __all__:
        home = "series" if name == "read_series" else "grids.wind"
        return getattr(import_module(f"spridge_exp.readers.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
