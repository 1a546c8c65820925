"""The command `ui`."""

import argparse
import os
import socket
import sys

from spridge_exp.tracking import store


def main(argv: list[str]) -> int:
    """Serve the MLflow UI of the store on this machine only, until Ctrl-C."""
    parser = argparse.ArgumentParser("python -m spridge_exp ui", description=main.__doc__)
    parser.add_argument("--port", type=int, default=store.PORT)
    port = parser.parse_args(argv).port
    if not store.is_served():
        _require_free(port)
    with store.store_errors():
        opened = store.Store()
        link = opened.link(port=port)
    print(f"Open {link}", flush=True)
    if store.is_served():
        return 0
    os.environ["MLFLOW_BACKEND_STORE_URI"] = opened.uri  # any user can read a command line
    options = ["--host", "127.0.0.1", "--port", str(port)]
    if opened.artifacts:
        options += ["--default-artifact-root", opened.artifacts, "--no-serve-artifacts"]
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")  # it takes gigabytes
    # MLflow takes over this process, and with it the signals that stop its workers.
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", "--workers", "1", *options])


def _require_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        raise ValueError(f"--port {port} is in use or not allowed: choose another.") from error
