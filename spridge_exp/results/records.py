"""A result folder stores what was planned, and how each job ended.

`plan.json` is written before any job starts. A job's `outcome.json` is written after its other
files, so a job without one has not finished, whatever else its folder holds.
"""

import csv
import json
import math
import re
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from spridge_exp.results.scores import SCORES
from spridge_exp.support.storage import WRONG_CONTENT, atomic, too_new
from spridge_exp.support.system import quoted
from spridge_exp.support.types import MEANINGS, Names, Notes, Scores, Values
from spridge_exp.support.words import distinct

FORMAT = 1
PLAN = "plan.json"
OUTCOME = "outcome.json"
PROGRESS = ".progress"  # in a running job's folder: one byte for each finished fit

# The columns of results.csv that come before the swept settings and estimates, and after them.
LEADING = ("job", "prior", "fitter", "n", "d", "replicate")
FOLDING = ("repeat", "fold", "n_test")  # after the leading ones, with data.folds
FLAGS = ("converged", "n_iter", "at_bounds", "seconds", "error")
_FIRST_SCORES = ("log_evidence", "nrmse_beta", "nrmse_y", "rmse", "r", "bias", "scatter_index")
TRAILING = tuple(dict.fromkeys([*_FIRST_SCORES, *SCORES, *FLAGS]))
INCOMPARABLE = "evidence_incomparable"  # a column that only fits with such a prior have

_FORMULA = re.compile(r"'*[-=+@\t\r]")  # text that looks guarded is guarded too, to read back alike
_Stored = TypeVar("_Stored")


@dataclass(frozen=True)
class PlannedJob:
    """A planned job is one combination of settings. `folder` is relative to the result folder.

    Jobs that differ only in a prior that their fitter ignores have the same results. All but the
    first of them hold the number of the first in `same_as`.
    """

    number: int
    name: str
    folder: str
    overrides: list[str]
    swept: Values
    config: Values
    same_as: int | None = None


@dataclass(frozen=True)
class Content:
    """This records what an input file held. The digest is valid while the stamp is unchanged.

    The stamp is made from the size and the times of the file.
    """

    sha256: str
    stamp: str


Inputs = dict[str, dict[str, Content]]  # for each path or glob in the settings, the files behind it


@dataclass(frozen=True)
class Plan:
    """A plan lists the jobs of a run or sweep.

    `command` is what the user typed, and `arguments` rebuild its launcher. `directory` is where it
    was typed, relative to the result folder. The oldest plans have neither that nor `inputs`.
    """

    command: str
    arguments: list[str]
    title: str
    label: str
    is_sweep: bool
    jobs: list[PlannedJob]
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    directory: str | None = None
    inputs: Inputs | None = None


@dataclass(frozen=True)
class Outcome:
    """An outcome says how one attempt at a job ended. `files` are relative to the job's folder.

    Only a job with folds has `pooled`: the scores of all its out-of-fold predictions together.
    Jobs on real data with the same `test_digest` predicted the same values, fold by fold.
    `cautions` are the reasons not to trust the fit that stands for the job, such as its outliers.
    """

    error: str | None = None
    parameters: list[str] = field(default_factory=list)
    notes: Notes = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    started: float = field(default_factory=time.time)
    ended: float = field(default_factory=time.time)
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    pooled: Scores | None = None
    test_digest: str | None = None
    time_ordered: bool = False
    cautions: Notes = field(default_factory=list)


# The stored keys of each record, in the order of its fields. A field may be renamed, but a key
# never changes. A new field goes last and has a default, since older files lack it.
# fmt: off
_KEYS: dict[type, Names] = {
    PlannedJob: ("number", "name", "folder", "overrides", "swept", "config", "same_as"),
    Content: ("sha256", "stamp"),
    Plan: (
        "command", "arguments", "title", "label", "is_sweep", "jobs", "id", "directory", "inputs",
    ),
    Outcome: (
        "error", "parameters", "notes", "files", "versions", "started", "ended", "id", "pooled",
        "test_digest", "time_ordered", "cautions",
    ),
}
# fmt: on


def write_record(folder: Path, record: Plan | Outcome) -> None:
    """Store a plan or an outcome under its usual name."""
    text = json.dumps({"format": FORMAT, **_to_stored(record)}, indent=1, default=_to_stored)
    with atomic(folder / (PLAN if isinstance(record, Plan) else OUTCOME)) as temporary:
        temporary.write_text(text + "\n")


def read_plan(folder: Path) -> Plan:
    """Return the plan of a result folder."""
    if not (folder / PLAN).is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a run or sweep: it has no {PLAN}.")
    return _read(folder / PLAN, Plan)


def read_outcome(folder: Path) -> Outcome | None:
    """Return how the job in `folder` ended, or None if it has not, or if its results are gone."""
    if not (folder / OUTCOME).is_file():
        return None
    outcome = _read(folder / OUTCOME, Outcome)
    lost = "results.csv" in outcome.files and not (folder / "results.csv").is_file()
    return None if lost else outcome


def _read(path: Path, kind: type[_Stored]) -> _Stored:
    try:
        stored = json.loads(path.read_bytes())
        found = stored.pop("format")
        if found <= FORMAT:
            return _from_stored(kind, stored)
    except WRONG_CONTENT as error:
        raise ValueError(
            f"{path} is damaged, or is not a file of spridge_exp ({error}). Restore it, move it "
            "away, or use another folder."
        ) from error
    raise too_new(path, found, FORMAT)


def _to_stored(record: object) -> Values:
    return dict(zip(_KEYS[type(record)], vars(record).values(), strict=True))


def _from_stored(kind: Any, stored: Values) -> Any:
    """Return the record of this class that a JSON object holds, with the records inside it."""
    if kind is Plan:
        stored["jobs"] = [_from_stored(PlannedJob, job) for job in stored["jobs"]]
        for files in (stored.get("inputs") or {}).values():
            files |= {name: _from_stored(Content, each) for name, each in files.items()}
    names = dict(zip(_KEYS[kind], fields(kind), strict=True))
    return kind(**{names[key].name: value for key, value in stored.items()})


def write_csv(path: Path, rows: Sequence[Values]) -> None:
    """Write rows under every key that any of them holds."""
    header = distinct(chain(*rows))
    write_table(path, header, (map(row.get, header) for row in rows))


def write_table(path: Path, header: Iterable[str], rows: Iterable[Iterable]) -> None:
    """Write a CSV file at full precision, with an empty cell for NaN."""
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_cell, row) for row in rows)


def set_columns(path: Path, values: Values) -> None:
    """Give some columns of a CSV file one value each, and leave the other cells as they are."""
    import pandas as pd  # a sweep is planned without it

    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table.assign(**{name: _cell(value) for name, value in values.items()})
    table.to_csv(path, index=False, lineterminator="\n")


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return value


def unguarded(cell: Any) -> Any:
    """Return a cell as it was before `write_table` guarded it against being run as a formula."""
    return cell.removeprefix("'") if isinstance(cell, str) and _FORMULA.match(cell) else cell


def parameter_column(name: str) -> str:
    """Return the column of a prior's parameter, which a plugin may well call `r` or `d`."""
    return (
        f"prior_{name}"
        if name in (*LEADING, *TRAILING, *MEANINGS, "truth", "data", "seed")
        else name
    )


def flatten(config: Mapping[str, Any], prefix: str = "") -> Values:
    """Return nested settings under their dotted keys."""
    flat: Values = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def describe_error(error: BaseException) -> str:
    """Return an exception as one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")


def shown_path(path: Path) -> str:
    """Return a path as one would type it in the current folder."""
    inside = path.is_relative_to(Path.cwd())
    return quoted(str(path.relative_to(Path.cwd()) if inside else path))
