"""This module opens the MLflow store, and words its errors.

The store is the one that MLFLOW_TRACKING_URI names, or else the one embedded in ./mlruns. The
embedded store is ours to create and upgrade. A named store may be shared, so it is left as it is.
The user, password and options of its URI stay out of all messages.
"""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

from filelock import FileLock

from spridge_exp.support.storage import atomic
from spridge_exp.support.system import is_windows, quoted
from spridge_exp.support.words import tell
from spridge_exp.tracking import adapter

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
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",  # or the UI takes gigabytes
}
# A password may hold any character, so the user's part runs to the last @.
_PARTS = re.compile(r"([\w+.-]+://|)((?!/).*@|)([^?;]*)(.*)", re.DOTALL)
_OPTION = re.compile(r"[?;].*=", re.DOTALL)
_SECRET_OPTION = re.compile(r"(?:pass|pwd|secret|token|key|sig|auth|cred|odbc)\w*=(.*)", re.I)
# These match the users' parts that requests and SQLAlchemy cut where we do.
_PLAIN_HTTP = re.compile(r"[^/?#\[\]\\]*")
_PLAIN_DATABASE = re.compile(r"[^:/?\[\]]*(:[^@\[\]]*)?@?")


class StoreError(ConnectionError):
    """This error says what is wrong with the store and what to do. It holds no password."""


class Store:
    """A store is an open connection to the place where MLflow keeps runs.

    Parameters
    ----------
    create : bool
        Whether to create the embedded store if there is none.

    Attributes
    ----------
    uri : str
        The address of the store, which may hold a password.
    artifacts : str or None
        The URI of the folder for the files of runs. Only the embedded store has one.
    client : mlflow.MlflowClient
        The client that reads and writes the store.
    """

    def __init__(self, create: bool = True) -> None:
        for name, value in _ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        from mlflow import MlflowClient

        for logger in map(logging.getLogger, adapter.RETRY_LOGGERS):
            logger.setLevel(logging.WARNING)
            logger.addFilter(_report_retry)
        self.uri, self.artifacts = _named_uri(), None
        if self.uri:
            _require_current(self.uri)
        else:
            self.uri, self.artifacts = _prepare_embedded(create)
        self.client = MlflowClient(self.uri)

    @cached_property
    def experiment_id(self) -> str:
        """Return the id of the experiment to log to, which is created if need be.

        A deleted experiment blocks its name, and stays deleted: the next free name is used.
        """
        given, stem = os.getenv("MLFLOW_EXPERIMENT_ID"), os.getenv("MLFLOW_EXPERIMENT_NAME")
        if given:
            self._check_experiment(given, stem)
            return given
        name = stem = stem or "spridge_exp"
        count = 1
        while True:
            experiment = self.client.get_experiment_by_name(name)
            if experiment is None:
                with ignoring("RESOURCE_ALREADY_EXISTS"):  # another sweep came first
                    return self.client.create_experiment(
                        name, self.artifacts, adapter.EXPERIMENT_TAGS
                    )
                experiment = self.client.get_experiment_by_name(name)
            if experiment and experiment.lifecycle_stage == "active":
                return experiment.experiment_id
            count += 1
            name = f"{stem}-{count}"

    def _check_experiment(self, given: str, name: str | None) -> None:
        """Refuse the experiment with the id `given` if it is absent, deleted or not `name`."""
        setting, experiment = f"MLFLOW_EXPERIMENT_ID={given}", None
        with ignoring("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            experiment = self.client.get_experiment(given)
        if experiment is None:
            raise StoreError(
                f"{setting} is no experiment of the MLflow store {location()}. Correct or unset it."
            )
        if name and name != experiment.name:
            raise StoreError(
                f"{setting} is named {experiment.name}, but MLFLOW_EXPERIMENT_NAME={name}. "
                "Unset one of them."
            )
        if experiment.lifecycle_stage != "active":
            where = ""
            if self.artifacts:
                uri = "sqlite:///mlruns/mlflow.db"
                where = (
                    f"{_setting_store(uri)} && " if is_windows() else f"MLFLOW_TRACKING_URI={uri} "
                )
            raise StoreError(
                f"{setting} is a deleted experiment. Unset it, or restore the experiment:\n"
                f"  {where}python -m mlflow experiments restore -x {given}"
            )


def is_server() -> bool:
    """Return whether the store is a tracking server, which has its own UI."""
    return _named_uri().lower().startswith(("http://", "https://"))


def location() -> str:
    """Return the name of the store for a message."""
    return public(_named_uri()) or "mlruns"


def _named_uri() -> str:
    return os.getenv("MLFLOW_TRACKING_URI", "")


def public(uri: str) -> str:
    """Return the parts of `uri` that may be printed: its scheme, host and path."""
    scheme, user, place, _ = _split_uri(uri)
    return scheme + ("***" if _OPTION.search(user) else place)  # that @ may be in an option


def _redact(message: str, uri: str) -> str:
    """Return a library's `message` about `uri`, without the parts that `public` leaves out."""
    scheme, user, _, options = _split_uri(uri)
    plain = _PLAIN_HTTP if scheme.lower().startswith("http") else _PLAIN_DATABASE
    if _OPTION.search(user) or not plain.fullmatch(user):
        # The library may have taken any piece of the password for a host, a port or a path.
        return (
            "(not shown, as it may quote the password). If the password holds any of "
            "@ / ? # [ ], write them as %40 %2F %3F %23 %5B %5D."
        )
    message = message.replace(user, "").replace(options, "")
    secrets = [user[:-1].split(":", 1)[-1]]
    option = _SECRET_OPTION.search(options)
    if option:
        secrets += re.split("[&;=]", option[1])  # the secret itself may hold these
    for secret in sorted({*secrets, *map(unquote, secrets)} - {""}, key=len, reverse=True):
        message = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", message)
    # The library may also quote the URI with another encoding.
    return re.sub(r"(?<=://)[^/\s]*@|\?\S+=\S*", "", message)


def _split_uri(uri: str) -> list[str]:
    """Return the scheme, the user's part, the host with its path, and the options of `uri`."""
    return _PARTS.split(uri, maxsplit=1)[1:5]


@contextmanager
def ignoring(*codes: str) -> Iterator[None]:
    """Leave the block quietly if MLflow raises an error with one of these codes."""
    from mlflow import MlflowException

    try:
        yield
    except MlflowException as error:
        if error.error_code not in codes:
            raise


@contextmanager
def store_errors() -> Iterator[None]:
    """Turn whatever a store or its drivers raise into one line that names the store."""
    try:
        yield
    except StoreError:
        raise
    except Exception as error:
        # HYDRA_FULL_ERROR=1 prints the cause as it is, with any password.
        cause = error if public(_named_uri()) == _named_uri() else None
        raise StoreError(f"The MLflow store {location()} failed: {_reason(error)}") from cause


def _reason(error: BaseException) -> str:
    """Return the first cause of an error as one line without a password."""
    inner = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    if inner:
        return _reason(inner)
    text = " ".join(_redact(str(error), _named_uri()).split())
    return f"{type(error).__name__}: {text}".removesuffix(": ")[:300]


def _report_retry(record: logging.LogRecord) -> bool:
    """Drop a library's log record, and print a safe line in its place if it is about a retry."""
    for error in record.args or ():
        if isinstance(error, Exception) and "retr" in str(record.msg).lower():
            _print_once(f"Waiting for the MLflow store {location()}: {_reason(error)}")
    return False


@cache
def _print_once(line: str) -> None:
    tell(line)


def _prepare_embedded(create: bool) -> tuple[str, str]:
    """Make ./mlruns ready to open, and return the URIs of its database and of its files."""
    folder = Path.cwd() / "mlruns"
    database, artifacts = folder / "mlflow.db", (folder / "artifacts").as_uri()
    if not (create or database.exists()):
        raise FileNotFoundError(f"There is no MLflow store in {folder}.")
    folder.mkdir(exist_ok=True)
    advice = _conversion_advice(folder)
    if advice:
        tell(f"mlruns also holds runs in MLflow's old file format. {advice}")
    with FileLock(folder / ".lock"):
        if database.exists():
            adapter.relocate(database, artifacts)
            _upgrade(database)
        else:
            with atomic(database) as temporary:  # an interrupted creation cannot be repaired
                adapter.create_database(_sqlite_uri(temporary), artifacts)
    return _sqlite_uri(database), artifacts


def _upgrade(database: Path) -> None:
    """Migrate the embedded database if it is from an older MLflow, and keep a backup beside it."""
    revision = _older_revision(_sqlite_uri(database))
    if not revision:
        return
    backup = database.with_name(f"mlflow-{revision}.backup.db")
    with atomic(backup) as temporary:
        _copy_database(database, temporary)
    # An interrupted migration cannot be undone, so it runs on a copy.
    with TemporaryDirectory(prefix=".upgrade-", dir=database.parent) as folder:
        draft = Path(folder, database.name)
        _copy_database(backup, draft)
        adapter.migrate(_sqlite_uri(draft))
        _copy_database(draft, database)
    tell(f"Upgraded mlruns for this MLflow. The old database is {backup}.")


def _require_current(uri: str) -> None:
    """Refuse a named store that is out of date, and say how to upgrade it."""
    folder = adapter.refused_folder(uri)
    if folder:
        advice = _conversion_advice(folder) or "A database is sqlite:///PATH."
        raise StoreError(
            f"The MLflow store {location()} is taken for a folder in the old file format, which "
            f"needs MLFLOW_ALLOW_FILE_STORE=true. {advice}"
        )
    if adapter.is_database(uri) and _older_revision(uri):
        command = f"python -m mlflow db upgrade {quoted(uri)}"
        if location() != uri:  # that command would show the password to `ps`
            command = (
                'python -c "import os, mlflow.db; '
                "mlflow.db.upgrade([os.environ['MLFLOW_TRACKING_URI']])\""
            )
        raise StoreError(
            f"The MLflow store {location()} is from an older MLflow, which cannot open it once "
            f"upgraded. Back it up, then run:\n  {command}"
        )


def _conversion_advice(folder: Path) -> str | None:
    """Return how to convert the runs that `folder` holds in MLflow's old file format, if any."""
    converted = folder.resolve() / "converted.db"
    if converted.exists() or not any(folder.glob("[0-9]*/meta.yaml")):
        return None
    source, target = quoted(str(folder)), quoted(f"sqlite:///{converted}")
    return (
        "To convert its runs to a database, keep the folder and run:\n"
        f"  python -m mlflow migrate-filestore --source {source} --target {target} "
        f"&& {_setting_store(_sqlite_uri(converted))}"
    )


def _setting_store(uri: str) -> str:
    """Return the command that names a store for later commands. Windows' is for its cmd.exe."""
    if is_windows():
        return f'set "MLFLOW_TRACKING_URI={uri}"'
    return f"export MLFLOW_TRACKING_URI={quoted(uri)}"


def _older_revision(uri: str) -> str | None:
    """Return the revision of a database that is out of date, and refuse one that is too new."""
    revision, known = adapter.revisions(uri)
    if revision and revision not in known:
        raise StoreError(
            f"The MLflow store {public(uri)} is from a newer MLflow. "
            "To open it: pip install --upgrade mlflow"
        )
    return None if revision == known[0] else revision


def _copy_database(source: Path, target: Path) -> None:
    """Copy in one transaction, which respects the journals and locks that a file copy would not."""
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def _sqlite_uri(database: Path) -> str:
    """Return the URI of a file. SQLAlchemy writes it, as only from 2.1 on does it decode a path."""
    from sqlalchemy import URL, make_url

    uri = URL.create("sqlite", database=database.as_posix()).render_as_string()
    if make_url(uri).database != database.as_posix():
        raise StoreError(
            f"This SQLAlchemy cannot open {database}. Use a folder with a plainer name, or run: "
            "pip install --upgrade sqlalchemy"
        )
    return uri
