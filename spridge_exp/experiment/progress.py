"""Progress shows as a bar over fits on a terminal, and as a line for each job anywhere else."""

from collections.abc import Iterable
from pathlib import Path

from rich import progress
from rich.console import Console, RenderableType

from spridge_exp.results.records import OUTCOME, PROGRESS, Outcome, PlannedJob


class Progress(progress.Progress):
    """This bar counts fits from the jobs' folders, which works wherever the jobs run."""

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
