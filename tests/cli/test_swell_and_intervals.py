"""Swell, calibration and autocorrelated noise, from the command line to the result folder."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from builders import random_wind, spectra, waves_of
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import Sites, SpatialRidge
from spridge_exp.cli.app import App
from spridge_exp.report.wave_plots import variance_shares

SWELL = "data=swell data.wind=wind.nc data.waves=waves.csv data.lat=45 data.lon=-20"
TABLE = "data=table data.path=table.csv data.target=octane"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wind = random_wind(400, "12h", (44.0, 45.0), (-40.0, -21.0))
    wind.to_netcdf("wind.nc")
    waves_of(wind).to_csv("waves.csv")
    table = spectra(60)
    table.iloc[20:23, 0] = np.nan
    table.to_csv("table.csv", index=False)
    return table.dropna()


@pytest.mark.parametrize(
    ("typed", "prior"),
    [
        ("data=swell", "swell"),
        ("data=swell prior.speed=30", "swell"),
        ("data=swell prior=matern", "matern"),
        ("prior=car+swell data=swell", "car+swell"),
        ("data=wind", "matern"),
    ],
)
def test_swell_brings_its_prior_unless_one_is_given(typed, prior):
    assert App(typed.split()).compose(typed.split()).prior.name == prior


def test_a_run_writes_its_files_and_figures():
    said = run_here(f"{SWELL} hydra.run.dir=run")
    assert "coverage_top" in said
    assert "count as one in the fit" in said
    assert {path.stem for path in Path("run/figures").glob("*.png")} >= {
        *("wave_sources", "swell_response", "swell_and_local_sea", "interval_coverage"),
        *("wind_snapshot", "observed_and_predicted", "scatter_and_quantiles"),
    }
    model, sites = SpatialRidge.load("run/model.spridge"), pd.read_csv("run/coefficients.csv")
    assert (model.calibration, repr(model.prior)) == (8, "Swell()")
    assert set(sites["term"]) == {"swell", "local"}
    with xr.open_dataset("run/coefficients.nc") as written:
        assert_allclose(written["coef"], model.coef_)
        assert_allclose(written["lag"], sites["lag"])
        assert written.attrs["prior_swell_speed"] == model.prior_params_["swell.speed"]


@pytest.mark.usefixtures("no_figures")
def test_other_priors_and_fitters_take_the_same_columns():
    run_here(f"{SWELL} prior=matern,car fitter=em,cv hydra.sweep.dir=sweep -m")
    fits = pd.read_csv("sweep/results.csv")
    assert fits["prior"].tolist() == ["matern", "ridge", "car", "ridge"]
    assert fits["d"].nunique() == 1
    assert (fits["coverage"] > 0.8).all()


def test_the_shares_are_covariances_with_the_prediction():
    X, coef = np.random.default_rng(0).random((30, 3)), np.array([1.0, -2, 3])
    expected = np.cov(X.T) @ coef * coef
    assert_allclose(variance_shares(X, coef), expected / expected.sum())


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("typed", "settings"),
    [
        ("", {"calibration": 8}),
        ("model.calibration=null", {}),
        ("model.calibration=3 model.noise=ar1", {"calibration": 3, "noise": "ar1"}),
    ],
)
def test_a_tables_intervals_are_those_of_the_estimator(files, typed, settings):
    run_here(f"{TABLE} data.test_size=10 {typed} hydra.run.dir=run")
    X, y, lines = files.iloc[:, 1:].to_numpy(), files["octane"].to_numpy(), files.index
    model = SpatialRidge(sites=Sites.grid(12), **settings).fit(X[:-10], y[:-10], times=lines[:-10])
    expected = model.predict(X[-10:], return_std=True)
    assert_allclose(pd.read_csv("run/predictions.csv")[["predicted", "std"]].T, expected, 1e-4)
    assert ("noise_autocorrelation" in pd.read_csv("run/results.csv")) == ("noise" in settings)


@pytest.mark.usefixtures("no_figures")
def test_a_job_from_before_calibration_repeats_as_it_was():
    run_here(f"{TABLE} model.calibration=null hydra.run.dir=old")
    config = yaml.safe_load(Path("old/config.yaml").read_text())
    del config["model"]["calibration"], config["model"]["noise"]
    Path("config.yaml").write_text(yaml.safe_dump(config))
    run_here("repeat config.yaml hydra.run.dir=new hydra/launcher=basic")
    assert Path("new/predictions.csv").read_text() == Path("old/predictions.csv").read_text()


@pytest.mark.usefixtures("no_figures")
def test_settings_that_cannot_be_followed_are_named():
    wanted = "must be a whole number of at least 2 or be auto"
    assert wanted in run_here(f"{TABLE} model.calibration=1", code=2)
    assert "to the 46 training rows" in run_here(f"{TABLE} model.calibration=50", code=2)
    assert "does not use model.noise=ar1" in run_here(f"{TABLE} fitter=cv model.noise=ar1")
