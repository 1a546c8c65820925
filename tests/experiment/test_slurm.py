"""Sweeps on a made-up Slurm: a few shell scripts on PATH."""

import os
import re
import shutil
import signal
from contextlib import chdir
from pathlib import Path

import pandas as pd
import pytest
from project import finish, run_here, wait_until

from spridge_exp.results.records import read_outcome

TINY = "data.truth=diagonal data.grid=2 replicates=2 hydra.sweep.dir=sweep -m"
QUOTA = "sbatch: error: QOSMaxSubmitJobPerUserLimit"
PROGRAMS = {
    # It takes as many jobs as the file `quota` has lines, and runs them unless `held` exists.
    "sbatch": f"""
        cat "$1" >> submitted
        [ -s quota ] || {{ echo "{QUOTA}" >&2; exit 1; }}
        sed -i 1d quota
        [ -e held ] || SLURM_JOB_ID=$$ bash "$1" >> slurm.log 2>&1 &
        echo "Submitted batch job $$"
    """,
    # The signal that comes before a time limit, once the first fit is done.
    "srun": """
        shift 5; "$@" &
        while [ ! -s sweep/0/.progress ] && kill -0 $!; do sleep 0.1; done
        kill -USR2 $!; wait
    """,
    "sacct": "",
    "scontrol": 'echo "$@" >> requeued',
    "scancel": 'echo "$@" >> cancelled',
}


@pytest.fixture
def slurm(here, monkeypatch):
    (here / "bin").mkdir()
    for name, script in PROGRAMS.items():
        (here / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (here / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{here / 'bin'}:{os.environ['PATH']}")


def submitted(option):
    return re.findall(rf"#SBATCH --{option}=(.*)", Path("submitted").read_text())


def test_a_refusal_is_said_once_and_the_sweep_resumes(slurm, capfd):
    said = run_here(f"prior=diagonal n=10,20 {TINY} hydra/launcher=slurm", code=1)
    assert (said + capfd.readouterr().err).count(QUOTA) == len(submitted("mem")) == 1
    assert "2 of 2 jobs have not finished. To run them: python -m spridge_exp resume sweep" in said
    run_here("resume sweep hydra/launcher=basic")
    assert len(pd.read_csv("sweep/results.csv")) == 4


def test_a_job_that_is_the_same_as_a_finished_one_is_not_submitted(slurm):
    run_here(f"n=10 fitter=pls prior=diagonal,car {TINY}")
    shutil.rmtree("sweep/1")
    run_here("resume sweep hydra/launcher=slurm")
    assert not Path("submitted").exists()
    assert pd.read_csv("sweep/results.csv")["job"].tolist() == [0, 0, 1, 1]


def test_an_experiment_chooses_the_launcher_and_each_job_has_its_own_settings(slurm):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/big.yaml").write_text(
        "# @package _global_\n"
        "defaults: [override /hydra/launcher: slurm]\n"
        "hydra: {sweeper: {params: {hydra.launcher.mem_gb: '2,8'}}}\n"
    )
    minutes = "hydra.launcher.timeout_min=${hydra.launcher.mem_gb}0"
    said = run_here(f"experiment=big n=10 {TINY} --config-dir conf {minutes}", code=1)
    assert said.count(QUOTA) == 1
    asked = zip(submitted("mem"), submitted("time"), strict=True)
    assert sorted(asked) == [("2GB", "20"), ("8GB", "80")]
    run_here("resume sweep hydra.launcher.mem_gb=3", code=1)
    assert submitted("mem")[2:] == ["3GB"]
    with chdir("conf"):
        run_here("resume ../sweep hydra/launcher=basic")


def test_a_time_limit_ends_the_job_and_is_no_failed_replicate(slurm):
    Path("quota").write_text("one job\n")
    limit = "hydra/launcher=slurm hydra.launcher.timeout_min=5 hydra.launcher.array_parallelism=1"
    said = run_here(f"n=10,20 {TINY} replicates=5000 {limit}", code=1)
    assert "n=10) failed: It reached its time limit. Resume with a higher hydra.launcher" in said
    assert said.count(QUOTA) == 1
    assert pd.read_csv("sweep/results.csv").empty
    assert read_outcome(Path("sweep/1")) is None


@pytest.fixture
def cluster(slurm, project, here):
    """The same folder and PATH, for a command that runs as a real process."""
    project.folder = here
    return project


def test_a_job_that_is_queued_again_leaves_no_outcome(cluster):
    Path("quota").write_text("one job\n")
    limit = ("hydra/launcher=slurm", "hydra.launcher.max_num_timeout=1", "tracking=false")
    sweep = cluster.start("n=10", *TINY.split(), "replicates=5000", *limit)
    wait_until(Path("requeued").exists)
    wait_until(lambda: not list(Path("sweep/0").glob(".partial-*")))
    sweep.send_signal(signal.SIGTERM)
    assert "1 of 1 jobs have not finished" in finish(sweep, 128 + signal.SIGTERM)
    assert not {"outcome.json", "results.csv"} & {path.name for path in Path("sweep/0").iterdir()}


def test_ctrl_c_cancels_the_jobs_of_every_name_and_submits_no_more(cluster):
    Path("quota").write_text("one\ntwo\nthree\n")
    Path("held").touch()
    queue = ("hydra/launcher=slurm", "hydra.launcher.array_parallelism=2", "tracking=false")
    sweep = cluster.start("n=10,20,30", *TINY.split(), *queue, "hydra.launcher.name=n${n}")
    wait_until(lambda: len(list(Path().glob("sweep/.submitit/*/*_submitted.pkl"))) == 2)
    sweep.send_signal(signal.SIGINT)
    assert "3 of 3 jobs have not finished" in finish(sweep, 128 + signal.SIGINT)
    names = submitted("job-name")
    assert [name.split("-")[0] for name in names] == ["n10", "n20"]
    assert sorted(Path("cancelled").read_text().split()) == [f"--name={name}" for name in names]
