"""The printed link opens on a sweep's jobs, and its parent run sums them up."""

import json
import os
import re
import shutil
import socket
import subprocess
from urllib.parse import parse_qs

import psutil
import pytest
from project import SMALL, fetch, finish, free_port, run_here, serving

from spridge_exp.tracking import links, store

SWEEP = f"{' '.join(SMALL)} tracking=true data.truth=car prior=car,diagonal hydra.sweep.dir=s -m"


@pytest.fixture
def link(here):
    return re.search(r"Runs: +(\S+)", run_here(SWEEP))[1]


def test_the_view_holds_the_jobs_of_its_sweep_and_columns_that_they_have(here, link):
    run_here(f"{' '.join(SMALL)} tracking=true")
    opened = store.Store()
    experiment = opened.client.get_experiment(opened.experiment_id)
    view = json.loads(experiment.tags[f"mlflow.sharedViewState.{link.rpartition('Key=')[2]}"])
    runs = opened.client.search_runs([opened.experiment_id], view["searchFilter"])
    assert sorted(run.info.run_name for run in runs) == ["car em", "diagonal em"]
    assert view["selectedColumns"][:2] == ["params.`prior`", "metrics.`nrmse_beta`"]
    for kind, name in (column.replace("`", "").split(".") for column in view["selectedColumns"]):
        assert all(name in getattr(run.data, kind) for run in runs)
    (lone,) = (run for run in here.runs() if run.info.run_name == "matern em")
    assert links.latest_sweep(opened) == lone.data.tags["spridge_sweep"]


def test_the_parent_is_described_unless_the_user_has_done_so(here, link):
    def parent():
        return next(run for run in here.runs() if "spridge_job" not in run.data.tags)

    verdict = re.search("Verdict: (.*)", run_here("report s"))[1]
    first, _, header, _, *rows = parent().data.tags["mlflow.note.content"].splitlines()
    assert first == verdict
    assert "NRMSE of coefficients" in header
    assert [row.split()[1] for row in rows] == ["car", "diagonal"]
    here.client().set_tag(parent().info.run_id, "mlflow.note.content", "Mine")
    run_here("report s")
    assert parent().data.tags["mlflow.note.content"] == "Mine"


@pytest.mark.server
def test_links_have_the_port_of_the_ui_and_open_on_the_scores(here, link, tmp_path):
    port = free_port()
    server = here.start("ui", "--port", port)
    with serving(server, port):
        served = link.replace(":5000/", f":{port}/")
        assert server.stdout.readline() == f"Open {served}\n"
        assert run_here("report s").endswith(f"Runs:    {served}\n")
        browser = shutil.which("chromium")
        if not browser:
            pytest.skip("the links are right, and there is no chromium to open them in")
        options = ["--headless", "--no-sandbox", "--window-size=2000,900", "--dump-dom"]
        options += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
        options += ["--virtual-time-budget=20000", f"--user-data-dir={tmp_path / 'browser'}"]
        shown = subprocess.run(
            [browser, *options, served], capture_output=True, text=True, timeout=150
        )
    for run in (run for run in here.runs() if "spridge_job" in run.data.tags):
        assert f">{run.info.run_name}<" in shown.stdout
        assert str(run.data.metrics["nrmse_beta"])[:8] in shown.stdout


def test_a_link_has_the_port_of_its_own_stores_ui_while_that_runs(here, link, tmp_path):
    own = store.Store()
    shutil.copy("mlruns/mlflow.db", tmp_path / "other.db")
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{tmp_path / 'other.db'}"
    other = store.Store()
    del os.environ["MLFLOW_TRACKING_URI"]
    with links.announcing(other, 6001):
        with links.announcing(own, 6002):
            assert run_here("report s").endswith(f"Runs:    {link.replace(':5000/', ':6002/')}\n")
        assert links.running_port(own) is None
        assert links.running_port(other) == 6001


def test_a_sweep_of_an_older_release_has_no_view_and_opens_on_a_search(here, link):
    opened, sweep = store.Store(), link.rpartition("Key=")[2]
    opened.client.delete_experiment_tag(opened.experiment_id, f"mlflow.sharedViewState.{sweep}")
    (search,) = parse_qs(links.link(opened, sweep, 5000).partition("?")[2])["searchFilter"]
    assert len(opened.client.search_runs([opened.experiment_id], search)) == 2


@pytest.mark.server
@pytest.mark.filterwarnings("ignore:Query string argument")
def test_the_ui_shows_no_password_and_is_forgotten_when_killed(here):
    uri = f"sqlite:///{here.folder}/mlruns/mlflow.db?pwd=zq1"
    here.environment["MLFLOW_TRACKING_URI"] = os.environ["MLFLOW_TRACKING_URI"] = uri
    port = free_port()
    server = here.start("ui", "--port", port)
    with serving(server, port) as address:
        assert b"spridge_exp" in fetch(f"{address}/api/2.0/mlflow/experiments/get?experiment_id=1")
        assert links.running_port(store.Store()) == port
        process = psutil.Process(server.pid)
        commands = [each.cmdline() for each in (process, *process.children(recursive=True))]
        for each in (process, *process.children(recursive=True)):
            each.kill()
        printed = finish(server, code=-9)
    assert len(commands) > 1
    assert "zq1" not in f"{commands} {printed}"
    assert links.running_port(store.Store()) is None


def test_a_port_in_use_is_passed_over_unless_it_was_asked_for():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        taken, free = busy.getsockname()[1], free_port()
        assert links.first_free_port([taken, free]) == free
        assert f"--port {taken} is in use" in run_here(f"ui --port {taken}", code=2)
    assert links.first_free_port([0]) > 0
