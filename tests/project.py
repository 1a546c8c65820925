"""Commands run in this process with `run_here`, or as real processes in a `Project`."""

import io
import logging
import os
import shlex
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import psutil
import pytest

from spridge_exp.cli import main
from spridge_exp.cli.app import App
from spridge_exp.cli.planning import make_plan

SMALL = ("n=30", "data.grid=4", "replicates=3")
FAULTY = ("prior=faulty", "data.truth=diagonal", *SMALL)
NO_WORKERS = "hydra/launcher=basic"  # where they are not the subject
SWEEP = ("hydra.sweep.dir=sweep", "-m")


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.environment = {
            **{key: value for key, value in os.environ.items() if not key.startswith("MLFLOW_")},
            "PYTHONPATH": str(Path(__file__).parent / "site"),
        }

    def start(self, *arguments, module="spridge_exp", **options):
        return subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            **options,
        )

    def run(self, *arguments, code=0, **options):
        """Run a command in a new interpreter, which takes seconds. `run_here` is quicker."""
        return finish(self.start(*arguments, **options), code)

    def run_here(self, *arguments, code=0):
        """Run a command and its jobs in this process, in the project's folder and store."""
        arguments = list(map(str, arguments))
        if "=" in arguments[0] and not any("launcher" in text for text in arguments):
            arguments.append(NO_WORKERS)
        with chdir(self.folder), pytest.MonkeyPatch.context() as patch:
            for name in {*os.environ, *self.environment}:
                if name in self.environment:
                    patch.setenv(name, self.environment[name])
                elif name != "MLFLOW_DISABLE_TELEMETRY":
                    patch.delenv(name)
            return _call_main(arguments, code)

    def results(self, folder="sweep"):
        return pd.read_csv(self.folder / folder / "results.csv")

    def client(self):
        from mlflow import MlflowClient

        embedded = f"sqlite:///{quote(str(self.folder))}/mlruns/mlflow.db"
        return MlflowClient(self.environment.get("MLFLOW_TRACKING_URI", embedded))

    def runs(self):
        client = self.client()
        found = client.search_runs([each.experiment_id for each in client.search_experiments()])
        return sorted(found, key=lambda run: run.info.run_name)

    def statuses(self):
        """Of the parents, then of the jobs in their order."""
        runs = sorted(self.runs(), key=lambda run: int(run.data.tags.get("spridge_job", -1)))
        return [run.info.status for run in runs]


def run_here(command, code=0):
    """Run a command in this process, and its jobs too. Return what it said, errors last."""
    arguments = shlex.split(command)
    if "=" in arguments[0]:
        arguments = ["tracking=false", *arguments]
        arguments += [] if "launcher" in command else ["hydra/launcher=basic"]
    return _call_main(arguments, code)


def _call_main(arguments, code):
    level = logging.root.level  # Hydra lowers it for --info, and later tests would inherit that
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        try:
            returned = main(arguments)
        finally:
            logging.root.setLevel(level)
    said = output.getvalue() + errors.getvalue()
    assert returned == code, said
    return said


def planned(*arguments):
    """Return the plan of a command, without running it."""
    return make_plan(App(list(arguments)), list(arguments))[0]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def finish(process, code=0):
    try:
        output = process.communicate(timeout=200)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    assert "Traceback" not in output
    return output


def assert_same_fits(first, second):
    first, second = (table.drop(columns="seconds") for table in (first, second))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def fetch(address):
    with suppress(OSError):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return opener.open(address, timeout=5).read()
    return None


@contextmanager
def serving(process, port):
    """Yield the address of a server once it answers, and end it with its workers."""
    address = f"http://127.0.0.1:{port}"
    try:
        wait_until(lambda: fetch(f"{address}/health") or process.poll() is not None)
        assert process.poll() is None, process.stdout.read()
        yield address
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, 9)
        process.communicate()
