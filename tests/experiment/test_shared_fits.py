"""A fitter that ignores the prior runs once in a sweep over priors, and each job has its folder."""

import json
import os
import re
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from builders import spectra
from project import SWEEP, assert_same_fits, planned, run_here

import spridge_exp
from spridge_exp.experiment.workers import ACCELERATE_THREADS
from spridge_exp.fitters.pls import PartialLeastSquares
from spridge_exp.results.records import read_outcome

TABLE = "data=table data.path=table.csv data.target=octane"
PRIORS = f"{TABLE} fitter=pls prior=matern,car,diagonal hydra.sweep.dir=s -m"


@pytest.fixture
def fits(here, monkeypatch):
    """Count the fits of PLS in `made`. Each first calls the next of any `faults`."""
    spectra().to_csv("table.csv", index=False)
    fit = PartialLeastSquares.fit

    fits = SimpleNamespace(made=0, faults=[])

    def counted(self, training):
        fits.made += 1
        if fits.faults:
            fits.faults.pop(0)()
        return fit(self, training)

    monkeypatch.setattr(PartialLeastSquares, "fit", counted)
    return fits


def fail():
    raise RuntimeError("a planned fault")


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (
            "data.truth=car prior=matern,car fitter=em,pls",
            [("matern em", None), ("pls", None), ("car em", None), ("pls", 1)],
        ),
        (
            "prior.range=2,4 n=20,30 fitter=cv",
            [
                *[("ridge cv n=20", None), ("ridge cv n=30", None)],
                *[("ridge cv n=20", 0), ("ridge cv n=30", 1)],
            ],
        ),
        # Here the prior reaches the data, the fitter or the environment, so the jobs differ.
        ("prior=matern,car fitter=pls", [("pls prior=matern", None), ("pls prior=car", None)]),
        (
            "prior.range=2,4 fitter=pls fitter.components=${prior.range}",
            [("pls prior.range=2", None), ("pls prior.range=4", None)],
        ),
        (
            "prior.range=2,4 fitter=pls +hydra.job.env_set.JOB=${hydra.job.num}",
            [("pls prior.range=2", None), ("pls prior.range=4", None)],
        ),
    ],
)
def test_jobs_are_the_same_only_if_the_prior_reaches_nothing_else(command, expected):
    assert [(job.name, job.same_as) for job in planned(*command.split(), "-m").jobs] == expected


@pytest.mark.parametrize(
    "data", [f"{TABLE} data.folds=3", "n=30 data.grid=3 replicates=2"], ids=["table", "simulation"]
)
def test_a_copy_is_the_folder_that_its_own_fits_would_give(fits, data):
    command = f"{data} fitter=pls prior.range=2,4.5 hydra.job.chdir=true hydra.sweep.dir=s -m"
    run_here(command)
    once = fits.made
    shutil.copytree("s/1", "copy")

    # An older plan does not say which jobs are the same, so each of them is fitted.
    plan = json.loads(Path("s/plan.json").read_text())
    assert [job.pop("same_as") for job in plan["jobs"]] == [None, 0]
    Path("s/plan.json").write_text(json.dumps(plan))
    shutil.rmtree("s/1")
    run_here("resume s")
    assert fits.made == 2 * once

    copy, own = Path("copy"), Path("s/1")
    names = {path.relative_to(own) for path in own.rglob("*")}
    assert {path.relative_to(copy) for path in copy.rglob("*")} == names
    assert_same_fits(pd.read_csv(copy / "results.csv"), pd.read_csv(own / "results.csv"))
    for name in {*read_outcome(own).files, ".hydra/config.yaml", ".hydra/overrides.yaml"}:
        if name.endswith((".csv", ".yaml")) and name != "results.csv":
            assert (copy / name).read_bytes() == (own / name).read_bytes()
    assert read_outcome(copy).pooled == read_outcome(own).pooled


def test_a_copy_predicts_and_the_terminal_shows_the_fitter_once(fits):
    said = run_here(f"{PRIORS} +hydra.callbacks.recorder._target_=callbacks.Recorder")
    assert fits.made == 1
    assert len(re.findall(r"(?m)^pls ", said)) == 1
    assert "none" not in said
    assert Path("events").read_text().count("on_job_end MULTIRUN COMPLETED") == 3
    assert pd.read_csv("s/results.csv")["job"].tolist() == [0, 1, 2]
    run_here("predict s/2 table.csv -o new.csv")
    loaded = spridge_exp.load("s/0").predict(pd.read_csv("table.csv"))
    assert pd.read_csv("new.csv")["predicted"].tolist() == pytest.approx(list(loaded["predicted"]))


def test_a_failure_is_not_copied_and_resume_fits_only_the_job_that_failed(fits):
    fits.faults = [fail]
    assert "1 of 3 jobs failed" in run_here(PRIORS, code=1)
    assert fits.made == 3
    run_here("resume s")
    assert fits.made == 4
    assert pd.read_csv("s/results.csv")["rmse"].notna().tolist() == [True] * 3
    assert not Path("s/0/errors.txt").exists()


def test_workers_take_the_jobs_whose_original_has_failed(here, monkeypatch):
    monkeypatch.delenv(ACCELERATE_THREADS, raising=False)
    meddler = "+hydra.callbacks.own={_target_:callbacks.Recorder,put:results.csv}"
    settings = "n=20 data.grid=2 replicates=1 fitter=pls prior.range=1,2,3 hydra/launcher=joblib"
    assert "3 of 3 jobs failed" in run_here(f"{settings} {meddler} -m", code=1)
    assert Path("events").read_text().count("on_job_start") == 3
    assert ACCELERATE_THREADS not in os.environ


def test_an_interrupted_sweep_resumes_with_the_copies(fits):
    fits.faults = [lambda: None, lambda: signal.raise_signal(signal.SIGINT)]
    said = run_here(f"{PRIORS} seed=0,1", code=128 + signal.SIGINT)
    assert "5 of 6 jobs have not finished" in said
    run_here("resume s")
    assert fits.made == 3  # one of them was cut short
    assert pd.read_csv("s/results.csv")["seed"].tolist() == [0, 1] * 3


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_text("edited")])
def test_a_folder_that_was_changed_is_not_copied(fits, harm):
    run_here(f"{PRIORS} prior=matern,car")
    expected = Path("s/1/predictions.csv").read_text()
    harm(Path("s/0/predictions.csv"))
    shutil.rmtree("s/1")
    run_here("resume s")
    assert fits.made == 2
    assert Path("s/1/predictions.csv").read_text() == expected


def test_a_copy_replaces_no_file_of_the_users(fits):
    meddler = "+hydra.callbacks.own={_target_:callbacks.Recorder,put:predictions.csv}"
    run_here(f"{PRIORS} prior=matern,car")
    shutil.rmtree("s/1")
    assert "predictions.csv would be replaced" in run_here(f"resume s {meddler}", code=1)
    assert Path("s/1/predictions.csv").read_text() == "mine"


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_every_job_has_its_run_in_mlflow_under_the_name_of_its_fitter(
    project, no_figures, launcher
):
    settings = "n=30 data.grid=3 replicates=2 data.truth=car prior=diagonal,car fitter=pls,cv"
    project.run_here(*settings.split(), f"hydra/launcher={launcher}", *SWEEP)
    seconds = project.results().pivot(index="replicate", columns="job", values="seconds")
    assert seconds[[0, 1]].to_numpy().tolist() == seconds[[2, 3]].to_numpy().tolist()
    assert project.statuses() == ["FINISHED"] * 5
    jobs = [run for run in project.runs() if "spridge_job" in run.data.tags]
    assert [(run.info.run_name, run.data.params["prior"]) for run in jobs] == [
        ("pls", "pls"),
        ("pls (job 2)", "pls"),
        ("ridge cv", "ridge"),
        ("ridge cv (job 3)", "ridge"),
    ]
