"""Logging goes to the experiment that was asked for, and outlasts deletions."""

import os
from itertools import product
from pathlib import Path

import pytest
from project import SMALL, run_here

from spridge_exp.results.records import read_outcome, read_plan
from spridge_exp.tracking.runs import Tracker
from spridge_exp.tracking.store import Store, store_errors

FOLDER = Path(__file__).parents[1] / "results" / "format1"
PLAN = read_plan(FOLDER)


def log(meanwhile=lambda: None):
    tracker = Tracker(FOLDER, PLAN)
    for job in PLAN.jobs:
        tracker.log_job(job, read_outcome(FOLDER / job.folder))
    meanwhile()
    tracker.close("FINISHED", [FOLDER / "results.csv"])
    return tracker


def by_job(project):
    return {run.data.tags.get("spridge_job", "parent"): run.info for run in project.runs()}


def assert_whole(project):
    assert project.statuses() == ["FINISHED"] * 3
    parent = by_job(project)["parent"].run_id
    assert {run.data.tags.get("mlflow.parentRunId") for run in project.runs()} == {None, parent}
    assert [file.path for file in project.client().list_artifacts(parent)] == ["results.csv"]


@pytest.mark.parametrize(
    ("what", "when"),
    [("0", "after"), *product(["parent", "parent 0", "experiment"], ["during", "after"])],
)
def test_what_was_deleted_is_logged_again(here, what, when):
    def delete():
        runs = by_job(here)
        if what == "experiment":
            return here.client().delete_experiment(runs["parent"].experiment_id)
        for name in what.split():
            here.client().delete_run(runs[name].run_id)

    if when == "after":
        log()
        delete()
    tracker = log(delete) if when == "during" else log()
    assert_whole(here)
    assert f"/experiments/{by_job(here)['parent'].experiment_id}/" in tracker.link()[0]


def test_an_experiment_is_chosen_by_its_id(here):
    chosen = os.environ["MLFLOW_EXPERIMENT_ID"] = here.client().create_experiment("chosen")
    log()
    assert {run.experiment_id for run in by_job(here).values()} == {chosen}
    os.environ["MLFLOW_EXPERIMENT_NAME"] = "chosen"
    assert Store().experiment_id == chosen


def test_an_id_that_cannot_be_used_says_what_to_do(here):
    client = here.client()
    client.delete_experiment(deleted := client.create_experiment("deleted"))
    for given, name, advice in [
        ("99", "", "is no experiment"),
        ("first", "", "is no experiment"),
        ("1", "other", "Unset one of them"),
        (deleted, "", f"mlflow experiments restore -x {deleted}"),
    ]:
        os.environ.update(MLFLOW_EXPERIMENT_ID=given, MLFLOW_EXPERIMENT_NAME=name)
        with pytest.raises(ConnectionError, match=advice), store_errors():
            log()
    assert not here.runs()


def test_a_deleted_experiment_and_an_exported_run_id_are_left_alone(here):
    client = here.client()
    foreign = os.environ["MLFLOW_RUN_ID"] = client.create_run("0").info.run_id
    client.delete_experiment(client.get_experiment_by_name("spridge_exp").experiment_id)
    run_here(f"{' '.join(SMALL)} tracking=true")
    assert not client.get_run(foreign).data.params
    assert client.get_experiment_by_name("spridge_exp").lifecycle_stage == "deleted"
    (run,) = client.search_runs([client.get_experiment_by_name("spridge_exp-2").experiment_id])
    assert run.info.status == "FINISHED"
