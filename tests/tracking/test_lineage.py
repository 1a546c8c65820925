"""A run on real data names its inputs, and has a model that MLflow can load and serve."""

import hashlib
import json
import shutil
import sys
import urllib.request
import zipfile
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from builders import random_wind, spectra, waves_of
from numpy.testing import assert_allclose
from project import free_port, run_here, serving

from spridge_exp import SpatialRidge
from spridge_exp.tracking import flavour
from spridge_exp.tracking.store import Store

TABLE = "data=table data.path=table.csv data.target=octane tracking=true"
WIND = "data.wind=wind*.nc data.waves=waves.csv data.land_mask=false"
OUTPUTS = ["predicted", "std", "lower", "upper"]


@pytest.fixture
def frame(here):
    frame = spectra().assign(lab=20 * ["x", "y"], day=range(40))
    frame.to_csv("table.csv", index=False)
    yield pd.read_csv("table.csv")
    mlflow.set_tracking_uri(None)


def load(run):
    mlflow.set_tracking_uri(Store().uri)
    return mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model")


def assert_holds_no_pickle(folder):
    """Check that an MLflow model is text and one model file, which is JSON and plain arrays."""
    names = {path.name for path in folder.rglob("*") if path.is_file()}
    text = {"MLmodel", "conda.yaml", "python_env.yaml", "requirements.txt"}
    assert names == {*text, "model.spridge"}
    with zipfile.ZipFile(folder / "data" / "model.spridge") as archive:
        for name in set(archive.namelist()) - {"spridge_exp.json"}:
            assert not np.lib.format.read_array(archive.open(name)).dtype.hasobject


def test_a_table_run_has_its_data_set_and_a_model_without_pickle(here, frame):
    settings = "data.preprocess=snv data.unpenalized=[lab,day] fitter=em,pls"
    run_here(f"{TABLE} {settings} hydra.sweep.dir=s -m")
    digest = hashlib.sha256(Path("table.csv").read_bytes()).hexdigest()
    folders = list(Path("mlruns").glob("artifacts/models/*/artifacts"))
    assert len(folders) == 2
    for folder in folders:
        assert_holds_no_pickle(folder)
    for run in (run for run in here.runs() if "spridge_job" in run.data.tags):
        (used,) = run.inputs.dataset_inputs
        assert (used.dataset.name, used.dataset.digest) == ("table.csv", digest[:32])
        model = load(run)
        assert model.metadata.get_input_schema().input_names() == list(frame)[1:]
        own = pd.read_csv(f"s/{run.data.tags['spridge_job']}/predictions.csv")
        own = own[OUTPUTS if run.data.params["fitter"] == "pls" else [*OUTPUTS, "novelty"]]
        found = model.predict(frame.iloc[-8:, ::-1])
        pd.testing.assert_frame_equal(found, own.set_axis(frame.index[-8:]))
    frame.loc[3, "900"] = np.nan
    assert model.predict(frame).isna().all(axis=1).tolist() == [row == 3 for row in range(40)]
    with pytest.raises(ValueError, match="lab holds z, which no training row has"):
        model.predict(frame.assign(lab="z"))


@pytest.mark.server
def test_a_registered_model_is_served_from_a_project_that_has_moved(here, frame, monkeypatch):
    run_here(f"{TABLE} hydra.run.dir=run")
    (run,) = here.runs()
    mlflow.set_tracking_uri(Store().uri)
    mlflow.register_model(f"runs:/{run.info.run_id}/model", "octane")
    mlflow.set_tracking_uri(None)
    own = pd.read_csv("run/predictions.csv")[OUTPUTS]
    here.folder = here.folder.rename(here.folder.with_name("moved"))
    monkeypatch.chdir(here.folder)
    here.environment |= {"MLFLOW_TRACKING_URI": Store().uri, "MLFLOW_DISABLE_TELEMETRY": "true"}
    here.environment["PATH"] = f"{Path(sys.executable).parent}:{here.environment['PATH']}"
    port = free_port()
    options = "-m", "models:/octane/1", "--env-manager", "local", "--port", port
    with serving(here.start("models", "serve", *options, module="mlflow"), port) as address:
        body = frame.tail(8).to_csv(index=False).encode()
        request = urllib.request.Request(
            f"{address}/invocations", body, {"Content-Type": "text/csv"}
        )
        answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read()
    assert_allclose(pd.DataFrame(json.loads(answer)["predictions"])[OUTPUTS], own)


@pytest.mark.parametrize(
    "settings",
    [
        f"data=wind {WIND} data.max_travel_hours=24",
        f"data=swell {WIND}",
        "data=field data.field=wind*.nc data.variable=u data.series=waves.csv",
    ],
)
def test_a_model_of_grids_takes_a_row_for_each_time_and_cell(here, frame, settings):
    wind = random_wind()
    wind.isel(time=slice(99)).to_netcdf("wind1.nc")
    wind.isel(time=slice(99, None)).to_netcdf("wind2.nc")
    waves_of(wind).to_csv("waves.csv")
    run_here(f"{settings} data.lat=45 data.lon=-20 fitter=pls tracking=true hydra.run.dir=run")
    (run,) = here.runs()
    assert {used.dataset.name for used in run.inputs.dataset_inputs} == {"wind*.nc", "waves.csv"}
    own = pd.read_csv("run/predictions.csv")
    found = load(run).predict(wind.to_dataframe().reset_index().sample(frac=1, random_state=0))
    assert_allclose(found[OUTPUTS].tail(len(own)), own[OUTPUTS], 1e-4, 1e-5)
    assert found.time.iloc[-1] == wind.time[-1]


def test_a_model_without_names_takes_an_array(frame, tmp_path):
    X = frame.iloc[:, 1:13].to_numpy()
    model = SpatialRidge().fit(X, frame.octane)
    model.save("own.spridge")
    flavour.save(Path("own.spridge"), tmp_path / "model", {"numpy": np.__version__}, "0" * 32, None)
    loaded = mlflow.pyfunc.load_model(tmp_path / "model")
    for given in (X, pd.DataFrame(X)):
        assert_allclose(loaded.predict(given).predicted, model.predict(X))


def test_a_stored_mlflow_model_still_predicts_what_it_did(tmp_path):
    """The fixtures are synthetic, and must never be written again."""
    tests = Path(__file__).parents[1]
    stored = shutil.copytree(
        tests / "tracking" / "fixtures" / "synthetic_model", tmp_path / "model"
    )
    sweep = tests / "cli" / "fixtures" / "synthetic_folds"
    found = mlflow.pyfunc.load_model(stored).predict(pd.read_csv(sweep / "table.csv"))
    assert_allclose(found, pd.read_csv(sweep / "expected_0.csv")[OUTPUTS])


def test_a_served_model_takes_its_own_names_and_a_lone_row_with_a_gap(here, frame):
    frame = frame.assign(**{"area (m²)": np.linspace(0, 1, 40) ** 2, "size µm": frame.day**0.5})
    frame.to_csv("table.csv", index=False)
    run_here(f"""{TABLE} "data.unpenalized=['area (m²)','size µm']" hydra.run.dir=run""")
    columns = [*OUTPUTS, "novelty"]
    model, own = load(here.runs()[0]), pd.read_csv("run/predictions.csv")[columns]
    assert model.metadata.get_output_schema().input_names() == columns
    assert_allclose(model.predict(frame.tail(8)), own)
    assert_allclose(model.predict(frame.tail(8).rename(columns={"area (m²)": "area (m2)"})), own)
    with pytest.raises(ValueError, match="There is no column area"):
        model.predict(frame.drop(columns="area (m²)"))
    found = model.predict(frame.iloc[[5]].assign(**{"900": np.nan}))
    pd.testing.assert_frame_equal(found, pd.DataFrame(np.nan, [5], columns))


def test_a_served_model_takes_times_in_any_zone(here, frame):
    wind = random_wind(60)
    wind.to_netcdf("wind.nc")
    waves_of(wind).to_csv("waves.csv")
    run_here("data=field data.field=wind.nc data.variable=u data.series=waves.csv tracking=true")
    model, rows = load(here.runs()[0]), wind.to_dataframe().reset_index()
    expected, utc = model.predict(rows), rows.time.dt.tz_localize("UTC")
    for times in utc, utc.dt.tz_convert("Asia/Tokyo"), utc.dt.strftime("%Y-%m-%dT%H:%M:%SZ"):
        pd.testing.assert_frame_equal(model.predict(rows.assign(time=times)), expected)


def test_a_plugin_from_a_subdirectory_keeps_it_in_the_requirements(frame, tmp_path, monkeypatch):
    record = tmp_path / "site" / "mine-1.0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    origin = {"url": "https://example.org/all.git", "subdirectory": "plugins/mine"}
    origin["vcs_info"] = {"vcs": "git", "commit_id": "abc123"}
    (record / "direct_url.json").write_text(json.dumps(origin))
    monkeypatch.syspath_prepend(record.parent)
    SpatialRidge().fit(frame.iloc[:, 1:13], frame.octane).save("own.spridge")
    flavour.save(Path("own.spridge"), tmp_path / "model", {"mine": "1.0"}, "0" * 32, None)
    wanted = "mine @ git+https://example.org/all.git@abc123#subdirectory=plugins/mine"
    assert wanted in (tmp_path / "model" / "requirements.txt").read_text().splitlines()
