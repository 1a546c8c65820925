"""An array on disk that workers read and write a block at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class DiskMatrix:
    """A float32 matrix in a raw file, row by row.

    Blocks move by plain reads and writes. Unlike a shared memory map, these are safe on network
    file systems, report a full disk as an error, and do not count as a process's memory.
    """

    path: Path
    columns: int

    def write(self, start: int, block: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            file.seek(4 * start * self.columns)
            file.write(np.ascontiguousarray(block, "<f4").data)

    def read(self, start: int, stop: int) -> np.ndarray:
        count, offset = (stop - start) * self.columns, 4 * start * self.columns
        return np.fromfile(self.path, "<f4", count, offset=offset).reshape(-1, self.columns)

    def map(self, rows: int) -> np.ndarray:
        """The whole matrix, read on demand. A file that is too short raises a ValueError."""
        return np.memmap(self.path, "<f4", "r", shape=(rows, self.columns))
