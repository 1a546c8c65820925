import os
import shutil
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from project import Project
from threadpoolctl import threadpool_limits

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


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The test problems are small, and several test processes share the cores."""
    import scipy.linalg  # noqa: F401  (the limit reaches only the libraries already loaded)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def sample_data():
    """The folder of real public data, which is not part of the repository."""
    folder = os.environ.get("SPRIDGE_SAMPLE_DATA")
    if not folder:
        pytest.skip("SPRIDGE_SAMPLE_DATA is not set to the folder of real sample data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Made once, as creating a database takes seconds."""
    folder = tmp_path_factory.mktemp("store")
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        for name in ("TRACKING_URI", "EXPERIMENT_NAME", "EXPERIMENT_ID"):
            patch.delenv(f"MLFLOW_{name}", raising=False)
        _ = Store().experiment_id
    return folder / "mlruns"


@pytest.fixture
def project(tmp_path, empty_store):
    shutil.copytree(empty_store, tmp_path / "project" / "mlruns")
    return Project(tmp_path / "project")
