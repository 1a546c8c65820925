"""Jobs that fail, sweeps that are stopped, and disks that fill: nothing is lost."""

import os
import resource
import signal
from functools import partial

import psutil
import pytest
from project import (
    FAULTY,
    NO_WORKERS,
    SMALL,
    SWEEP,
    Project,
    assert_same_fits,
    finish,
    is_alive,
    wait_until,
)

HANGING = (*FAULTY, "prior.fault=none,hang", *SWEEP)


def test_failed_jobs_and_replicates_are_all_shown_and_the_rest_finish(project):
    output = project.run(*FAULTY, "prior.fault=die,raise,once,none", *SWEEP, code=1)
    assert "prior.fault=die) failed: WorkerDied: The worker was killed: SIGKILL" in output
    assert "prior.fault=raise) failed: RuntimeError: a <b>planned</b> fault" in output
    assert "1 of 3 fits of job 2 (faulty em prior.fault=once) failed: RuntimeError" in output
    assert project.statuses() == ["FAILED", "FAILED", "FAILED", "FINISHED", "FINISHED"]
    table = project.results()
    assert table.groupby("job")["error"].count().to_dict() == {1: 3, 2: 1, 3: 0}
    (once,) = [run for run in project.runs() if run.info.run_name.endswith("=once")]
    assert (once.data.metrics["fits"], once.data.metrics["failed_fits"]) == (3, 1)
    assert "a &lt;b&gt;planned" in (project.folder / "sweep" / "report.html").read_text()

    (project.folder / "mended").touch()
    project.run("resume", "sweep", code=1)  # the job with one failed replicate had finished
    assert project.statuses() == ["FAILED"] + ["FINISHED"] * 4


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("unbroken"))
    (project.folder / "mended").touch()
    project.run(*HANGING, "tracking=false", NO_WORKERS)
    return project.results()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_a_stopped_sweep_leaves_nothing_running_and_resumes(project, unbroken, number, no_figures):
    sweep = project.start(*HANGING)
    wait_until((project.folder / "hanging").exists)
    wait_until(lambda: project.statuses() == ["RUNNING", "FINISHED"])  # a job shows as it ends
    workers = psutil.Process(sweep.pid).children(recursive=True)
    assert workers
    # A terminal sends Ctrl-C to the whole group, and `kill` reaches the parent alone.
    (os.killpg if number == signal.SIGINT else os.kill)(sweep.pid, number)
    output = finish(sweep, -number if number == signal.SIGKILL else 128 + number)
    wait_until(lambda: not any(map(is_alive, workers)))
    if number == signal.SIGKILL:
        output = project.run_here("report", "sweep")
    assert "resume sweep" in output
    assert project.statuses() == ["KILLED", "FINISHED"]
    assert len(project.results()) == 3

    finished = (project.folder / "sweep" / "0" / "outcome.json").read_text()
    (project.folder / "mended").touch()
    assert "1 of 2 jobs had already finished" in project.run("resume", "sweep")
    assert (project.folder / "sweep" / "0" / "outcome.json").read_text() == finished
    assert_same_fits(project.results(), unbroken)
    assert project.statuses() == ["FINISHED"] * 3


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_other_launchers_stop_their_jobs_too(project, launcher):
    sweep = project.start(*FAULTY, "prior.fault=hang", f"hydra/launcher={launcher}", *SWEEP)
    wait_until((project.folder / "hanging").exists)
    workers = psutil.Process(sweep.pid).children(recursive=True)
    sweep.terminate()
    assert "1 of 1 jobs have not finished" in finish(sweep, 128 + signal.SIGTERM)
    wait_until(lambda: not any(map(is_alive, workers)))
    assert project.statuses() == ["KILLED"]


def test_a_disk_that_takes_no_more_keeps_what_has_finished(project, no_figures):
    """A limit on the size of files, which needs no privilege, fails writes as a full disk does."""
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (20_000, 20_000))
    output = project.run(*SMALL, "replicates=2,150", *SWEEP, code=1, preexec_fn=limit)
    assert "replicates=150) failed: OSError: [Errno 27] File too large" in output
    assert "Could not write report.html" in output
    assert "The MLflow store mlruns failed" in output
    assert len(project.results()) == 2
    project.run_here("resume", "sweep", NO_WORKERS)
    assert len(project.results()) == 152
    assert project.statuses() == ["FINISHED"] * 3
