"""Time and memory, always beside a peer's from the same run."""

import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil


@dataclass(frozen=True)
class Row:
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
    result: Any
    seconds: float
    gigabytes: float  # the peak of resident memory, above what it was before


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.1f} s"


def once(function: Callable[..., Any], *arguments: Any) -> Run:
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
    """Median seconds. The functions take turns, so that a busy moment slows them all."""
    seconds: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in seconds.items()}
