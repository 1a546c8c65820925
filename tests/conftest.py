import os
import shutil
from contextlib import chdir
from dataclasses import asdict
from pathlib import Path

import pytest
from figures import drawn_figures, no_figures  # noqa: F401
from filelock import FileLock
from hypothesis import HealthCheck, settings
from project import Project
from threadpoolctl import threadpool_limits

from spridge_exp.support.limits import LIMITS
from spridge_exp.tracking.store import Store

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Those that start processes come first, so that none is left to run alone at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("experiment", "tracking"))


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The test problems are small, and several test processes share the cores."""
    import scipy.linalg  # noqa: F401  (the limit reaches only the libraries already loaded)

    with threadpool_limits(1):
        yield


@pytest.fixture
def limits():
    """The package's limits. What a test sets on them is undone after it."""
    usual = asdict(LIMITS)
    yield LIMITS
    for name, value in usual.items():
        setattr(LIMITS, name, value)


@pytest.fixture(scope="session")
def sample_data():
    """The folder of real public data, which is not part of the repository."""
    folder = os.environ.get("SPRIDGE_SAMPLE_DATA")
    if not folder:
        pytest.skip("SPRIDGE_SAMPLE_DATA is not set to the folder of real sample data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Made once for all test processes, as creating a database takes seconds."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "store"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / "making"), chdir(folder), pytest.MonkeyPatch.context() as patch:
        for name in ("TRACKING_URI", "EXPERIMENT_NAME", "EXPERIMENT_ID"):
            patch.delenv(f"MLFLOW_{name}", raising=False)
        _ = Store().experiment_id
    return folder / "mlruns"


@pytest.fixture
def project(tmp_path, empty_store):
    shutil.copytree(empty_store, tmp_path / "project" / "mlruns")
    return Project(tmp_path / "project")
