"""Read a result folder into one table, whether or not all of its jobs have finished."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.priors.base import PRIOR_FREE, PRIORS
from spridge_exp.results import records
from spridge_exp.results.records import (
    FLAGS,
    FOLDING,
    LEADING,
    TRAILING,
    Outcome,
    PlannedJob,
    parameter_column,
)
from spridge_exp.results.scores import SCORES, losses
from spridge_exp.support.settings import prefixed
from spridge_exp.support.types import MEANINGS, FilePath, Names, Values
from spridge_exp.support.words import distinct, with_units

UNFINISHED = "Not finished."

_ALWAYS = ("log_evidence", "nrmse_y", "rmse", "r", "bias", "coverage", *FLAGS)  # even if empty
_AXES = ("x", "y", "z", "lat", "lon")
_TEXT = ("prior", "fitter", "truth", "at_bounds", "error", "target", "term", "part", *MEANINGS)
# From 3.1 on, pandas reads every digit by default, and deprecates the option.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


@dataclass(frozen=True)
class Job:
    """This is a job as it was read. `error` says why it failed, or that it has not finished."""

    number: int
    name: str
    folder: Path
    error: str | None
    estimated: Names = ()  # the parameters that its config did not hold fixed
    maximised: bool = False  # whether its fitter maximised the evidence
    outcome: Outcome = field(default_factory=Outcome)
    by_target: pd.DataFrame | None = field(default=None, compare=False)  # its rows, if of several

    @property
    def has_folds(self) -> bool:
        """Return whether the job was cross-validated."""
        return self.outcome.pooled is not None


@dataclass(frozen=True)
class Results:
    """The results hold everything that a report shows.

    `table` has a row for each fit. `swept` and `parameters` name its columns that the sweep varied
    and that hold estimates. `label` names the data. If any fit has several targets, `rows` has
    a row for each of those.
    """

    table: pd.DataFrame
    swept: Names
    parameters: Names
    command: str
    label: str
    title: str
    notes: Names
    jobs: tuple[Job, ...]
    rows: pd.DataFrame | None = None


def load_results(folder: FilePath, unwritten: Mapping[int, Outcome] | None = None) -> Results:
    """Read the folder of a run or sweep. `unwritten` holds failures that the disk refused."""
    folder = Path(folder)
    plan = records.read_plan(folder)
    jobs, tables, parameters, notes = [], [], ["noise_variance"], []
    for job in plan.jobs:
        place = folder / job.folder
        outcome = (unwritten or {}).get(job.number) or records.read_outcome(place)
        outcome = outcome or Outcome(UNFINISHED)
        estimated: Names = ()
        by_target = None
        if "results.csv" in outcome.files:
            rows = read_rows(folder, job)
            tables.append(rows)
            parameters += outcome.parameters
            notes += outcome.notes
            estimated = _estimated(job, outcome, rows)
            by_target = rows if "target" in rows and not is_by_quantity(rows) else None
        maximised = "trace.csv" in outcome.files
        jobs.append(
            Job(
                job.number, job.name, place, outcome.error, estimated, maximised, outcome, by_target
            )
        )
    swept = tuple(plan.jobs[0].swept)

    def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
        which = [column for column in (*FOLDING, "target", *MEANINGS) if column in table]
        middle = [column for column in table if column not in TRAILING]
        trailing = [column for column in TRAILING if column in table or column in _ALWAYS]
        columns = [*LEADING, *which, *swept, *parameters, *middle, *trailing]
        return table.reindex(columns=distinct(columns))

    return Results(
        table=joined(list(map(over_targets, tables))),
        rows=joined(tables) if any("target" in table for table in tables) else None,
        swept=swept,
        parameters=tuple(distinct(parameters)),
        command=plan.command,
        label=plan.label,
        title=plan.title,
        notes=tuple(distinct(notes)),
        jobs=tuple(jobs),
    )


def _estimated(job: PlannedJob, outcome: Outcome, fits: pd.DataFrame) -> Names:
    """Return the parameters of a job that its config did not fix."""
    prior = {} if fits["prior"].isin(PRIOR_FREE).any() else job.config["prior"]
    given = {parameter_column(key): value for key, value in records.flatten(prior).items()}
    terms = job.config["model"].get("terms") or {}
    for term in {name.partition(".")[0] for name in outcome.parameters if "." in name}:
        given = prefixed(f"{term}.", _settings(terms.get(term, prior))) | given
    given |= job.config["model"]
    return tuple(name for name in outcome.parameters if given.get(name) is None)


def _settings(node: Any) -> Values:
    """Return the settings of a term's prior, whose config leaves out the defaults."""
    node, defaults = node if isinstance(node, dict) else {"name": node}, {}
    with suppress(ValueError):  # its package may be gone since the job ran
        defaults = PRIORS.defaults(str(node.get("name")))
    return records.flatten(defaults) | records.flatten(node)


def read_rows(folder: Path, job: PlannedJob) -> pd.DataFrame:
    """Return the rows of one finished job of the result folder `folder`."""
    path = folder / job.folder / "results.csv"
    try:
        table = read_csv(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}).") from error
    for name in "at_bounds", "error":
        table[name] = table[name].astype(object).fillna("")  # an empty column is read as numbers
    # The plan keeps the types of swept values, which a CSV file loses.
    return table.assign(**{key: value for key, value in job.swept.items() if key not in LEADING})


def is_by_quantity(rows: pd.DataFrame) -> bool:
    """Return whether the rows are of named quantities, each of which is scored by itself."""
    return "quantity" in rows and "target" in rows and bool(rows["target"].notna().any())


def by_quantity(fits: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Return the name and the fits of each quantity of one job, or else all fits without a name."""
    return list(fits.groupby("target", sort=False)) if is_by_quantity(fits) else [("", fits)]


def meanings_in(fits: pd.DataFrame) -> list[str]:
    """Return words such as "Mean wave period (s), daily mean" for each quantity of some fits."""
    rows = fits.reindex(columns=MEANINGS).dropna(subset="quantity").drop_duplicates()
    return [with_units(*row) for row in rows.astype(object).fillna("").to_numpy().tolist()]


def over_targets(rows: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each fit of a job, in place of a row for each of its targets.

    It has the mean of their scores, the sum of their log evidences, the median of their estimates,
    and the flags of any of them. Different quantities keep their own rows.
    """
    if "target" not in rows or is_by_quantity(rows):
        return rows
    rows = rows.drop(columns="target")
    how: dict[Any, Any] = dict.fromkeys(rows, "first")
    how |= dict.fromkeys(rows.select_dtypes(float), "median") | dict.fromkeys(SCORES, "mean")
    how |= dict.fromkeys(("n", "n_test", "n_iter"), "max")
    how["log_evidence"] = lambda each: each.sum(skipna=False)
    how["converged"] = lambda each: each.all() if each.notna().all() else np.nan
    how["at_bounds"] = lambda each: " ".join(distinct(" ".join(each).split()))
    return rows.groupby("replicate").agg({k: how[k] for k in rows}).reset_index(drop=True)


def by_term(sites: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each term's name and rows of coefficients.csv, with the columns that apply to it."""
    if "term" not in sites:
        yield "", sites
        return
    for term, rows in sites.groupby("term", sort=False):
        absent = [axis for axis in _AXES if axis in rows and rows[axis].isna().all()]
        variances = rows.get("prior_variance")
        if variances is not None and np.allclose(variances, variances.max(), atol=0):
            absent.append("prior_variance")  # it is another term that learns one for each site
        yield str(term), rows.drop(columns=absent)


def read_coefficients(folder: Path, target: str | None = None) -> pd.DataFrame | None:
    """Return the rows of a job's coefficients.csv for a target, by default the shown one."""
    path = folder / "coefficients.csv"
    if not path.is_file():
        return None
    table = read_csv(path)
    if "target" not in table:
        return table
    names = table["target"].unique()
    return table[
        table["target"] == (target if target in names else names[shown_target(len(names))])
    ]


def read_losses(folder: Path, score: str, fits: pd.DataFrame) -> np.ndarray | None:
    """Return the loss of each test row and each target of `fits`, unless it cannot be read."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        path = folder / "predictions.nc"
        if path.exists():
            from spridge_exp.results.netcdf import read_grids

            return losses(score, read_grids(path))
        table = read_csv(folder / "predictions.csv")
        if is_by_quantity(fits):
            table = table[table["target"] == fits["target"].iloc[0]]
        return losses(score, table).reshape(-1, len(fits))
    return None


def read_csv(path: Path) -> pd.DataFrame:
    """Read a table of a result folder. Only an empty cell is missing: a term may be called NA."""
    text = dict.fromkeys(_TEXT, str)
    table = pd.read_csv(path, **_EXACT, dtype=text, keep_default_na=False, na_values=[""])
    may_be_text = table.select_dtypes(exclude="number").columns
    for name in may_be_text.intersection([*_TEXT, "column", "observed", "predicted"]):
        table[name] = table[name].map(records.unguarded, na_action="ignore")
    return table


def shown_target(count: int) -> int:
    """Return the target whose figures stand for all. The middle one is no corner of a grid."""
    return count // 2


def typical(fits: pd.DataFrame, column: str, outcome: Outcome) -> float:
    """Return the median over a job's replicates, or for coverage, which is a share, the mean.

    A fold has too few rows for a score of its own to mean much, so folds are pooled.
    """
    if outcome.pooled is not None and column in SCORES and column != "log_evidence":
        key = f"{column}.{fits['target'].dropna().iloc[0]}" if is_by_quantity(fits) else column
        return outcome.pooled.get(key, np.nan)
    return float(fits[column].mean() if column.startswith("coverage") else fits[column].median())


def count_flags(table: pd.DataFrame) -> dict[str, int]:
    """Count the fits, and those that failed, did not converge, or ended on a bound."""
    failed = table["error"] != ""
    return {
        "fits": len(table),
        "failed_fits": int(failed.sum()),
        "unconverged_fits": int((~failed & table["converged"].eq(False)).sum()),
        "fits_on_bounds": int((table["at_bounds"] != "").sum()),
    }
