"""A store that another release of MLflow made is opened, or refused with advice that works."""

import os
import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from spridge_exp.tracking.store import Store, store_errors

DATABASE = Path("mlruns/mlflow.db")


def rows(database, query):
    with closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(query).fetchall()


def content(database):
    tables = ("metrics", "params", "tags")
    return [sorted(rows(database, f"SELECT run_uuid, key, value FROM {name}")) for name in tables]


def revision(database):
    return rows(database, "SELECT * FROM alembic_version")


def advised(message):
    """Return the words of the command on the last line of a message."""
    return shlex.split(str(message).splitlines()[-1])


@pytest.fixture
def older(here):
    """Put an older store in place of the embedded one, and return its revision and content."""
    DATABASE.unlink()
    script = (Path(__file__).parent / "fixtures" / "synthetic_mlflow_3_17.sql").read_text()
    with closing(sqlite3.connect(DATABASE)) as connection:
        connection.executescript(script)
    assert all(content(DATABASE))
    return revision(DATABASE), content(DATABASE)


def test_an_older_embedded_store_opens_whole_and_is_kept(older, capsys):
    opened = Store()
    runs = opened.client.search_runs([opened.experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    assert all(run.info.artifact_uri.startswith(opened.artifacts) for run in runs)
    assert content(DATABASE) == older[1]
    (backup,) = Path("mlruns").glob("*.backup.db")
    assert (revision(backup), content(backup)) == older
    assert backup.name in capsys.readouterr().err


def test_an_interrupted_upgrade_changes_nothing(older):
    # The new revision is noted after a migration has changed the tables.
    fault = "BEFORE UPDATE ON alembic_version BEGIN SELECT RAISE(ABORT, 'No space left'); END"
    rows(DATABASE, f"CREATE TRIGGER full_disk {fault}")
    tables = rows(DATABASE, "SELECT sql FROM sqlite_master")
    with pytest.raises(ConnectionError, match="No space left"), store_errors():
        Store()
    assert (revision(DATABASE), content(DATABASE)) == older
    assert rows(DATABASE, "SELECT sql FROM sqlite_master") == tables


@pytest.mark.parametrize("options", ["", "?timeout=20"])
def test_an_older_named_store_is_left_alone_and_the_advice_works(older, options):
    from mlflow import db

    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{DATABASE.resolve()}{options}"
    with pytest.raises(ConnectionError, match="from an older MLflow") as raised:
        Store()
    assert (revision(DATABASE), content(DATABASE)) == older
    words = advised(raised.value)
    if options:  # they might hold a password
        assert options not in str(raised.value)
        with pytest.raises(SystemExit, match="0"):
            exec(words[2], {})
    else:
        db.commands(words[4:], standalone_mode=False)
    assert Store().experiment_id == "1"
    assert content(DATABASE) == older[1]


def test_a_newer_store_asks_for_a_newer_mlflow(here):
    rows(DATABASE, "UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(ConnectionError, match="pip install --upgrade mlflow"):
        Store()


def test_runs_kept_as_files_are_pointed_out_and_the_advice_works(here, capsys):
    from mlflow import MlflowClient
    from mlflow.store.fs2db.cli import migrate_filestore

    os.environ["MLFLOW_ALLOW_FILE_STORE"] = "true"
    client = MlflowClient(str(here.folder / "mlruns"))
    run_id = client.create_run(client.create_experiment("old")).info.run_id
    client.log_text(run_id, "kept", "note.txt")
    del os.environ["MLFLOW_ALLOW_FILE_STORE"]

    Store()
    words = advised(capsys.readouterr().err)
    os.environ["MLFLOW_TRACKING_URI"] = str(here.folder / "mlruns")
    with pytest.raises(ConnectionError, match="MLFLOW_ALLOW_FILE_STORE=true") as raised:
        Store()
    assert advised(raised.value) == words

    migrate_filestore(words[4 : words.index("&&")], standalone_mode=False)
    os.environ.update([words[-1].split("=", 1)])
    assert [file.path for file in Store().client.list_artifacts(run_id)] == ["note.txt"]


def test_an_upgrade_leaves_its_draft_closed_so_that_windows_can_remove_it(older):
    Store()
    assert not [each for each in psutil.Process().open_files() if ".upgrade-" in each.path]
    assert not list(DATABASE.parent.glob(".upgrade-*"))
