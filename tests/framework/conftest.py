import shutil
from contextlib import chdir

import pytest
from framework.project import Project

from spridge_exp.experiment.store import open_store


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Made once, as creating a database takes seconds."""
    folder = tmp_path_factory.mktemp("store")
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        patch.delenv("MLFLOW_EXPERIMENT_NAME", raising=False)
        open_store()
    return folder / "mlruns"


@pytest.fixture
def project(tmp_path, empty_store):
    shutil.copytree(empty_store, tmp_path / "project" / "mlruns")
    return Project(tmp_path / "project")
