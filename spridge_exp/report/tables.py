"""These are the tables of a report. They hold plain text, which the page's template escapes.

The summary is also written as Markdown, for the sweep's run in MLflow.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spridge_exp.priors.base import NO_PRIOR, RIDGE
from spridge_exp.report.comparisons import TIE, evidence_choices, pairs, significant
from spridge_exp.report.design import (
    Design,
    describe_levels,
    explain_scores,
    finite_values,
    label_of,
    true_value,
    units_of_target,
)
from spridge_exp.report.differences import Difference
from spridge_exp.results.reading import (
    Results,
    meanings_in,
    read_csv,
    typical,
)
from spridge_exp.results.records import INCOMPARABLE, Outcome
from spridge_exp.results.scores import ERRORS, SCORES, SHOWN_FOR_RAIN
from spridge_exp.support.words import distinct

_MISSING = "—"
_REPLICATES_LISTED = 12
_MOST_TARGETS = 40
_LONGEST_DESCRIPTION = 4800  # MLflow's older stores hold 5000 characters.
_MARKDOWN_RULE = " | &nbsp;\N{NO-BREAK SPACE}"  # MLflow's UI pads no cell.


@dataclass(frozen=True)
class PageCell:
    """A cell holds some text, and may have a spread or an interval in smaller text under it."""

    text: str
    detail: str = ""
    strong: bool = False


@dataclass(frozen=True)
class PageTable:
    """The first `labels` columns of a table hold text, and the others hold numbers."""

    title: str
    caption: str
    header: list[str]
    rows: list[list[PageCell]]
    labels: int

    @property
    def shown(self) -> list[int]:
        """Return the columns that have something in them."""
        return [i for i in range(len(self.header)) if any(row[i].text for row in self.rows)]


def variation(design: Design) -> PageTable:
    """Return the table of the settings that the sweep varied."""

    def effect(factor: str) -> str:
        if factor not in design.test_factors:
            return "the method"
        return "the data, drawn from the prior that is fitted" if factor == "prior" else "the data"

    rows = []
    for factor in design.factors_but("target"):
        values = [levels[factor] for levels in design.combinations([factor]) if factor in levels]
        rows.append(_text(factor, ", ".join(values), effect(factor)))
    return PageTable("What varied", "", ["setting", "values", "changes"], rows, 3)


def summary(design: Design) -> PageTable:
    """Return the table of each job's scores."""
    if design.is_simulated:
        caption = (
            "Medians over replicates, with quartiles beneath. Coverage is the mean of the share of "
            "held-out values inside their 95% prediction interval."
        )
    else:
        caption = f"Measured on the held-out rows. {explain_scores(design.scores)}"
    caption = ". ".join([*meanings_in(design.fits), caption])
    if design.has_many_targets:
        caption += " Scores are means over the targets."
    if design.has_folds:
        caption += " With folds, a score is that of all out-of-fold predictions together."
    columns = [*design.scores, *filter(design.has, ["n_iter", "seconds"])]
    keys = _naming_keys(design)
    rows = [
        [
            *labels,
            PageCell(str(len(fits))),
            *(_score(fits, c, design.job_of(fits).outcome) for c in columns),
        ]
        for labels, fits in _labelled(design)
    ]
    return PageTable("Summary", caption, [*keys, "fits", *map(label_of, columns)], rows, len(keys))


def rain(design: Design) -> PageTable:
    """Return the table that sets what each hurdle model draws beside what was observed."""
    rows = []
    for levels, fits in design.groups(design.factors):
        job = design.job_of(fits)
        if not finite_values(fits, "wet_share").size:
            continue
        scores = {"all": {name: typical(fits, name, job.outcome) for name in SHOWN_FOR_RAIN}}
        path = job.folder / "skill.csv"
        if job.by_target is not None and path.is_file():
            each = read_csv(path).set_index("target")[list(SHOWN_FOR_RAIN)].dropna()
            scores = {"mean of all": scores["all"], **each[:_MOST_TARGETS].to_dict("index")}
        for target, own in scores.items():
            rows.append(_text(describe_levels(levels), target, *map(significant, own.values())))
    caption = (
        "On the held-out rows. A day is wet if it exceeds the threshold. The model's values are "
        "those of a long record that is drawn from its predictions: its mean predictions vary "
        f"less. The percentile is that of all days. Up to {_MOST_TARGETS} targets are listed."
    )
    header = ["at", "target", *map(label_of, SHOWN_FOR_RAIN)]
    return PageTable("Wet days, spread and extremes", caption, header, rows, 2)


def estimates(design: Design) -> PageTable:
    """Return the table of each job's estimated parameters."""
    columns = list(filter(design.has, design.parameters))
    keys = _naming_keys(design)
    rows = []
    for labels, fits in _labelled(design):
        cells = [
            _spread(finite_values(fits, column), true_value(fits, column)) for column in columns
        ]
        if any(cell.text != _MISSING for cell in cells):
            rows.append(labels + cells)
    caption = ""
    if design.replicates > 1:
        caption = f"Medians over {design.unit}s, with quartiles beneath."
    if design.has_many_targets:
        caption += " An estimate is the median over the targets."
    return PageTable("Estimates", caption, [*keys, *map(label_of, columns)], rows, len(keys))


def paired(design: Design) -> PageTable:
    """Return the table of the differences between each two methods."""
    errors = ["nrmse_beta", "nrmse_y"] if design.is_simulated else [*ERRORS, "r"]
    columns = list(filter(design.has, [*errors, "log_evidence"]))
    rows = []
    for pair in sorted(pairs(design), key=lambda pair: design.factors.index(pair.factor)):
        differences = [pair.difference(column) for column in columns]
        if any(differences):
            count = max(difference.pairs for difference in differences if difference)
            comparison = f"{pair.factor}: {pair.labels[0]} \N{MINUS SIGN} {pair.labels[1]}"
            labels = _text(comparison, describe_levels(pair.shared), str(count))
            rows.append(labels + [_difference(difference) for difference in differences])
    caption = (
        "Differences between two methods on the same data. Below zero, the first has the smaller "
        "error; above zero, it has the higher log evidence, which charges nothing for extra "
        "parameters."
    ) + _note_on_evidence(design)
    if any(cell.detail for row in rows for cell in row):
        kinds = ", or ".join(dict.fromkeys(_kinds_of_interval(design)))
        caption += (
            f" Beneath are 95% intervals, {kinds}. A difference is bold where "
            "its interval excludes zero. The intervals do not allow for the number of comparisons."
        )
    header = ["difference", "at", "pairs", *map(label_of, columns)]
    return PageTable("Paired comparisons", caption, header, rows, 2)


def _note_on_evidence(design: Design) -> str:
    if design.has(INCOMPARABLE):
        return " The evidence of an intrinsic or adaptive prior is not comparable, and is left out."
    return ""


def _kinds_of_interval(design: Design) -> Iterator[str]:
    """Yield how the intervals are found, for each job that has any."""
    for number, fits in design.fits.groupby("job"):
        if design.jobs[number].has_folds:
            yield "widened for the rows that folds and repeats share"
        elif len(fits) > 1:
            yield "Student's for the mean over replicates"
        elif design.jobs[number].outcome.time_ordered:
            yield "from a block bootstrap over the test period"


def choices(design: Design) -> PageTable:
    """Return the table of how often each prior has the highest evidence."""
    found = [choice for choice in evidence_choices(design) if choice[2].sum() > 1]
    priors = [p for p in design.labels("prior") if any(p in c for *_, c in found)] if found else []
    rows = []
    for levels, fits, counts in found:
        truth = fits["truth"].iloc[0] if "truth" in fits else None
        cells = [PageCell(str(counts.get(p, _MISSING)), strong=p == truth) for p in priors]
        rows.append([*_text(describe_levels(levels), str(counts.sum())), *cells])
    caption = (
        f"Replicates where each prior has the highest evidence. A lead of under {TIE:g} for each "
        "extra parameter goes to the smaller prior. The true prior is bold."
    ) + _note_on_evidence(design)
    return PageTable(
        "Which prior the evidence picks", caption, ["at", "replicates", *priors], rows, 1
    )


def problems(results: Results) -> PageTable:
    """Return the table of the jobs and fits that failed, or that a reader should beware of."""
    rows = [_text(job.name, "job", job.error) for job in results.jobs if job.error]
    for job in results.jobs:
        rows += [_text(job.name, "", caution) for caution in job.outcome.cautions]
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
                count = PageCell(f"{len(group)} of {len(fits)}", f"replicate {listed}{more}")
                rows.append([PageCell(names[number]), count, PageCell(what)])
    caption = (
        "Failed jobs and fits are left out of the tables and figures. Fits that did not converge, "
        "or whose estimate lies on a bound, are kept in. A bound can be the right answer."
    )
    if any(job.outcome.cautions for job in results.jobs):
        caption += (
            " An outlier has an error too large for chance, and the worst is named first. It may "
            "be a wrong value, or as real as a storm. With model.noise=robust, a fit sets such "
            "training rows aside. Every test row counts in the scores."
        )
    # Jobs that share their fits share their name too, and are listed once.
    rows = [list(row) for row in distinct(map(tuple, rows))]
    return PageTable("Failed and flagged fits", caption, ["job", "fits", "what happened"], rows, 3)


def _naming_keys(design: Design) -> list[str]:
    """Return the headings of the columns that name a job."""
    return design.factors or ["prior", "fitter"]


def _labelled(design: Design) -> Iterator[tuple[list[PageCell], pd.DataFrame]]:
    """Yield the fits of each job, after the cells that name it. An ignored prior is a dash."""
    keys = _naming_keys(design)
    for levels, fits in design.groups(design.factors):
        labels = levels or fits.iloc[0][keys].replace(NO_PRIOR, _MISSING)
        details = {"fitter": "plain ridge"} if fits["prior"].eq(RIDGE).all() else {}
        details["target"] = units_of_target(levels, fits)
        yield [PageCell(labels.get(key, _MISSING), details.get(key, "")) for key in keys], fits


def _text(*texts: str) -> list[PageCell]:
    return [PageCell(text) for text in texts]


def _score(fits: pd.DataFrame, column: str, outcome: Outcome) -> PageCell:
    value = typical(fits, column, outcome)
    if np.isnan(value):
        return PageCell(_MISSING)
    if column.startswith("coverage"):
        return PageCell(f"{value:.1%}")
    if column == "n_iter":
        return PageCell(f"{value:.0f}")
    is_pooled = outcome.pooled and column in SCORES
    return PageCell(significant(value)) if is_pooled else _spread(finite_values(fits, column))


def _spread(values: np.ndarray, truth: float | None = None) -> PageCell:
    """Return a cell with the median, and under it the quartiles and any true value."""
    if not len(values):
        return PageCell(_MISSING)
    low, median, high = map(significant, np.percentile(values, [25, 50, 75]))
    details = [f"{low} to {high}"] if values.min() < values.max() else []
    return PageCell(median, "; ".join(details + ([] if truth is None else [f"true {truth:.4g}"])))


def _difference(difference: Difference | None) -> PageCell:
    if difference is None:
        return PageCell(_MISSING)
    mean = ("+" if difference.mean > 0 else "") + significant(difference.mean)
    if np.isnan(difference.error):
        return PageCell(mean)
    return PageCell(
        mean, f"{significant(difference.low)} to {significant(difference.high)}", difference.clear
    )


def description(design: Design, verdicts: list[str]) -> str:
    """Return the verdicts and the summary as Markdown, cut to the length that MLflow stores."""
    table = summary(design)
    lines = [f"{_escaped(text)}\n" for text in [*verdicts, *meanings_in(design.fits)]]
    lines = _as_many_as_fit(lines, _LONGEST_DESCRIPTION // 2)
    if table.rows:
        rows = [
            f"| {_MARKDOWN_RULE.join(_escaped(row[i].text) for i in table.shown)} |"
            for row in [_text(*table.header), *table.rows]
        ]
        rule = "".join("| --- " if i < table.labels else "| ---: " for i in table.shown) + "|"
        lines += [rows[0], rule, *rows[1:]]
    return "\n".join(_as_many_as_fit(lines, _LONGEST_DESCRIPTION))


def _as_many_as_fit(lines: list[str], room: int) -> list[str]:
    for count, line in enumerate(lines):
        room -= len(line) + 1
        if room < 0:
            return [*lines[:count], "\nThe rest is in report.html, among the artifacts.\n"]
    return lines


def _escaped(text: str) -> str:
    """Write as entities whatever Markdown could take for markup, or for the start of a link."""
    marks = r"[][\\`*<>|&~#!$@\n\r]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+= ]"
    return re.sub(marks, lambda found: f"&#{ord(found[0])};", text, flags=re.IGNORECASE)
