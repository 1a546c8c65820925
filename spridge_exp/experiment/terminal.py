"""The terminal shows the progress of a run or sweep, and a summary at its end."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from rich import progress
from rich.console import Console, RenderableType

from spridge_exp.results.reading import (
    UNFINISHED,
    Results,
    by_quantity,
    count_flags,
    is_by_quantity,
    meanings_in,
    typical,
)
from spridge_exp.results.records import OUTCOME, PROGRESS, Outcome, PlannedJob
from spridge_exp.results.scores import SCORES, SHOWN_FOR_REAL_DATA, shown_scores
from spridge_exp.support.words import distinct, first_notes

_MOST_ROWS = 30
_FLAGS = {"failed_fits": "failed", "unconverged_fits": "unconverged", "fits_on_bounds": "on bound"}


class Progress(progress.Progress):
    """Progress shows as a bar over fits on a terminal, and as a line for each job anywhere else.

    The fits are counted from the jobs' folders, which works wherever the jobs run.
    """

    def __init__(self, folder: Path, jobs: list[PlannedJob], fits: dict[int, int]) -> None:
        self._fits = {folder / job.folder: fits.get(job.number, 0) for job in jobs}
        self._done: set[Path] = set()
        self._folder = folder
        console = Console(stderr=True)
        super().__init__(
            progress.SpinnerColumn(),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            "fits",
            progress.TimeElapsedColumn(),
            console=console,
            refresh_per_second=4,
            transient=True,
            disable=not console.is_terminal,
        )
        self.add_task("", total=sum(self._fits.values()))

    def end(self, job: PlannedJob, outcome: Outcome) -> None:
        """Count a job as over, whether or not it did all of its fits."""
        self._done.add(self._folder / job.folder)
        if not self.console.is_terminal and len(self._fits) > 1:
            state = "failed" if outcome.error else "done"
            self.console.out(f"[{len(self._done)}/{len(self._fits)}] {job.name}: {state}")

    def get_renderables(self) -> Iterable[RenderableType]:
        """Count afresh each time that the bar is drawn."""
        for task in self.task_ids:
            self.update(task, completed=sum(map(self._count, self._fits)))
        return super().get_renderables()

    def _count(self, folder: Path) -> int:
        if folder in self._done or (folder / OUTCOME).exists():
            return self._fits[folder]
        try:
            return min(self._fits[folder], (folder / PROGRESS).stat().st_size)
        except OSError:  # not started
            return 0


def summary_table(results: Results, verdicts: list[str]) -> str:
    """Return the scores and flags of each job that has fits, the notes, and the verdicts."""
    fits = results.table
    if fits.empty:
        return f"{results.label}: no fits."
    table = _scores_by_job(results)
    has_folds = any(job.has_folds for job in results.jobs)
    has_targets = any(job.by_target is not None for job in results.jobs)
    meaning = ": medians over replicates, and mean coverage" if "fits" in table else ""
    if has_folds:
        meaning = ": scores of all out-of-fold predictions"
    if has_targets:
        meaning += ", and their means over the targets" if meaning else ": means over the targets"
    lines = [results.label + meaning, table.head(_MOST_ROWS).to_string()]
    if len(table) > _MOST_ROWS:
        listed = ", ".join(f"{count_flags(fits)[name]} {label}" for name, label in _FLAGS.items())
        lines.append(f"and {len(table) - _MOST_ROWS} more jobs. Of all their fits: {listed}.")
    lines += [f"Target: {meaning}" for meaning in meanings_in(fits)]
    estimates = fits[list(results.parameters)].median().dropna()
    if len(results.jobs) == 1 and len(estimates) and not (has_folds or is_by_quantity(fits)):
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in estimates.items())
        lines.append(f"Medians: {listed}" if has_targets else listed)
    lines += [f"Note: {note}" for note in results.notes]
    cautions = distinct(f"{j.name}: {text}" for j in results.jobs for text in j.outcome.cautions)
    lines += [f"Warning: {caution}" for caution in first_notes(cautions, _MOST_ROWS)]
    lines += [f"Verdict: {verdict}" for verdict in verdicts[:_MOST_ROWS]]
    return "\n".join(lines)


def _scores_by_job(results: Results) -> pd.DataFrame:
    """Return a row of text for each job that has fits, without the columns that say nothing.

    Jobs that share their fits also share their name, and so their row.
    """
    shown = shown_scores(results.table, "nrmse_beta" in results.table)
    names = [name for name in (*shown, "log_evidence") if name in results.table]
    rows = {}
    for job in results.jobs:
        fits = results.table[results.table["job"] == job.number]
        for target, own in by_quantity(fits) if len(fits) else ():
            scores = {k: format(typical(own, k, job.outcome), SCORES[k].format) for k in names}
            name = f"{job.name}, {target}" if target else job.name
            rows[name] = {"fits": len(own)} | scores | count_flags(own)
    table = pd.DataFrame.from_dict(rows, orient="index").replace("nan", "-")
    unused = [flag for flag in _FLAGS if not table[flag].any()]
    if results.table["rmse"].isna().all():  # the target is a class, or nothing was tested
        unused += [k for k in names if k in SHOWN_FOR_REAL_DATA and table[k].eq("-").all()]
    if table["fits"].max() == 1:
        unused.append("fits")
    return table.drop(columns=unused).rename(columns=_FLAGS)


def failures(results: Results) -> list[str]:
    """Return a line for each failed job, and for each cause of failed fits in the other jobs."""
    lines = []
    for job in results.jobs:
        if job.error is None:
            errors = results.table.loc[results.table["job"] == job.number, "error"]
            lines += [
                f"{count} of {len(errors)} fits of job {job.number} ({job.name}) failed: {error}"
                for error, count in errors[errors != ""].value_counts().items()
            ]
        elif job.error != UNFINISHED:
            lines.append(f"Job {job.number} ({job.name}) failed: {job.error}")
    return lines
