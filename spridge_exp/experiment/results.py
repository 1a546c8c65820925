"""Read a result folder into one table, whether or not all of its jobs have finished."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from spridge_exp.experiment.records import Outcome, PlannedJob, read_outcome, read_plan

UNFINISHED = "Not finished."

_LEADING = ("job", "prior", "fitter", "n", "d", "replicate")
_TRAILING = (
    *("log_evidence", "nrmse_beta", "nrmse_y", "rmse", "r", "bias", "scatter_index", "coverage"),
    *("converged", "n_iter", "at_bounds", "seconds", "error"),
)
_OPTIONAL = ("nrmse_beta", "scatter_index")
_TEXT = ("prior", "fitter", "truth", "at_bounds", "error")
# From 3.1 on, pandas reads every digit by default, and deprecates the option.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


@dataclass(frozen=True)
class Job:
    """A job of the sweep. `error` says why it failed, or that it has not finished."""

    number: int
    name: str
    folder: Path
    error: str | None


@dataclass(frozen=True)
class Results:
    """Everything that a report shows.

    `table` has one row a fit. `swept` and `parameters` name its columns that the sweep varied
    and that hold estimates. `label` names the data.
    """

    table: pd.DataFrame
    swept: tuple[str, ...]
    parameters: tuple[str, ...]
    command: str
    label: str
    title: str
    notes: tuple[str, ...]
    jobs: tuple[Job, ...]
    held: tuple[str, ...] = ()  # the parameters that no job estimated


def load_results(
    folder: str | os.PathLike[str], unwritten: Mapping[int, Outcome] | None = None
) -> Results:
    """Read the folder of a run or sweep. `unwritten` holds failures that the disk refused."""
    folder = Path(folder)
    plan = read_plan(folder)
    jobs, tables, parameters, notes = [], [], ["noise_variance"], []
    estimated: set[str] = set()
    for job in plan.jobs:
        outcome = (unwritten or {}).get(job.number) or read_outcome(folder / job.folder)
        error = outcome.error if outcome else UNFINISHED
        jobs.append(Job(job.number, job.name, folder / job.folder, error))
        if outcome and "results.csv" in outcome.files:
            tables.append(read_fits(folder, job))
            parameters += outcome.parameters
            notes += outcome.notes
            is_cv = job.config["fitter"]["name"] == "cv"  # which ignores the prior
            given = job.config["model"] | ({} if is_cv else job.config["prior"])
            estimated |= {name for name in outcome.parameters if given.get(name) is None}
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    swept, parameters = tuple(plan.jobs[0].swept), list(dict.fromkeys(parameters))
    middle = [column for column in table if column not in _TRAILING]
    trailing = [column for column in _TRAILING if column in table or column not in _OPTIONAL]
    columns = dict.fromkeys([*_LEADING, *swept, *parameters, *middle, *trailing])
    return Results(
        table=table.reindex(columns=list(columns)),
        swept=swept,
        parameters=tuple(parameters),
        command=plan.command,
        label=plan.label,
        title=plan.title,
        notes=tuple(dict.fromkeys(notes)),
        jobs=tuple(jobs),
        held=tuple(name for name in parameters if name not in estimated),
    )


def read_fits(folder: Path, job: PlannedJob) -> pd.DataFrame:
    """The rows of one finished job of the result folder `folder`."""
    path = folder / job.folder / "results.csv"
    try:
        table = pd.read_csv(
            path,
            **_EXACT,
            dtype=dict.fromkeys(_TEXT, str),
            keep_default_na=False,
            na_values=[""],
        ).fillna({"at_bounds": "", "error": ""})
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}).") from error
    # The plan keeps the types of swept values, which a CSV file loses.
    return table.assign(**{key: value for key, value in job.swept.items() if key not in _LEADING})


def typical(fits: pd.DataFrame, column: str) -> float:
    """The median over replicates. Coverage is a share of rows, so it takes the mean."""
    return float(fits[column].mean() if column == "coverage" else fits[column].median())


def count_flags(table: pd.DataFrame) -> dict[str, int]:
    """How many fits there are, and how many failed, did not converge, or ended on a bound."""
    failed = table["error"] != ""
    return {
        "fits": len(table),
        "failed_fits": int(failed.sum()),
        "unconverged_fits": int((~failed & ~table["converged"].astype(bool)).sum()),
        "fits_on_bounds": int((table["at_bounds"] != "").sum()),
    }
