import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
IMPORT_ALL = """
from importlib import import_module
import run
for module, function in run.PARTS.values():
    try:
        assert callable(getattr(import_module(module), function))
    except ModuleNotFoundError as error:
        assert error.name == "fastridge", error  # a peer that only `make bench` installs
"""


def test_every_part_of_the_benchmarks_can_be_imported():
    done = subprocess.run(
        [sys.executable, "-c", IMPORT_ALL], cwd=BENCHMARKS, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
