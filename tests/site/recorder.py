"""A Hydra callback that adds a line for each event to the file `events`."""

from functools import partial
from pathlib import Path


class Recorder:
    def __init__(self, seed=None):
        self.seed = seed

    def __getattr__(self, event):
        if not event.startswith("on_"):
            raise AttributeError(event)
        return partial(self.record, event)

    def record(self, event, config, job_return=None, **_):
        if self.seed:
            config.seed = self.seed
        words = [event, config.hydra.mode.name, job_return and job_return.status.name]
        words.append(Path(config.hydra.sweep.dir, "report.html").exists() and "reported")
        with Path("events").open("a") as file:
            print(*filter(None, words), file=file)
