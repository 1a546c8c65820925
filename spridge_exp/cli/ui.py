"""The command `ui`."""

import argparse
import os
import socket
from contextlib import suppress

from spridge_exp.tracking import server, store, views

_PORTS_TRIED = 100


def main(argv: list[str]) -> int:
    """Serve the MLflow UI of the store on this machine only, until Ctrl-C."""
    parser = argparse.ArgumentParser("python -m spridge_exp ui", description=main.__doc__)
    parser.add_argument("--port", type=int, help=f"default: the first free one from {store.PORT}")
    asked = parser.parse_args(argv).port
    port = store.PORT if store.is_served() else _free_port(asked)
    with store.store_errors():
        opened = store.Store()
        link = views.latest_link(opened, port)
    print(f"Open {link}", flush=True)
    if store.is_served():
        return 0
    os.environ[server.STORE_VARIABLE] = opened.uri
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")  # it takes gigabytes
    # MLflow takes over this process, and with it the signals that stop its workers.
    command = server.command(opened, port)
    os.execv(command[0], command)


def _free_port(asked: int | None) -> int:
    """For 0, the system chooses."""
    for port in range(store.PORT, store.PORT + _PORTS_TRIED) if asked is None else [asked]:
        with suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", port)) as trial:
            return trial.getsockname()[1]
    raise ValueError(f"--port {port} is in use or not allowed: choose another.")
