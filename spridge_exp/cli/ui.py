"""The command `ui` serves MLflow's pages for the store."""

import argparse
import socket
from collections.abc import Sequence
from contextlib import suppress

from spridge_exp.tracking import adapter, links
from spridge_exp.tracking.links import DEFAULT_PORT
from spridge_exp.tracking.store import Store, is_server, store_errors

_PORTS_TRIED = range(DEFAULT_PORT, DEFAULT_PORT + 100)


def main(argv: list[str]) -> int:
    """Serve the MLflow UI of the store on this machine only, until Ctrl-C."""
    parser = argparse.ArgumentParser("python -m spridge_exp ui", description=main.__doc__)
    parser.add_argument("--port", type=int, help=f"default: the first free one from {DEFAULT_PORT}")
    asked = parser.parse_args(argv).port
    ports = _PORTS_TRIED if asked is None else [asked]
    port = DEFAULT_PORT if is_server() else first_free_port(ports)
    with store_errors():
        store = Store()
        invitation = f"Open {links.link(store, links.latest_sweep(store), port)}"
    if is_server():
        print(invitation)
        return 0
    with links.announcing(store, port):
        print(invitation, flush=True)
        adapter.serve(store.uri, store.artifacts, port)


def first_free_port(ports: Sequence[int]) -> int:
    """Return the first of these ports that a server can listen on. For 0, the system chooses."""
    for port in ports:
        with suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", port)) as trial:
            return trial.getsockname()[1]
    raise ValueError(f"--port {port} is in use or not allowed: choose another.")
