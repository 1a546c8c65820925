"""Open the MLflow store: the one in MLFLOW_TRACKING_URI, or else the one embedded in ./mlruns."""

import logging
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache, cached_property
from pathlib import Path
from urllib.parse import urlsplit

from filelock import FileLock

from spridge_exp.support.storage import atomic
from spridge_exp.tracking import credentials, schema
from spridge_exp.tracking.schema import StoreError

PORT = 5000
SWEEP_TAG, JOB_TAG = "spridge_sweep", "spridge_job"

_ENVIRONMENT = {
    # Nothing leaves the machine.
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_UV_AUTO_DETECT": "false",  # or a model takes along the lock file of the working folder
    # The pauses add up to a minute, in which a server can restart. MLflow's own limits wait for
    # four minutes on a server that is down, and for twenty on one that is silent.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "5",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_PATHS = [("experiments", "artifact_location"), ("runs", "artifact_uri")]
_PATHS += [("logged_models", "artifact_location")]
_PATHS += [("model_versions", "source"), ("model_versions", "storage_location")]


class Store:
    """An open store. `artifacts` is set for the embedded one, which `create` makes if need be."""

    artifacts: str | None

    def __init__(self, create: bool = True) -> None:
        for name, value in _ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        for name in ("urllib3.connectionpool", "mlflow.store.db.utils"):
            logging.getLogger(name).setLevel(logging.WARNING)
            logging.getLogger(name).addFilter(_mute)
        if _chosen():
            schema.require_current(_chosen())
        self.uri, self.artifacts = (_chosen(), None) if _chosen() else _embedded(create)
        self.client = MlflowClient(self.uri)

    @cached_property
    def experiment_id(self) -> str:
        """A deleted experiment blocks its name, and stays deleted: the next free name is used."""
        from mlflow import MlflowException

        if given := os.environ.get("MLFLOW_EXPERIMENT_ID"):
            return self._existing(given)
        stem = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "spridge_exp"
        name, count = stem, 1
        while True:
            if self.client.get_experiment_by_name(name) is None:
                try:
                    kind = {"mlflow.experimentKind": "custom_model_development"}
                    self.client.create_experiment(name, self.artifacts, kind)
                except MlflowException as error:
                    if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another sweep came first
                        raise
            experiment = self.client.get_experiment_by_name(name)
            if experiment and experiment.lifecycle_stage == "active":
                return experiment.experiment_id
            count += 1
            name = f"{stem}-{count}"

    def link(self, port: int = PORT) -> str:
        """The address of the experiment's runs."""
        parts = urlsplit(self.uri if is_served() else f"http://127.0.0.1:{port}")
        server = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        return f"{server}/#/experiments/{self.experiment_id}/runs?workflowType=machine_learning"

    def _existing(self, given: str) -> str:
        from mlflow import MlflowException

        setting = f"MLFLOW_EXPERIMENT_ID={given}"
        try:
            experiment = self.client.get_experiment(given)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            raise StoreError(
                f"{setting} is no experiment of the MLflow store {location()}. Correct or unset it."
            ) from None
        if (name := os.environ.get("MLFLOW_EXPERIMENT_NAME")) and name != experiment.name:
            raise StoreError(
                f"{setting} is named {experiment.name}, but MLFLOW_EXPERIMENT_NAME={name}. "
                "Unset one of them."
            )
        if experiment.lifecycle_stage != "active":
            where = "" if _chosen() else "MLFLOW_TRACKING_URI=sqlite:///mlruns/mlflow.db "
            raise StoreError(
                f"{setting} is a deleted experiment. Unset it, or restore the experiment:\n"
                f"  {where}python -m mlflow experiments restore -x {given}"
            )
        return experiment.experiment_id


def is_served() -> bool:
    """Whether the store is a server, which has its own UI."""
    return _chosen().lower().startswith(("http://", "https://"))


def location() -> str:
    """The store, as a message names it."""
    return credentials.public(_chosen()) or "mlruns"


@contextmanager
def store_errors() -> Iterator[None]:
    """Turn whatever a store or its drivers raise into one line that names the store."""
    try:
        yield
    except StoreError:
        raise
    except Exception as error:
        # HYDRA_FULL_ERROR=1 prints the cause as it is.
        cause = error if credentials.public(_chosen()) == _chosen() else None
        raise StoreError(f"The MLflow store {location()} failed: {_reason(error)}") from cause


def _reason(error: BaseException) -> str:
    if inner := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        return _reason(inner)
    text = " ".join(credentials.redact(str(error), _chosen()).split())
    return f"{type(error).__name__}: {text}".removesuffix(": ")[:300]


def _mute(record: logging.LogRecord) -> bool:
    """These records quote addresses and tracebacks. Of all that, only a wait is worth a line."""
    for error in record.args or ():
        if isinstance(error, Exception) and "retr" in str(record.msg).lower():
            _say_once(f"Waiting for the MLflow store {location()}: {_reason(error)}")
    return False


@cache
def _say_once(line: str) -> None:
    print(line, file=sys.stderr)


def _embedded(create: bool) -> tuple[str, str]:
    """The addresses of the database and of the artifacts."""
    folder = Path.cwd() / "mlruns"
    database, artifacts = folder / "mlflow.db", (folder / "artifacts").as_uri()
    if not (create or database.exists()):
        raise FileNotFoundError(f"There is no MLflow store in {folder}.")
    folder.mkdir(exist_ok=True)
    with FileLock(folder / ".lock"):
        if not database.exists():
            _create(database, artifacts)
        _relocate(database, artifacts)
        schema.upgrade(database)
    return schema.sqlite_uri(database), artifacts


def _chosen() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI", "")


def _create(database: Path, artifacts: str) -> None:
    """Build the database under another name: an interrupted build cannot be repaired."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with atomic(database) as temporary:
        SqlAlchemyStore(schema.sqlite_uri(temporary), artifacts).engine.dispose()


def _relocate(database: Path, artifacts: str) -> None:
    """MLflow stores absolute paths. Point them here if the folder has moved."""
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        query = "SELECT artifact_location FROM experiments WHERE experiment_id = 0"
        old = (connection.execute(query).fetchone() or [""])[0].removesuffix("/0")
        if old == artifacts or not old.endswith("/artifacts"):
            return
        for table, column in _PATHS:
            if column not in [row[1] for row in connection.execute(f"PRAGMA table_info({table})")]:
                continue  # the store is from an older MLflow
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": artifacts},
            )
