"""This module logs result folders to MLflow, and fetches the files of logged runs.

Only the parent process logs, which avoids races in SQLite. Logging a folder twice adds nothing.
"""

import hashlib
import json
import math
import re
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.priors.base import NO_PRIOR
from spridge_exp.results.reading import by_quantity, count_flags, over_targets, read_rows, typical
from spridge_exp.results.records import Content, Inputs, Outcome, Plan, PlannedJob, flatten
from spridge_exp.results.scores import SCORES
from spridge_exp.support.types import Names, Values
from spridge_exp.support.words import distinct
from spridge_exp.tracking import adapter, links
from spridge_exp.tracking.adapter import JOB_TAG, SWEEP_TAG
from spridge_exp.tracking.links import short_digest
from spridge_exp.tracking.store import Store, ignoring, is_server, store_errors

if TYPE_CHECKING:
    from mlflow.entities import DatasetInput, Param, Run

_OUTCOME_TAG, _PARENT_TAG = "spridge_outcome", "mlflow.parentRunId"
_DESCRIPTION_TAG, _DESCRIPTION_DIGEST_TAG = "mlflow.note.content", "spridge_description"
_ID = re.compile("[0-9a-f]{32}")
_TRACE_POINTS = 500
# MLflow refuses longer names, values and digests of data sets.
_LONGEST_NAME, _LONGEST_VALUE, _LONGEST_DIGEST = 250, 5000, 32
_MAIN_SCORES = {
    "binary": ("log_loss", "accuracy", "auc"),
    "multiclass": ("log_loss", "accuracy", "auc"),
    "count": ("deviance", "rmse", "coverage"),
    "hurdle": ("crps", "brier", "rmse", "coverage"),
}


class Tracker:
    """A tracker keeps the runs of one result folder up to date.

    A sweep has a parent run with a child for each job. A lone job has one run, which also takes
    the summary. Call the constructor and the methods inside `store_errors()`.
    """

    def __init__(self, folder: Path, plan: Plan) -> None:
        if not _ID.fullmatch(plan.id):  # it goes into a query
            raise ValueError(f"The plan in {folder} has a damaged id.")
        self._folder, self._plan = folder, plan
        self._logged: dict[int, tuple[PlannedJob, Outcome, Inputs | None]] = {}
        self._with_recovery(self._open)

    def log_job(self, job: PlannedJob, outcome: Outcome, inputs: Inputs | None = None) -> None:
        """Log a job that has ended, in place of any earlier attempt at it."""
        if job.number not in self._logged or self._logged[job.number][1].id != outcome.id:
            self._with_recovery(lambda: self._update_job(job, outcome, inputs))
            self._logged[job.number] = job, outcome, inputs

    def close(self, status: str, files: Sequence[Path], description: str = "") -> None:
        """Add the summary's files and its description in Markdown, and end the main run."""
        self._with_recovery(lambda: self._close(status, files, description))

    def link(self) -> tuple[str, bool]:
        """Return the address of the table of the jobs, and whether something is serving it."""
        port = links.running_port(self._store)
        link = links.link(self._store, self._plan.id, port or links.DEFAULT_PORT)
        return link, is_server() or bool(port)

    def _with_recovery(self, step: Callable[[], None]) -> None:
        """Take a step. If MLflow refuses it, log whatever the store lacks, and take it again.

        A run or the experiment may have been deleted meanwhile. And MLflow does not send a new
        run again to a server that restarted under it, as it may have been stored.
        """
        try:
            step()
        except Exception as error:
            from mlflow import MlflowException  # only now has `Store` set its environment

            if not isinstance(error, MlflowException) or "Max retries exceeded" in str(error):
                raise
            self._open()
            step()

    def _open(self) -> None:
        """Find the runs that the store has of this folder, and add those that it lacks."""
        self._store, plan = Store(), self._plan
        self._client = self._store.client
        self._found = {run.data.tags.get(JOB_TAG): run for run in self._search()}
        self._main_run: str | None = None
        if plan.is_sweep:
            parent = self._found.get(None) or self._create_run(plan.title, {}, time.time())
            self._main_run = parent.info.run_id
            self._client.update_run(self._main_run, status="RUNNING")
            # A param cannot be changed, and the parent of an older release has none.
            settings = _as_params(_sweep_settings(plan))
            lacking = [param for param in settings if param.key not in parent.data.params]
            self._client.log_batch(self._main_run, params=lacking)
        first = plan.jobs[0]
        swept = distinct(_valid_name(_param_name(first, key)) for key in first.swept)
        columns = swept or ["prior", "fitter"], [*_main_scores(first), "seconds"]
        adapter.save_view(self._client, self._store.experiment_id, plan.id, *columns)
        for logged in self._logged.values():
            self._update_job(*logged)

    def _search(self) -> Iterator["Run"]:
        token, query = None, f"tags.{SWEEP_TAG} = '{self._plan.id}'"
        while True:
            page = self._client.search_runs([self._store.experiment_id], query, page_token=token)
            yield from page
            token = page.token
            if not token:
                return

    def _update_job(self, job: PlannedJob, outcome: Outcome, inputs: Inputs | None) -> None:
        """Keep a job's run if it is whole and of this attempt, and otherwise replace it."""
        run = self._found.get(str(job.number))
        if run and run.data.tags.get(_OUTCOME_TAG) == outcome.id:
            run_id = run.info.run_id
            if self._plan.is_sweep and run.data.tags.get(_PARENT_TAG) != self._main_run:
                self._client.set_tag(run_id, _PARENT_TAG, self._main_run)  # its own was deleted
        else:
            if run:
                if run.info.status == "RUNNING":
                    self._client.set_terminated(run.info.run_id, "KILLED")
                self._client.delete_run(run.info.run_id)
            run_id = self._log_attempt(job, outcome, inputs)
        self._main_run = self._main_run or run_id

    def _log_attempt(self, job: PlannedJob, outcome: Outcome, inputs: Inputs | None) -> str:
        """Log one attempt at a job as a new run, and return the id of that run."""
        from mlflow.entities import Metric

        tags = {f"version.{name}": version for name, version in outcome.versions.items()}
        tags[JOB_TAG] = str(job.number)
        description = "\n".join(filter(None, [outcome.error, *outcome.notes]))
        if description:
            # Indented text is shown as it is, where Markdown would be rendered.
            tags[_DESCRIPTION_TAG] = re.sub("(?m)^", "    ", description)
        if outcome.error:
            tags["error"] = outcome.error
        name = self._plan.title
        if self._plan.is_sweep:
            name = job.name if job.same_as is None else f"{job.name} (job {job.number})"
            tags[_PARENT_TAG] = str(self._main_run)
        run_id = self._create_run(name, tags, outcome.started).info.run_id
        ended, status = int(outcome.ended * 1000), "KILLED"
        try:
            metrics = [
                Metric(_valid_name(key), value, ended, step)
                for key, value, step in _metrics(self._folder, job, outcome)
                if math.isfinite(value)  # MLflow would store an infinity as 1.8e308
            ]
            self._client.log_batch(run_id, metrics, _as_params(_job_settings(job)))
            folder = self._folder / job.folder
            self._log_files(run_id, folder, [folder / file for file in outcome.files])
            if inputs:
                self._client.log_inputs(run_id, [_dataset(*each) for each in inputs.items()])
            model = folder / "model.spridge"
            if model.name in outcome.files and model.is_file():
                self._log_model(run_id, model, outcome.versions)
            status = "FAILED" if outcome.error else "FINISHED"
        finally:
            self._client.set_terminated(run_id, status, ended)
        self._client.set_tag(run_id, _OUTCOME_TAG, outcome.id)  # this marks the run as whole
        return run_id

    def _create_run(self, name: str, tags: dict[str, str], started: float) -> "Run":
        """Create a run with these tags and those that all runs have."""
        tags = tags | {
            SWEEP_TAG: self._plan.id,
            "mlflow.source.name": "spridge_exp",
            "command": self._plan.command,
            "data": self._plan.label,
        }
        tags = {_valid_name(key): value[:_LONGEST_VALUE] for key, value in tags.items()}
        return self._client.create_run(
            self._store.experiment_id, int(started * 1000), tags, name[:_LONGEST_NAME]
        )

    def _log_files(self, run_id: str, root: Path, files: Iterable[Path]) -> None:
        """Log those of the files that still exist, under their paths from `root`."""
        for file in filter(Path.is_file, files):
            parent = file.parent.relative_to(root).as_posix()
            self._client.log_artifact(run_id, str(file), None if parent == "." else parent)

    def _log_model(self, run_id: str, file: Path, versions: dict[str, str]) -> None:
        """Log a job's model file as an MLflow model, which `runs:/RUN_ID/model` then names."""
        from mlflow.entities import LoggedModelOutput

        from spridge_exp.tracking import flavour  # it loads the readers, which a simulation spares

        client, model_id = self._client, None
        with ignoring("ENDPOINT_NOT_FOUND"):  # a server of MLflow 2 keeps models among the files
            model = client.create_logged_model(self._store.experiment_id, "model", run_id)
            model_id = model.model_id
        with tempfile.TemporaryDirectory() as folder:
            flavour.save(file, Path(folder), versions, run_id, model_id)
            if model_id:
                client.log_outputs(run_id, [LoggedModelOutput(model_id, step=0)])
                client.log_model_artifacts(model_id, folder)
                client.finalize_logged_model(model_id, "READY")
            else:
                client.log_artifacts(run_id, folder, "model")

    def _close(self, status: str, files: Sequence[Path], description: str) -> None:
        if self._main_run is None:
            return
        try:
            self._log_files(self._main_run, self._folder, files)
            if self._plan.is_sweep:
                parent = self._client.get_run(self._main_run)
                self._log_best(parent)
                self._describe(parent, description)
        finally:
            self._client.set_terminated(self._main_run, status)

    def _log_best(self, parent: "Run") -> None:
        """Give the parent run the name and the main scores of the job with the least error.

        Their names begin with `best_`, so that a search by a score still finds only jobs.
        """
        from mlflow.entities import Metric

        scores = _main_scores(self._plan.jobs[0])
        jobs = [run for run in self._search() if run.info.status == "FINISHED"]
        # A model without coefficients has only the errors of its predictions.
        error = scores[0] if any(scores[0] in run.data.metrics for run in jobs) else "rmse"
        jobs = [run for run in jobs if error in run.data.metrics]
        if not jobs:
            return
        best = min(jobs, key=lambda run: (run.data.metrics[error], int(run.data.tags[JOB_TAG])))
        metrics, now = [], int(time.time() * 1000)
        for score in scores:
            name, value = f"best_{score}", best.data.metrics.get(score)
            if value != parent.data.metrics.get(name):
                # MLflow cannot remove a score that only an earlier best job had.
                metrics.append(Metric(name, math.nan if value is None else value, now, 0))
        self._client.log_batch(parent.info.run_id, metrics)
        self._client.set_tag(parent.info.run_id, "best_job", best.info.run_name)

    def _describe(self, run: "Run", description: str) -> None:
        """Set the description of a run, unless the user has written one of their own."""
        from mlflow.entities import RunTag

        run_id, tags = run.info.run_id, run.data.tags
        old = tags.get(_DESCRIPTION_TAG)
        is_ours = not old or short_digest(old) == tags.get(_DESCRIPTION_DIGEST_TAG)
        if description and is_ours:
            digest = RunTag(_DESCRIPTION_DIGEST_TAG, short_digest(description))
            self._client.log_batch(run_id, tags=[RunTag(_DESCRIPTION_TAG, description), digest])


def _main_scores(job: PlannedJob) -> Names:
    """Return the scores that the table of the jobs shows. It is sorted by the first of them."""
    family, data = job.config["model"].get("family"), job.config["data"]
    source = SOURCES.get(data["name"])
    if source and source.has_truth and not data.get("folds"):
        return _MAIN_SCORES.get(family, ("nrmse_beta", "nrmse_y", "coverage"))
    is_of_waves = "waves" in data or data.get("wave_height")
    relative = "scatter_index" if is_of_waves else "r2"
    return _MAIN_SCORES.get(family, ("rmse", relative, "r", "crps", "coverage"))


def _metrics(folder: Path, job: PlannedJob, outcome: Outcome) -> Iterator[tuple[str, float, int]]:
    """Yield the name, value and step of each metric of a job of the result folder `folder`."""
    if "results.csv" not in outcome.files:
        return
    table = over_targets(read_rows(folder, job))
    # The Compare page opens on the metric that was logged first.
    columns = [_main_scores(job)[0], *SCORES, *outcome.parameters, "n_iter", "seconds"]
    quantities = by_quantity(table)
    for column in distinct(columns):
        if column in table:
            # The first of several quantities also stands for the job, under the plain name.
            yield column, typical(quantities[0][1], column, outcome), 0
            for target, fits in quantities:
                if target:
                    yield f"{column}.{target}", typical(fits, column, outcome), 0
            if column.startswith("nrmse") and len(quantities[0][1]) > 1 and outcome.pooled is None:
                values = quantities[0][1][column]
                yield f"{column}_mean", values.mean(), 0
                yield f"{column}_q25", values.quantile(0.25), 0
                yield f"{column}_q75", values.quantile(0.75), 0
    for name, count in count_flags(table).items():
        yield name, count, 0
    if "trace.csv" in outcome.files:
        trace = pd.read_csv(folder / job.folder / "trace.csv")
        trace = trace[trace.replicate == trace.replicate.min()]
        # The points are counted from the end, so that the last one is kept.
        for row in trace.iloc[:: -math.ceil(len(trace) / _TRACE_POINTS)].itertuples():
            yield "log_evidence_trace", row.log_evidence, row.iteration


def _param_name(job: PlannedJob, key: str) -> str:
    """Return MLflow's name for a dotted key: `prior` for `prior.name`, and `n` for `data.n`."""
    source = SOURCES.get(job.config["data"]["name"])  # its package may be gone since the job ran
    is_n = source and key.startswith("data.") and source.follows.get(key[len("data.") :]) == "n"
    return "n" if is_n else key.removesuffix(".name")


def _settings(job: PlannedJob) -> Values:
    """Return the settings of a job under MLflow's names, without those that its data ignores."""
    flat, source = flatten(job.config), SOURCES.get(job.config["data"]["name"])
    if source:
        flat.pop("n", None)  # only the source's own copy counts, and a user may set that directly
    if flat.get("data.folds") or (source and not source.replicated):
        flat.pop("replicates", None)
    return {_param_name(job, key): value for key, value in flat.items()}


def _job_settings(job: PlannedJob) -> Values:
    """Return the settings that apply to a job. A fitter that uses no prior stands in its place."""
    settings = _settings(job)
    fitter = FITTERS.get(settings["fitter"])
    if fitter and not fitter.uses_prior:
        settings = {key: value for key, value in settings.items() if not key.startswith("prior.")}
        label = fitter.prior_label
        settings["prior"] = settings["fitter"] if label == NO_PRIOR else label
    return settings


def _sweep_settings(plan: Plan) -> Values:
    """Return the settings of all jobs. Those that vary come first, and list their values."""
    values = defaultdict(list)
    for job in plan.jobs:
        for key, value in _settings(job).items():
            values[key].append(_as_text(value))
    keys = sorted(values, key=lambda key: len(set(values[key])) == 1)  # the UI keeps this order
    return {key: ",".join(distinct(values[key])) for key in keys}


def _as_params(settings: Values) -> list["Param"]:
    from mlflow.entities import Param

    return [Param(_valid_name(k), _as_text(v)[:_LONGEST_VALUE]) for k, v in settings.items()]


def _as_text(value: object) -> str:
    return "null" if value is None else str(value)


def _dataset(pattern: str, files: dict[str, Content]) -> "DatasetInput":
    """Return the data set of a path or glob. A glob's digest is that of its files' digests."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    digest = " ".join(files[name].sha256 for name in sorted(files))
    if len(files) > 1:
        digest = hashlib.sha256(digest.encode()).hexdigest()
    dataset = Dataset(
        name=(Path(pattern).name or pattern)[:_LONGEST_NAME],
        digest=digest[:_LONGEST_DIGEST],
        source_type="local",
        source=json.dumps({"uri": pattern}),
        profile=json.dumps({"sha256": digest, "files": len(files)}),
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])


def _valid_name(name: str) -> str:
    """Return a name that MLflow accepts, since one that it refuses would lose the whole batch."""
    return re.sub(r"[^\w.\- ]", "_", name)[:_LONGEST_NAME]


@contextmanager
def downloaded(run_id: str, name: str) -> Iterator[Path]:
    """Yield a temporary copy of the file `name` of a run."""
    if not _ID.fullmatch(run_id):
        raise FileNotFoundError(
            f"{run_id} is no file or folder, nor an MLflow run id (32 hexadecimal digits)."
        )
    with tempfile.TemporaryDirectory() as folder:
        with store_errors():
            client = Store(create=False).client
            is_logged = name in [entry.path for entry in client.list_artifacts(run_id)]
            path = is_logged and client.download_artifacts(run_id, name, folder)
        if not path:
            raise FileNotFoundError(f"The MLflow run {run_id} holds no {name}.")
        yield Path(path)
