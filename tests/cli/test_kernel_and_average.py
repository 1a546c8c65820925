"""`model.nonlinear=true` and `fitter=auto`, from the command line to `predict` and MLflow."""

from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from builders import source
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import AutoRidge, Sites, SpatialLogistic, SpatialPoisson, SpatialRidge
from spridge_exp.fitters.auto import Auto
from spridge_exp.testing import check_fitter

TABLE = "data=table data.path=synthetic.csv"
OCEAN = "data=swell data.synthetic_steps=400 data.synthetic_cells=9"
COLUMNS = [str(900 + 2 * step) for step in range(12)]
SITES = Sites.from_coords(np.array(COLUMNS, float))
FIXTURES = Path(__file__).parent / "fixtures" / "synthetic_nonlinear"


def write_table(folder):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(80, 12)) + np.arange(12), columns=COLUMNS)
    along = (frame - np.arange(12)) @ np.hanning(12) / 2
    frame["y"] = along + along**2 + rng.normal(0, 0.2, 80)
    frame["straight"] = along + rng.normal(0, 0.3, 80)
    frame["grade"] = np.where(np.abs(along + 0.3) > 0.7, "odd", "usual")
    frame["flaws"] = rng.poisson(1 + 4 * along**2)
    frame.to_csv(folder / "synthetic.csv", index=False)
    return pd.read_csv(folder / "synthetic.csv")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_table(tmp_path)


def predicted_by(model):
    run_here(f"predict {model} synthetic.csv -o new.csv")
    return pd.read_csv("new.csv")


@pytest.mark.usefixtures("no_figures")
def test_folds_find_the_kernel_term_better_and_other_fitters_say_that_they_lack_it(table):
    said = run_here(
        f"{TABLE} data.target=y data.folds=3 model.nonlinear=true,false fitter=em,cv,pls "
        "hydra.sweep.dir=sweep -m"
    )
    errors = pd.read_csv("sweep/results.csv").groupby(["fitter", "model.nonlinear"]).rmse.mean()
    assert errors["em", True] < 0.6 * errors["em", False]
    assert errors["cv", True] == errors["cv", False]
    assert said.count("the fitter does not use model.nonlinear=true.") == 2
    assert "of the fitted variance is not linear" in said
    model = SpatialRidge(sites=SITES, nonlinear=True, calibration=8).fit(table[COLUMNS], table.y)
    found = predicted_by("sweep/0")[["predicted", "std"]].T
    assert_allclose(found, model.predict(table[COLUMNS], return_std=True), atol=1e-4)
    coefficients = pd.read_csv("sweep/0/coefficients.csv")[["coef", "coef_std"]].T
    assert_allclose(coefficients, [model.coef_, model.coef_std_], atol=1e-4)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("settings", "estimator"),
    [
        ("data.target=grade model.family=binary", SpatialLogistic),
        ("data.target=flaws model.family=count", SpatialPoisson),
        ("data.target=[y,straight]", SpatialRidge),
        ("data.target=[y,straight] model.shared_shape=false data.preprocess=savgol", SpatialRidge),
    ],
)
def test_other_families_and_many_targets_predict_as_their_run_did(settings, estimator):
    run_here(f"{TABLE} {settings} model.nonlinear=true hydra.run.dir=run")
    tested = pd.read_csv("run/predictions.csv").select_dtypes(float)
    again = predicted_by("run").select_dtypes(float).tail(len(tested))
    assert_allclose(again, tested[list(again)], rtol=1e-6)
    assert np.max(estimator.load("run/model.spridge").nonlinear_share_) > 0.1


def test_the_average_is_reported_saved_and_served(project):
    table = write_table(project.folder)
    said = project.run_here(*TABLE.split(), "data.target=y", "fitter=auto", "hydra.run.dir=run")
    model = AutoRidge.load(project.folder / "run" / "model.spridge")
    top = max(model.weights_, key=model.weights_.get)
    words = f"the average gives {model.weights_[top]:.0%} to {top}"
    assert words in said
    assert words in (project.folder / "run" / "report.html").read_text(encoding="utf-8")
    assert (project.folder / "run" / "figures" / "coefficient_curve.png").is_file()

    X = table[COLUMNS].to_numpy()
    expected = AutoRidge(SITES).fit(X[:64], table.y[:64]).predict(X, return_std=True)
    found = predicted_by(project.folder / "run")
    assert_allclose(found[["predicted", "std"]].T, expected, atol=1e-4)
    (run,) = project.runs()
    mlflow.set_tracking_uri(project.client().tracking_uri)
    try:
        served = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model").predict(table)
    finally:
        mlflow.set_tracking_uri(None)
    assert_allclose(served, found[list(served)], rtol=1e-6)


@pytest.mark.usefixtures("no_figures")
def test_an_average_for_each_of_several_preprocessed_targets():
    run_here(f"{TABLE} data.target=[y,straight] data.preprocess=savgol fitter=auto hydra.run.dir=r")
    tested = pd.read_csv("r/predictions.csv")
    assert_allclose(predicted_by("r")["std"].tail(len(tested)), tested["std"], rtol=1e-6)


def test_swell_is_averaged_over_its_own_prior():
    run_here(f"{OCEAN} fitter=auto hydra.run.dir=run")
    assert list(AutoRidge.load("run/model.spridge").weights_) == ["swell", "swell, nonlinear"]


def test_the_fitter_meets_the_contract():
    check_fitter(Auto)


@pytest.mark.parametrize("name", ["one", "alone", "wide", "classes", "average"])
def test_stored_models_predict_what_they_did(name):
    """The fixtures are synthetic, and must never be written again."""
    run_here(f"predict {FIXTURES / name}.spridge {FIXTURES / 'rows.csv'} -o new.csv")
    expected = pd.read_csv(FIXTURES / f"{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), expected, rtol=1e-6)


def test_waves_off_portugal_gain_from_the_kernel_term(sample_data, tmp_path):
    folder = sample_data / "north-atlantic"
    files = {"wind": folder / "geostrophic_wind_daily.nc", "waves": folder / "hs_daily.csv"}
    data = source("swell", **files, lat=42, lon=-10, test_from="2009", cache=tmp_path).load(0, 0)
    model = SpatialRidge("swell", terms=data.terms, nonlinear=True).fit(data.X_train, data.y_train)
    assert np.sqrt(np.mean((model.predict(data.X_test) - data.y_test) ** 2)) <= 0.32
