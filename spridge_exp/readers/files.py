"""A path or a glob is turned here into plain files of a known kind, with archives unpacked."""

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

from spridge_exp.support.types import FilePath
from spridge_exp.support.words import distinct

Paths = FilePath | Iterable[FilePath]

_SIGNATURES = {
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"CDF\x05": "netcdf3",
    b"\x89HDF": "netcdf4",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x1f\x8b": "gzip",
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "xls",
}
_ZARR_MARKS = (".zgroup", ".zmetadata", "zarr.json")


@dataclass(frozen=True)
class File:
    """A file is ready to open at `path`. Unpacking does not change its `name` for the user."""

    name: str
    path: Path
    kind: str

    @property
    def is_array(self) -> bool:
        """Return whether the file holds labelled arrays rather than a table."""
        return self.kind in ("netcdf3", "netcdf4", "grib", "zarr")


def list_files(paths: Paths) -> list[Path]:
    """Return the files and Zarr stores that a path, a glob or a list names. Globs are sorted."""
    if not isinstance(paths, str | os.PathLike):
        files = distinct(file for path in paths for file in list_files(path))
        if not files:
            raise ValueError("The list of files is empty.")
        return files
    path = Path(paths).expanduser()
    if _is_file(path):  # This is tried first, as a real name may hold [ or *.
        return [path.absolute()]
    if path.is_dir():
        raise ValueError(f"{paths} is a folder. Give a file, or a glob such as '{path / '*.nc'}'.")
    root = next(filter(Path.is_dir, path.parents), Path())
    matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files = [(root / match).absolute() for match in sorted(matches)]
    # Other GRIB tools leave .idx files beside the data.
    files = [file for file in files if _is_file(file) and file.suffix != ".idx"]
    if not files:
        raise FileNotFoundError(f"No file matches {paths}.")
    return files


def open_files(paths: Paths) -> list[File]:
    """Return every file behind `paths`. Its content tells its kind, as suffixes often mislead."""
    return [file for path in list_files(paths) for file in _unpack(path.name, path)]


@cache
def scratch() -> str:
    """Return a folder that lasts as long as the process, as lazy arrays return to their files."""
    folder = tempfile.mkdtemp(prefix="spridge-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _is_file(path: Path) -> bool:
    """Return whether a path is a file, or a folder that is a Zarr store."""
    return path.is_file() or any((path / mark).is_file() for mark in _ZARR_MARKS)


def _kind(path: Path) -> str:
    """Return the format that the first bytes of a file show."""
    if path.is_dir():
        return "zarr"
    with path.open("rb") as stream:
        start = stream.read(256)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    # A bulletin header may come first. The edition byte tells the format from the word.
    return "grib" if re.search(b"(?s)GRIB...[\x01\x02]", start) else "text"


def _unpack(name: str, path: Path) -> list[File]:
    """Return the file itself or, if it is an archive, the files in it at any depth."""
    try:
        kind = _kind(path)
        if kind == "zip":
            with zipfile.ZipFile(path) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    kind = "xlsx"
        if kind == "xls" or (kind == "zip" and path.suffix.lower() == ".ods"):
            raise ValueError(f"{name} is an .xls, .ods or locked workbook. Save it as xlsx or CSV.")
        if kind not in ("zip", "gzip"):
            return [File(name, path, kind)]
        status = path.stat()
        members = _extract(path, kind, status.st_mtime_ns, status.st_size)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{name} cannot be opened; it may be incomplete ({error}).") from None
    files = [file for member, copy in members for file in _unpack(name + member, copy)]
    if not files:
        raise ValueError(f"{name} is an empty archive.")
    # Text beside arrays is a licence or a manifest.
    return [file for file in files if file.is_array] or files


@cache
def _extract(path: Path, kind: str, *version: int) -> list[tuple[str, Path]]:
    """Unpack each version of an archive once, and return the name and the copy of each member.

    No member can be written outside the scratch folder, whatever its name.
    """
    if kind == "gzip":
        with gzip.open(path) as stream:
            return [("", _copy(stream))]
    members = []
    with zipfile.ZipFile(path) as archive:
        names = sorted(archive.namelist())
        if any(PurePosixPath(name).name in _ZARR_MARKS for name in names):
            folder = Path(tempfile.mkdtemp(dir=scratch()))
            archive.extractall(folder)
            stores = [folder] if _is_file(folder) else sorted(folder.iterdir())
            return [("", store) for store in stores if store.is_dir() and _is_file(store)]
        for name in names:
            if not name.endswith("/") and not PurePosixPath(name).name.startswith("."):
                with archive.open(name) as content:
                    members.append((f"/{name}", _copy(content)))
    return members


def _copy(stream: IO[bytes] | gzip.GzipFile) -> Path:
    """Write a stream to a new file in the scratch folder, and return its path."""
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


def reword(message: str, names: Mapping[str, str]) -> str:
    """Return a reader's message with its keywords under the names that the caller's users type."""
    marked = rf"`({'|'.join(map(re.escape, names))})\b([^`]*)`"
    return re.sub(marked, lambda found: names[found[1]] + found[2], message)
