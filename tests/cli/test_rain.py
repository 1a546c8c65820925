"""A hurdle model is followed from the command to its files, `predict`, MLflow and a notebook."""

import re
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, spectra
from numpy.testing import assert_allclose
from project import run_here
from scipy import stats

from spridge_exp import FieldModel, SpatialHurdle, load
from spridge_exp.report.comparisons import pairs
from spridge_exp.report.design import read_design
from spridge_exp.results.reading import load_results

FIELDS = "data=field data.field=field.nc data.variable=[p,t]"
STATIONS = f"{FIELDS} data.series=rain.csv data.series_variable=all"
HURDLE = "model.family=hurdle model.threshold=1"
COLUMNS = ["predicted", "std", "lower", "upper", "probability", "median", "shape", "scale"]


def as_rain(values):
    return np.round(2 * (values - values.mean()).clip(0), 1)


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch, drawn_figures):
    monkeypatch.chdir(tmp_path)
    return drawn_figures


@pytest.fixture
def files(tmp_path):
    fields, stations, grid = downscaling(tmp_path)
    as_rain(stations).to_csv("rain.csv")
    as_rain(grid["tas"]).rename("pr").assign_attrs(units="mm").to_netcdf("rain.nc")
    return fields, as_rain(stations)


def test_the_scores_of_a_run_are_those_of_draws_from_its_predictions(files, figures):
    run_here(f"{STATIONS} {HURDLE} hydra.run.dir=run")
    rows = pd.read_csv("run/predictions.csv")
    assert rows[COLUMNS].min().min() == 0
    own = rows[rows["target"] == "south"].dropna(subset="observed")
    rng, size, observed = np.random.default_rng(0), (100_000, len(own)), own["observed"].to_numpy()
    amounts = stats.gamma.rvs(own["shape"], 1, own["scale"], size, random_state=rng)
    draws = amounts * (rng.random(size) < own["probability"].to_numpy())
    expected = {
        "crps": np.abs(draws - observed).mean() - np.abs(np.diff(draws, axis=0)).mean() / 2,
        "wet_share": np.mean(draws > 1),
        "wet_share_observed": np.mean(observed > 1),
        "deviation": draws.std(),
        "deviation_observed": observed.std(),
        "p98": np.quantile(draws, 0.98),
        "p98_observed": np.quantile(observed, 0.98),
    }
    result = pd.read_csv("run/results.csv").set_index("target").loc["south"]
    assert result[list(expected)].to_dict() == pytest.approx(expected, rel=0.02)
    assert_allclose(own["predicted"], draws.mean(axis=0), rtol=0.05, atol=0.01)
    assert "Wet days, spread and extremes" in Path("run/report.html").read_text()
    assert "an amount above 1" in figures["calibration"].axes[0].get_xlabel()
    assert set(pd.read_csv("run/coefficients.csv")["part"]) == {"occurrence", "amount"}

    for _ in range(2):  # it knows its own file
        run_here("predict run field.nc -o new.csv")
    assert_allclose(pd.read_csv("new.csv")[COLUMNS][-len(rows) :], rows[COLUMNS], rtol=1e-4)
    fields, stations = files
    model = FieldModel(SpatialHurdle(threshold=1, tol=1e-6)).fit(fields, stations[:96])
    for found in model.predict(fields), load("run").predict(fields):
        table = found[COLUMNS].to_dataframe(["time", "target"])[COLUMNS]
        assert_allclose(table[-len(rows) :], rows[COLUMNS], rtol=1e-3, atol=1e-6)


def test_folds_compare_priors_and_mlflow_serves_the_model(project, no_figures):
    table = spectra(120)
    table = table.assign(rain=as_rain(table["octane"]))
    table.to_csv(project.folder / "table.csv", index=False)
    command = f"data=table data.path=table.csv data.target=rain {HURDLE} data.folds=3"
    said = project.run_here(*command.split(), "prior=diagonal,car", "hydra.sweep.dir=sweep", "-m")
    assert "crps" in said
    run = next(run for run in project.runs() if run.data.params.get("prior") == "car")
    rows = pd.read_csv(project.folder / "sweep/1/predictions.csv")
    assert run.data.metrics["wet_share"] == pytest.approx(rows["probability"].mean())
    assert run.data.metrics["crps"] < np.abs(rows["predicted"] - rows["observed"]).mean()
    mlflow.set_tracking_uri(project.client().tracking_uri)
    try:
        served = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model").predict(table)
    finally:
        mlflow.set_tracking_uri(None)
    X = table.filter(regex=r"^\d").to_numpy()
    alone = SpatialHurdle("car", threshold=1, tol=1e-6).fit(X, table["rain"])
    assert list(served) == COLUMNS
    assert_allclose(served["upper"], alone.predict_quantiles(X, 0.975), rtol=1e-3)


def test_a_grid_of_rain_is_predicted_on_its_grid(files):
    run_here(f"{FIELDS} data.series=rain.nc {HURDLE} prior=diagonal,car hydra.sweep.dir=sweep -m")
    run_here("predict sweep/0 field.nc -o new.nc")
    found = xr.load_dataset("new.nc")
    assert found["median"].dims == ("time", "lat", "lon")
    assert [found[name].attrs["units"] for name in ("predicted", "probability")] == ["mm", "1"]
    assert found["lower"].min() == 0


def test_the_evidence_of_two_thresholds_is_not_compared(files):
    settings = "data.series_variable=north model.threshold=1,2 hydra.sweep.dir=sweep -m"
    run_here(f"{STATIONS} model.family=hurdle {settings}")
    (pair,) = pairs(read_design(load_results("sweep")))
    assert pair.difference("rmse")
    assert pair.difference("log_evidence") is None


def test_a_gaussian_fit_to_rain_points_to_the_hurdle(files):
    assert "fit a hurdle model" in run_here(f"{STATIONS} hydra.run.dir=run")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (f"{HURDLE} data.series=stations.csv", r"north.* holds -.*an amount cannot be negative"),
        ("model.family=hurdle model.threshold=500", "0 samples above the threshold of 500"),
        ("model.family=hurdle model.threshold=-1", "model.threshold"),
        ("model.threshold=1", "model.threshold.*hurdle"),
        (f"{HURDLE} fitter=cv", "needs fitter=em"),
        (f"{HURDLE} model.noise=ar1", "model.noise"),
    ],
)
def test_bad_input_is_refused_before_any_fit(settings, message, files):
    assert re.search(message, run_here(f"{STATIONS} {settings} hydra.run.dir=run", code=2))


def test_the_iberian_stations(sample_data, no_figures):
    folder = sample_data / "iberia"
    files = f"data.field={folder}/predictors.nc data.series={folder}/stations_pr.csv"
    settings = "data.variable=[psl,ta850,hus850] data.series_variable=all data.test_from=1997-12-01"
    run_here(f"data=field {files} {settings} {HURDLE} prior=diagonal hydra.run.dir=run")
    assert pd.read_csv("run/results.csv")["crps"].mean() < 1.478
