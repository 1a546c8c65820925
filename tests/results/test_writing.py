import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import (
    fit,
    predict_test,
    random_wind,
    scattered,
    source,
    spectra,
    waves_of,
    wind_source,
    write_job,
)

from spridge_exp import SpatialRidge


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    settings = {"synthetic_steps": 600, "synthetic_cells": 19, "local_wind": True}
    data = source("wind", cache=folder / "cache", **settings).load(0, 0)
    model = fit(data)
    write_job(folder, data, model)
    return folder, data, model


def test_a_wind_run_leaves_its_predictions_and_model(run):
    folder, data, model = run
    table = pd.read_csv(folder / "predictions.csv", index_col="time", parse_dates=True)
    mean, std = model.predict(data.X_test, return_std=True)
    assert table.index.equals(data.origin.test_index)
    np.testing.assert_allclose(table[["observed", "predicted"]], np.c_[data.y_test, mean])
    np.testing.assert_allclose(table.upper, mean + 1.959964 * std, rtol=1e-6)
    np.testing.assert_array_equal(SpatialRidge.load(folder / "model.spridge").coef_, model.coef_)


def test_coefficients_are_written_on_the_grid_as_cf(run):
    folder, data, model = run
    saved = xr.load_dataset(folder / "coefficients.nc")
    lat, lon = (xr.DataArray(values) for values in data.sites.latlon.T)
    np.testing.assert_array_equal(saved.coef.sel(lat=lat, lon=lon), model.coef_[:19])
    np.testing.assert_array_equal(saved.coef_std.sel(lat=lat, lon=lon), model.coef_std_[:19])
    np.testing.assert_array_equal(saved.term_coef, model.coef_[19:])
    assert int(saved.travel_time.count()) == 19 < saved.coef.size
    assert (saved.Conventions, saved.lat.units) == ("CF-1.8", "degrees_north")
    assert "_FillValue" not in saved.lat.encoding
    assert "synthetic" in saved.title


def test_negative_wave_heights_are_clipped_and_counted(tmp_path):
    wind = random_wind()
    data = wind_source(tmp_path, wind, waves_of(wind)).load(0, 0)
    model = SpatialRidge("diagonal", sites=data.sites).fit(data.X_train, data.y_train - 0.6)
    raw = model.predict(data.X_test)
    columns, clipped = predict_test(data, model)
    assert 0 < clipped == (raw < 0).sum()
    np.testing.assert_array_equal(columns["predicted"], raw.clip(0))


def test_spectra_keep_their_wavelengths_and_lines(tmp_path):
    spectra().to_csv(tmp_path / "table.csv", index=False)
    data = source("table", path=tmp_path / "table.csv", target="octane").load(0, 0)
    write_job(tmp_path, data, fit(data, "matern"))
    saved = xr.load_dataset(tmp_path / "coefficients.nc")
    assert saved.x.values.tolist() == list(range(900, 924, 2))
    assert pd.read_csv(tmp_path / "predictions.csv").line.tolist() == list(range(34, 42))


@pytest.mark.parametrize("axes", [("lat", "lon"), ("x", "y")])
def test_scattered_sites_keep_their_places(tmp_path, axes):
    data = scattered(tmp_path, axes)
    write_job(tmp_path, data, fit(data))
    saved = xr.load_dataset(tmp_path / "coefficients.nc")
    np.testing.assert_allclose(saved[axes[0]], np.linspace(-20, -10, 12))
