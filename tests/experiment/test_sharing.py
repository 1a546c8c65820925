"""Idle workers fit some of a job's replicates, and that changes nothing but the time."""

from concurrent.futures import Future

import pandas as pd
import pytest
from project import SMALL, assert_same_fits

from spridge_exp.cli.app import App
from spridge_exp.cli.planning import make_plan
from spridge_exp.experiment.job import help_with, run_job
from spridge_exp.experiment.setups import measure
from spridge_exp.experiment.sharing import Board, Boards


def planned(*arguments):
    arguments = [*SMALL, "prior=car", "replicates=10", *arguments]
    return make_plan(App(arguments), arguments)[0].jobs[0]


def written(folder):
    return pd.read_csv(folder / "results.csv"), pd.read_csv(folder / "trace.csv")


def run_into(folder, job, board=None):
    folder.mkdir()
    assert run_job(job, folder, False, {}, board).error is None
    return written(folder)


@pytest.mark.parametrize("fate", ["hands in", "dies", "finds no folder"])
def test_a_job_is_whole_whatever_becomes_of_its_helper(tmp_path, monkeypatch, fate):
    job = planned()
    board = Board(job, tmp_path / ("absent/board" if fate == "finds no folder" else "board"))
    board.offer(range(1, 10))
    if fate == "dies":
        assert board.take(4)
    else:
        monkeypatch.setattr(Board, "tickets", lambda _: [7, 2])
        help_with(board)
    shared = run_into(tmp_path / "shared", job, board)
    for ours, alone in zip(shared, run_into(tmp_path / "alone", job), strict=True):
        assert_same_fits(ours, alone)
    if fate == "hands in":  # and its fits were not done again
        theirs = [board.result(replicate).rows[0]["seconds"] for replicate in (2, 7)]
        assert shared[0]["seconds"][[2, 7]].tolist() == pytest.approx(theirs, rel=1e-12)


def test_a_worker_that_fails_is_not_asked_again():
    asked, failed = [], Future()
    failed.set_exception(MemoryError())
    with Boards([planned()]) as boards:
        (board := boards.open[0]).offer(range(3))
        boards.serve(lambda each: asked.append(each) or failed, lambda: len(asked) > 1)
    assert asked == [board]
    assert not board.folder.parent.exists()


@pytest.mark.parametrize(
    "setting", ["seed=1", "replicates=9", "prior=decay", "data.truth=decay", "fitter=boosting"]
)
def test_only_many_replicates_of_built_in_plugins_are_shared(setting):
    assert measure([planned(setting)], True)[0].is_shared == (setting == "seed=1")


def test_workers_share_a_run(project):
    settings = (*SMALL, "prior=car", "replicates=60", "tracking=false")
    for count in (1, 3):
        project.run(*settings, f"hydra.launcher.n_jobs={count}", f"hydra.run.dir={count}")
    for one, three in zip(*(written(project.folder / name) for name in "13"), strict=True):
        assert_same_fits(one, three)
