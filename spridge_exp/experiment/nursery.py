"""A process that loads a job's libraries once, while the parent plans, and forks the workers.

It does nothing else, so no worker inherits a thread or an open file.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import forkserver
from typing import Any

_MOST_FORKS = 4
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


def side_by_side(tasks: Sequence[Callable[[], object]]) -> None:
    """Share out tasks that only write files among forks of this process, where that is safe.

    What fails in a fork is done again here, so that its error is raised as usual.
    """
    is_safe = _is_open and threading.active_count() == 1
    count = max(1, min(len(tasks), len(os.sched_getaffinity(0)), _MOST_FORKS)) if is_safe else 1
    own, *others = (tasks[first::count] for first in range(count))
    forks = [multiprocessing.get_context("fork").Process(target=_quietly, args=[s]) for s in others]
    for fork in forks:
        with suppress(OSError):
            fork.start()
    try:
        _do(own)
    finally:
        for fork in (fork for fork in forks if fork.pid):
            fork.join()
    for fork, share in zip(forks, others, strict=True):
        _do(share if fork.exitcode != 0 else ())


def _do(tasks: Sequence[Callable[[], object]]) -> None:
    for task in tasks:
        task()


def _quietly(tasks: Sequence[Callable[[], object]]) -> None:
    try:
        _do(tasks)
    except BaseException:
        os._exit(1)
