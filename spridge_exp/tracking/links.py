"""This module serves MLflow's UI, and makes the links that open it on the jobs of one sweep.

A link needs the port of the command `ui`. While that command serves a store, it holds the lock
of an empty file whose name gives the store and the port. The system frees the lock however the
command ends, so a file that is left behind misleads nobody.
"""

import hashlib
import os
import socket
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from spridge_exp.tracking import adapter
from spridge_exp.tracking.adapter import JOB_TAG, SWEEP_TAG
from spridge_exp.tracking.store import Store, is_server, public, store_errors

DEFAULT_PORT = 5000


def serve(port: int | None) -> None:
    """Print the link of the latest sweep, and serve it until Ctrl-C, unless a server does so."""
    ports = range(DEFAULT_PORT, DEFAULT_PORT + 100) if port is None else [port]
    port = DEFAULT_PORT if is_server() else first_free_port(ports)
    with store_errors():
        store = Store()
        invitation = f"Open {link(store, latest_sweep(store), port)}"
    if is_server():
        print(invitation)
        return
    with announcing(store, port):
        print(invitation, flush=True)
        adapter.serve(store.uri, store.artifacts, port)


def first_free_port(ports: Sequence[int]) -> int:
    """Return the first of these ports that a server can listen on. For 0, the system chooses."""
    for port in ports:
        with suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", port)) as trial:
            return trial.getsockname()[1]
    raise ValueError(f"--port {port} is in use or not allowed: choose another.")


def link(store: Store, sweep: str | None, port: int) -> str:
    """Return the address of the table of a sweep's jobs, or for None of the whole experiment."""
    parts = urlsplit(store.uri if is_server() else f"http://127.0.0.1:{port}")
    server = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    return server + adapter.page(store.client, store.experiment_id, sweep)


def latest_sweep(store: Store) -> str | None:
    """Return the id of the sweep or run that started last, if there is one."""
    runs = store.client.search_runs([store.experiment_id], f"tags.{JOB_TAG} != ''", max_results=1)
    return runs[0].data.tags.get(SWEEP_TAG) if runs else None


@contextmanager
def announcing(store: Store, port: int) -> Iterator[None]:
    """Let other commands know that `port` serves this store, until the block ends."""
    file = Path(tempfile.gettempdir(), f"{_lock_name(store)}.{port}")
    try:
        with FileLock(file):
            yield
    finally:
        file.unlink(missing_ok=True)


def running_port(store: Store) -> int | None:
    """Return the port on which the command `ui` is serving this store, if it is."""
    for file in Path(tempfile.gettempdir()).glob(f"{_lock_name(store)}.[0-9]*"):
        try:
            with FileLock(file, timeout=0):
                continue
        except Timeout:
            return int(file.suffix[1:])
    return None


def _lock_name(store: Store) -> str:
    """Return a name that differs between stores, and between users who share a temporary folder."""
    return "spridge_exp-ui-" + short_digest(os.path.expanduser("~") + public(store.uri))  # noqa: PTH111


def short_digest(text: str) -> str:
    """Return 16 hexadecimal digits that identify a text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
