"""data.coarsen, against xarray's own means of squares."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import random_wind, waves_of, wind_source
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import SpatialRidge

LAT, LON = np.arange(40.0, 45), np.arange(-30.0, -23)
FIELD = "data=field data.field=field.nc data.series=series.csv prior=diagonal hydra.run.dir=run"


def squares(wind, side):
    return wind.coarsen(lat=side, lon=side, boundary="pad").mean()


@pytest.mark.parametrize("side", [2, 3, 9])
def test_a_coarse_run_is_a_run_on_the_means_of_squares(side, tmp_path):
    wind = random_wind(lat=LAT, lon=LON)
    waves = waves_of(wind)
    wind.u[:, 0, 1] = wind.u[:, 3:, 6] = wind.v[:, 0, 1] = wind.v[:, 3:, 6] = np.nan
    lat, lon = (v[0] + np.arange(0, len(v), side) + (min(side, len(v)) - 1) / 2 for v in (LAT, LON))
    means = squares(wind, side).assign_coords(lat=lat, lon=lon)
    coarse = wind_source(tmp_path / "a", wind, waves, coarsen=side).load(0, 0)
    expected = wind_source(tmp_path / "b", means, waves).load(0, 0)
    assert_allclose(coarse.X_train, expected.X_train, 1e-4, 1e-4)
    assert_allclose(coarse.sites.latlon, expected.sites.latlon)
    assert any(f"Averaged squares of {side} x {side} cells" in note for note in coarse.notes)
    assert wind_source(tmp_path / "a").load(0, 0).X_train.shape[1] == 32  # not the cached one


@pytest.mark.parametrize("variable", ["u", "[u,v]"])
def test_a_coarse_model_reads_fine_files_of_a_larger_area(variable, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "," in variable:  # one field's figures will do
        request.getfixturevalue("no_figures")
    wind = random_wind(60, lat=LAT, lon=LON)
    wind.to_netcdf("field.nc")
    waves_of(wind).to_csv("series.csv")
    box = "data.box=[41,44,-29,-25]"  # whose squares are not those of the whole file
    run_here(f"{FIELD} data.variable={variable} data.coarsen=2 {box}")
    run_here("predict run field.nc -o again.csv")
    tested, again = pd.read_csv("run/predictions.csv"), pd.read_csv("again.csv")
    assert len(pd.read_csv("run/coefficients.csv")) == 6 * len(variable.split(","))
    assert_allclose(again["predicted"][-len(tested) :], tested["predicted"], 1e-6)
    squares(wind, 2).to_netcdf("coarse.nc")
    assert "different grid" in run_here("predict run coarse.nc -o no.csv", code=2)


def test_a_stored_coarse_model_averages_the_same_squares(tmp_path, monkeypatch):
    """The fixture is a fit to the same field, and must never be written again."""
    monkeypatch.chdir(tmp_path)
    (wind := random_wind(60, lat=LAT, lon=LON)).to_netcdf("field.nc")
    stored = Path(__file__).parent / "fixtures" / "synthetic_coarse.spridge"
    run_here(f"predict '{stored}' field.nc -o again.csv")
    X = squares(wind.u.sel(lat=slice(41, 44), lon=slice(-29, -25)), 2).to_numpy().reshape(60, 6)
    assert_allclose(
        pd.read_csv("again.csv")["predicted"], SpatialRidge.load(stored).predict(X), 1e-5
    )


@pytest.mark.parametrize("value", [0, 1.5, "true"])
def test_a_side_is_a_whole_number(value):
    said = run_here(f"data=wind data.coarsen={value}", code=2)
    assert "must be a whole number of at least 1" in said
