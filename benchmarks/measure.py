"""These helpers measure time and memory, always beside a peer's from the same run."""

import os
import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil

SAMPLE_DATA = os.environ.get("SPRIDGE_SAMPLE_DATA", "")
NO_SAMPLE_DATA = "Skipped: SPRIDGE_SAMPLE_DATA is not set to the folder of real sample data."


@dataclass(frozen=True)
class Row:
    """A row of a table sets the time of our work beside the time of a peer."""

    work: str
    seconds: float
    peer: str
    peer_seconds: float
    remark: str = ""

    def __str__(self) -> str:
        peer = f"{self.peer} {duration(self.peer_seconds)}"
        ratio = f"{self.seconds / self.peer_seconds:.3g}"
        return f"| {self.work} | {duration(self.seconds)} | {peer} | {ratio} | {self.remark} |"


@dataclass(frozen=True)
class Run:
    """A run holds the result of one call, and the time and memory that it took."""

    result: Any
    seconds: float
    gigabytes: float  # the peak of resident memory, above what it was before


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.1f} s"


def once(function: Callable[..., Any], *arguments: Any) -> Run:
    """Call a function once, and measure its time and its peak of memory."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = function(*arguments)
    seconds = time.perf_counter() - start
    done.set()
    return Run(result, seconds, (max(sizes) - sizes[0]) / 1e9)


def in_turns(functions: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Return each function's median seconds. They take turns, so a busy moment slows them all."""
    seconds: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in seconds.items()}
