"""From the config node `data` to its source."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from spridge_exp.data.dataset import Source
from spridge_exp.data.settings import Settings

# Imported on demand: a simulation's workers should not pay for xarray.
_SOURCES = {
    "simulated": ("simulated", "SimulatedSource"),
    "table": ("table", "TableSource"),
    "wind": ("gridded.wind", "WindSource"),
    "field": ("gridded.field", "FieldSource"),
}


def make_source(settings: Mapping[str, Any]) -> Source:
    """Check the settings, without opening any file, and return the source that they name."""
    checked = Settings(settings)
    module, name = _SOURCES[checked.choice("name", list(_SOURCES))]
    return getattr(import_module(f"spridge_exp.data.{module}"), name)(checked)
