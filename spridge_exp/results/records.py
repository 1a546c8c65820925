"""The stored form of a result folder: what was planned, and how each job ended.

`plan.json` is written before any job starts. A job's `outcome.json` is written after its other
files, so a job without one has not finished, whatever else its folder holds.
"""

import csv
import json
import math
import shlex
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from spridge_exp.support.storage import WRONG_CONTENT, atomic, too_new

FORMAT = 1
PLAN = "plan.json"
OUTCOME = "outcome.json"
PROGRESS = ".progress"  # in a running job's folder: one byte for each finished fit

# The columns of results.csv that come before the swept settings and estimates, and after them.
LEADING = ("job", "prior", "fitter", "n", "d", "replicate")
SCORES: tuple[str, ...]
SCORES = ("log_evidence", "nrmse_beta", "nrmse_y", "rmse", "r", "bias", "scatter_index", "coverage")
SCORES += ("coverage_top", "crps", "log_loss", "brier", "accuracy", "auc", "deviance", "skill")
ERRORS = ("log_loss", "deviance", "rmse")  # models are ranked by the first of these that all have
FOLDING = ("repeat", "fold", "n_test")  # after the leading ones, with data.folds
TRAILING = (*SCORES, "converged", "n_iter", "at_bounds", "seconds", "error")
INCOMPARABLE = "evidence_incomparable"  # a column that only fits with such a prior have

_Stored = TypeVar("_Stored")


@dataclass(frozen=True)
class PlannedJob:
    """One combination of settings. `folder` is relative to the result folder."""

    number: int
    name: str
    folder: str
    overrides: list[str]
    swept: dict[str, Any]
    config: dict[str, Any]


@dataclass(frozen=True)
class Content:
    """What an input held. While `stamp`, from its size and times, holds, so does the digest."""

    sha256: str
    stamp: str


Inputs = dict[str, dict[str, Content]]  # for each path or glob in the settings, the files behind it


@dataclass(frozen=True)
class Plan:
    """A run or a sweep. `arguments` rebuild its launcher; `command` is what the user typed.

    `directory` is where it was typed, relative to the result folder. Plans of the first release
    have neither that nor `inputs`.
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
    """How one attempt at a job ended. `files` are relative to the job's folder.

    Only a job with folds has `pooled`: the scores of all its out-of-fold predictions together.
    Jobs on real data with the same `test_digest` predicted the same values, fold by fold.
    """

    error: str | None = None
    parameters: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    started: float = field(default_factory=time.time)
    ended: float = field(default_factory=time.time)
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    pooled: dict[str, float] | None = None
    test_digest: str | None = None
    time_ordered: bool = False


def write_record(folder: Path, record: Plan | Outcome) -> None:
    """Store a plan or an outcome under its usual name."""
    with atomic(folder / (PLAN if isinstance(record, Plan) else OUTCOME)) as temporary:
        temporary.write_text(json.dumps({"format": FORMAT, **asdict(record)}, indent=1) + "\n")


def read_plan(folder: Path) -> Plan:
    """The plan of a result folder."""
    if not (folder / PLAN).is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a run or sweep: it has no {PLAN}.")
    return _read(folder / PLAN, _plan)


def _plan(jobs: list[Any], inputs: Any = None, **rest: Any) -> Plan:
    for files in (inputs or {}).values():
        files.update({name: Content(**fields) for name, fields in files.items()})
    return Plan(jobs=[PlannedJob(**job) for job in jobs], inputs=inputs, **rest)


def read_outcome(folder: Path) -> Outcome | None:
    """How the job in `folder` ended, or None if it has not, or if its files have since gone."""
    if not (folder / OUTCOME).is_file():
        return None
    outcome = _read(folder / OUTCOME, Outcome)
    lost = "results.csv" in outcome.files and not (folder / "results.csv").is_file()
    return None if lost else outcome


def _read(path: Path, build: Callable[..., _Stored]) -> _Stored:
    try:
        fields = json.loads(path.read_bytes())
        if (found := fields.pop("format")) <= FORMAT:
            return build(**fields)
    except WRONG_CONTENT as error:
        raise ValueError(
            f"{path} is damaged, or is not a file of spridge_exp ({error}). Restore it, move it "
            "away, or use another folder."
        ) from error
    raise too_new(path, found, FORMAT)


def write_csv(path: Path, rows: Iterable[Mapping[Any, Any]], columns: Iterable[str] = ()) -> None:
    """Write rows at full precision, under `columns` and then every other key that they hold."""
    rows = list(rows)
    header = dict.fromkeys([*columns, *(key for row in rows for key in row)])
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([_cell(row.get(key)) for key in header] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return value


def parameter_column(name: str) -> str:
    """The column of a prior's parameter, which a plugin may well call `r` or `d`."""
    return f"prior_{name}" if name in (*LEADING, *TRAILING, "truth", "data", "seed") else name


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def describe(error: BaseException) -> str:
    """An exception as one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")


def shown(path: Path) -> str:
    """A path as one would type it in the current folder."""
    inside = path.is_relative_to(Path.cwd())
    return shlex.quote(str(path.relative_to(Path.cwd()) if inside else path))
