"""A fingerprint records what a sweep's inputs held, so that old results never pass for new ones.

A pattern is a path or a glob in the settings of a data source.
"""

import hashlib
import json
from collections.abc import Container, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path

from spridge_exp.data.base import SOURCES
from spridge_exp.experiment.ownership import is_result
from spridge_exp.readers.files import list_files
from spridge_exp.results.records import Content, Inputs, Plan, PlannedJob
from spridge_exp.support.storage import sha256
from spridge_exp.support.system import change_stamp
from spridge_exp.support.words import listing, tell


class InputChanged(ValueError):
    """The data is no longer what the plan recorded."""


def patterns_of(job: PlannedJob) -> set[str]:
    """Return the patterns that a job's source reads."""
    return {str(path) for path in SOURCES.from_config(job.config["data"]).paths_read()}


def take(patterns: Iterable[str], known: Inputs | None) -> Inputs:
    """Return the inputs as they are now. A file is read only if its stamp is not `known`."""
    before = _by_name(known or {})
    inputs = {}
    for pattern in sorted(patterns):
        files = {name: _content(Path(name), before.get(name)) for name in _names(pattern)}
        if files:
            inputs[pattern] = files
    return inputs


def select(inputs: Inputs, patterns: Container[str]) -> Inputs:
    """Return the part of the inputs that lies behind some patterns."""
    return {pattern: files for pattern, files in inputs.items() if pattern in patterns}


def changes(before: Inputs, after: Inputs) -> str:
    """Return the files that differ, in words. The text is empty if none does."""
    old, new = _by_name(before), _by_name(after)
    words = [f"{name} is new" for name in new if name not in old]
    words += [f"{name} is gone" for name in old if name not in new]
    for name in old:
        if name in new and old[name].sha256 != new[name].sha256:
            words.append(f"{name} has changed")
    return listing(words, limit=4) if words else ""


def require_unchanged(job: PlannedJob, inputs: Inputs) -> None:
    """Refuse if the data that a job has just read is not what the command began with."""
    changed = changes(inputs, take(patterns_of(job), inputs))
    if changed:
        raise InputChanged(f"The data changed after the command started: {changed}.")


def reconcile(plan: Plan, now: Inputs, used: set[str], needed: set[str]) -> Inputs | None:
    """Return the inputs to record in a plan that has finished jobs, or refuse if they read others.

    `used` holds the patterns of the jobs that have finished, and `needed` those of the rest.
    """
    if plan.inputs is None:
        names = _by_name(select(now, used))
        if names:
            tell(
                "Warning: The finished jobs have no fingerprint: "
                f"{listing(names)} may have changed."
            )
        return None  # today's files must not vouch for them
    # Results may outlive their data, as long as no job has to read it.
    gone = select(plan.inputs, used - needed - now.keys())
    before = select(plan.inputs, used | (plan.inputs.keys() - needed))
    changed = changes(before, select(now | gone, used))
    if changed:
        raise InputChanged(
            f"The folder holds results of other data: {changed}. Restore the data, or run the "
            f"command with another hydra.{'sweep' if plan.is_sweep else 'run'}.dir."
        )
    if gone:
        missing = listing(_by_name(gone))
        tell(f"Warning: These results were computed earlier, from data that is gone: {missing}.")
    return now | gone


def warn_of_changes(patterns: Iterable[str], earlier: Inputs) -> None:
    """Warn if a job that is repeated finds other data than it first read."""
    now = take(patterns, earlier)
    changed = changes(select(earlier, now), select(now, earlier))  # it may name other files
    if changed:
        tell(f"Warning: The data is not what the job first read: {changed}.")


def _by_name(inputs: Inputs) -> Mapping[str, Content]:
    return {name: content for files in inputs.values() for name, content in files.items()}


def _names(pattern: str) -> list[str]:
    """Return the files and folders behind a pattern. Relative ones stay so, as projects move."""
    try:
        path = Path(pattern).expanduser()
        if path.is_dir():  # the working folder holds logs and runs, which change all the time
            return [] if Path.cwd().is_relative_to(path.resolve()) else [str(path)]
        found = list_files(path)
    except (OSError, RuntimeError, ValueError):  # the text names nothing, or is no path at all
        return []
    # On Windows, a path that starts at a drive or at its root need not be absolute.
    return [str(file if path.anchor else file.relative_to(Path.cwd())) for file in found]


def _content(path: Path, known: Content | None) -> Content:
    """Return what a file holds. A folder, such as a Zarr store, counts as one file."""
    stamps = {file: change_stamp(file) for file in _files(path)}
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


@cache
def _read(file: Path, stamp: tuple[int, ...]) -> str:
    """Hash each version of a file once, however many globs and replicates ask."""
    return sha256(file)


def _digest(values: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
