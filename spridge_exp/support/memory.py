"""Work keeps within memory by being cut into blocks, or is refused before it allocates."""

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
    """Return the bytes of free memory, within any limit of the container or of the user."""
    limits = [float(psutil.virtual_memory().available)]
    with suppress(OSError, ValueError, KeyError):  # no control group, or one without a limit
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        limits.append(float((_CGROUP / "memory.max").read_text()) - float(usage["anon"]))
    with suppress(AttributeError):  # macOS and Windows have no `ulimit -v`
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    setting = os.environ.get("SPRIDGE_MEMORY_GB")
    if setting:
        try:
            limits.append(float(setting) * 1e9)
        except ValueError:
            raise ValueError(f"SPRIDGE_MEMORY_GB={setting} must be a number.") from None
    return min(limits)


def require(need: float, work: str, hint: str) -> None:
    """Raise a MemoryError that gives the need and a hint, unless `need` bytes are available."""
    free = available() if need > _NEGLIGIBLE else _NEGLIGIBLE  # asking the system takes time
    if need > free:
        raise MemoryError(
            f"{work} needs about {need / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is available. {hint}"
        )
