"""Windows differs from Linux and macOS in its shells, its drives and the times of its files."""

import os
import re
import shlex
import sys
import zlib
from pathlib import Path

_SAMPLE_BYTES, _SAMPLES = 2**16, 256


def is_windows() -> bool:
    """Return whether this is Windows."""
    return sys.platform == "win32"


def quoted(argument: str) -> str:
    """Return an argument as one types it in this system's shell.

    Windows' command prompt knows only double quotes, and PowerShell takes them too.
    """
    if not is_windows():
        return shlex.quote(argument)
    if re.fullmatch(r"[\w+=:./\\-]+", argument):
        return argument
    # Backslashes are doubled before a quote, be it the argument's own or the closing one.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", argument).replace('"', '""') + '"'


def install_hint(extra: str) -> str:
    """Return the end of a sentence that says how to install an optional dependency."""
    return f"pip install {quoted(f'.[{extra}]')} in the checkout."


def path_from(start: Path, path: Path) -> str:
    """Return a path relative to `start`, or absolute if it is on another drive."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return str(path)


def change_stamp(file: Path) -> tuple[int, int, int]:
    """Return a file's size, its time of modification, and a third number that a change alters.

    A tool can put the time of modification back after a change, but not ctime. On Windows, ctime
    is the time of creation. There a checksum stands in, of all of a file up to 16 MiB, and of
    that much from all over a larger one.
    """
    status = file.stat()
    if not is_windows() or file.is_dir():
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    checksum = 0
    with file.open("rb") as stream:
        for start in range(0, status.st_size, max(_SAMPLE_BYTES, status.st_size // _SAMPLES)):
            stream.seek(start)
            checksum = zlib.crc32(stream.read(_SAMPLE_BYTES), checksum)
    return status.st_size, status.st_mtime_ns, checksum
