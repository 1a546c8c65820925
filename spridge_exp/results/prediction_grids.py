"""Predictions on the grid of their target, as a NetCDF file that follows the CF conventions."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.features.pipeline import Pipeline
from spridge_exp.results.netcdf import LAT, LON
from spridge_exp.results.predictions import Columns
from spridge_exp.support import memory
from spridge_exp.support.storage import atomic

_DIMS = ("time", "lat", "lon")
_TIME = {"units": "seconds since 1970-01-01", "dtype": "f8", "_FillValue": None}


def write_grids(
    path: Path,
    pipeline: Pipeline,
    index: pd.Index,
    columns: Columns,
    source: str,
    level: float = 0.95,
) -> None:
    """A column of one dimension, such as the fold, runs along time alone."""
    assert pipeline.targets
    assert pipeline.targets.grid
    (axes, cells), known = pipeline.targets.grid, pipeline.targets.attributes
    memory.require(
        8 * len(columns) * len(index) * axes.size, f"Writing {path.name}", "Use fewer times."
    )
    name = known.get("long_name", pipeline.quantity)
    units = {"units": known["units"]} if "units" in known else {}
    same = units | {key: known[key] for key in ("standard_name",) if key in known}
    end = f"end of the {100 * level:g}% prediction interval of {name}"
    attributes: dict[str, Any] = {
        "observed": same | {"long_name": f"observed {name}"},
        "predicted": same | {"long_name": f"predicted {name}"},
        "std": units | {"long_name": f"predictive standard deviation of {name}"},
        "lower": units | {"long_name": f"lower {end}"},
        "upper": units | {"long_name": f"upper {end}"},
        "probability": {"long_name": f"probability of the higher class of {name}", "units": "1"},
    }
    if "std" in columns:
        attributes["predicted"]["ancillary_variables"] = "std lower upper"
    data = xr.Dataset(
        {
            key: (_DIMS, axes.spread(cells, values.astype(float)), attributes[key])
            if values.ndim == 2
            else ("time", values.astype(np.int32), {"long_name": key})
            for key, values in columns.items()
        },
        {
            "time": index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index,
            "lat": ("lat", axes.lat, LAT),
            "lon": ("lon", axes.lon, LON),
        },
        {"Conventions": "CF-1.8", "title": f"Predicted {name}: {pipeline.label}", "source": source},
    )
    data["time"].attrs.update(standard_name="time", axis="T")
    encoding: dict[str, Any] = {axis: {"_FillValue": None} for axis in _DIMS} | {"time": _TIME}
    with atomic(path) as temporary:
        data.to_netcdf(temporary, encoding=encoding)


def read_grids(path: Path) -> Columns:
    """The maps of a file as columns on (time, cell), for the cells that were predicted."""
    with xr.open_dataset(path, decode_times=False) as data:
        maps = {str(k): v.to_numpy().reshape(len(v), -1) for k, v in data.items() if v.ndim == 3}
    return {name: values[:, ~np.isnan(maps["predicted"][0])] for name, values in maps.items()}


def source_of(path: Path) -> str | None:
    """What a NetCDF file says wrote it."""
    with suppress(OSError, ValueError), xr.open_dataset(path, decode_times=False) as data:
        return data.attrs.get("source")
    return None
