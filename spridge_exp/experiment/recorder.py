"""The recorder accounts for every job of a folder: on disk, in MLflow and on the terminal.

Each of these may fail by itself. A failure is kept for the last lines, and stops nothing else.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from spridge_exp.experiment import fingerprint, ownership, terminal
from spridge_exp.results import records
from spridge_exp.results.reading import UNFINISHED, Results, load_results
from spridge_exp.results.records import (
    Inputs,
    Outcome,
    Plan,
    PlannedJob,
    describe_error,
    read_outcome,
    shown_path,
)
from spridge_exp.support.words import tell
from spridge_exp.tracking.runs import Tracker
from spridge_exp.tracking.store import store_errors

if TYPE_CHECKING:
    from spridge_exp.report.page import Report

_RETRY_SECONDS = 60
_COMMAND = "python -m spridge_exp"


class Recorder:
    """A recorder is a context manager. Leaving its block ends the MLflow run, whatever happened."""

    def __init__(self, folder: Path, plan: Plan, tracking: bool) -> None:
        self._folder, self._plan, self._tracking = folder, plan, tracking
        self._unwritten: dict[int, Outcome] = {}
        self._tracker: Tracker | None = None
        self._failed_at: float | None = None
        self._is_closed = False
        self._link: tuple[str, bool] | None = None
        self.problems: dict[str, str] = {}

    def __enter__(self) -> Self:
        self._log(self._plan.jobs)
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._is_closed:
            self._close("KILLED", [])

    def end(self, job: PlannedJob, cause: str | None) -> Outcome:
        """Log a job that has ended. One that could not say so itself failed from `cause`."""
        folder = self._folder / job.folder
        outcome = read_outcome(folder)
        if outcome is None:
            outcome = Outcome(error=cause or "It ended without writing its results.")
            try:
                folder.mkdir(parents=True, exist_ok=True)
                records.write_record(folder, outcome)
            except OSError:
                self._unwritten[job.number] = outcome
        self._log([job])
        return outcome

    def conclude(self, with_report: bool, refusals: Sequence[str] = ()) -> bool:
        """Write and print the summary, with why jobs never started. Return whether all is well."""
        from spridge_exp.report.page import Report

        results = load_results(self._folder, self._unwritten)
        table = results.table if results.rows is None else results.rows
        files = self._write(
            "results.csv", lambda path: records.write_table(path, table, table.itertuples(False))
        )
        report = Report(results)
        if with_report:
            files += self._write(
                "report.html", lambda path: report.write(self._folder, path.parent)
            )
        unfinished = sum(job.error == UNFINISHED for job in results.jobs)
        failures = [*terminal.failures(results), *refusals]
        self._log(self._plan.jobs)
        verdicts, description = self._sum_up(report)
        status = "FAILED" if failures else "FINISHED"
        self._close("KILLED" if unfinished else status, files, description)
        print(terminal.summary_table(results, verdicts), end="\n\n")
        self._print(results, failures, unfinished, files)
        return not (failures or unfinished or self.problems)

    def _sum_up(self, report: "Report") -> tuple[list[str], str]:
        """Return the verdicts, and the description for MLflow."""
        try:
            return report.verdicts, report.description
        except Exception as error:
            self.problems["verdict"] = f"Could not compare the models: {describe_error(error)}"
            return [], ""

    def _write(self, name: str, write: Callable[[Path], object]) -> list[Path]:
        """Publish the file `name`, with all that `write` puts beside it."""
        try:
            with ownership.staging_folder(self._folder) as staging:
                write(staging / name)
                return [self._folder / file for file in ownership.publish(staging, self._folder)]
        except Exception as error:
            self.problems[name] = f"Could not write {name}: {describe_error(error)}"
            return []

    def _log(self, jobs: list[PlannedJob]) -> None:
        if self._failed_at and time.monotonic() - self._failed_at > _RETRY_SECONDS:
            self._tracker, self._failed_at, jobs = None, None, self._plan.jobs
            del self.problems["MLflow"]
        if not self._tracking or self._failed_at:
            return
        outcomes = [
            (job, self._unwritten.get(job.number) or read_outcome(self._folder / job.folder))
            for job in jobs
        ]
        try:
            with store_errors():
                self._tracker = self._tracker or Tracker(self._folder, self._plan)
                for job, outcome in outcomes:
                    if outcome:
                        self._tracker.log_job(job, outcome, self._inputs(job))
        except ConnectionError as error:
            self._failed_at, self.problems["MLflow"] = time.monotonic(), str(error)

    def _inputs(self, job: PlannedJob) -> Inputs:
        # The source's package may be gone since the job ran, or need the job's environment.
        with suppress(ValueError, KeyError):
            return fingerprint.select(self._plan.inputs or {}, fingerprint.patterns_of(job))
        return {}

    def _close(self, status: str, files: list[Path], summary: str = "") -> None:
        self._is_closed = True
        if self._failed_at:  # one attempt not to leave the run marked as running
            status, files = "FAILED", []
        try:
            with store_errors():
                if self._tracker:
                    self._tracker.close(status, files, summary)
                    self._link = self._tracker.link()
        except ConnectionError as error:
            self.problems.setdefault("MLflow", str(error))

    def _print(
        self, results: Results, failures: list[str], unfinished: int, files: list[Path]
    ) -> None:
        folder = shown_path(self._folder)
        lines = [f"Results: {folder}"]
        if self._folder / "report.html" in files:
            lines.append(f"Report:  {shown_path(self._folder / 'report.html')}")
        if self._link and "MLflow" not in self.problems:
            link, is_served = self._link
            lines.append(f"Runs:    {link}")
            if not is_served:
                lines.append(f"         (served by: {_COMMAND} ui)")
        print("\n".join(lines), flush=True)
        notices = [*failures, *self.problems.values()]
        if self.problems:
            notices.append(f"Finished jobs are kept. To try again: {_COMMAND} report {folder}")
        left = sum(job.error is not None for job in results.jobs)
        if left:
            state = "failed"
            if unfinished:
                state = "have not finished" if left == unfinished else "failed or have not finished"
            notices.append(
                f"{left} of {len(results.jobs)} jobs {state}. "
                f"To run them: {_COMMAND} resume {folder}"
            )
        for notice in notices:
            tell(notice)
