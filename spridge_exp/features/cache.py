"""The cache is a folder of finished computations, which the jobs of a sweep share safely."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
from filelock import FileLock

from spridge_exp.support.system import change_stamp

T = TypeVar("T")
FileStamp = tuple[str, int, int, int]  # a path, and the numbers of `change_stamp`


@dataclass(frozen=True)
class DiskMatrix:
    """This float32 matrix lies row by row in a raw file, which workers share by blocks of rows.

    Blocks move by plain reads and writes. Unlike a shared memory map, these are safe on network
    file systems, report a full disk as an error, and do not count as a process's memory.
    """

    path: Path
    columns: int

    @classmethod
    def create(cls, path: Path, columns: int) -> Self:
        """Return a matrix that has no rows yet, in place of any file at `path`."""
        path.write_bytes(b"")
        return cls(path, columns)

    def write(self, start: int, block: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            file.seek(4 * start * self.columns)
            file.write(np.ascontiguousarray(block, "<f4").data)

    def read(self, start: int, stop: int) -> np.ndarray:
        count, offset = (stop - start) * self.columns, 4 * start * self.columns
        return np.fromfile(self.path, "<f4", count, offset=offset).reshape(-1, self.columns)

    def map(self, rows: int) -> np.ndarray:
        """Return the whole matrix, read on demand. A file that is too short raises a ValueError."""
        return np.memmap(self.path, "<f4", "r", shape=(rows, self.columns))


def file_stamp(path: Path) -> FileStamp:
    """Return what tells a changed file without reading it all. A Zarr store is a folder."""
    stamps = map(change_stamp, (path, *path.rglob("*")))
    size, modified, changed = map(sum, zip(*stamps, strict=True))
    return str(path.parent.resolve() / path.name), size, modified, changed


def cached(entry: Path, build: Callable[[Path], None], load: Callable[[Path], T]) -> T:
    """Load the folder `entry`, after building it if it is absent or damaged.

    One process builds while the others wait. The system frees the lock of a process that dies,
    and what it left never had the entry's name.
    """
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(entry.with_name(f".{entry.name}.lock")).acquire()
    except OSError as error:
        raise ValueError(
            f"data.cache={entry.parent} must be a folder that can be written ({error.strerror})."
        ) from None
    with lock:
        if entry.exists():
            try:
                return load(entry)
            except (OSError, ValueError, EOFError):
                shutil.rmtree(entry)
        partial = entry.with_name(f".{entry.name}.partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        try:
            build(partial)
            partial.rename(entry)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        return load(entry)


def require_disk(folder: Path, need: float, hint: str) -> None:
    """Refuse a build that would fill the disk."""
    free = shutil.disk_usage(folder).free
    if need > free:
        raise ValueError(
            f"data.cache needs {need / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free. "
            f"Point it at another disk. {hint}"
        )
