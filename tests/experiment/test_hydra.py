"""What Hydra documents either works, or is refused."""

import json
import os
from pathlib import Path

import joblib
import pandas as pd
import pytest
from builders import spectra
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import RunMode
from hydra.utils import get_class
from omegaconf import OmegaConf
from project import planned, run_here

from spridge_exp.cli.app import App
from spridge_exp.experiment import hydra_adapter

TINY = "prior=diagonal n=20 data.grid=2 replicates=1"
RECORDER = "+hydra.callbacks.recorder._target_=callbacks.Recorder"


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
    plan = planned("prior=car", *command.split())
    assert [job.config["data"]["params"] for job in plan.jobs] == expected


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.mark.parametrize("place", ["command line", "root config"])
def test_groups_are_found_on_the_search_path(here, place):
    write("more/experiment/own.yaml", "# @package _global_\nseed: 7\n")
    write("more/size/small.yaml", "# @package _global_\nn: 11\n")
    write("more/size/large.yaml", "# @package _global_\nn: 99\n")
    write("more/fitter/cv.yaml", "name: cv\nfolds: 3\n")
    path = f"['file://{here.as_posix()}/more']"
    write("conf/root.yaml", f"defaults: [config, _self_]\nhydra:\n  searchpath: {path}\n")
    named = {"command line": f"hydra.searchpath={path}", "root config": "-cd conf -cn root"}[place]
    arguments = ["experiment=own", "+size=glob(*)", "fitter=cv", *named.split(), "-m"]
    configs = [job.config for job in planned(*arguments).jobs]
    assert [(each["seed"], each["n"], each["fitter"]["folds"]) for each in configs] == [
        (7, 99, 3),
        (7, 11, 3),
    ]
    assert "Warning: The file fitter/cv.yaml hides the fitter 'cv'." in App(arguments).warnings()


def test_folders_are_named_from_the_overrides_as_in_hydra(here):
    names = "hydra.sweep.dir=${hydra.job.override_dirname}"
    names += " hydra.sweep.subdir=${hydra.job.override_dirname}"
    names += " hydra.job.config.override_dirname.exclude_keys=[n,replicates,data.grid,tracking]"
    run_here(f"{TINY} seed=0,1 data.params.variance=1e-1 {names} -m")
    sweep = here / "data.params.variance=1e-1,prior=diagonal,seed=0,1"
    assert sorted(path.parent.name for path in sweep.glob("*/outcome.json")) == [
        f"data.params.variance=0.1,prior=diagonal,seed={seed}" for seed in (0, 1)
    ]
    saved = OmegaConf.load(sweep / "multirun.yaml")
    assert "seed=0,1" in saved.hydra.overrides.task
    assert (saved.hydra.mode, saved.n) == ("MULTIRUN", 20)


def test_a_plugin_gets_its_jobs_folder_and_environment(project):
    """The source `probe` refuses to be checked without PROBE, and its notes say what it saw."""
    (project.folder / "x.txt").write_text("some data")
    settings = ("data=probe", "data.path=x.txt", "prior=diagonal", "tracking=false")
    hydra = ("hydra.job.chdir=true", "+hydra.job.env_set.PROBE=job${hydra.job.num}")
    project.run(*settings, *hydra, "seed=0,1", "title=${oc.env:PROBE}", "hydra.sweep.dir=out", "-m")
    for number in (0, 1):
        folder = project.folder / "out" / str(number)
        notes = json.loads((folder / "outcome.json").read_text())["notes"]
        assert f"job{number} read some data in {folder}" in notes
        assert OmegaConf.load(folder / "config.yaml").title == f"job{number}"


def test_relative_paths_and_globs_hold_when_the_job_changes_its_folder(here):
    Path("in [1]").mkdir()
    spectra().to_csv("in [1]/a.csv", index=False)
    table = "data=table data.target=octane prior=diagonal \"data.path='in [1]/*.csv'\""
    for changes in ("true", "false"):
        run_here(f"{table} hydra.job.chdir={changes} hydra.run.dir={changes}_")
    moved, stayed = (pd.read_csv(f"{name}/predictions.csv") for name in ("true_", "false_"))
    pd.testing.assert_frame_equal(moved, stayed)


def test_a_resumed_job_keeps_its_number(here):
    run_here(f"{TINY} seed=0,1,2,3 hydra.sweep.dir=out -m")
    for number in (0, 2, 3):
        Path(f"out/{number}/outcome.json").unlink()
    run_here("resume out hydra/launcher=joblib")
    for number in range(4):
        hydra = OmegaConf.load(f"out/{number}/.hydra/hydra.yaml").hydra
        assert (hydra.job.num, f"seed={number}" in hydra.overrides.task) == (number, True)
    # Or a fitter's own cross-validation would meet a pool that has been shut down.
    assert joblib.Parallel(n_jobs=1)([joblib.delayed(os.getpid)()]) == [os.getpid()]
    assert joblib.Parallel(n_jobs=2)([joblib.delayed(abs)(-3)]) == [3]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("prior=car data.params.alpha=0.5 --cfg job --package prior --resolve", "name: car"),
        ("--help", "fitter: auto, boosting, cv, em, oracle, pls"),
        ("--hydra-help", "--config-dir"),
        ("prior=car --info defaults", "prior/car"),
    ],
)
def test_hydra_answers_its_own_flags(here, flags, expected):
    assert expected in run_here(flags)
    assert not list(here.iterdir())


def test_what_the_adapter_assumes_of_hydra():
    assert get_class(hydra_adapter.BASIC_SWEEPER).__name__ == "BasicSweeper"
    returned = JobReturn(status=JobStatus.FAILED)
    returned.return_value = error = RuntimeError()
    assert hydra_adapter.error_of(returned) is error
    returned.status = JobStatus.COMPLETED
    assert hydra_adapter.error_of(returned) is None


@pytest.fixture
def events(here):
    return lambda: Path("events").read_text().splitlines()


def test_callbacks_surround_a_sweep_and_its_jobs(events):
    run_here(f"{TINY} seed=0,1 {RECORDER} hydra.sweep.dir=out -m")
    job = ["on_job_start MULTIRUN", "on_job_end MULTIRUN COMPLETED"]
    assert events() == ["on_multirun_start MULTIRUN", *job * 2, "on_multirun_end MULTIRUN reported"]


def test_callbacks_see_a_run_fail(events):
    run_here(f"{TINY} {RECORDER} +hydra.callbacks.recorder.put=trace.csv hydra.run.dir=out", 1)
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
