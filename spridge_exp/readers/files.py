"""From a path or a glob to plain files of a known kind, with archives unpacked."""

import atexit
import glob
import gzip
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SIGNATURES: dict[bytes | tuple[bytes, ...], str] = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "netcdf3",
    (b"PK\x03\x04", b"PK\x05\x06"): "zip",
    b"\x89HDF": "netcdf4",
    b"\x1f\x8b": "gzip",
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "xls",
}
_ZARR_MARKS = (".zgroup", ".zmetadata", "zarr.json")


@dataclass(frozen=True)
class File:
    """A file ready to open. `name` is what the user calls it, which unpacking does not change."""

    name: str
    path: Path
    kind: str

    @property
    def is_array(self) -> bool:
        return self.kind in ("netcdf3", "netcdf4", "grib", "zarr")


def list_files(paths: Paths) -> list[Path]:
    """The files and Zarr stores that a path, a glob or a list names, each glob in name order."""
    if not isinstance(paths, str | os.PathLike):
        files = list(dict.fromkeys(file for path in paths for file in list_files(path)))
        if not files:
            raise ValueError("The list of files is empty.")
        return files
    path = Path(paths).expanduser()
    if _is_file(path):  # tried first, as a real name may hold [ or *
        return [path.absolute()]
    if path.is_dir():
        raise ValueError(f"{paths} is a folder. Give a file, or a glob such as '{path / '*.nc'}'.")
    root = next((parent for parent in path.parents if parent.is_dir()), Path())
    matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files = [(root / match).absolute() for match in sorted(matches)]
    # Other GRIB tools leave .idx files beside the data.
    if files := [file for file in files if _is_file(file) and file.suffix != ".idx"]:
        return files
    raise FileNotFoundError(f"No file matches {paths}.")


def open_files(paths: Paths) -> list[File]:
    """Every file behind `paths`. The kind comes from the content, as suffixes often mislead."""
    return [file for path in list_files(paths) for file in _unpack(path.name, path)]


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Names for a message, cut short when they are many."""
    texts = [str(name) for name in dict.fromkeys(names)]
    if len(texts) > limit:
        return f"{', '.join(texts[: limit - 1])}, ... {texts[-1]} ({len(texts)} in all)"
    return ", ".join(texts) or "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def reword(message: str, names: Mapping[str, str]) -> str:
    """A reader's message, with its keywords under the names that the caller's users type."""
    marked = rf"`({'|'.join(map(re.escape, names))})\b([^`]*)`"
    return re.sub(marked, lambda found: names[found[1]] + found[2], message)


@cache
def scratch() -> str:
    """A folder that lasts as long as the process, because lazy arrays return to their files."""
    folder = tempfile.mkdtemp(prefix="spridge-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_file(path: Path) -> bool:
    return path.is_file() or any((path / mark).is_file() for mark in _ZARR_MARKS)


def _kind(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as stream:
        start = stream.read(256)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    # A bulletin header may come first. The edition byte tells the format from the word.
    _, found, rest = start.partition(b"GRIB")
    return "grib" if found and rest[3:4] in (b"\x01", b"\x02") else "text"


def _unpack(name: str, path: Path) -> Iterator[File]:
    try:
        kind = _kind(path)
        if kind == "zip":
            with zipfile.ZipFile(path) as archive:
                kind = "xlsx" if "xl/workbook.xml" in archive.namelist() else kind
        if kind == "xls" or (kind == "zip" and path.suffix.lower() == ".ods"):
            raise ValueError(f"{name} is an .xls, .ods or locked workbook. Save it as xlsx or CSV.")
        if kind not in ("zip", "gzip"):
            yield File(name, path, kind)
            return
        status = path.stat()
        members = _extract(path, kind, status.st_mtime_ns, status.st_size)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{name} cannot be opened; it may be incomplete ({error}).") from None
    files = [file for member, copy in members for file in _unpack(name + member, copy)]
    if not files:
        raise ValueError(f"{name} is an empty archive.")
    # Text beside arrays is a licence or a manifest.
    yield from [file for file in files if file.is_array] or files


@cache
def _extract(path: Path, kind: str, *version: int) -> list[tuple[str, Path]]:
    """Unpack once for each version of an archive. No member can be written outside the scratch."""
    if kind == "gzip":
        with gzip.open(path) as stream:
            return [("", _copy(stream))]
    members = []
    with zipfile.ZipFile(path) as archive:
        if any(PurePosixPath(member).name in _ZARR_MARKS for member in archive.namelist()):
            archive.extractall(folder := Path(tempfile.mkdtemp(dir=scratch())))
            stores = filter(_is_file, filter(Path.is_dir, [folder, *sorted(folder.iterdir())]))
            return [("", store) for store in stores if store == folder or not _is_file(folder)]
        for member in sorted(archive.namelist()):
            if not member.endswith("/") and not PurePosixPath(member).name.startswith("."):
                with archive.open(member) as content:
                    members.append((f"/{member}", _copy(content)))
    return members


def _copy(stream: IO[bytes] | gzip.GzipFile) -> Path:
    with tempfile.NamedTemporaryFile(dir=scratch(), delete=False) as copy:
        shutil.copyfileobj(stream, copy)
    return Path(copy.name)


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
