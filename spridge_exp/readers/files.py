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

from spridge_exp.support.limits import LIMITS
from spridge_exp.support.system import change_stamp, quoted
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
_BLOCK_BYTES = 2**20
_MEMBER_BYTES = 4096  # Even an empty member takes so much room.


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


IN_MEMORY = File("X", Path(), "memory")  # It stands for the arrays that a caller passes.


@dataclass
class _Allowance:
    """An archive, with all the archives inside it, may expand to `limit` bytes."""

    name: str
    limit: float
    used: int = 0

    def use(self, size: int) -> None:
        """Count more bytes, and refuse the archive once they pass its limit."""
        self.used += size
        if self.used > self.limit:
            raise ValueError(
                f"{self.name} expands to more than {self.limit / 1e9:,.1f} GB, which is the limit "
                "for a file of its size. If you trust it, unpack it yourself, or save it as CSV."
            )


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
        example = quoted(str(path / "*.nc"))
        raise ValueError(f"{paths} is a folder. Give a file, or a glob such as {example}.")
    root = next(filter(Path.is_dir, path.parents), Path(path.anchor))
    matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files = [(root / match).absolute() for match in sorted(matches)]
    # Other GRIB tools leave .idx files beside the data.
    files = [file for file in files if _is_file(file) and file.suffix != ".idx"]
    if not files:
        raise FileNotFoundError(f"No file matches {paths}.")
    return files


def open_files(paths: Paths) -> list[File]:
    """Return every file behind `paths`. Its content tells its kind, as suffixes often mislead."""
    return [file for path in list_files(paths) for file in _files_in(path, change_stamp(path))]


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


@cache
def _files_in(path: Path, stamp: tuple[int, int, int]) -> list[File]:
    """Return the files in a file. Each version of an archive is unpacked once."""
    limit = max(LIMITS.expanded_bytes, LIMITS.expansion_ratio * stamp[0])
    return _unpack(path.name, path, _Allowance(path.name, limit), depth=0)


def _unpack(name: str, path: Path, allowance: _Allowance, depth: int) -> list[File]:
    """Return the file itself or, if it is an archive, the files in it. `depth` archives hold it."""
    try:
        kind = _kind(path)
        if kind == "zip":
            with zipfile.ZipFile(path) as archive:
                # zipfile never reads more of a member than the size that it declares.
                allowance.use(sum(each.file_size + _MEMBER_BYTES for each in archive.infolist()))
                if "xl/workbook.xml" in archive.namelist():
                    kind = "xlsx"
        if kind == "xls" or (kind == "zip" and path.suffix.lower() == ".ods"):
            raise ValueError(f"{name} is an .xls, .ods or locked workbook. Save it as xlsx or CSV.")
        if kind not in ("zip", "gzip"):
            return [File(name, path, kind)]
        if depth == LIMITS.nested_archives:
            raise ValueError(
                f"{allowance.name} nests more archives than the limit of {depth}. Unpack it first."
            )
        members = _unzip(path) if kind == "zip" else [("", _gunzip(path, allowance))]
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{name} cannot be opened; it may be incomplete ({error}).") from None
    files = []
    for member, copy in members:
        files += _unpack(name + member, copy, allowance, depth + 1)
    if not files:
        raise ValueError(f"{name} is an empty archive.")
    # Text beside arrays is a licence or a manifest.
    return [file for file in files if file.is_array] or files


def _unzip(path: Path) -> list[tuple[str, Path]]:
    """Unpack a ZIP archive, and return the name and the copy of each member.

    No member can be written outside the scratch folder, whatever its name.
    """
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
                with archive.open(name) as content, _new_file() as copy:
                    shutil.copyfileobj(content, copy)
                members.append((f"/{name}", Path(copy.name)))
    return members


def _gunzip(path: Path, allowance: _Allowance) -> Path:
    """Unpack a gzip file, whose size shows only as it is read, and return the copy."""
    with gzip.open(path) as content, _new_file() as copy:
        while block := content.read(_BLOCK_BYTES):
            allowance.use(len(block))
            copy.write(block)
    return Path(copy.name)


def _new_file() -> IO[bytes]:
    """Return a new open file in the scratch folder."""
    return tempfile.NamedTemporaryFile(dir=scratch(), delete=False)


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    except MemoryError as error:
        raise MemoryError(f"{file.name} is too large for the memory at hand. {error}") from None


def reword(message: str, names: Mapping[str, str]) -> str:
    """Return a reader's message with its keywords under the names that the caller's users type."""
    marked = rf"`({'|'.join(map(re.escape, names))})\b([^`]*)`"
    return re.sub(marked, lambda found: names[found[1]] + found[2], message)
