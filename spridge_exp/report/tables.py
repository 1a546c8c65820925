"""The page's tables, as plain text. The template escapes it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spridge_exp.priors.base import RIDGE
from spridge_exp.report.comparisons import TIE, evidence_choices, pairs
from spridge_exp.report.design import Design, describe, numbers, true_value
from spridge_exp.report.differences import Difference
from spridge_exp.report.sheet import name_of
from spridge_exp.results.reading import Results, typical
from spridge_exp.results.records import ERRORS, INCOMPARABLE, SCORES, Outcome

_MISSING = "—"
_REPLICATES_LISTED = 12
_INSIDE = "the share of held-out values inside their 95% prediction interval."
_MEANINGS = {
    "log_loss": "The log loss and the Brier score judge the probabilities, and lower is better.",
    "deviance": "The deviance is Poisson's, and lower is better.",
    "rmse": "RMSE and bias are in the target's units.",
    "crps": "So is CRPS, which judges the whole predicted distribution, and lower is better.",
    "coverage": f"Coverage is {_INSIDE} The top tenth is that of the highest predictions.",
    "skill": "Scores are means over the targets. Skill is the share of the squared error of the "
    "training mean that the model removes.",
}
_NOT_RANKED = " The evidence of an intrinsic or adaptive prior is not comparable, and is left out."


@dataclass(frozen=True)
class Cell:
    """A figure, with its spread or interval as smaller text under it."""

    text: str
    detail: str = ""
    strong: bool = False


@dataclass(frozen=True)
class Table:
    """The first `labels` columns hold text, and the others figures."""

    title: str
    caption: str
    header: list[str]
    rows: list[list[Cell]]
    labels: int

    @property
    def shown(self) -> list[int]:
        """The columns that have something in them."""
        return [i for i in range(len(self.header)) if any(row[i].text for row in self.rows)]


def variation(design: Design) -> Table:
    def effect(factor: str) -> str:
        if factor not in design.test_factors:
            return "the method"
        return "the data, drawn from the prior that is fitted" if factor == "prior" else "the data"

    rows = [_text(f, ", ".join(design.labels(f)), effect(f)) for f in design.factors]
    return Table("What varied", "", ["setting", "values", "changes"], rows, 3)


def summary(design: Design) -> Table:
    if design.is_simulated:
        wanted = ["nrmse_beta", "nrmse_y", "coverage", "n_iter", "seconds"]
        caption = (
            f"Medians over replicates, with quartiles beneath. Coverage is the mean of {_INSIDE}"
        )
    else:
        wanted = ["log_loss", "brier", "accuracy", "auc", "deviance", "r", "rmse", "bias", "skill"]
        wanted += ["scatter_index", "crps", "coverage", "coverage_top", "n_iter", "seconds"]
        caption = " ".join(
            ["Measured on the held-out rows.", *(t for k, t in _MEANINGS.items() if design.has(k))]
        )
    if design.has_folds:
        caption += " With folds, a score is that of all out-of-fold predictions together."
    columns = [column for column in wanted if design.has(column)]
    keys = list(design.factors) or ["prior", "fitter"]
    rows = [
        [
            *labels,
            Cell(str(len(fits))),
            *(_score(fits, c, design.job_of(fits).outcome) for c in columns),
        ]
        for labels, fits in _labelled(design, keys)
    ]
    return Table("Summary", caption, [*keys, "fits", *map(name_of, columns)], rows, len(keys))


def estimates(design: Design) -> Table:
    columns = [parameter for parameter in design.parameters if design.has(parameter)]
    keys = list(design.factors) or ["prior"]
    rows = []
    for labels, fits in _labelled(design, keys):
        cells = [_spread(numbers(fits, column), true_value(fits, column)) for column in columns]
        if any(cell.text != _MISSING for cell in cells):
            rows.append(labels + cells)
    replicated = design.has("replicate") and design.fits["replicate"].nunique() > 1
    caption = f"Medians over {design.unit}s, with quartiles beneath." if replicated else ""
    caption += " An estimate is the median over the targets." * design.has("skill")
    return Table("Estimates", caption, [*keys, *map(name_of, columns)], rows, len(keys))


def paired(design: Design) -> Table:
    errors = ["nrmse_beta", "nrmse_y"] if design.is_simulated else [*ERRORS, "r"]
    columns = [column for column in (*errors, "log_evidence") if design.has(column)]
    rows = []
    for pair in sorted(pairs(design), key=lambda pair: design.factors.index(pair.factor)):
        differences = [pair.difference(column) for column in columns]
        if count := max((d.pairs for d in differences if d), default=0):
            comparison = f"{pair.factor}: {pair.labels[0]} \N{MINUS SIGN} {pair.labels[1]}"
            labels = _text(comparison, describe(pair.shared), str(count))
            rows.append(labels + [_difference(difference) for difference in differences])
    caption = (
        "Differences between two methods on the same data. Below zero, the first has the smaller "
        "error; above zero, it has the higher log evidence, which charges nothing for extra "
        "parameters."
    ) + _NOT_RANKED * design.has(INCOMPARABLE)
    if any(cell.detail for row in rows for cell in row):
        caption += (
            f" Beneath are 95% intervals, {_kinds_of_interval(design)}. A difference is bold where "
            "its interval excludes zero. The intervals do not allow for the number of comparisons."
        )
    header = ["difference", "at", "pairs", *map(name_of, columns)]
    return Table("Paired comparisons", caption, header, rows, 2)


def _kinds_of_interval(design: Design) -> str:
    def kind(fits: pd.DataFrame) -> str:
        if (job := design.job_of(fits)).has_folds:
            return "widened for the rows that folds and repeats share"
        if job.outcome.time_ordered and len(fits) == 1:
            return "from a block bootstrap over the test period"
        return "Student's for the mean over replicates" * (len(fits) > 1)

    kinds = dict.fromkeys(kind(fits) for _, fits in design.fits.groupby("job"))
    return ", or ".join(filter(None, kinds))


def choices(design: Design) -> Table:
    found = [c for c in evidence_choices(design) if c[2].sum() > 1]
    priors = [p for p in design.labels("prior") if any(p in c for *_, c in found)] if found else []
    rows = []
    for levels, fits, counts in found:
        truth = fits["truth"].iloc[0] if "truth" in fits else None
        cells = [Cell(str(counts.get(p, _MISSING)), strong=p == truth) for p in priors]
        rows.append([*_text(describe(levels), str(counts.sum())), *cells])
    caption = (
        f"Replicates where each prior has the highest evidence. A lead of under {TIE:g} for each "
        "extra parameter goes to the smaller prior. The true prior is bold."
    ) + _NOT_RANKED * design.has(INCOMPARABLE)
    return Table("Which prior the evidence picks", caption, ["at", "replicates", *priors], rows, 1)


def problems(results: Results) -> Table:
    rows = [_text(job.name, "job", job.error) for job in results.jobs if job.error]
    names = {job.number: job.name for job in results.jobs}
    for number, fits in results.table.groupby("job"):
        failed = fits["error"] != ""
        kinds = [(f"Failed: {error}", group) for error, group in fits[failed].groupby("error")]
        kinds.append(("Did not converge", fits[~failed & fits["converged"].eq(False)]))
        bounded = fits[fits["at_bounds"] != ""].groupby("at_bounds")
        kinds += [(f"On a bound: {at.replace(' ', ', ')}", group) for at, group in bounded]
        for what, group in kinds:
            if len(group):
                listed = ", ".join(map(str, group["replicate"].iloc[:_REPLICATES_LISTED]))
                more = ", …" if len(group) > _REPLICATES_LISTED else ""
                count = Cell(f"{len(group)} of {len(fits)}", f"replicate {listed}{more}")
                rows.append([Cell(names[number]), count, Cell(what)])
    caption = (
        "Failed jobs and fits are left out of the tables and figures. Fits that did not converge, "
        "or whose estimate lies on a bound, are kept in. A bound can be the right answer."
    )
    return Table("Failed and flagged fits", caption, ["job", "fits", "what happened"], rows, 3)


def figure(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, with an exponent only if it is very large or small."""
    if value == 0 or 1e-4 <= abs(value) < 1e6:
        places = digits - 1 - int(np.floor(np.log10(abs(value)))) if value else 0
        return f"{value:.{max(places, 0)}f}"
    return f"{value:.{digits - 2}e}"


def _labelled(design: Design, keys: list[str]) -> list[tuple[list[Cell], pd.DataFrame]]:
    rows = []
    for levels, fits in design.groups(design.factors):
        labels = {key: levels[key] if levels else str(fits[key].iloc[0]) for key in keys}
        details = {"fitter": "plain ridge"} if fits["prior"].eq(RIDGE).all() else {}
        rows.append(([Cell(x, details.get(key, "")) for key, x in labels.items()], fits))
    return rows


def _text(*texts: str) -> list[Cell]:
    return [Cell(text) for text in texts]


def _score(fits: pd.DataFrame, column: str, outcome: Outcome) -> Cell:
    if np.isnan(value := typical(fits, column, outcome)):
        return Cell(_MISSING)
    if column.startswith("coverage"):
        return Cell(f"{value:.1%}")
    if column == "n_iter":
        return Cell(f"{value:.0f}")
    is_pooled = outcome.pooled and column in SCORES
    return Cell(figure(value)) if is_pooled else _spread(numbers(fits, column))


def _spread(values: np.ndarray, truth: float | None = None) -> Cell:
    if not len(values):
        return Cell(_MISSING)
    low, median, high = map(figure, np.percentile(values, [25, 50, 75]))
    details = [f"{low} to {high}"] if values.min() < values.max() else []
    return Cell(median, "; ".join(details + ([] if truth is None else [f"true {truth:.4g}"])))


def _difference(difference: Difference | None) -> Cell:
    if difference is None:
        return Cell(_MISSING)
    mean = ("+" if difference.mean > 0 else "") + figure(difference.mean)
    if np.isnan(difference.error):
        return Cell(mean)
    return Cell(mean, f"{figure(difference.low)} to {figure(difference.high)}", difference.clear)
