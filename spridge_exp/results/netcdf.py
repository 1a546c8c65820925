"""Coefficients and gridded predictions are written as NetCDF files, by the CF conventions."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.data.base import Dataset
from spridge_exp.features.axes import LAG, LAG_ATTRIBUTES, NamedAxes
from spridge_exp.features.pipeline import Pipeline
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.readers.quantities import Quantity
from spridge_exp.readers.time.calendars import EPOCH, REAL, count_seconds
from spridge_exp.results.coefficients import estimate_columns, places, term_names
from spridge_exp.support import memory
from spridge_exp.support.storage import atomic
from spridge_exp.support.types import Arrays, Place, Values

_COEFFICIENTS_FOR = "Regression coefficients for "
_MEAN = {"long_name": "posterior mean of the coefficient"}
_STD = {"long_name": "posterior standard deviation of the coefficient"}
_LOWER = {"long_name": "lower end of the pointwise 95% band of the coefficient"}
_UPPER = {"long_name": "upper end of the pointwise 95% band of the coefficient"}
_NOVELTY = {"long_name": "novelty of the predictors, which is unusual above 1", "units": "1"}
_OF_ROWS = {"novelty": _NOVELTY, "fold": {"long_name": "fold"}, "repeat": {"long_name": "repeat"}}
_ATTRIBUTES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lag": {"long_name": "mean time from the wind to the waves", "units": "h"},
    "distance": {"long_name": "distance from the patch to the target", "units": "km"},
    "kind": {"long_name": "function of the wind, of speed s and components u and v"},
    "column": {"long_name": "column of the table"},
    "site_term": {"long_name": "term of the column"},
    "coef": _MEAN | {"ancillary_variables": "coef_std"},
    "coef_std": _STD,
    "coef_lower": _LOWER,
    "coef_upper": _UPPER,
    "prior_variance": {"long_name": "learned variance of the prior"},
    "travel_time": {"long_name": "travel time to the target", "units": "h"},
    "window": {"long_name": "span of the averaging window", "units": "h"},
    "scale": {"long_name": "factor of the mean that the column holds"},
    "term_name": {"long_name": "unpenalised column"},
    "term_coef": _MEAN,
    "term_coef_std": _STD,
    "term_coef_lower": _LOWER,
    "term_coef_upper": _UPPER,
}


def write_coefficient_netcdf(
    path: Path, pipeline: Pipeline, dataset: Dataset, fitted: Fitted
) -> None:
    """Write the coefficients on the grid if the sites are cells, and else along the sites."""
    assert pipeline.transform
    labels, free = pipeline.transform.column_labels(), list(dataset.unpenalized)
    d, estimates = len(dataset.sites), estimate_columns(fitted)
    per_site = {name: np.delete(values, free, -1) for name, values in estimates.items()}
    variances = fitted.prior_variance(d)
    if variances is not None:
        per_site["prior_variance"] = variances
    per_site |= labels.extras

    if labels.grid:
        axes, cells = labels.grid
        data = _on_axes(per_site, axes, cells, "target", _ATTRIBUTES)
    else:
        coords = {"column": np.array(labels.names[:d], object)} if labels.names else {}
        if dataset.terms:
            coords["site_term"] = term_names(dataset)
        data = xr.Dataset(
            _variables(per_site, "site"), _variables(coords | places(dataset), "site")
        )
        if LAG in data.coords and not labels.places:  # That of swell is in hours.
            data[LAG].attrs = LAG_ATTRIBUTES
    if pipeline.coef_units:
        for name in estimates:
            data[name].attrs["units"] = pipeline.coef_units
    if labels.target:
        data.attrs.update(target_lat=labels.target[0], target_lon=labels.target[1])
    if free:
        names = labels.names[d:] or labels.unpenalized or [f"column {index}" for index in free]
        data.coords.update(_variables({"term_name": np.array(names)}, "term"))
        data.update(_variables({f"term_{k}": v[..., free] for k, v in estimates.items()}, "term"))

    if pipeline.targets or fitted.parts:
        of_targets = pipeline.targets.columns if pipeline.targets else {}
        for key, values in fitted.row_labels(of_targets).items():
            name = "name" if key == "target" else key
            attributes = _ATTRIBUTES.get(key, {}) | {"long_name": f"{name} of the target"}
            if key in data.coords:  # a variable can have only one latitude and one longitude
                attributes = {"long_name": attributes["long_name"], "units": "degrees"}
            data.coords[f"target_{name}"] = "target", values, attributes
        _add_along_targets(data, pd.DataFrame(_scalars(one) for *_, one in fitted.regressions))
    elif fitted.class_names:
        data.coords["target_name"] = "target", list(fitted.class_names), {"long_name": "class"}
        _add_along_targets(data, _scalars(fitted))
    else:
        data.attrs.update(_scalars(fitted))
    if dataset.origin and dataset.origin.preprocessing:
        data.attrs["preprocessing"] = "+".join(dataset.origin.preprocessing.steps)
    _write(path, data, f"{_COEFFICIENTS_FOR}{pipeline.description}: {pipeline.label}")


def read_target(path: Path, name: str) -> tuple[str, Place | None]:
    """Return the name and any place of a target in coefficients.nc. A lone one needs no `name`."""
    with suppress(OSError, ValueError, KeyError), xr.open_dataset(path) as data:
        known = data.attrs
        if name and "target_lat" in data.coords:
            own = data.isel(target=list(data["target_name"].values).index(name))
            known = {key: own[key].item() for key in ("target_lat", "target_lon")}
        name = name or known["title"].removeprefix(_COEFFICIENTS_FOR).partition(": ")[0]
        if "target_lat" in known:
            return name, (known["target_lat"], known["target_lon"])
    return name, None


def labelled_predictions(
    pipeline: Pipeline, index: pd.Index, columns: Arrays, level: float = 0.95
) -> xr.Dataset:
    """Return predictions on their target's axes. A column such as the fold is on time alone."""
    axes, cells = pipeline.predictands.layout
    targets = pipeline.predictands
    known = {} if targets.are_unlike else targets.attributes | _described(targets.quantity())
    if len({each.units for each in targets.quantities}) > 1:
        known.pop("units", None)
    memory.require(
        8 * len(columns) * len(index) * axes.size, "These predictions", "Use fewer times."
    )
    name = known.get("long_name", pipeline.quantity)
    units = {"units": known["units"]} if "units" in known else {}
    same = {
        key: known[key]
        for key in ("units", "standard_name", "cell_methods", "statistic")
        if key in known
    }
    end = f"end of the {100 * level:g}% prediction interval of {name}"
    attributes = {
        "observed": same | {"long_name": f"observed {name}"},
        "predicted": same | {"long_name": f"predicted {name}"},
        "std": units | {"long_name": f"predictive standard deviation of {name}"},
        "lower": units | {"long_name": f"lower {end}"},
        "upper": units | {"long_name": f"upper {end}"},
        "probability": {"long_name": f"probability of the higher class of {name}", "units": "1"},
    }
    if "scale" in columns:
        attributes |= {
            "probability": {
                "long_name": f"probability that {name} exceeds the threshold",
                "units": "1",
            },
            "median": units | {"long_name": f"predicted median of {name}"},
            "shape": {"long_name": "shape of the gamma distribution of the excess", "units": "1"},
            "scale": units | {"long_name": "scale of the gamma distribution of the excess"},
        }
    if "std" in columns:
        attributes["predicted"]["ancillary_variables"] = "std lower upper"
    times = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
    of_rows = {key: columns[key] for key in _OF_ROWS.keys() & columns}
    of_cells = {k: v.reshape(len(index), -1) for k, v in columns.items() if k not in of_rows}
    data = xr.Dataset(coords=_variables({"time": times}, "time"))
    data.update(_on_axes(of_cells, axes, cells, "time", attributes))
    for key, values in targets.meanings.items() if targets.are_unlike else ():
        data.coords[key] = axes.dims, values
    for key in sorted(of_rows):
        values = of_rows[key] if key == "novelty" else of_rows[key].astype(np.int32)
        data[key] = "time", values, _OF_ROWS[key]
    return data


def _described(quantity: Quantity) -> dict[str, str]:
    """Return the attributes that a quantity is sure of. `statistic` is such as "daily mean"."""
    known = {"units": quantity.units, "long_name": quantity.title, "statistic": quantity.statistic}
    return {key: value for key, value in known.items() if value}


def write_grids(
    path: Path,
    pipeline: Pipeline,
    index: pd.Index,
    columns: Arrays,
    source: str = "spridge_exp",
    level: float = 0.95,
) -> None:
    """Write the predictions of a gridded target, with the bounds of their periods if it has any."""
    assert pipeline.targets
    data, cycle = labelled_predictions(pipeline, index, columns, level), pipeline.targets.cycle
    times = data.indexes["time"]
    data["time"].encoding.update(units=EPOCH, dtype="f8", _FillValue=None)
    if cycle:
        calendar = getattr(times[0], "calendar", REAL)
        bounds = cycle.bounds(count_seconds(times, calendar), calendar)
        data["time_bnds"] = ("time", "bnds"), bounds, {}, {"_FillValue": None}
        data["time"].attrs["bounds"] = "time_bnds"
    name = pipeline.targets.attributes.get("long_name", pipeline.quantity)
    _write(path, data, f"Predicted {name}: {pipeline.label}", source)


def read_grids(path: Path) -> Arrays:
    """Return the predicted cells of a file's maps as columns on (time, cell), and their `units`."""
    with xr.open_dataset(path, decode_times=False) as data:
        maps = {str(k): v.to_numpy().reshape(len(v), -1) for k, v in data.items() if v.ndim == 3}
        units = np.array(data["predicted"].attrs.get("units", ""))
    is_predicted = ~np.isnan(maps["predicted"][0])
    return {name: values[:, is_predicted] for name, values in maps.items()} | {"units": units}


def source_of(path: Path) -> str | None:
    """Return the program that a NetCDF file names as its source."""
    with suppress(OSError, ValueError), xr.open_dataset(path, decode_times=False) as data:
        return data.attrs.get("source")
    return None


def _add_along_targets(data: xr.Dataset, scalars: Values | pd.DataFrame) -> None:
    """Add estimates that each target or class has one of. A name that is taken gets a prefix."""
    for name, each in scalars.items():
        data[f"fitted_{name}" if name in data else name] = "target", each, {"long_name": name}


def _scalars(fitted: Fitted) -> Values:
    """Return the intercept, the noise variance and the prior's parameters of one target.

    With more than two classes, each is an array.
    """
    scalars = {name: fitted.number(f"{name}_") for name in ("intercept", "noise_variance")}
    if fitted.class_names:
        scalars = {"intercept": fitted.get("intercept_")}
    return scalars | {
        re.sub(r"\W", "_", f"prior_{name}", flags=re.ASCII): value
        for name, value in fitted.get("prior_params_", {}).items()
    }


def _variables(arrays: Values, *dims: str) -> dict[str, tuple[Any, ...]]:
    """Return arrays as variables with their attributes. An axis before `dims` is the targets'."""
    return {
        name: (
            ("target", *dims)[-values.ndim :],
            values,
            _ATTRIBUTES.get(name, {"long_name": f"{name} coordinate of the site"}),
        )
        for name, values in arrays.items()
    }


def _on_axes(
    arrays: Arrays, axes: NamedAxes, cells: np.ndarray, first: str, attributes: Values
) -> xr.Dataset:
    """Return values at some cells as a dataset. Any axis before that of the cells is `first`."""
    data = xr.Dataset(
        {
            name: axes.labelled(cells, values, first).assign_attrs(attributes.get(name, {}))
            for name, values in arrays.items()
        }
    )
    for name in {"lat", "lon"} & set(data.coords):
        data[name].attrs = _ATTRIBUTES[name] | data[name].attrs
    return data


def _write(path: Path, data: xr.Dataset, title: str, source: str = "spridge_exp") -> None:
    data.attrs.update(Conventions="CF-1.8", title=title, source=source)
    # CF forbids missing values in a coordinate, and xarray would declare one.
    numeric = [name for name, values in data.coords.items() if values.dtype.kind == "f"]
    with atomic(path) as temporary:
        data.to_netcdf(temporary, encoding={name: {"_FillValue": None} for name in numeric})
