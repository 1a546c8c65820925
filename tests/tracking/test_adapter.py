"""These tests hold what `tracking/adapter.py` assumes about the inside of MLflow.

`test_schema.py` migrates an older database, and `test_links.py` starts the server and opens a view.
"""

import ast
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import mlflow
import pytest

from spridge_exp.tracking import adapter
from spridge_exp.tracking.store import Store

SOURCE = Path(adapter.__file__).parents[1]
PUBLIC = {"mlflow", "mlflow.entities", "mlflow.models", "mlflow.pyfunc", "mlflow.types.schema"}


def test_only_the_adapter_imports_the_inside_of_mlflow():
    for path in set(SOURCE.rglob("*.py")) - {Path(adapter.__file__)}:
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.ImportFrom(str(name)) | ast.alias(name):
                    assert name in PUBLIC or not name.startswith(("mlflow", "alembic")), path


@pytest.mark.parametrize(
    ("uri", "is_database", "folder"),
    [
        ("sqlite:///runs.db", True, None),
        ("postgresql+psycopg2://127.0.0.1/runs", True, None),
        ("https://127.0.0.1", False, None),
        ("old/runs", False, Path("old/runs")),
        ("file:///old%20runs", False, Path("/old runs")),
    ],
)
def test_the_kind_of_a_store_is_told_from_its_uri(monkeypatch, uri, is_database, folder):
    monkeypatch.delenv("MLFLOW_ALLOW_FILE_STORE", raising=False)
    assert (adapter.is_database(uri), adapter.refused_folder(uri)) == (is_database, folder)
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    assert adapter.refused_folder(uri) is None


def test_a_new_database_has_the_first_of_the_known_revisions(here):
    revision, known = adapter.revisions(Store().uri)
    assert revision == known[0]
    assert adapter.revisions(f"sqlite:///{here.folder}/empty.db") == (None, known)


def test_no_path_is_left_behind_in_a_database_that_has_moved(here):
    store = Store()
    run = store.client.create_run(store.experiment_id).info
    model = store.client.create_logged_model(store.experiment_id, "model", run.run_id)
    store.client.create_registered_model("name")
    store.client.create_model_version("name", model.artifact_location, run.run_id)
    adapter.relocate(Path("mlruns/mlflow.db"), "file:///moved/artifacts")
    with closing(sqlite3.connect("mlruns/mlflow.db")) as connection:
        dump = "\n".join(connection.iterdump())
    assert store.artifacts not in dump
    assert dump.count("file:///moved/artifacts") == 6


def test_the_ui_knows_the_names_in_our_views_and_links():
    scripts = Path(mlflow.__file__).parent.glob("server/js/build/static/js/*.js")
    missing = {"mlflow.sharedViewState.", "viewStateShareKey", "workflowType", "machine_learning"}
    missing |= {"searchFilter", "orderByKey", "orderByAsc", "selectedColumns", "columnOrder"}
    missing |= {"columnWidths", *adapter.EXPERIMENT_TAGS, *adapter.EXPERIMENT_TAGS.values()}
    for script in map(Path.read_bytes, scripts):
        missing = {name for name in missing if name.encode() not in script}
    assert not missing


def test_the_loggers_that_report_retries_have_the_names_that_we_filter():
    from mlflow.store.db import utils
    from urllib3 import connectionpool

    assert (connectionpool.log.name, utils._logger.name) == adapter.RETRY_LOGGERS


def test_the_pauses_between_retries_give_a_server_most_of_a_minute_to_restart(here):
    from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR
    from urllib3 import Retry

    Store()
    retries = int(os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"])
    retry, seconds = Retry(retries, backoff_factor=MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR.get()), 0
    for _ in range(retries):
        retry = retry.increment()
        seconds += retry.get_backoff_time()
    assert 55 <= seconds < 100
