"""Do tasks that only write files, such as saving figures, in forks of this process."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from spridge_exp.experiment import nursery

Task = Callable[[], object]
_MOST_FORKS = 4


@contextmanager
def background() -> Iterator[Callable[[Task], None]]:
    """Yield what starts a task. All are done by the end of the block.

    What fails in a fork is done again here, so that its error is raised as usual.
    """
    is_safe = nursery.context() and threading.active_count() == 1
    most = min(len(os.sched_getaffinity(0)), _MOST_FORKS) if is_safe else 1
    forks: dict[multiprocessing.process.BaseProcess, Task] = {}

    def start(task: Task) -> None:
        if most == 1 or sum(fork.is_alive() for fork in forks) >= most:
            task()
            return
        fork = multiprocessing.get_context("fork").Process(target=_quietly, args=[task])
        forks[fork] = task
        with suppress(OSError):
            fork.start()

    try:
        yield start
    finally:
        for fork in (fork for fork in forks if fork.pid):
            fork.join()
    for task in (task for fork, task in forks.items() if fork.exitcode != 0):
        task()


def _quietly(task: Task) -> None:
    try:
        task()
    except BaseException:
        os._exit(1)
