"""What a sweep leaves in its folder and in MLflow."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from builders import spectra
from project import NO_WORKERS, SMALL, SWEEP, Project, assert_same_fits, finish

GRID = ("prior=car", "n=20,80", "fitter=em,cv,oracle", "data.grid=4", "replicates=6", "seed=3")


@pytest.fixture(scope="module")
def swept(tmp_path_factory, empty_store):
    project = Project(tmp_path_factory.mktemp("swept"))
    shutil.copytree(empty_store, project.folder / "mlruns")
    return project, finish(project.start(GRID[0], "-m", *GRID[1:], SWEEP[0]))


def test_results_hold_a_row_for_each_fit(swept):
    table = swept[0].results()
    promised = "prior fitter n d replicate noise_variance variance alpha log_evidence nrmse_beta"
    assert set(f"{promised} nrmse_y rmse r bias converged seconds".split()) <= set(table)
    assert table.groupby(["prior", "fitter"]).size().to_dict() == {
        ("car", "em"): 12,
        ("car", "oracle"): 12,
        ("ridge", "cv"): 12,
    }
    evidence = table.pivot(index=["n", "replicate"], columns="fitter", values="log_evidence")
    assert (evidence["em"] >= evidence["oracle"]).all()  # as it must be, on the same draws


def test_mlflow_gets_a_parent_and_a_child_for_each_job(swept):
    project, output = swept
    runs = {run.info.run_name: run for run in project.runs()}
    parent, child = runs.pop(" ".join(GRID)), runs["car em n=80"]
    assert len(runs) == 6
    assert {run.data.tags["mlflow.parentRunId"] for run in runs.values()} == {parent.info.run_id}
    assert project.statuses() == ["FINISHED"] * 7
    assert f"/#/experiments/{parent.info.experiment_id}/runs" in output
    assert runs["ridge cv n=20"].data.params["prior"] == "ridge"

    assert {"seed": "3", "n": "80", "prior": "car"}.items() <= child.data.params.items()
    assert child.data.tags["version.numpy"] == np.__version__
    fits = project.results().query("n == 80 and fitter == 'em'")
    for name in ("alpha", "variance", "noise_variance", "nrmse_beta", "nrmse_y"):
        assert child.data.metrics[name] == pytest.approx(fits[name].median())
    assert child.data.metrics["coverage"] == pytest.approx(fits["coverage"].mean())
    assert child.data.metrics["log_evidence_trace"] == pytest.approx(fits["log_evidence"].iloc[0])

    def files(run, folder=None):
        return {file.path for file in project.client().list_artifacts(run.info.run_id, folder)}

    assert {"config.yaml", "results.csv", "trace.csv"} <= files(child)
    assert {"report.html", "results.csv"} <= files(parent)
    assert {"figures/parameters.png", "figures/nrmse.pdf"} <= files(parent, "figures")
    for name in ("nrmse", "parameters"):
        content = (project.folder / "sweep" / "figures" / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in content  # TrueType, as many journals refuse Type 3


def test_the_number_of_workers_changes_nothing(swept, no_figures):
    project = swept[0]
    project.run_here(
        *GRID, "tracking=false", "hydra.launcher.n_jobs=1", "hydra.sweep.dir=one", "-m"
    )
    assert_same_fits(project.results("one"), project.results())


def test_a_run_is_repeated_from_its_logged_config(swept, no_figures):
    project = swept[0]
    (run,) = [run for run in project.runs() if run.info.run_name == "car em n=80"]
    project.run_here("repeat", run.info.run_id, "tracking=false", NO_WORKERS, "hydra.run.dir=again")
    again, first = project.results("again"), project.results().query("n == 80 and fitter == 'em'")
    assert_same_fits(again.drop(columns="job"), first[again.columns[1:]].reset_index(drop=True))


def test_other_settings_never_overwrite_a_folder(swept):
    assert "holds the results of other settings" in swept[0].run_here(*SMALL, *SWEEP, code=2)


def test_submitit_gives_the_same_fits(swept, no_figures):
    project, launcher = swept[0], "hydra/launcher=submitit_local"
    project.run_here(*GRID, "fitter=em", "tracking=false", launcher, "hydra.sweep.dir=queue", "-m")
    columns = ["n", "replicate", "alpha", "nrmse_beta", "seconds"]
    expected = project.results().query("fitter == 'em'").reset_index()
    assert_same_fits(project.results("queue")[columns], expected[columns])


def test_a_plugins_parameter_and_a_prior_mean_are_swept(project):
    mean = ("data.mean=[2,0.5,-0.5]", "model.prior_mean=linear", "data.noise_variance=0.1")
    settings = ("prior=anisotropic", "prior.stretch=1,3", "fitter=em,oracle", "tracking=false")
    project.run_here(*settings, *mean, *SMALL, *SWEEP)
    table = project.results()
    assert (table["stretch"] == table["prior.stretch"]).all()
    assert table[["mean_0", "mean_1", "mean_2"]].median().tolist() == pytest.approx(
        [2, 0.5, -0.5], abs=0.3
    )
    assert (project.folder / "sweep" / "figures" / "parameters.png").is_file()


def test_a_table_run_under_chdir_predicts_again_from_its_run_id(project, no_figures):
    spectra().to_csv(project.folder / "spectres é.csv", index=False, sep=";", decimal=",")
    data = ("data=table", "data.path=spectres é.csv", "data.target=Octane", "data.decimal=comma")
    project.run_here(*data, "hydra.job.chdir=true", "hydra.run.dir=run")
    (run,) = project.runs()
    project.run_here("predict", run.info.run_id, "spectres é.csv", "-o", "new.csv")
    new, old = (pd.read_csv(project.folder / name) for name in ("new.csv", "run/predictions.csv"))
    np.testing.assert_allclose(new["predicted"][-8:], old["predicted"])


def test_broken_plugins_are_named_and_the_rest_are_listed(project):
    output = project.run("plugins")
    for line in ("car (spridge_exp)", "faulty (faulty)", "decay (spridge-decay)", "  alpha "):
        assert line in output
    _, _, fitters, sources = re.split(r"(?m)^== \w+ .*", output)
    assert {"em (spridge_exp)", "boosting (spridge-boosting)"} <= set(fitters.splitlines())
    assert {"wind (spridge_exp)", "npz (spridge-npz)"} <= set(sources.splitlines())
    assert re.search(r"folds +default 10", fitters)
    assert "'unloadable' of faulty failed to load" in output
    assert "'car' of faulty is ignored: spridge_exp already uses that name" in output


@pytest.mark.parametrize(
    "arguments", [["-m", "spridge_exp", "--help"], ["-c", "from spridge_exp import *"]]
)
def test_light_commands_load_neither_mlflow_nor_matplotlib(arguments):
    command = [sys.executable, "-X", "importtime", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in loaded
    assert not loaded & {"mlflow", "matplotlib"}
    assert "--help" not in arguments or not loaded & {"pandas", "xarray", "spridge_boosting"}
    assert ("car, decay, diagonal, matern" in done.stdout) == ("--help" in arguments)
