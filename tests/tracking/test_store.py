"""The MLflow store, wherever it is and whatever has happened to it."""

import socket
from pathlib import Path

import psutil
import pytest
from project import NO_WORKERS, SMALL, SWEEP, Project, fetch, finish, free_port, serving


def test_sweeps_that_start_together_share_a_new_store(tmp_path):
    project = Project(tmp_path)
    for sweep in [
        project.start_warm(NO_WORKERS, *SMALL, "replicates=1", f"seed={s}", "-m") for s in range(3)
    ]:
        finish(sweep)
    assert project.statuses() == ["FINISHED"] * 6
    assert len({run.info.experiment_id for run in project.runs()}) == 1


@pytest.mark.parametrize("state", ["closed", "silent"])
def test_a_server_that_is_down_costs_no_result(project, state):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if state == "silent":
            server.listen()
        address = f"127.0.0.1:{server.getsockname()[1]}"
        project.environment["MLFLOW_TRACKING_URI"] = f"http://user:secret@{address}"
        project.environment["MLFLOW_HTTP_REQUEST_TIMEOUT"] = "2"
        project.environment["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "1"
        output = project.run(NO_WORKERS, *SMALL, *SWEEP, code=1)
    assert f"The MLflow store http://{address} failed" in output
    assert "secret" not in output
    assert "report sweep" in output
    assert len(project.results()) == 3


@pytest.mark.server
def test_a_real_server_is_the_store(project):
    port = free_port()
    project.environment |= {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_MODEL_CATALOG_URI": "",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    (project.folder / "mlruns").rename(project.folder / "served")
    options = ("--backend-store-uri", "sqlite:///served/mlflow.db", "--workers", 1)
    server = project.start(
        "server", *options, "--host", "127.0.0.1", "--port", port, module="mlflow"
    )
    with serving(server, port) as address:
        project.environment |= {"MLFLOW_TRACKING_URI": address, "MLFLOW_EXPERIMENT_NAME": "served"}
        assert f"{address}/#/experiments/" in project.run(NO_WORKERS, *SMALL, *SWEEP)
        assert project.statuses() == ["FINISHED"] * 2
    assert list(project.folder.glob("mlartifacts/**/report.html"))
    assert not (project.folder / "mlruns").exists()


def test_a_deleted_experiment_and_an_exported_run_id_are_left_alone(project):
    client = project.client()
    foreign = client.create_run("0").info.run_id
    client.delete_experiment(client.get_experiment_by_name("spridge_exp").experiment_id)
    project.environment["MLFLOW_RUN_ID"] = foreign
    project.run(NO_WORKERS, *SMALL)
    assert not client.get_run(foreign).data.params
    assert client.get_experiment_by_name("spridge_exp").lifecycle_stage == "deleted"
    (run,) = client.search_runs([client.get_experiment_by_name("spridge_exp-2").experiment_id])
    assert run.info.status == "FINISHED"


@pytest.mark.server
def test_the_ui_serves_a_moved_project_with_an_odd_name_on_loopback(tmp_path):
    before, after = Project(tmp_path / "marée 100%41"), Project(tmp_path / "à l'est 50%")
    before.folder.mkdir()
    before.run(NO_WORKERS, *SMALL, *SWEEP)
    before.folder.rename(after.folder)
    after.run("report", "sweep")
    assert after.statuses() == ["FINISHED"] * 2
    assert list(tmp_path.iterdir()) == [after.folder]

    (child,) = [run for run in after.runs() if "spridge_job" in run.data.tags]
    ui = after.start("ui", "--port", port := free_port())
    with serving(ui, port) as address:
        served = fetch(f"{address}/get-artifact?run_id={child.info.run_id}&path=results.csv")
        processes = [psutil.Process(ui.pid), *psutil.Process(ui.pid).children(recursive=True)]
        sockets = [each for process in processes for each in process.net_connections()]
    assert served == Path(after.folder, "sweep", "0", "results.csv").read_bytes()
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
