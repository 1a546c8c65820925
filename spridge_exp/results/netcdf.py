"""A model's coefficients as a NetCDF file that follows the CF conventions."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spridge_exp.data.base import Dataset
from spridge_exp.features.fields_predictor import FieldsPredictor
from spridge_exp.features.grid_predictor import LOCAL_TERMS, GridPredictor
from spridge_exp.features.grid_step import GridStep
from spridge_exp.features.pipeline import Pipeline
from spridge_exp.features.table_predictor import TablePredictor
from spridge_exp.fitters.fitted import Fitted, FittedTargets
from spridge_exp.results.coefficients import places, term_names
from spridge_exp.support.storage import atomic

LAT = {"standard_name": "latitude", "units": "degrees_north"}
LON = {"standard_name": "longitude", "units": "degrees_east"}
_PLACES = {
    "lat": LAT,
    "lon": LON,
    "lag": {"long_name": "mean time from the wind to the waves", "units": "h"},
    "distance": {"long_name": "distance from the patch to the target", "units": "km"},
    "kind": {"long_name": "function of the wind, of speed s and components u and v"},
}
_MEAN = "posterior mean of the coefficient"
_STD = "posterior standard deviation of the coefficient"


def coefficient_units(pipeline: Pipeline) -> str | None:
    """In the notation of UDUNITS, where those of both the target and the predictor are known."""
    predictor = pipeline.predictor
    if not (isinstance(predictor, GridPredictor) and pipeline.wave_height and predictor.units):
        return None
    return "s2 m-1" if predictor.is_wind else f"m/({predictor.units})"


def write_netcdf(path: Path, pipeline: Pipeline, dataset: Dataset, fitted: Fitted) -> None:
    predictor, d = pipeline.predictor, len(dataset.sites)
    units = {"units": unit} if (unit := coefficient_units(pipeline)) else {}
    per_site = {
        "coef": (
            fitted.coef[..., :d],
            {"long_name": _MEAN, "ancillary_variables": "coef_std", **units},
        ),
        "coef_std": (fitted.coef_std[..., :d], {"long_name": _STD, **units}),
    }
    if (variances := fitted.prior_variance(d)) is not None:
        per_site["prior_variance"] = variances, {"long_name": "learned variance of the prior"}
    if isinstance(predictor, GridPredictor):
        data, terms = _on_grid(predictor, per_site), list(LOCAL_TERMS)
    elif isinstance(predictor, TablePredictor):
        names = (
            "site",
            np.array(predictor.columns[:d], object),
            {"long_name": "column of the table"},
        )
        data, terms = _on_sites(dataset, per_site, {"column": names}), predictor.terms[d:]
    elif isinstance(predictor, FieldsPredictor):
        data = _on_sites(dataset, per_site, {})
    elif predictor:
        weight = predictor.layout.scale, {"long_name": "factor of the mean that the column holds"}
        data = _on_sites(dataset, per_site | {"scale": weight}, {})
    if isinstance(predictor, GridStep) and predictor.target:
        data.attrs.update(target_lat=predictor.target[0], target_lon=predictor.target[1])
    if fitted.coef.shape[-1] > d:
        data.coords["term_name"] = ("term", list(terms), {"long_name": "unpenalised column"})
        data["term_coef"] = _variable(("term",), fitted.coef[..., d:], {"long_name": _MEAN})
        data["term_coef_std"] = _variable(("term",), fitted.coef_std[..., d:], {"long_name": _STD})

    title = f"Regression coefficients for {pipeline.quantity}: {pipeline.label}"
    data.attrs.update(Conventions="CF-1.8", title=title, source="spridge_exp")
    if isinstance(fitted, FittedTargets) and pipeline.targets:
        for name, values in pipeline.targets.columns.items():
            label = {"long_name": f"{'name' if name == 'target' else name} of the target"}
            key = "target_name" if name == "target" else f"target_{name}"
            data.coords[key] = "target", values, _PLACES.get(name, {}) | label
        each = [_estimates(one) for one in fitted.each]
        for name in dict.fromkeys(name for one in each for name in one):
            found = [one.get(name, np.nan) for one in each]
            data[f"fitted_{name}" if name in data else name] = "target", found, {"long_name": name}
    else:
        data.attrs.update(_estimates(fitted))
    if dataset.origin and (preprocessing := dataset.origin.preprocessing):
        data.attrs["preprocessing"] = "+".join(preprocessing.steps)
    # CF forbids missing values in a coordinate, and xarray would declare one.
    numeric = [name for name, values in data.coords.items() if values.dtype.kind == "f"]
    with atomic(path) as temporary:
        data.to_netcdf(temporary, encoding={name: {"_FillValue": None} for name in numeric})


def _estimates(fitted: Fitted) -> dict[str, Any]:
    return {name: fitted.number(f"{name}_") for name in ("intercept", "noise_variance")} | {
        re.sub(r"\W", "_", f"prior_{name}", flags=re.ASCII): value
        for name, value in fitted.get("prior_params_", {}).items()
    }


def _variable(dims: tuple[str, ...], values: np.ndarray, attributes: Any) -> tuple[Any, ...]:
    """Any axis before `dims` is that of the targets."""
    return ("target",) * (values.ndim - len(dims)) + dims, values, attributes


def _on_grid(predictor: GridPredictor, per_site: dict[str, Any]) -> xr.Dataset:
    if predictor.is_wind:
        travel, window = predictor.hours()
        per_site = per_site | {
            "travel_time": (travel, {"long_name": "travel time to the target", "units": "h"}),
            "window": (window, {"long_name": "span of the averaging window", "units": "h"}),
        }
    axes = predictor.axes
    return xr.Dataset(
        {
            name: _variable(("lat", "lon"), axes.spread(predictor.cells, values), attributes)
            for name, (values, attributes) in per_site.items()
        },
        coords={"lat": ("lat", axes.lat, LAT), "lon": ("lon", axes.lon, LON)},
    )


def _on_sites(dataset: Dataset, per_site: dict[str, Any], coords: dict[str, Any]) -> xr.Dataset:
    if dataset.terms:
        coords["site_term"] = ("site", term_names(dataset), {"long_name": "term of the column"})
    for axis, values in places(dataset).items():
        plain = {"long_name": f"{axis} coordinate of the site"}
        coords[axis] = ("site", values, _PLACES.get(axis, plain))
    return xr.Dataset(
        {name: _variable(("site",), *pair) for name, pair in per_site.items()}, coords
    )
