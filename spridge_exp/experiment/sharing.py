"""Let idle workers fit some of a running job's replicates.

The job never waits for them: what is missing at its end, it fits itself. So a worker that fails,
or a temporary folder that is full, costs only time.
"""

import pickle
import shutil
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from spridge_exp.results.records import PlannedJob

MOST_WORKERS = 8  # for each job
_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Board:
    """A private folder with a ticket for each replicate of `job` that nobody has begun."""

    job: PlannedJob
    folder: Path

    def offer(self, replicates: Iterable[int]) -> None:
        with suppress(OSError):
            self.folder.mkdir()
            for replicate in replicates:
                (self.folder / f"{replicate}.ticket").touch()

    def tickets(self) -> list[int]:
        with suppress(OSError):
            return sorted(int(path.stem) for path in self.folder.glob("*.ticket"))
        return []

    def take(self, replicate: int) -> bool:
        with suppress(OSError):
            (self.folder / f"{replicate}.ticket").unlink()
            return True
        return False

    def hand_in(self, replicate: int, result: object) -> None:
        with suppress(OSError):
            (draft := self.folder / f"{replicate}.draft").write_bytes(pickle.dumps(result))
            draft.replace(draft.with_suffix(".done"))

    def result(self, replicate: int) -> Any:
        with suppress(OSError):
            return pickle.loads((self.folder / f"{replicate}.done").read_bytes())
        return None


class Boards:
    """The boards of those `jobs` that have not ended, by number, within a `with` block."""

    def __init__(self, jobs: list[PlannedJob]) -> None:
        self._jobs, self._stack = jobs, ExitStack()
        self.open: dict[int, Board] = {}

    def __enter__(self) -> Self:
        with suppress(OSError):
            if self._jobs:
                root = self._stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
                self.open = {
                    job.number: Board(job, Path(root, str(job.number))) for job in self._jobs
                }
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def close(self, number: int) -> None:
        if board := self.open.pop(number, None):
            shutil.rmtree(board.folder, ignore_errors=True)

    def serve(self, start: Callable[[Board], Future[None]], is_over: Callable[[], bool]) -> None:
        """Keep one worker at the tickets, until no board is open or the worker fails."""
        work: Future[None] | None = None
        with suppress(RuntimeError, OSError):  # it cannot start
            while (boards := list(self.open.values())) and not is_over():
                if work is None or work.done():
                    if work and (work.cancelled() or work.exception()):
                        return
                    work = next((start(board) for board in boards if board.tickets()), None)
                time.sleep(_POLL_SECONDS)
