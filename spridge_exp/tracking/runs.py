"""Log result folders to MLflow. Only the parent process does, and doing it twice adds nothing."""

import hashlib
import math
import re
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.results.reading import count_flags, over_targets, read_rows, typical
from spridge_exp.results.records import SCORES, Inputs, Outcome, Plan, PlannedJob, flatten
from spridge_exp.tracking import lineage, server, store, views
from spridge_exp.tracking.store import JOB_TAG, store_errors

_OUTCOME_TAG, _PARENT_TAG = "spridge_outcome", "mlflow.parentRunId"
_DESCRIPTION_TAG, _DESCRIBED_TAG = "mlflow.note.content", "spridge_description"
_ID = re.compile("[0-9a-f]{32}")
_TRACE_POINTS = 500
_LONGEST_VALUE = 5000
_OF_FAMILY = {"binary": ("log_loss", "accuracy", "auc"), "count": ("deviance", "rmse", "coverage")}


class Tracker:
    """The runs of one folder: a parent with a child for each job, or one run for a lone job."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self._folder, self._plan = folder, plan
        self._ended: dict[int, tuple[PlannedJob, Outcome, Inputs]] = {}
        with self._recovering():
            self._open()

    def log_job(self, job: PlannedJob, outcome: Outcome, inputs: Inputs | None = None) -> None:
        """Log a job that has ended, in place of any earlier attempt at it."""
        self._ended[job.number] = job, outcome, inputs or {}
        with self._recovering():
            self._log(*self._ended[job.number])

    def close(self, status: str, files: Iterable[Path], description: str = "") -> None:
        """Add the summary's files and its description in Markdown, and end the run."""
        files = list(files)
        with self._recovering():
            return self._close(status, files, description)
        self._close(status, files, description)

    def link(self) -> tuple[str, bool]:
        """The address of the jobs' table, and whether something is serving it."""
        port = None if store.is_served() else server.running_port(self._store)
        link = views.link(self._store, self._plan.id, port or store.PORT)
        return link, store.is_served() or bool(port)

    @contextmanager
    def _recovering(self) -> Iterator[None]:
        """After a refusal, look at the store afresh and log whatever it lacks.

        A run or the experiment may have been deleted meanwhile. And MLflow does not send a new
        run again to a server that restarted under it, as it may have been stored.
        """
        try:
            yield
        except Exception as error:
            from mlflow import MlflowException

            if not isinstance(error, MlflowException) or "Max retries exceeded" in str(error):
                raise
            self._open()

    def _open(self) -> None:
        self._store, plan = store.Store(), self._plan
        self._client, self._experiment = self._store.client, self._store.experiment_id
        self._runs = {run.data.tags.get(JOB_TAG): run for run in self._search()}
        self._main: str | None = None
        self._logged: set[str] = set()
        if plan.is_sweep:
            tags = {"command": plan.command, "data": plan.label}
            parent = self._runs.get(None) or self._create(plan.title, tags, time.time())
            self._main = parent.info.run_id
            self._client.update_run(self._main, status="RUNNING")
        self._share_view()
        for ended in self._ended.values():
            self._log(*ended)

    def _log(self, job: PlannedJob, outcome: Outcome, inputs: Inputs) -> None:
        if outcome.id in self._logged:
            return
        run = self._runs.get(str(job.number))
        if run and run.data.tags.get(_OUTCOME_TAG) != outcome.id:
            if run.info.status == "RUNNING":
                self._client.set_terminated(run.info.run_id, "KILLED")
            self._client.delete_run(run.info.run_id)
            run = None
        if run and self._plan.is_sweep and run.data.tags.get(_PARENT_TAG) != self._main:
            self._client.set_tag(run.info.run_id, _PARENT_TAG, self._main)  # its own was deleted
        run_id = run.info.run_id if run else self._log_new(job, outcome, inputs)
        self._main = self._main or run_id
        self._logged.add(outcome.id)

    def _close(self, status: str, files: Iterable[Path], description: str) -> None:
        if self._main is None:
            return
        try:
            self._log_files(self._main, self._folder, files)
            if description and self._plan.is_sweep:
                self._describe(self._main, description)
        finally:
            self._client.set_terminated(self._main, status)

    def _describe(self, run_id: str, description: str) -> None:
        """Unless the user has written a description of their own."""
        tags = self._client.get_run(run_id).data.tags
        if not (old := tags.get(_DESCRIPTION_TAG)) or _digest(old) == tags.get(_DESCRIBED_TAG):
            from mlflow.entities import RunTag

            new = {_DESCRIPTION_TAG: description, _DESCRIBED_TAG: _digest(description)}
            self._client.log_batch(run_id, tags=[RunTag(*tag) for tag in new.items()])

    def _share_view(self) -> None:
        first = self._plan.jobs[0]
        swept = [_clean(key.removesuffix(".name")) for key in first.swept] or ["prior", "fitter"]
        views.share(self._store, self._plan.id, swept, _main_scores(first))

    def _search(self) -> Iterator[Any]:
        if not _ID.fullmatch(self._plan.id):  # it goes into a query
            raise ValueError(f"The plan in {self._folder} has a damaged id.")
        token, query = None, f"tags.{store.SWEEP_TAG} = '{self._plan.id}'"
        while True:
            page = self._client.search_runs([self._experiment], query, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def _create(self, name: str, tags: dict[str, str], started: float) -> Any:
        tags = {store.SWEEP_TAG: self._plan.id, "mlflow.source.name": "spridge_exp", **tags}
        tags = {_clean(key): value[:_LONGEST_VALUE] for key, value in tags.items()}
        return self._client.create_run(self._experiment, int(started * 1000), tags, name[:250])

    def _log_new(self, job: PlannedJob, outcome: Outcome, inputs: Inputs) -> str:
        from mlflow.entities import Metric, Param

        tags = {f"version.{name}": version for name, version in outcome.versions.items()}
        tags |= {JOB_TAG: str(job.number), "command": self._plan.command}
        if self._plan.is_sweep:
            tags[_PARENT_TAG] = str(self._main)
        if description := "\n".join(filter(None, [outcome.error, *outcome.notes])):
            # Indented text is shown as it is, where Markdown would be rendered.
            tags[_DESCRIPTION_TAG] = re.sub("(?m)^", "    ", description)
        if outcome.error:
            tags["error"] = outcome.error
        name = job.name if self._plan.is_sweep else self._plan.title
        run_id = self._create(name, tags | {"data": self._plan.label}, outcome.started).info.run_id
        ended, status = int(outcome.ended * 1000), "KILLED"
        try:
            metrics = [
                Metric(_clean(key), value, ended, step)
                for key, value, step in self._metrics(job, outcome)
                if math.isfinite(value)  # MLflow would store an infinity as 1.8e308
            ]
            params = [Param(_clean(key), value) for key, value in _params(job).items()]
            self._client.log_batch(run_id, metrics, params)
            folder = self._folder / job.folder
            self._log_files(run_id, folder, [folder / file for file in outcome.files])
            lineage.log_datasets(self._client, run_id, inputs)
            if "model.spridge" in outcome.files and (model := folder / "model.spridge").is_file():
                lineage.log_model(self._client, self._experiment, run_id, model, outcome)
            status = "FAILED" if outcome.error else "FINISHED"
        finally:
            self._client.set_terminated(run_id, status, ended)
        self._client.set_tag(run_id, _OUTCOME_TAG, outcome.id)  # last: the run is now whole
        return run_id

    def _metrics(self, job: PlannedJob, outcome: Outcome) -> Iterator[tuple[str, float, int]]:
        if "results.csv" not in outcome.files:
            return
        table = over_targets(read_rows(self._folder, job))
        # The Compare page opens on the metric that was logged first.
        first = _main_scores(job)[0]
        for column in dict.fromkeys([first, *SCORES, *outcome.parameters, "n_iter", "seconds"]):
            if column in table:
                yield column, typical(table, column, outcome), 0
                if column.startswith("nrmse") and len(table) > 1 and outcome.pooled is None:
                    yield f"{column}_mean", float(table[column].mean()), 0
                    yield f"{column}_q25", float(table[column].quantile(0.25)), 0
                    yield f"{column}_q75", float(table[column].quantile(0.75)), 0
        for name, count in count_flags(table).items():
            yield name, count, 0
        if "trace.csv" in outcome.files:
            trace = pd.read_csv(self._folder / job.folder / "trace.csv")
            trace = trace[trace.replicate == trace.replicate.min()]
            for row in trace.iloc[:: -math.ceil(len(trace) / _TRACE_POINTS)].itertuples():
                yield "log_evidence_trace", row.log_evidence, row.iteration

    def _log_files(self, run_id: str, root: Path, files: Iterable[Path]) -> None:
        for file in filter(Path.is_file, files):
            parent = file.parent.relative_to(root).as_posix()
            self._client.log_artifact(run_id, str(file), None if parent == "." else parent)


def _main_scores(job: PlannedJob) -> list[str]:
    if scores := _OF_FAMILY.get(job.config["model"].get("family")):
        return [*scores, "seconds"]
    source = SOURCES.get(job.config["data"]["name"])
    errors = ["nrmse_beta", "nrmse_y"] if source and source.has_truth else ["rmse", "r", "crps"]
    return [*errors, "coverage", "seconds"]


def _params(job: PlannedJob) -> dict[str, str]:
    """The config by dotted key, with `prior.name` as `prior`, and so on."""
    flat = {key.removesuffix(".name"): value for key, value in flatten(job.config).items()}
    if (fitter := FITTERS.get(flat["fitter"])) and not fitter.uses_prior:
        flat = {key: value for key, value in flat.items() if not key.startswith("prior.")}
        flat["prior"] = fitter.prior_label
    if source := SOURCES.get(flat["data"]):  # its package may be gone since the job ran
        applies = {"n": "n" in source.follows.values(), "replicates": source.replicated}
        flat = {key: value for key, value in flat.items() if applies.get(key, True)}
    return {key: "null" if v is None else str(v)[:_LONGEST_VALUE] for key, v in flat.items()}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _clean(name: str) -> str:
    """One name that MLflow refuses would lose the whole batch."""
    return re.sub(r"[^\w.\- ]", "_", name)[:250]


@contextmanager
def downloaded(run_id: str, name: str) -> Iterator[Path]:
    """A temporary copy of the file `name` of a run."""
    if not _ID.fullmatch(run_id):
        raise FileNotFoundError(
            f"{run_id} is no file or folder, nor an MLflow run id (32 hexadecimal digits)."
        )
    with tempfile.TemporaryDirectory() as folder:
        with store_errors():
            client = store.Store(create=False).client
            held = name in [entry.path for entry in client.list_artifacts(run_id)]
            path = held and client.download_artifacts(run_id, name, folder)
        if not path:
            raise FileNotFoundError(f"The MLflow run {run_id} holds no {name}.")
        yield Path(path)
