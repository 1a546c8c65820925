"""The printed link opens on a sweep's jobs, and its parent run sums them up."""

import json
import re
import shutil
import socket
import subprocess

import pytest
from project import SMALL, free_port, run_here, serving

from spridge_exp.cli import ui
from spridge_exp.report import page
from spridge_exp.tracking import store, views

SWEEP = f"{' '.join(SMALL)} tracking=true data.truth=car prior=car,diagonal hydra.sweep.dir=s -m"


@pytest.fixture
def link(here, monkeypatch):
    monkeypatch.setattr(page, "_drawings", lambda _: ())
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
    assert views.latest_link(opened, 7).endswith(lone.data.tags["spridge_sweep"])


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
    server = here.start("ui", "--port", port := free_port())
    with serving(server, port):
        served = link.replace(":5000/", f":{port}/")
        assert server.stdout.readline() == f"Open {served}\n"
        assert run_here("report s").endswith(f"Runs:    {served}\n")
        if not (browser := shutil.which("chromium")):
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


def test_a_port_in_use_is_passed_over_unless_it_was_asked_for(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        monkeypatch.setattr(store, "PORT", taken := busy.getsockname()[1])
        assert ui._free_port(None) > taken
        with pytest.raises(ValueError, match=f"--port {taken} is in use"):
            ui._free_port(taken)
    assert ui._free_port(0) > 0
