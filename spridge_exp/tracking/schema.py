"""Stores that another release of MLflow made.

Left to itself, MLflow refuses some, and migrates others in place, with no backup and no way back
from an interruption.
"""

import shlex
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

from spridge_exp.support.storage import atomic
from spridge_exp.tracking.credentials import public


class StoreError(ConnectionError):
    """Says what is wrong with the store and what to do, and holds no password."""


def sqlite_uri(database: Path) -> str:
    return f"sqlite:///{quote(database.as_posix(), safe='/:')}"


def upgrade(database: Path) -> None:
    """Migrate the embedded database if it is older, and keep it as it was beside it."""
    if advice := _conversion(database.parent):
        print(f"mlruns also holds runs in MLflow's old file format. {advice}", file=sys.stderr)
    if not (revision := _older_revision(sqlite_uri(database))):
        return
    from mlflow import db

    backup = database.with_name(f"mlflow-{revision}.backup.db")
    with atomic(backup) as temporary:
        _copy(database, temporary)
    with TemporaryDirectory(prefix=".upgrade-", dir=database.parent) as folder:
        _copy(backup, draft := Path(folder, database.name))
        db.upgrade([sqlite_uri(draft)], standalone_mode=False)
        _copy(draft, database)
    print(f"Upgraded mlruns for this MLflow. The old database is {backup}.", file=sys.stderr)


def require_current(uri: str) -> None:
    """Refuse a named store that is out of date. It is not ours to change: others may share it."""
    from mlflow.environment_variables import MLFLOW_ALLOW_FILE_STORE
    from mlflow.store.db.db_types import DATABASE_ENGINES
    from mlflow.utils.file_utils import local_file_uri_to_path
    from mlflow.utils.uri import get_uri_scheme

    scheme = get_uri_scheme(uri)
    if scheme in ("", "file") and not MLFLOW_ALLOW_FILE_STORE.get():
        advice = _conversion(Path(local_file_uri_to_path(uri)))
        raise StoreError(
            f"The MLflow store {public(uri)} is taken for a folder in the old file format, which "
            f"needs MLFLOW_ALLOW_FILE_STORE=true. {advice or 'A database is sqlite:///PATH.'}"
        )
    if scheme in DATABASE_ENGINES and _older_revision(uri):
        command = f"python -m mlflow db upgrade {shlex.quote(uri)}"
        if public(uri) != uri:  # that command would show the password to `ps`
            script = "import os, mlflow.db; mlflow.db.upgrade([os.environ['MLFLOW_TRACKING_URI']])"
            command = f'python -c "{script}"'
        raise StoreError(
            f"The MLflow store {public(uri)} is from an older MLflow, which cannot open it once "
            f"upgraded. Back it up, then run:\n  {command}"
        )


def _conversion(folder: Path) -> str | None:
    """What to do about runs that are kept as files in `folder`, unless it has been done."""
    converted = folder.resolve() / "converted.db"
    if converted.exists() or not any(folder.glob("[0-9]*/meta.yaml")):
        return None
    source, target = shlex.quote(str(folder)), shlex.quote(f"sqlite:///{converted}")
    return (
        "To convert its runs to a database, keep the folder and run:\n"
        f"  python -m mlflow migrate-filestore --source {source} --target {target} "
        f"&& export MLFLOW_TRACKING_URI={target}"
    )


def _older_revision(uri: str) -> str | None:
    """The schema's revision, unless the database is empty or up to date."""
    from alembic.migration import MigrationContext
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations
    from mlflow.store.db.utils import create_sqlalchemy_engine_with_retry

    engine = create_sqlalchemy_engine_with_retry(uri)
    with engine.connect() as connection:
        revision = MigrationContext.configure(connection).get_current_revision()
    engine.dispose()
    scripts = ScriptDirectory(db_migrations.__path__[0]).walk_revisions()
    latest, *older = (script.revision for script in scripts)
    if revision not in (None, latest, *older):
        raise StoreError(
            f"The MLflow store {public(uri)} is from a newer MLflow. "
            "To open it: pip install --upgrade mlflow"
        )
    return revision if revision in older else None


def _copy(source: Path, target: Path) -> None:
    """One transaction, which respects the journals and locks that a file copy would not."""
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)
