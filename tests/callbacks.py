"""This Hydra callback adds a line for each event to the file `events`, and meddles on request."""

import os
from functools import partial
from pathlib import Path


class Recorder:
    """It can set the seed, or, as a job starts, put files in its folder or change a file."""

    def __init__(self, seed=None, put="", change=None):
        self.seed, self.put, self.change = seed, put, change

    def __getattr__(self, event):
        if not event.startswith("on_"):
            raise AttributeError(event)
        return partial(self.record, event)

    def record(self, event, config, job_return=None, **_):
        if self.seed:
            config.seed = self.seed
        if event == "on_job_start":
            for name in self.put.split():
                Path(config.hydra.runtime.output_dir, name).write_text("mine")
            if self.change and config.hydra.job.num == 0:
                change(self.change)
        words = [event, config.hydra.mode.name, job_return and job_return.status.name]
        words.append(Path(config.hydra.sweep.dir, "report.html").exists() and "reported")
        with Path("events").open("a") as file:
            print(*filter(None, words), file=file)


def change(name):
    """Change a file, and keep its size and time of modification, as some tools do."""
    status, data = Path(name).stat(), Path(name).read_bytes()
    Path(name).write_bytes(data[:-2] + (b"1" if data[-2:-1] != b"1" else b"2") + data[-1:])
    os.utime(name, ns=(status.st_atime_ns, status.st_mtime_ns))
