"""Files appear whole or not at all, and models are stored in an archive without pickle."""

import hashlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spridge_exp.support.types import Arrays, FilePath, Values

FORMAT = 1
_MANIFEST = "spridge_exp.json"
_BROKEN_FILE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
WRONG_CONTENT = (LookupError, TypeError, ValueError, AttributeError)


@dataclass(frozen=True)
class Section:
    """A section of an archive holds JSON values, and arrays of numbers or of text."""

    values: Values
    arrays: Arrays = field(default_factory=dict)

    def __or__(self, other: "Section") -> "Section":
        return Section(self.values | other.values, self.arrays | other.arrays)


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block ends without an error."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    """Return the SHA-256 digest of a file of any size."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_archive(path: FilePath, sections: dict[str, Section]) -> None:
    """Write a ZIP file of one JSON manifest and one `.npy` member for each array."""
    manifest = {"format": FORMAT, "sections": {name: s.values for name, s in sections.items()}}
    # Many arrays are optional, so only a list of them can show that one is lost.
    manifest["arrays"] = {name: list(section.arrays) for name, section in sections.items()}
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
        for label, section in sections.items():
            for name, array in section.arrays.items():
                with archive.open(f"{label}/{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: FilePath) -> dict[str, Section]:
    """Read what `write_archive` wrote. A damaged or newer file raises a ValueError naming it."""
    with Path(path).open("rb") as file, reading(path), zipfile.ZipFile(file) as archive:
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] <= FORMAT:
            sections = {name: Section(values) for name, values in manifest["sections"].items()}
            for entry in set(archive.namelist()) - {_MANIFEST}:
                section, name = entry.removesuffix(".npy").split("/", 1)
                with archive.open(entry) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                sections[section].arrays[name] = array
            for section, names in manifest.get("arrays", {}).items():
                lost = set(names) - sections[section].arrays.keys()
                if lost:
                    raise ValueError(f"it lacks the array {min(lost)}")
            return sections
    raise too_new(path, manifest["format"], FORMAT)


def too_new(path: FilePath, found: object, known: int) -> ValueError:
    """Return the error for a file whose format is newer than this release knows."""
    return ValueError(
        f"{path} has format {found}, and this release reads up to format {known}. "
        "Upgrade spridge_exp to open it."
    )


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Turn whatever malformed content raises into one error that names the file."""
    try:
        yield
    except (*_BROKEN_FILE, *WRONG_CONTENT) as error:
        raise ValueError(f"{path} is damaged, or is not a spridge_exp model ({error}).") from error
