"""Run `python -m spridge_exp` in a fork of a process that has loaded the libraries, which saves
most of a small run's time. That process imports this module, and then `warm_libraries`."""

import multiprocessing
import os
import runpy
import sys
import tempfile
from functools import cache, partial
from itertools import pairwise
from multiprocessing import forkserver, util
from pathlib import Path
from unittest.mock import patch


@cache
def _context():
    forkserver.set_forkserver_preload(["warm", "warm_libraries"])
    tests = Path(__file__).parent
    with patch.dict(os.environ, PYTHONPATH=f"{tests}{os.pathsep}{tests / 'site'}"):
        forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


class Command:
    """With as much of `subprocess.Popen` as the tests use."""

    def __init__(self, folder, environment, arguments, prepare=None):
        self._output = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        given = folder, environment, [*map(str, arguments)], prepare, self._output.name
        self._process = _context().Process(target=_main, args=given)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def communicate(self, timeout):
        self._process.join(timeout)
        self.returncode = self._process.exitcode
        with self._output:
            return self._output.read(), None


def _fork_or_spawn(spawn, program, arguments, kept):
    """The command's own nursery, too, starts with the libraries loaded."""
    if "multiprocessing.forkserver" not in arguments[-1]:
        return spawn(program, arguments, kept)
    if pid := os.fork():
        return pid
    try:
        for low, high in pairwise([2, *sorted(kept), 1024]):
            os.closerange(low + 1, high)
        exec(arguments[-1], {})
    finally:
        os._exit(0)


def _main(folder, environment, arguments, prepare, output):
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path.insert(0, environment["PYTHONPATH"])
    file = os.open(output, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(file, stream)
    util.spawnv_passfds = partial(_fork_or_spawn, util.spawnv_passfds)
    if prepare:
        prepare()
    sys.argv[1:] = arguments
    runpy.run_module("spridge_exp", run_name="__main__", alter_sys=True)
