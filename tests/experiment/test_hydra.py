"""What Hydra documents either works, or is refused."""

import os
from pathlib import Path

import joblib
import pytest
from hydra.core.utils import JobReturn
from hydra.types import RunMode
from omegaconf import OmegaConf
from project import run_here

from spridge_exp.cli.app import App
from spridge_exp.cli.planning import make_plan
from spridge_exp.experiment.composed import Composed
from spridge_exp.experiment.launch import Launcher
from spridge_exp.experiment.setups import Size

TINY = "prior=diagonal n=20 data.grid=2 replicates=1"
RECORDER = "+hydra.callbacks.recorder._target_=recorder.Recorder"


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("data.params={alpha:0.5} data.params={variance:2}", [{"alpha": 0.5, "variance": 2}]),
        ("data.params.alpha=0.1 data.params={alpha:0.2} data.params.alpha=0.3", [{"alpha": 0.3}]),
        ("data.params={alpha:0.5} ~data.params data.params={variance:2}", [{"variance": 2}]),
        ("data.params={alpha:0.1},{alpha:0.2} data.params={alpha:0.3} -m", [{"alpha": 0.3}]),
        (
            "data.params={alpha:0.1},{alpha:0.2} data.params={variance:2} -m",
            [{"alpha": 0.1, "variance": 2}, {"alpha": 0.2, "variance": 2}],
        ),
    ],
)
def test_repeated_dictionaries_merge_in_order(command, expected):
    arguments = ["prior=car", *command.split()]
    plan, _ = make_plan(App(arguments), arguments)
    assert [job.config["data"]["params"] for job in plan.jobs] == expected


def test_the_size_of_a_batch_limits_the_jobs_that_run_at_once():
    app = App([])
    config = app.compose(["hydra.launcher.n_jobs=8", "hydra.sweeper.max_batch_size=3"])
    assert Launcher({0: Composed(config)}, Path()).width([Size(1, 1, False)] * 9) == 3


def test_groups_are_found_on_the_search_path(here):
    Path("experiment").mkdir()
    Path("experiment/own.yaml").write_text("# @package _global_\nseed: 7\n")
    arguments = ["experiment=own", f"hydra.searchpath=['file://{here}']"]
    assert make_plan(App(arguments), arguments)[0].jobs[0].config["seed"] == 7


@pytest.fixture
def events(here, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "site")
    return lambda: Path("events").read_text().splitlines()


def test_callbacks_surround_a_sweep_and_its_jobs(events):
    run_here(f"{TINY} seed=0,1 {RECORDER} hydra.sweep.dir=out -m")
    job = ["on_job_start MULTIRUN", "on_job_end MULTIRUN COMPLETED"]
    assert events() == ["on_multirun_start MULTIRUN", *job * 2, "on_multirun_end MULTIRUN reported"]


def test_callbacks_see_a_run_fail(events, monkeypatch):
    monkeypatch.setattr("spridge_exp.experiment.fitting.fit", lambda *_: 1 / 0)
    run_here(f"{TINY} {RECORDER} hydra.run.dir=out", code=1)
    assert events() == [
        "on_run_start RUN",
        "on_job_start RUN",
        "on_job_end RUN FAILED",
        "on_run_end RUN FAILED reported",
    ]


def test_a_callback_that_changes_the_config_is_refused(events):
    command = f"{TINY} {RECORDER} +hydra.callbacks.recorder.seed=5"
    assert "changing the config is not supported" in run_here(command, code=2)


@pytest.mark.parametrize(
    "command",
    [
        "n=50 prior=car ++prior.alpha=0.5 hydra.job.chdir=true ~replicates seed=${n}",
        "prior=car ++prior.alpha=0.2 ++prior={alpha:0.4} +extra.deep=[1,2]",
        "data=swell hydra.job.config.override_dirname.exclude_keys=[seed] seed=2 fitter=cv n=9",
    ],
)
def test_a_job_has_the_config_that_hydra_would_compose(command):
    app, overrides = App([]), command.split()
    app.compose([*overrides, "seed=7"]).model.family = "count"  # which must leave no trace
    theirs = app.loader.load_configuration("config", overrides, RunMode.RUN)
    assert OmegaConf.to_container(app.compose(overrides)) == OmegaConf.to_container(theirs)


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_joblib_is_left_as_it_was_for_other_code(here, monkeypatch, launcher):
    """Or a fitter's own cross-validation would start a process, even with n_jobs=1."""

    def runs_in_this_process():
        return joblib.Parallel(n_jobs=1)([joblib.delayed(os.getpid)()]) == [os.getpid()]

    def launch(*_):
        seen.append(launcher == "joblib" or runs_in_this_process())
        return JobReturn()

    seen = []
    monkeypatch.setattr(Launcher, "_launch", launch)
    run_here(f"n=30 replicates=1 hydra/launcher={launcher}", code=1)
    assert seen == [True]
    assert runs_in_this_process()
