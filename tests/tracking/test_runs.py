"""Logging goes to the experiment that was asked for, and outlasts deletions."""

import json
import os
from itertools import product
from pathlib import Path

import pytest
from builders import spectra
from project import SMALL, run_here

from spridge_exp.results.reading import load_results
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


def parent_and_jobs(project):
    runs = sorted(project.runs(), key=lambda run: int(run.data.tags.get("spridge_job", -1)))
    return runs[0], runs[1:]


@pytest.mark.parametrize("key", ["n", "data.n"])
def test_the_number_of_rows_is_one_param_however_it_was_set(here, key):
    run_here(f"{key}=20,30 data.grid=3 replicates=2 tracking=true -m")
    parent, jobs = parent_and_jobs(here)
    assert [run.data.params["n"] for run in (parent, *jobs)] == ["20,30", "20", "30"]
    assert not any("data.n" in run.data.params for run in (parent, *jobs))
    experiment = here.client().get_experiment(parent.info.experiment_id)
    found = here.client().search_runs([experiment.experiment_id], "params.n = '30'")
    assert [run.info.run_id for run in found] == [jobs[1].info.run_id]
    view = experiment.tags[f"mlflow.sharedViewState.{parent.data.tags['spridge_sweep']}"]
    assert json.loads(view)["selectedColumns"][0] == "params.`n`"


def test_the_parent_has_the_settings_and_the_scores_of_the_best_job(here):
    spectra().to_csv("table.csv", index=False)
    table = "data=table data.path=table.csv data.target=octane"
    run_here(f"{table} prior=diagonal,car fitter=pls,em tracking=true hydra.sweep.dir=s -m")
    run_here("report s")
    parent, jobs = parent_and_jobs(here)
    settings = {"prior": "diagonal,car", "fitter": "pls,em", "data.target": "octane", "seed": "0"}
    assert settings.items() <= parent.data.params.items()
    assert not {"n", "replicates"} & parent.data.params.keys()
    best = jobs[here.results("s")["rmse"].idxmin()]
    assert parent.data.tags["best_job"] == best.info.run_name
    assert {"best_rmse", "best_crps", "best_coverage"} <= parent.data.metrics.keys()
    for name, value in parent.data.metrics.items():
        assert value == best.data.metrics[name.removeprefix("best_")]
    assert len(here.client().get_metric_history(parent.info.run_id, "best_rmse")) == 1


def test_waves_are_listed_with_their_scatter_index_and_tables_with_r_squared(here, no_figures):
    spectra().to_csv("table.csv", index=False)
    table = "data=table data.path=table.csv data.target=octane"
    waves = "data=wind data.synthetic_steps=400 data.synthetic_cells=8"
    for data, shown, hidden in (table, "r2", "scatter_index"), (waves, "scatter_index", "r2"):
        run_here(f"{data} prior=diagonal tracking=true hydra.sweep.dir={shown} -m")
        (parent,) = (run for run in here.runs() if f"best_{shown}" in run.data.metrics)
        assert f"best_{hidden}" not in parent.data.metrics
        experiment = here.client().get_experiment(parent.info.experiment_id)
        view = experiment.tags[f"mlflow.sharedViewState.{parent.data.tags['spridge_sweep']}"]
        assert f"metrics.`{shown}`" in json.loads(view)["selectedColumns"]


def test_each_quantity_has_its_own_scores_and_the_first_stands_for_the_job(here, no_figures):
    ocean = "data=swell data.synthetic_steps=400 data.synthetic_cells=8 prior=diagonal"
    run_here(f"{ocean} data.quantities=[period,direction] tracking=true hydra.run.dir=run")
    (run,), errors = here.runs(), here.results("run").set_index("target")["rmse"]
    found = [run.data.metrics[name] for name in ("rmse", "rmse.period", "rmse.direction")]
    assert found == pytest.approx(errors[["period", "period", "direction"]].tolist())


def test_the_best_job_changes_when_a_better_one_finishes_later(here):
    tracker = Tracker(FOLDER, PLAN)
    errors = load_results(FOLDER).table.groupby("job")["nrmse_beta"].median()
    for number, error in errors.sort_values(ascending=False).items():
        job = PLAN.jobs[number]
        tracker.log_job(job, read_outcome(FOLDER / job.folder))
        tracker.close("FINISHED", [])
        parent = parent_and_jobs(here)[0]
        assert parent.data.metrics["best_nrmse_beta"] == pytest.approx(error)
        assert parent.data.tags["best_job"] == job.name
