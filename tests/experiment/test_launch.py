"""How many jobs run at once, and how one job spreads its replicates, changes only the time."""

import json
import threading
from pathlib import Path

import pandas as pd
import pytest
import threadpoolctl
from builders import spectra
from project import SMALL, SWEEP, assert_same_fits, planned

from spridge_exp.cli.app import App
from spridge_exp.cli.planning import hydra_job
from spridge_exp.experiment import workers
from spridge_exp.experiment.setups import Size
from spridge_exp.experiment.sweep import dispatcher_for


def width(settings, size):
    app, plan = App(settings), planned(*settings)
    jobs = {0: hydra_job(app, plan, plan.jobs[0], Path("out").resolve())}
    return dispatcher_for(jobs, app.loader, Path()).width([size] * 20)


def test_the_size_of_a_batch_limits_the_jobs_that_run_at_once():
    settings = ["hydra.launcher.n_jobs=8", "hydra.sweeper.max_batch_size=3"]
    assert width(settings, Size(1, 1, is_large=False)) == 3


def test_large_jobs_run_one_at_a_time_unless_the_user_says_otherwise():
    assert width([], Size(1, 1, is_large=True)) == 1


@pytest.mark.parametrize(("size", "expected"), [(1e6, 8), (2e8, 2), (4e8, 1)])
def test_no_more_workers_start_than_memory_allows(monkeypatch, size, expected):
    monkeypatch.setenv("SPRIDGE_MEMORY_GB", "0.5")
    assert width(["hydra.launcher.n_jobs=8"], Size(1, size, is_large=True)) == expected


def test_the_parent_counts_its_blas_threads_in_the_main_thread(project, monkeypatch):
    """In any other thread, the count can deadlock with the import of MLflow."""
    callers = []

    def count():
        callers.append(threading.current_thread())
        return threadpoolctl.threadpool_info()

    monkeypatch.setattr(workers, "threadpool_info", count)
    project.run_here("prior=diagonal", *SMALL, "tracking=false", "hydra.launcher.n_jobs=1")
    assert callers == [threading.main_thread()]


def test_a_lone_job_spreads_its_replicates_whoever_wrote_its_prior(project):
    """The fault `slow` makes each process leave its id, and each fit long enough to be spread."""
    settings = ("prior=faulty", "prior.fault=slow", "data.truth=diagonal", *SMALL, "replicates=12")
    project.run(*settings, "tracking=false", "hydra.launcher.n_jobs=2", "hydra.run.dir=spread")
    assert len(list(project.folder.glob("process_*"))) > 1
    assert json.loads((project.folder / "spread" / "outcome.json").read_text())["error"] is None
    (project.folder / "mended").touch()
    project.run(*settings, "tracking=false", "hydra.launcher.n_jobs=1", "hydra.run.dir=alone")
    for name in ("results.csv", "trace.csv"):
        assert_same_fits(*(pd.read_csv(project.folder / run / name) for run in ("spread", "alone")))


def test_unpacked_files_are_gone_after_a_sweep_in_workers(project, tmp_path):
    (tmp_path / "temporary").mkdir()
    project.environment["TMPDIR"] = str(tmp_path / "temporary")
    spectra().to_csv(project.folder / "table.csv.gz", index=False)
    table = "data=table", "data.path=table.csv.gz", "data.target=octane", "tracking=false"
    project.run(*table, "prior=diagonal,car", *SWEEP)
    assert len(project.results()) == 2
    assert not list((tmp_path / "temporary").iterdir())


@pytest.mark.parametrize("own", [None, "3"])
def test_workers_start_with_a_thread_limit_that_accelerate_reads(project, own):
    (project.folder / "data.txt").write_text("data")
    project.environment |= {"PROBE": ""} | ({workers.ACCELERATE_THREADS: own} if own else {})
    said = project.run("data=probe", "data.path=data.txt", "prior=diagonal", "tracking=false")
    assert f"with {own or 1} threads of Accelerate" in said
