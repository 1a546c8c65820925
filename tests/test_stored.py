"""All that release 3716920 stored still opens, and what is stored today has the same keys.

The fixtures are synthetic, and must never be written again. These tests use public names only.
"""

import itertools
import json
import os
import re
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import builders  # noqa: F401  (it defines the intrinsic prior that two of the models name)
import mlflow
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from project import Project, run_here
from sklearn.base import clone
from sklearn.model_selection import KFold

import spridge_exp
from spridge_exp import inspection

STORED = Path(__file__).parent / "fixtures" / "synthetic_3716920"
MODELS = json.loads((STORED / "models" / "expected.json").read_text())
# Each run's folder, and the file that its model is applied to.
RUNS = {
    "cv_preprocessed": "table.csv",
    "categories_and_terms": "table.csv",
    "targets_preprocessed": "table.csv",
    "targets_by_pls": "table.csv",
    "many_classes": "table.csv",
    "many_counts": "table.csv",
    "field": "field.nc",
    "stations": "field.nc",
    "cells_by_cv": "field.nc",
    "local_wind": "wind.nc",
    "npz": "bare.csv",
    "folds/0": "table.csv",
}
UNCALIBRATED = {"targets_by_pls", "many_classes", "many_counts"}


# These optional keys of format 1 are newer than the stored files, which must open without them.
ADDED = re.compile(
    r"arrays(\..+)?|sections\.(training(\.nonnegative)?|predictands\.cycle(\.\w+)?"
    r"|pipeline\.(spellings|(fields\.\w+\.)?level(\.\w+)?)|[\w.]+\.sum_of_squares)"
    r"|sections\.(predictand(\..+)?|predictands\.quantities(\.\w+)?)"
    r"|[\w.]+/(cross_products|novelty_\w+)\.npy"
)
# These columns follow those that the stored tables have.
ADDED_COLUMNS = {"coefficients.csv": ["coef_lower", "coef_upper"], "predictions.csv": ["novelty"]}
# These scores and descriptions are newer too, and stand among the stored columns.
ADDED_RESULTS = {"mae", "rmse_climatology", "mae_climatology", "quantity", "units", "statistic"}
ADDED_RESULTS |= {"r2"}


def keys(value, prefix=""):
    """Return the dotted name of every key in nested JSON."""
    if isinstance(value, list):
        return {key for each in value for key in keys(each, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = {key for name, each in value.items() for key in keys(each, f"{prefix}{name}.")}
    return {prefix + name for name in value} | inner


def layout(path):
    """Return the format of a model file, its sections and keys, and the names of its arrays."""
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("spridge_exp.json"))
        names = set(archive.namelist())
        # Beside the root of a posterior, the design is newer too.
        names -= {name.replace("posterior_root", "design") for name in names if "_root" in name}
        older = itertools.filterfalse(ADDED.fullmatch, keys(manifest) | names)
        return {f"format {manifest['format']}", *older}


def assert_same(found, expected, name):
    if isinstance(expected, dict):
        assert list(found) == list(expected), name
        for key, value in expected.items():
            assert_same(found[key], value, f"{name}[{key}]")
    elif np.asarray(expected).dtype.kind == "f":
        assert np.shape(found) == np.shape(expected), name
        assert_allclose(found, expected, rtol=1e-7, atol=1e-10, err_msg=name)
    else:
        assert np.asarray(found).tolist() == expected, name


def open_model(name):
    """Return a stored model, and all the rows of its X and y."""
    case = MODELS[name]
    table = pd.read_csv(STORED / "models" / "rows.csv")
    named = table.iloc[:, :12]
    forms = {
        None: named.to_numpy(),
        "names": named,
        "numbers": named.set_axis(range(900, 924, 2), axis=1),
    }
    model = getattr(spridge_exp, case["class"]).load(STORED / "models" / f"{name}.spridge")
    return model, forms[case["columns"]], table[case["y"]]


def assert_as_stored(model, X, case):
    if case["class"] == "SpatialLogistic":
        predicted = model.predict_proba(X[-3:])
    else:
        predicted = model.predict(X[-3:], return_std=True)
    assert_same(predicted, case["predicted"], "predicted")
    for attribute, expected in case["attributes"].items():
        assert_same(getattr(model, attribute), expected, attribute)
    assert model.summary() == case["summary"]


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_what_it_was_and_stays_so_when_saved_again(name, tmp_path):
    model, X, _ = open_model(name)
    assert_as_stored(model, X, MODELS[name])
    model.save(tmp_path / "again.spridge")
    assert layout(tmp_path / "again.spridge") == layout(STORED / "models" / f"{name}.spridge")
    assert_as_stored(type(model).load(tmp_path / "again.spridge"), X, MODELS[name])


@pytest.mark.parametrize("name", MODELS)
def test_a_new_fit_with_the_stored_settings_is_saved_with_the_same_keys(name, tmp_path):
    stored, X, y = open_model(name)
    X, y = X[: MODELS[name]["rows"]], y[: MODELS[name]["rows"]]
    model = clone(stored)
    if name == "calibrated_by_splitter":  # a file keeps only the splitter's name
        model.set_params(calibration=KFold(4))
    if MODELS[name]["statistics"]:
        model.fit_statistics(spridge_exp.Statistics.from_arrays(X, y))
    else:
        model.fit(X, y)
    model.save(tmp_path / "new.spridge")
    assert layout(tmp_path / "new.spridge") == layout(STORED / "models" / f"{name}.spridge")
    assert np.sum(model.log_evidence_) == pytest.approx(np.sum(stored.log_evidence_), abs=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_without_the_newer_sums_has_the_band_of_known_hyperparameters(name):
    model, X, _ = open_model(name)
    with pytest.warns(spridge_exp.FitWarning, match="file lacks the sums"):
        lower, upper = model.coef_interval()
    assert_allclose(upper - lower, 2 * 1.959964 * model.coef_std_, rtol=1e-6, atol=1e-12)
    if hasattr(model, "novelty"):
        with pytest.raises(ValueError, match="no measure of novelty"):
            model.novelty(X)


@pytest.fixture
def old(tmp_path, monkeypatch, no_figures):
    """Work in a copy of the stored project, which has thereby moved."""
    monkeypatch.chdir(shutil.copytree(STORED / "project", tmp_path / "old"))
    for name in [name for name in os.environ if name.startswith("MLFLOW_EXPERIMENT")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")
    return Project(Path.cwd())


@pytest.fixture
def tracked(old):
    """Give the stored project its MLflow database."""
    with closing(sqlite3.connect("mlruns/mlflow.db")) as connection:
        connection.execute("PRAGMA synchronous = OFF")
        connection.executescript(Path("mlruns/mlflow.sql").read_text())
    yield old
    mlflow.set_tracking_uri(None)


def assert_predicts(model, file, name):
    run_here(f"predict {model} {file} -o new.csv")
    found = pd.read_csv("new.csv").tail(12).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, pd.read_csv(f"expected/{name}.csv"), rtol=1e-6)


@pytest.mark.parametrize("folder", RUNS)
def test_a_run_predicts_what_it_did_and_is_repeated_with_the_same_keys(old, folder):
    assert_predicts(folder, RUNS[folder], folder.removesuffix("/0"))
    run_here(f"repeat {folder} tracking=false hydra/launcher=basic hydra.run.dir=again")
    written = layout("again/model.spridge")
    if folder == "npz":  # its source now saves a transform too
        written = {key for key in written if "pipeline" not in key}
    assert written == layout(f"{folder}/model.spridge")
    new, stored = (json.loads(Path(each, "outcome.json").read_text()) for each in ("again", folder))
    assert keys(new) - {"pooled.mae", "pooled.r2"} == keys(stored) | {"cautions"}
    tables = [name for name in stored["files"] if name.endswith(".csv")]
    for name in tables:
        found, expected = (list(pd.read_csv(Path(each, name))) for each in ("again", folder))
        if name == "coefficients.csv" or (name == "predictions.csv" and folder not in UNCALIBRATED):
            expected += ADDED_COLUMNS[name]
        if name in ("results.csv", "skill.csv"):
            found = [column for column in found if column not in ADDED_RESULTS]
        if (folder, name) == ("folds/0", "results.csv"):
            # A lone run writes the summary's table here, which has another order than a job's.
            found, expected = sorted(found), sorted(expected)
        assert found == expected, name


@pytest.mark.parametrize("folder", RUNS)
def test_load_predicts_from_memory_what_a_run_predicted_from_files(old, folder):
    file, expected = RUNS[folder], pd.read_csv(f"expected/{folder.removesuffix('/0')}.csv")
    model = spridge_exp.load(folder)
    if folder == "npz":  # it has no transform, and so is a plain estimator
        found = pd.DataFrame({"predicted": model.predict(pd.read_csv(file).to_numpy())})
    elif file.endswith(".nc"):
        predicted = model.predict(xr.load_dataset(file).transpose())
        found = predicted.to_dataframe().dropna(subset="predicted")
    else:
        found = model.predict(pd.read_csv(file).iloc[:, ::-1]).dropna(subset="predicted")
    for name in {"predicted", "std", "probability"} & set(found):
        assert_allclose(found[name].tail(12).astype(float), expected[name], rtol=1e-6)
    assert inspection.coefficients(model).coef.count() >= 4
    assert model._repr_html_().startswith("<pre>")


@pytest.mark.parametrize("name", MODELS)
def test_load_gives_the_estimator_that_a_file_holds(name):
    model, X, _ = open_model(name)
    loaded = spridge_exp.load(STORED / "models" / f"{name}.spridge")
    assert type(loaded) is type(model)
    assert_as_stored(loaded, X, MODELS[name])
    assert inspection.coefficients(loaded).coef.count() > 0


def test_models_of_labelled_arrays_and_of_several_classes_predict_what_they_did():
    folder = STORED.with_name("synthetic_labelled")
    expected = json.loads((folder / "expected.json").read_text())
    new = xr.load_dataset(folder / "new.nc")
    for name, X, dims, axes in [
        ("lagged_rotated", new.tas, ("time",), ("lag", "rlat", "rlon")),
        ("pixels", new.light, ("frame", "x"), ("target", "lag", "band", "x")),
    ]:
        model = spridge_exp.load(folder / f"{name}.spridge")
        found = model.predict(X)
        assert_allclose([found["predicted"], found["std"]], expected[name], rtol=1e-6)
        assert (found["predicted"].dims, inspection.coefficients(model).coef.dims) == (dims, axes)
    classes = spridge_exp.load(folder / "classes.spridge")
    assert_allclose(classes.predict_proba(pd.read_csv(folder / "new.csv")), expected["classes"])


@pytest.mark.filterwarnings("ignore:.*unlike the training rows")
def test_models_of_directions_and_of_rain_predict_what_they_did():
    folder = STORED.with_name("synthetic_sea_and_rain")
    expected = json.loads((folder / "expected.json").read_text())
    new = xr.load_dataarray(folder / "new.nc")
    for name in "directions", "rain":
        model = spridge_exp.load(folder / f"{name}.spridge")
        assert model.summary().splitlines()[0] == expected[name]["title"]
        assert_same(dict(model.predict(new)), expected[name]["columns"], name)
    hurdle = spridge_exp.SpatialHurdle.load(folder / "hurdle.spridge")
    assert_allclose(hurdle.predict_quantiles(new.values.reshape(3, 4), 0.9), expected["hurdle"])


def test_every_folder_is_reported_and_no_run_is_logged_twice(tracked):
    before = {run.info.run_id for run in tracked.runs()}
    for folder in ("folds", "interrupted", "failed"):
        stored = tracked.results(folder)
        run_here(f"report {folder}")
        pd.testing.assert_frame_equal(tracked.results(folder), stored)
    assert {run.info.run_id for run in tracked.runs()} == before
    for folder in ("stations", "many_classes", "local_wind", "npz"):
        run_here(f"report {folder}")
        assert Path(folder, "report.html").is_file()
    assert len(tracked.runs()) == len(before) + 4


def statuses(project, folder):
    sweep = json.loads(Path(folder, "plan.json").read_text())["id"]
    return [run.info.status for run in project.runs() if run.data.tags["spridge_sweep"] == sweep]


def test_an_interrupted_sweep_resumes_to_the_results_of_an_unbroken_one(tracked):
    assert "2 of 3 jobs had already finished" in run_here("resume interrupted")
    whole = pd.read_csv("expected/interrupted.csv")
    found = tracked.results("interrupted")
    pd.testing.assert_frame_equal(found.drop(columns="seconds"), whole.drop(columns="seconds"))
    assert statuses(tracked, "interrupted") == ["FINISHED"] * 4


def test_a_failed_job_runs_again_unless_that_would_replace_an_edited_result(tracked):
    report = Path("failed/report.html")
    stored = report.read_bytes()
    report.write_bytes(stored + b"edited")
    assert "report.html would be replaced" in run_here("resume failed", code=2)
    report.write_bytes(stored)
    assert "1 of 2 jobs had already finished" in run_here("resume failed")
    assert tracked.results("failed").job.tolist() == [0, 1]
    assert not Path("failed/1/errors.txt").exists()
    assert statuses(tracked, "failed") == ["FINISHED"] * 3


def test_a_logged_run_is_applied_and_repeated_by_its_id(tracked):
    (run,) = (
        run
        for run in tracked.runs()
        if run.data.params.get("data.folds") == "3" and run.data.params["fitter"] == "em"
    )
    assert_predicts(run.info.run_id, "table.csv", "folds")
    mlflow.set_tracking_uri(tracked.client().tracking_uri)
    served = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model")
    found = served.predict(pd.read_csv("table.csv")).tail(12)
    assert_allclose(found, pd.read_csv("expected/folds.csv")[list(found)], rtol=1e-6)
    loaded = spridge_exp.load(run.info.run_id).predict(pd.read_csv("table.csv")).tail(12)
    assert_allclose(loaded, found)
    run_here(f"repeat {run.info.run_id} tracking=false hydra/launcher=basic hydra.run.dir=again")
    assert_allclose(tracked.results("again").rmse, tracked.results("folds/0").rmse, rtol=1e-5)
