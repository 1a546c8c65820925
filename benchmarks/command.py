"""This benchmark measures what the command line costs on top of its fits."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from joblib import cpu_count
from measure import Row, in_turns


def rows() -> Iterator[Row]:
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: str) -> None:
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, check=True, capture_output=True
            )

        sweep = partial(python, "-m", "spridge_exp", "prior=car", "n=50,200,800", "-m")
        sweep()  # creates the store
        commands = {
            "mlflow": partial(python, "-c", "import mlflow"),
            "sweep": sweep,
            "`--help`": partial(python, "-m", "spridge_exp", "--help"),
            "`import spridge_exp`": partial(python, "-c", "import spridge_exp"),
        }
        times = in_turns(commands, 9)
        tables = map(pd.read_csv, Path(folder).glob("multirun/*/*/results.csv"))
        jobs = [table.groupby("job")["seconds"].sum() for table in tables]
        # Jobs run side by side, so their fits need no more of the clock than this.
        fits = pd.Series([max(job.max(), job.sum() / cpu_count()) for job in jobs]).median()
    mlflow, total = times.pop("mlflow"), times.pop("sweep")
    work, remark = "`prior=car n=50,200,800 -m`, less its fits", f"{total:.1f} s with them"
    yield Row(work, total - fits, "`import mlflow`", mlflow, remark)
    for work, seconds in times.items():
        yield Row(work, seconds, "`import mlflow`", mlflow)
