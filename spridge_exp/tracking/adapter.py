"""This module holds all that we need from MLflow and that has no public Python interface.

Each function says why it is needed. `tests/tracking/test_adapter.py` tests what they assume, so
look here first when a new release of MLflow breaks something. MLflow is imported inside the
functions, because it reads its environment variables on import.
"""

import json
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn
from urllib.parse import quote, urlencode

if TYPE_CHECKING:
    from mlflow import MlflowClient

# While they retry, these loggers quote the store's address, which may hold a password.
RETRY_LOGGERS = ("urllib3.connectionpool", "mlflow.store.db.utils")
# Without this tag, the UI opens an experiment on its pages for language models.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}

SWEEP_TAG, JOB_TAG = "spridge_sweep", "spridge_job"  # by which a view finds its runs

_VIEW_TAG = "mlflow.sharedViewState."
_COLUMN_PIXELS = 110  # the scores are then in view beside the panel that the UI opens
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def is_database(uri: str) -> bool:
    """Return whether MLflow takes `uri` for a database, without opening it as a client does."""
    from mlflow.store.db.db_types import DATABASE_ENGINES
    from mlflow.utils.uri import get_uri_scheme

    return get_uri_scheme(uri) in DATABASE_ENGINES


def refused_folder(uri: str) -> Path | None:
    """Return the folder that `uri` names, if MLflow would refuse it as its old file format.

    MLflow's own refusal does not say how to convert the runs of that folder.
    """
    from mlflow.environment_variables import MLFLOW_ALLOW_FILE_STORE
    from mlflow.utils.file_utils import local_file_uri_to_path
    from mlflow.utils.uri import get_uri_scheme

    if get_uri_scheme(uri) in ("", "file") and not MLFLOW_ALLOW_FILE_STORE.get():
        return Path(local_file_uri_to_path(uri))
    return None


def create_database(uri: str, artifacts: str) -> None:
    """Create a database whose default experiment keeps its files under the URI `artifacts`.

    MLflow's client cannot be told that folder, and would keep the database open.
    """
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(uri, artifacts).engine.dispose()


def revisions(uri: str) -> tuple[str | None, list[str]]:
    """Return the revision of a database's schema, and all that this MLflow knows, newest first.

    The revision of an empty database is None. MLflow's client does not tell it: it refuses some
    older databases, and migrates others in place, with no backup.
    """
    from alembic.migration import MigrationContext
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations
    from mlflow.store.db.utils import create_sqlalchemy_engine_with_retry

    engine = create_sqlalchemy_engine_with_retry(uri)
    with engine.connect() as connection:
        revision = MigrationContext.configure(connection).get_current_revision()
    engine.dispose()
    scripts = ScriptDirectory(db_migrations.__path__[0]).walk_revisions()
    return revision, [script.revision for script in scripts]


def migrate(uri: str) -> None:
    """Bring a database's schema up to date.

    MLflow offers that only as a shell command, which leaves the file open. Windows could then not
    remove it.
    """
    from mlflow.store.db.utils import _upgrade_db, create_sqlalchemy_engine_with_retry

    engine = create_sqlalchemy_engine_with_retry(uri)
    try:
        _upgrade_db(engine)
    finally:
        engine.dispose()


def relocate(database: Path, artifacts: str) -> None:
    """Point the paths in an SQLite database at the URI `artifacts`, if its folder has moved.

    MLflow stores absolute paths, and has no way to change them.
    """
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        query = "SELECT artifact_location FROM experiments WHERE experiment_id = 0"
        old = (connection.execute(query).fetchone() or [""])[0].removesuffix("/0")
        if old == artifacts or not old.endswith("/artifacts"):
            return
        for table, column in _PATH_COLUMNS:
            # A database from an older MLflow lacks some of the columns.
            if column in [row[1] for row in connection.execute(f"PRAGMA table_info({table})")]:
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": artifacts},
                )


def serve(uri: str, artifacts: str | None, port: int) -> NoReturn:
    """Run `mlflow server` on this machine only, until a signal ends it and this process.

    MLflow offers its server only as a shell command. It is called in this process, because any
    user can read the command line of another, and `uri` may hold a password.
    """
    from mlflow.cli import cli

    options = ["--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(port)]
    if artifacts:
        options += ["--default-artifact-root", artifacts, "--no-serve-artifacts"]
    cli.main(["server", "--workers", "1", *options])


def save_view(
    client: "MlflowClient",
    experiment: str,
    sweep: str,
    params: Sequence[str],
    metrics: Sequence[str],
) -> None:
    """Save a view of the UI's table, which shows the jobs of a sweep with these columns.

    The UI keeps a shared view as JSON in a tag of the experiment. The runs are sorted by the
    first metric. In any order but the date's, the UI does not fold the jobs under their parent.
    """
    columns = [f"params.`{name}`" for name in params] + [f"metrics.`{name}`" for name in metrics]
    view = {
        "searchFilter": _jobs_of(sweep),
        "orderByKey": f"metrics.`{metrics[0]}`",
        "orderByAsc": True,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": dict.fromkeys(columns, _COLUMN_PIXELS),
    }
    client.set_experiment_tag(experiment, _VIEW_TAG + sweep, json.dumps(view))


def page(client: "MlflowClient", experiment: str, sweep: str | None) -> str:
    """Return the path at which the UI shows the saved view of a sweep, or else all the runs.

    Older releases saved no view. The page then opens on a search, with the usual columns.
    """
    query = {"workflowType": "machine_learning"}
    if sweep and _VIEW_TAG + sweep in client.get_experiment(experiment).tags:
        query["viewStateShareKey"] = sweep  # a search beside it would overrule it
    elif sweep:
        query["searchFilter"] = _jobs_of(sweep)
        query |= {"orderByKey": "tags.`mlflow.runName`", "orderByAsc": "true"}
    return f"/#/experiments/{experiment}/runs?{urlencode(query, quote_via=quote)}"


def _jobs_of(sweep: str) -> str:
    """Return the search that finds the jobs of a sweep, without their parent."""
    return f"tags.{SWEEP_TAG}='{sweep}' and tags.{JOB_TAG}!=''"
