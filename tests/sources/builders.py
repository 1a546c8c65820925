"""Small synthetic files, and sources made from the shipped configs."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from omegaconf import OmegaConf

from spridge_exp import SpatialRidge
from spridge_exp.data.sources import make_source

CONF = Path(__file__).parents[2] / "conf" / "data"
TARGET = {"lat": 45.0, "lon": -20.0}


def source(name, **settings):
    defaults = OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))
    assert set(settings) <= set(defaults)
    plain = {key: str(v) if isinstance(v, Path) else v for key, v in settings.items()}
    return make_source(defaults | plain)


def fit(dataset, prior="diagonal"):
    model = SpatialRidge(prior, sites=dataset.sites, unpenalized=list(dataset.unpenalized) or None)
    if dataset.statistics is None:
        return model.fit(dataset.X_train, dataset.y_train)
    return model.fit_statistics(dataset.statistics)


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


def spectra(rows=40):
    rng = np.random.default_rng(2)
    wavelengths = np.arange(900, 924, 2)
    frame = pd.DataFrame(rng.normal(size=(rows, 12)), columns=wavelengths.astype(str))
    frame.insert(0, "octane", frame.to_numpy() @ np.sin(wavelengths / 5) + rng.normal(0, 0.1, rows))
    return frame
