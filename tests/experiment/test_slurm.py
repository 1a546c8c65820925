"""Sweeps on a made-up Slurm: a few shell scripts on PATH."""

import os
import re
from pathlib import Path

import pandas as pd
import pytest
from project import Project, run_here

from spridge_exp.results.records import read_outcome

TINY = "data.truth=diagonal data.grid=2 replicates=2 hydra.sweep.dir=sweep -m"
QUOTA = "sbatch: error: QOSMaxSubmitJobPerUserLimit"
PROGRAMS = {
    # It takes as many jobs as the file `quota` has lines.
    "sbatch": f"""
        cat "$1" >> submitted
        [ -s quota ] || {{ echo "{QUOTA}" >&2; exit 1; }}
        sed -i 1d quota
        SLURM_JOB_ID=$$ bash "$1" >> slurm.log 2>&1 &
        echo "Submitted batch job $$"
    """,
    "srun": 'shift 5; exec "$@"',
    "sacct": "",
    "scontrol": "",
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
    said = run_here(f"prior=diagonal n=10,20,30 {TINY} hydra/launcher=slurm", code=1)
    assert (said + capfd.readouterr().err).count(QUOTA) == len(submitted("mem")) == 1
    assert "3 of 3 jobs have not finished. To run them: python -m spridge_exp resume sweep" in said
    run_here("resume sweep hydra/launcher=basic")
    assert len(pd.read_csv("sweep/results.csv")) == 6


def test_an_experiment_chooses_the_launcher_and_each_job_has_its_own_settings(slurm):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/big.yaml").write_text(
        "# @package _global_\n"
        "defaults: [override /hydra/launcher: slurm]\n"
        "hydra:\n"
        "  launcher: {partition: long, timeout_min: '${n}'}\n"
        "  sweeper: {params: {n: '10,20', hydra.launcher.mem_gb: '2,8'}}\n"
    )
    command = f"experiment=big {TINY} --config-dir conf hydra.launcher.qos=low"
    assert run_here(command, code=1).count(QUOTA) == 1
    assert sorted(zip(submitted("time"), submitted("mem"), strict=True)) == [
        (time, memory) for time in ("10", "20") for memory in ("2GB", "8GB")
    ]
    Path("submitted").unlink()
    run_here("resume sweep hydra.launcher.mem_gb=3", code=1)
    assert {*submitted("mem"), *submitted("partition"), *submitted("qos")} == {"3GB", "long", "low"}


def test_a_time_limit_ends_the_job_and_is_no_failed_replicate(slurm, here):
    project = Project(here)
    (project.folder / "quota").write_text("one job\n")
    limit = "hydra/launcher=slurm hydra.launcher.timeout_min=5 hydra.launcher.array_parallelism=1"
    command = f"prior=faulty prior.fault=limit n=10,20 tracking=false {limit} {TINY}"
    said = project.run(*command.split(), code=1)
    assert "n=10) failed: It reached its time limit. Resume with a higher hydra.launcher" in said
    assert said.count(QUOTA) == 1
    assert project.results().empty
    assert read_outcome(project.folder / "sweep" / "1") is None
