"""The embedded store can be created by several sweeps at once, and moved with its project."""

from pathlib import Path

import psutil
import pytest
from project import NO_WORKERS, SMALL, SWEEP, Project, fetch, finish, free_port, serving


def test_sweeps_that_start_together_share_a_new_store(tmp_path):
    project = Project(tmp_path)
    sweeps = [
        project.start(NO_WORKERS, *SMALL, "replicates=1", f"seed={seed}", "-m") for seed in range(3)
    ]
    for sweep in sweeps:
        finish(sweep)
    assert project.statuses() == ["FINISHED"] * 6
    assert len({run.info.experiment_id for run in project.runs()}) == 1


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
    port = free_port()
    ui = after.start("ui", "--port", port)
    with serving(ui, port) as address:
        served = fetch(f"{address}/get-artifact?run_id={child.info.run_id}&path=results.csv")
        processes = [psutil.Process(ui.pid), *psutil.Process(ui.pid).children(recursive=True)]
        sockets = [each for process in processes for each in process.net_connections()]
        ui.terminate()
        finish(ui)
        assert not fetch(f"{address}/health")
    assert served == Path(after.folder, "sweep", "0", "results.csv").read_bytes()
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
