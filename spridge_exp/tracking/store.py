"""Open the MLflow store: the one in MLFLOW_TRACKING_URI, or else the one embedded in ./mlruns."""

import os
import re
import sqlite3
from contextlib import closing
from functools import cached_property
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from spridge_exp.support.storage import atomic

PORT = 5000
SWEEP_TAG = "spridge_sweep"

_ENVIRONMENT = {
    # Nothing leaves the machine.
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    # MLflow's own limits wait for minutes on a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


class Store:
    """An open store. `artifacts` is set for the embedded one, which `create` makes if need be."""

    artifacts: str | None

    def __init__(self, create: bool = True) -> None:
        for name, value in _ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        self.uri, self.artifacts = (_chosen(), None) if _chosen() else _embedded(create)
        self.client = MlflowClient(self.uri)

    @cached_property
    def experiment_id(self) -> str:
        """A deleted experiment blocks its name, and stays deleted: the next free name is used."""
        from mlflow import MlflowException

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

    def link(self, sweep: str | None = None, port: int = PORT) -> str:
        """The address of the experiment's runs, or of one sweep's."""
        server = location().rstrip("/") if is_served() else f"http://127.0.0.1:{port}"
        link = f"{server}/#/experiments/{self.experiment_id}/runs?workflowType=machine_learning"
        return link + ("&searchFilter=" + quote(f"tags.{SWEEP_TAG}='{sweep}'") if sweep else "")


def is_served() -> bool:
    """Whether the store is a server, which has its own UI."""
    return _chosen().startswith(("http://", "https://"))


def location() -> str:
    """The store, as a message names it."""
    return hide_password(_chosen()) or "mlruns"


def hide_password(text: str) -> str:
    """Take the user and the password out of any address in `text`."""
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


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
    return _uri(database), artifacts


def _chosen() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI", "")


def _uri(database: Path) -> str:
    return f"sqlite:///{quote(database.as_posix(), safe='/:')}"


def _create(database: Path, artifacts: str) -> None:
    """Build the database under another name: an interrupted build cannot be repaired."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with atomic(database) as temporary:
        SqlAlchemyStore(_uri(temporary), artifacts).engine.dispose()


def _relocate(database: Path, artifacts: str) -> None:
    """MLflow stores absolute paths. Point them here if the folder has moved."""
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        query = "SELECT artifact_location FROM experiments WHERE experiment_id = 0"
        old = (connection.execute(query).fetchone() or [""])[0].removesuffix("/0")
        if old == artifacts or not old.endswith("/artifacts"):
            return
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": artifacts},
            )
