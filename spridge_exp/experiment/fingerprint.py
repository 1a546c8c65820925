"""What a sweep's input files held, so that results of old data never pass for those of new."""

import hashlib
import json
import sys
from collections.abc import Container, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path

from spridge_exp.data.base import SOURCES
from spridge_exp.experiment.ownership import is_result
from spridge_exp.readers.files import list_files, listing
from spridge_exp.results.records import Content, Inputs, Plan, PlannedJob
from spridge_exp.support.storage import sha256


class InputChanged(ValueError):
    """The data is no longer what the plan recorded."""


def take(jobs: Iterable[PlannedJob], known: Inputs | None) -> Inputs:
    """The inputs of `jobs` as they are now. A file is read only if its stamp is not `known`."""
    before = _by_name(known or {})
    return {
        pattern: {name: _content(Path(name), before.get(name)) for name in names}
        for pattern in _patterns(jobs)
        if (names := _names(pattern))
    }


def of_job(inputs: Inputs, job: PlannedJob) -> Inputs:
    """The part of a sweep's inputs that one job reads."""
    return _part(inputs, _patterns([job]))


def changes(before: Inputs, after: Inputs) -> str:
    """The files that differ, in words. It is empty if none does."""
    old, new = _by_name(before), _by_name(after)
    words = [f"{name} is new" for name in new if name not in old]
    words += [f"{name} is gone" for name in old if name not in new]
    words += [f"{n} has changed" for n in old if n in new and old[n].sha256 != new[n].sha256]
    return listing(words, limit=4) if words else ""


def require_unchanged(job: PlannedJob, inputs: Inputs) -> None:
    """For a job that has just read its data."""
    if changed := changes(inputs, take([job], inputs)):
        raise InputChanged(f"The data changed after the command started: {changed}.")


def reconcile(plan: Plan, pending: list[PlannedJob], now: Inputs) -> Inputs | None:
    """The inputs to record in `plan`. Refuse if a job that has finished read other data."""
    waiting = {job.number for job in pending}
    finished = [job for job in plan.jobs if job.number not in waiting]
    if not finished:
        return now
    used, needed = set(_patterns(finished)), set(_patterns(pending))
    if plan.inputs is None:
        if names := _by_name(_part(now, used)):
            _warn(f"The finished jobs have no fingerprint: {listing(names)} may have changed.")
        return None  # today's files must not vouch for them
    # Results may outlive their data, as long as no job has to read it.
    gone = _part(plan.inputs, used - needed - now.keys())
    before = _part(plan.inputs, used | (plan.inputs.keys() - needed))
    if changed := changes(before, _part(now | gone, used)):
        raise InputChanged(
            f"The folder holds results of other data: {changed}. Restore the data, or run the "
            f"command with another hydra.{'sweep' if plan.is_sweep else 'run'}.dir."
        )
    if missing := _by_name(gone):
        _warn(f"These results were computed earlier, from data that is gone: {listing(missing)}.")
    return now | gone


def warn_of_changes(jobs: list[PlannedJob], earlier: Inputs) -> None:
    """For a job that is repeated on the files as they are now."""
    now = take(jobs, earlier)
    if changed := changes(_part(earlier, now), _part(now, earlier)):  # it may name other files
        _warn(f"The data is not what the job first read: {changed}.")


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _patterns(jobs: Iterable[PlannedJob]) -> list[str]:
    nodes = {repr(job.config["data"]): job.config["data"] for job in jobs}.values()
    sources = (SOURCES[node["name"]].from_config(node) for node in nodes)
    return sorted({str(path) for source in sources for path in source.paths_read()})


def _part(inputs: Inputs, patterns: Container[str]) -> Inputs:
    return {pattern: files for pattern, files in inputs.items() if pattern in patterns}


def _by_name(inputs: Inputs) -> Mapping[str, Content]:
    return {name: content for files in inputs.values() for name, content in files.items()}


def _names(pattern: str) -> list[str]:
    """The files and folders behind a path or a glob. Relative ones stay so, as projects move."""
    try:
        path = Path(pattern).expanduser()
        if path.is_dir():  # the working folder holds logs and runs, which change all the time
            return [] if Path.cwd().is_relative_to(path.resolve()) else [str(path)]
        found = list_files(path)
    except (OSError, RuntimeError, ValueError):  # the text names nothing, or is no path at all
        return []
    return [str(file if path.is_absolute() else file.relative_to(Path.cwd())) for file in found]


def _content(path: Path, known: Content | None) -> Content:
    """A folder, such as a Zarr store, counts as one file, which keeps the plan short."""
    stamps = {file: _stamp(file) for file in _files(path)}
    stamp = _digest({str(file): each for file, each in stamps.items()})[:20]
    if known and known.stamp == stamp:
        return known
    digests = {
        file.relative_to(path).as_posix(): _read(file.absolute(), each)
        for file, each in stamps.items()
    }
    return Content(digests.get(".") or _digest(digests), stamp)


def _files(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif path.is_dir() and not is_result(path):
        for child in path.iterdir():
            if not (child.is_symlink() and path.resolve().is_relative_to(child.resolve())):
                yield from _files(child)


def _stamp(file: Path) -> tuple[int, ...]:
    """A tool can put mtime back after a change, but never ctime."""
    status = file.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@cache
def _read(file: Path, stamp: tuple[int, ...]) -> str:
    """Once for each version of a file, however many globs and replicates ask."""
    return sha256(file)


def _digest(values: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
