"""Run `python -m spridge_exp` in a fork of a process that has loaded the libraries, which saves
most of a small run's time. That process imports this module, and then `warm_libraries`."""

import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from contextlib import suppress
from functools import cache
from multiprocessing import forkserver
from pathlib import Path
from unittest.mock import patch


@cache
def _context():
    forkserver.set_forkserver_preload(["warm", "warm_libraries"])
    tests = Path(__file__).parent
    with patch.dict(os.environ, PYTHONPATH=f"{tests}{os.pathsep}{tests / 'site'}"):
        forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def run(folder, environment, arguments, prepare=None):
    """The exit code and all that it printed."""
    with tempfile.NamedTemporaryFile("r") as output:
        given = folder, environment, [*map(str, arguments)], prepare, output.name
        (process := _context().Process(target=_main, args=given)).start()
        process.join(200)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        return process.exitcode, output.read()


def _main(folder, environment, arguments, prepare, output):
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path.insert(0, environment["PYTHONPATH"])
    file = os.open(output, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(file, stream)
    if prepare:
        prepare()
    sys.argv[1:] = arguments
    runpy.run_module("spridge_exp", run_name="__main__", alter_sys=True)
