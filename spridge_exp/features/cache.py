"""A folder of finished computations, shared safely by the jobs of a sweep."""

import hashlib
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from filelock import FileLock

T = TypeVar("T")


def digest(*parts: object) -> str:
    """A short name for JSON values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def stamp(path: Path) -> tuple[str, int, int, int]:
    """What tells a changed file without reading it. A copy can keep mtime, but never ctime."""
    parts = [each.stat() for each in (path, *path.rglob("*"))]  # a Zarr store is a folder
    times = max(part.st_mtime_ns for part in parts), max(part.st_ctime_ns for part in parts)
    return str(path.parent.resolve() / path.name), sum(part.st_size for part in parts), *times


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


def require_disk(folder: Path, need: float, way_out: str) -> None:
    """Refuse a build that would fill the disk."""
    if need > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"data.cache needs {need / 1e9:,.1f} GB, and its disk has {free / 1e9:,.1f} GB free. "
            f"Point it at another disk. {way_out}"
        )
