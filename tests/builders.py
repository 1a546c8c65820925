"""Small synthetic files, a small prior, and sources and fitters by their names."""

from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from sklearn.base import clone

from spridge_exp import Parameter, Prior, SpatialRidge, Training
from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.coefficients import write_coefficients
from spridge_exp.results.predictions import predict_rows
from spridge_exp.results.products import write_products

TARGET = {"lat": 45.0, "lon": -20.0}


class Exponential(Prior):
    range = Parameter(2.0, scale="distance")

    def covariance(self, a, b, range):
        return np.exp(-a.distances(b) / range)


class Walk(Prior):
    """A random walk along the sites in their order. `weight` changes only the rounding."""

    options: ClassVar = {"order": 2, "weight": 1.0}

    def precision(self, sites):
        steps = sparse.eye_array(len(sites), format="csr")
        for _ in range(self.order):
            steps = steps[1:] - steps[:-1]
        return self.weight * steps.T @ steps


class Bump(Prior):
    """Independent coefficients that are largest near `centre`."""

    centre = Parameter(3.0, scale="location")
    width = Parameter(1.5, scale="distance")

    def variances(self, sites, centre, width):
        return np.exp(-(((sites.axes[:, 0] - centre) / width) ** 2))


def broken(base, **members):
    return type("Broken", (base,), members)


def source(name, **settings):
    plain = {key: str(v) if isinstance(v, Path) else v for key, v in settings.items()}
    return SOURCES[name](**plain)


def fit_with(name, model, X, y, true_coef=None, time_ordered=False, seed=0, **settings):
    training = Training(X, y, model.sites, clone(model), seed, time_ordered, true_coef)
    return FITTERS[name](**settings).fit(training)


def fit(dataset, prior="diagonal"):
    model = SpatialRidge(prior, sites=dataset.sites, unpenalized=list(dataset.unpenalized) or None)
    if dataset.statistics is None:
        return model.fit(dataset.X_train, dataset.y_train)
    return model.fit_statistics(dataset.statistics)


def predict_test(data, model):
    """The columns of predictions.csv, and how many wave heights were clipped."""
    is_sea_state = data.origin.predictands.is_sea_state
    return predict_rows(Fitted(model, data.X_test.shape[1]), data.X_test, is_sea_state)


def write_job(folder, data, model, label="synthetic data"):
    """Write the tables and the model of a job on real data. Return its pipeline."""
    fitted = Fitted(model, data.X_test.shape[1])
    write_coefficients(folder / "coefficients.csv", data, fitted)
    return write_products(folder, label, data, fitted, predict_test(data, model)[0])


def random_wind(steps=300, freq="6h", lat=(43.0, 44.0, 46.0), lon=(-25.0, -24.0, -23.0, -22.0)):
    rng = np.random.default_rng(0)
    shape = (steps, len(lat), len(lon))
    return xr.Dataset(
        {
            name: (("time", "lat", "lon"), rng.normal(mean, 5, shape), {"units": "m s-1"})
            for name, mean in (("u", 3), ("v", 0))
        },
        {
            "time": pd.date_range("2020-01-01", periods=steps, freq=freq),
            "lat": list(lat),
            "lon": list(lon),
        },
    )


def waves_of(wind):
    """Heights that follow the eastward wind of the first cell, two steps later."""
    push = np.roll(wind.u.values[:, 0, 0], 2).clip(0) ** 2
    noise = np.random.default_rng(1).uniform(0, 0.2, len(push))
    return pd.Series(0.1 + push / 60 + noise, pd.DatetimeIndex(wind.time, name="time"), name="hs")


def wind_source(folder, wind=None, waves=None, /, **settings):
    """Write the files that are given, and return a source on the folder's files."""
    folder.mkdir(exist_ok=True)
    if wind is not None:
        wind.to_netcdf(folder / "new.nc")
        (folder / "new.nc").replace(folder / "wind.nc")  # the old file may still be open
    if waves is not None:
        waves.to_csv(folder / "waves.csv")
    defaults = {
        "wind": folder / "wind.nc",
        "waves": folder / "waves.csv",
        "cache": folder / "cache",
        "max_travel_hours": 24,
        "max_window_hours": 24,
        "land_mask": False,
        **TARGET,
    }
    return source("wind", **defaults | settings)


def downscaling(folder):
    """Write two fields in very different units, three stations, and a grid with a cell of sea."""
    rng, wind = np.random.default_rng(3), random_wind(120, "D")
    fields = xr.Dataset({"p": 1e5 + 100 * wind.u, "t": 1e-4 * wind.v})
    signal = np.hstack([wind[name].values.reshape(120, 12) for name in "uv"])
    values = signal @ rng.normal(0.1, 0.05, (24, 9)) + rng.normal(0, 0.3, (120, 9))
    times = pd.DatetimeIndex(wind.time, name="time")
    stations = pd.DataFrame(values[:, :3], times, ["north", "south", "east"])
    stations.iloc[[3, 4, 110], 1] = values[:, 3] = np.nan
    tas = ("time", "lat", "lon"), values[:, 3:].reshape(120, 2, 3), {"units": "K"}
    grid = xr.Dataset({"tas": tas}, {"time": times, "lat": [44, 44.5], "lon": [-24, -23.5, -23]})
    places = {"name": ["East", "South", "North"], "lat": [44, 43, 46], "lon": [-22, -24, -24]}
    fields.drop_attrs().to_netcdf(folder / "field.nc")
    grid.to_netcdf(folder / "grid.nc")
    stations.to_csv(folder / "stations.csv")
    pd.DataFrame(places).to_csv(folder / "places.csv", index=False)
    return fields, stations, grid


def spectra(rows=40):
    rng = np.random.default_rng(2)
    wavelengths = np.arange(900, 924, 2)
    frame = pd.DataFrame(rng.normal(size=(rows, 12)), columns=wavelengths.astype(str))
    frame.insert(0, "octane", frame.to_numpy() @ np.sin(wavelengths / 5) + rng.normal(0, 0.1, rows))
    return frame


def scattered(folder, axes):
    """A table whose sites lie on both sides of the date line, under the names `axes`."""
    files = {"path": folder / "table.csv", "sites": folder / "sites.csv"}
    spectra().to_csv(files["path"], index=False)
    places = {axes[0]: np.linspace(-20, -10, 12), axes[1]: [178, -179, 176] * 4}
    pd.DataFrame({"column": range(900, 924, 2), **places}).to_csv(files["sites"], index=False)
    return source("table", target="octane", **files).load(0, 0)


def posterior_of(model):
    """Return the posterior of a model of one target."""
    (batch,) = model._result.batches
    return batch.posterior


def rotated(data):
    """Return data on a tilted grid of rlat and rlon, whose latitudes and longitudes have 2 axes."""
    data = data.rename(lat="rlat", lon="rlon")
    lat, lon = xr.broadcast(data.rlat + (data.rlon + 23) / 4, data.rlon - (data.rlat - 44) / 4)
    data = data.assign_coords(lat=lat.drop_attrs(), lon=lon.drop_attrs())
    return data.assign_coords(rlat=data.rlat - 44, rlon=data.rlon + 23)
