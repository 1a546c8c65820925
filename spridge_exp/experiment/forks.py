"""Share out tasks that only write files, such as saving figures, among forks of this process."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from spridge_exp.experiment import nursery
from spridge_exp.report.page import in_turn

_MOST_FORKS = 4


def share_out(tasks: Sequence[Callable[[], object]]) -> None:
    """What fails in a fork is done again here, so that its error is raised as usual."""
    is_safe = nursery.context() and threading.active_count() == 1
    count = max(1, min(len(tasks), len(os.sched_getaffinity(0)), _MOST_FORKS)) if is_safe else 1
    own, *others = (tasks[first::count] for first in range(count))
    forks = [multiprocessing.get_context("fork").Process(target=_quietly, args=[s]) for s in others]
    for fork in forks:
        with suppress(OSError):
            fork.start()
    try:
        in_turn(own)
    finally:
        for fork in (fork for fork in forks if fork.pid):
            fork.join()
    for fork, share in zip(forks, others, strict=True):
        in_turn(share if fork.exitcode != 0 else ())


def _quietly(tasks: Sequence[Callable[[], object]]) -> None:
    try:
        in_turn(tasks)
    except BaseException:
        os._exit(1)
