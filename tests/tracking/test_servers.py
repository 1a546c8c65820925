"""The store may be a tracking server, which may be down, restart, lose answers or be old.

Every server here is the test's own, on 127.0.0.1.
"""

import json
import os
import shutil
import socket
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from builders import spectra
from numpy.testing import assert_allclose
from project import SMALL, Project, free_port, run_here, serving

from spridge_exp.tracking.store import Store

SWEEP = f"{' '.join(SMALL)} tracking=true hydra.sweep.dir=sweep -m"
EXPERIMENT = json.dumps({"experiment": {"experiment_id": "7", "lifecycle_stage": "active"}})
NO_PAUSES = {"MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0", "MLFLOW_HTTP_REQUEST_BACKOFF_JITTER": "0"}


@contextmanager
def listening(answer):
    """Yield the host and port of a server that sends the status and body of `answer(request)`.

    If that is None, the server hangs up.
    """

    class Handler(BaseHTTPRequestHandler):
        def reply(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answered = answer(self)
            if answered:
                self.send_response_only(answered[0])
                self.send_header("Content-Length", len(answered[1]))
                self.end_headers()
                self.wfile.write(answered[1])

        do_GET = do_POST = do_PUT = do_PATCH = reply

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("state", ["closed", "silent"])
def test_a_server_that_is_down_costs_no_result(here, state):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if state == "silent":
            server.listen()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        os.environ["MLFLOW_TRACKING_URI"] = f"http://user:secret@{address}"
        os.environ.update(MLFLOW_HTTP_REQUEST_TIMEOUT="1", MLFLOW_HTTP_REQUEST_MAX_RETRIES="1")
        output = run_here(SWEEP, code=1)
    assert f"The MLflow store http://{address} failed" in output
    assert ("refused" if state == "closed" else "timed out") in output
    assert "secret" not in output
    assert "report sweep" in output
    assert len(here.results()) == 3


def test_a_server_that_restarts_is_tried_again_five_times(here, capsys):
    """`test_adapter.py` checks that the usual pauses between those tries last about a minute."""
    answers = iter([*5 * [None], (200, EXPERIMENT.encode())])
    with listening(lambda _: next(answers)) as address:
        os.environ.update(NO_PAUSES, MLFLOW_TRACKING_URI=f"http://alice:zq1@{address}")
        assert Store().experiment_id == "7"
    printed = capsys.readouterr().err
    assert printed.count(f"Waiting for the MLflow store http://{address}") == 1
    assert "zq1" not in printed


def test_a_server_that_stays_down_is_waited_for_once(here):
    requests = []
    with listening(requests.append) as address:
        os.environ.update(NO_PAUSES, MLFLOW_TRACKING_URI=f"http://{address}")
        assert f"The MLflow store http://{address} failed" in run_here(SWEEP, code=1)
    assert len(requests) == 1 + 5


def test_the_link_to_a_server_has_no_password(here):
    with listening(lambda _: (200, EXPERIMENT.encode())) as address:
        os.environ["MLFLOW_TRACKING_URI"] = f"http://alice:zq1@zq2@{address}/user/a@b/"
        assert run_here("ui").startswith(f"Open http://{address}/user/a@b/#/experiments/7/")


@pytest.fixture(scope="module")
def real_server(tmp_path_factory, empty_store):
    """Yield the folder and the port of MLflow's own tracking server."""
    project = Project(tmp_path_factory.mktemp("server"))
    shutil.copy(empty_store / "mlflow.db", project.folder)
    project.environment |= {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_MODEL_CATALOG_URI": "",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    port = free_port()
    options = "--backend-store-uri", "sqlite:///mlflow.db", "--workers", 1, "--host", "127.0.0.1"
    with serving(project.start("server", *options, "--port", port, module="mlflow"), port):
        yield project.folder, port


def forward(request, port):
    """Return the real server's answer to a request."""
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(request.command, request.path, request.body, dict(request.headers))
        response = connection.getresponse()
        return response.status, response.read()


def logged_runs():
    store = Store()
    return store.client.search_runs([store.experiment_id])


@pytest.mark.server
def test_a_real_server_is_the_store(here, real_server):
    folder, port = real_server
    shutil.rmtree("mlruns")
    address = f"http://127.0.0.1:{port}"
    os.environ.update(MLFLOW_TRACKING_URI=address, MLFLOW_EXPERIMENT_NAME="served")
    assert f"{address}/#/experiments/" in run_here(SWEEP)
    assert [run.info.status for run in logged_runs()] == ["FINISHED"] * 2
    assert list(folder.glob("mlartifacts/**/report.html"))
    assert not Path("mlruns").exists()


@pytest.mark.server
def test_a_run_whose_answer_was_lost_is_not_logged_twice(here, real_server):
    created = []

    def answer(request):
        answered = forward(request, real_server[1])
        if request.path.endswith("/runs/create"):
            created.append(request)
            if len(created) <= 2:  # these are the parent and the first job
                return None
        return answered

    with listening(answer) as address:
        os.environ.update(MLFLOW_TRACKING_URI=f"http://{address}", MLFLOW_EXPERIMENT_NAME="lost")
        run_here(f"seed=0,1 {SWEEP}")
        runs = logged_runs()
    assert [run.info.status for run in runs] == ["FINISHED"] * 3
    (parent,) = (run.info.run_id for run in runs if "spridge_job" not in run.data.tags)
    assert {run.data.tags.get("mlflow.parentRunId") for run in runs} == {None, parent}


@pytest.mark.server
def test_a_server_of_mlflow_2_gets_the_model_as_an_artifact(here, real_server):
    def answer(request):
        if "/logged-models" in request.path:
            return 404, b"Not Found"
        return forward(request, real_server[1])

    spectra().to_csv("table.csv", index=False)
    with listening(answer) as address:
        os.environ.update(MLFLOW_TRACKING_URI=f"http://{address}", MLFLOW_EXPERIMENT_NAME="old")
        run_here("data=table data.path=table.csv data.target=octane tracking=true hydra.run.dir=r")
    os.environ["MLFLOW_TRACKING_URI"] = f"http://127.0.0.1:{real_server[1]}"
    (run,) = logged_runs()
    assert not run.outputs.model_outputs
    model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/model")
    found = model.predict(pd.read_csv("table.csv").tail(8))
    assert_allclose(found, pd.read_csv("r/predictions.csv")[list(found)])
