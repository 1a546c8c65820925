import os
from unittest.mock import patch

import pytest


@pytest.fixture
def here(project, monkeypatch):
    """The project, for code that runs in this process with no MLflow settings of the user's."""
    monkeypatch.chdir(project.folder)
    with patch.dict(os.environ, project.environment, clear=True):
        yield project
