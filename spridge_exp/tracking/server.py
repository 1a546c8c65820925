"""The command line of MLflow's server, and the port of one that is running."""

import sys
from contextlib import suppress

import psutil

from spridge_exp.tracking.store import Store

STORE_VARIABLE = "MLFLOW_BACKEND_STORE_URI"  # any user can read a command line
_START = ["-m", "mlflow", "server", "--workers", "1", "--host", "127.0.0.1", "--port"]


def command(store: Store, port: int) -> list[str]:
    artifacts = ["--default-artifact-root", store.artifacts, "--no-serve-artifacts"]
    return [sys.executable, *_START, str(port), *map(str, artifacts if store.artifacts else ())]


def running_port(store: Store) -> int | None:
    """That of the command `ui`, if it is serving this store."""
    for process in psutil.process_iter():
        with suppress(psutil.Error, IndexError, ValueError):
            words = process.cmdline()[1:]
            if (
                words[: len(_START)] == _START
                and process.environ().get(STORE_VARIABLE) == store.uri
            ):
                return int(words[len(_START)])
    return None
