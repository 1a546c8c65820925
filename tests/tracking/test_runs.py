"""Logging goes to the experiment that was asked for, and outlasts deletions and restarts."""

import json
import os
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest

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


def test_a_run_whose_answer_was_lost_is_not_logged_twice(here, monkeypatch):
    from mlflow import MlflowClient, MlflowException

    create, calls = MlflowClient.create_run, []

    def cut_off(*arguments):
        calls.append(create(*arguments))
        if len(calls) <= 2:  # the parent, then the first job
            raise MlflowException("Connection aborted")
        return calls[-1]

    monkeypatch.setattr(MlflowClient, "create_run", cut_off)
    log()
    assert_whole(here)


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


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        experiment = {"experiment_id": "7", "lifecycle_stage": "active"}
        self.wfile.write(json.dumps({"experiment": experiment}).encode())


@pytest.fixture
def down(here, monkeypatch):
    """A server that is down until the client's pauses, which take no time, reach `seconds`."""
    state = SimpleNamespace(seconds=0, waited=0)

    def sleep(seconds):
        state.waited += seconds
        if state.waited >= state.seconds:
            server.server_activate()
            threading.Thread(target=server.serve_forever, args=[0.01]).start()
            stack.callback(server.shutdown)

    with ExitStack() as stack:
        server = stack.enter_context(HTTPServer(("127.0.0.1", 0), Answer, bind_and_activate=False))
        server.server_bind()
        os.environ["MLFLOW_TRACKING_URI"] = f"http://alice:zq1@127.0.0.1:{server.server_port}"
        monkeypatch.setattr("urllib3.util.retry.time", SimpleNamespace(sleep=sleep))
        yield state


def test_a_server_may_take_most_of_a_minute_to_restart(down, capsys):
    down.seconds = 55
    assert Store().experiment_id == "7"
    printed = capsys.readouterr().err
    assert printed.count("Waiting for the MLflow store http://127.0.0.1:") == 1
    assert "zq1" not in printed


def test_a_server_that_stays_down_is_waited_for_once(down):
    down.seconds = 100
    with pytest.raises(ConnectionError, match="refused"), store_errors():
        log()
