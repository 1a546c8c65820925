"""A process that loads a job's libraries once, while the parent plans, and forks the workers.

It does nothing else, so no worker inherits a thread or an open file.
"""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import forkserver
from typing import Any

_is_open = False


@contextmanager
def opened() -> Iterator[None]:
    """Only on Linux, as the numerical libraries of other systems do not survive a fork."""
    global _is_open
    if sys.platform == "linux":
        forkserver.set_forkserver_preload([f"{__package__}.preloaded"])
        with suppress(OSError):  # its socket needs a temporary folder with a short path
            forkserver.ensure_running()
            _is_open = True
    try:
        yield
    finally:
        _is_open = False


def context() -> Any:
    """How to start a worker. None is a new interpreter."""
    return multiprocessing.get_context("forkserver") if _is_open else None
