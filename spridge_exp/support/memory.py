"""Keep work within memory: cut it into blocks, or refuse it before it allocates."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")
_NEGLIGIBLE = 50e6


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def available() -> float:
    """Bytes that may still be allocated: free memory, within any container or user limit."""
    limits = [float(psutil.virtual_memory().available)]
    with suppress(OSError, ValueError, KeyError):  # no control group, or one without a limit
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        limits.append(float((_CGROUP / "memory.max").read_text()) - float(usage["anon"]))
    if setting := os.environ.get("SPRIDGE_MEMORY_GB"):
        try:
            limits.append(float(setting) * 1e9)
        except ValueError:
            raise ValueError(f"SPRIDGE_MEMORY_GB={setting} must be a number.") from None
    return min(limits)


def require(need: float, work: str, hint: str) -> None:
    """Raise a MemoryError that gives the need and a way out, unless `need` bytes are available."""
    if need > _NEGLIGIBLE and need > (free := available()):
        raise MemoryError(
            f"{work} needs about {need / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is available. {hint}"
        )
