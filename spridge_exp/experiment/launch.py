"""Hand jobs to a Hydra launcher one by one, so that each succeeds or fails by itself."""

import shutil
import subprocess
import threading
import uuid
from collections import deque
from contextlib import chdir, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
from hydra._internal.callbacks import Callbacks
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.types import HydraContext
from joblib import cpu_count
from omegaconf import DictConfig

from spridge_exp.experiment.setups import Size
from spridge_exp.experiment.workers import Workers
from spridge_exp.results.records import PlannedJob, describe
from spridge_exp.support import memory


@dataclass(frozen=True)
class _Task:
    """What Hydra calls in the worker."""

    job: PlannedJob
    directory: Path
    is_large: bool

    def __call__(self, composed: DictConfig) -> None:
        """Run the config in the plan, which the parent checked and which a resume must keep."""
        from spridge_exp.experiment.job import run_job

        folder = Path(HydraConfig.get().runtime.output_dir)
        with chdir(self.directory):  # relative paths hold under hydra.job.chdir too
            run_job(self.job, folder, self.is_large)


class Launcher:
    """Runs jobs in the background. `ended` gets each one, with a cause if it left no outcome."""

    def __init__(self, config: DictConfig, loader: ConfigLoader) -> None:
        self._config = config
        self._kind = config.hydra.launcher._target_.rsplit(".", 1)[-1]
        self._context = HydraContext(loader, Callbacks(config))
        self._directory = Path.cwd()
        self._workers = Workers()
        self._stopped = False
        self._thread: threading.Thread | None = None
        self.ended: deque[tuple[PlannedJob, str | None]] = deque()
        self.is_local = self._kind in ("JoblibLauncher", "LocalLauncher", "BasicLauncher")
        options = config.hydra.launcher
        if options.get("n_jobs") == 0:
            raise ValueError("hydra.launcher.n_jobs=0 must be a count, or -1 for one a core.")
        if options.get("backend") not in (None, "loky") or options.get("require"):
            raise ValueError(
                f"hydra.launcher.backend={options.backend} and require={options.require} must be "
                "null: jobs run in local processes. For a cluster, use hydra/launcher=slurm."
            )
        if self._kind == "SlurmLauncher":
            if not shutil.which("sbatch"):
                raise FileNotFoundError("hydra/launcher=slurm needs sbatch, which is not on PATH.")
            options.name = f"{options.name}-{uuid.uuid4().hex[:8]}"  # to cancel these jobs alone

    def start(self, jobs: list[PlannedJob], sizes: dict[int, Size]) -> None:
        """Launch the small jobs side by side, and then the large ones."""
        local_large = [job for job in jobs if self.is_local and sizes[job.number].is_large]
        groups = [[job for job in jobs if job not in local_large], local_large]
        self._thread = threading.Thread(target=self._run, args=(groups, sizes), daemon=True)
        self._thread.start()

    def width(self, sizes: list[Size]) -> int:
        """How many of these jobs run at once."""
        options = self._config.hydra.launcher
        if not self.is_local:
            return min(len(sizes), options.get("array_parallelism", len(sizes)))
        count = 1 if self._kind == "BasicLauncher" else options.get("n_jobs", -1)
        if count < 0:
            count = 1 if any(size.is_large for size in sizes) else cpu_count() + 1 + count
        affordable = int(memory.available() // max(size.bytes for size in sizes))
        return max(1, min(count, affordable, len(sizes)))

    def is_running(self) -> bool:
        """Whether any job is running or waiting."""
        return bool(self._thread and self._thread.is_alive()) and not self._stopped

    def stop(self) -> None:
        """End the jobs that are running or queued. They count as not finished."""
        was_running, self._stopped = self.is_running(), True
        if not was_running:
            return
        self._workers.stop()
        if self._kind != "JoblibLauncher":
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        if self._kind == "SlurmLauncher":
            subprocess.run(["scancel", f"--name={self._config.hydra.launcher.name}"], check=False)

    def _run(self, groups: list[list[PlannedJob]], sizes: dict[int, Size]) -> None:
        for group in filter(None, groups):
            width = self.width([sizes[job.number] for job in group])
            drain = partial(self._drain, deque(group), sizes)
            lanes = [threading.Thread(target=drain, daemon=True) for _ in range(width)]
            for lane in lanes:
                lane.start()
            for lane in lanes:
                lane.join()

    def _drain(self, queue: deque[PlannedJob], sizes: dict[int, Size]) -> None:
        with suppress(IndexError):  # the queue is empty
            while not self._stopped:
                job = queue.popleft()
                cause = self._launch(job, sizes[job.number].is_large)
                if not self._stopped:
                    self.ended.append((job, cause))
        self._workers.release()

    def _launch(self, job: PlannedJob, is_large: bool) -> str | None:
        subfolder = QuotedString(job.folder, Quote.single).with_quotes()
        task = _Task(job, self._directory, is_large)
        try:
            launcher = Plugins.instance().instantiate_launcher(self._context, task, self._config)
            (result,) = launcher.launch(
                [[*job.overrides, f"hydra.sweep.subdir={subfolder}"]], job.number
            )
        except Exception as error:
            return describe(error)[:500]
        return describe(result._return_value) if result.status == JobStatus.FAILED else None
