import os
from unittest.mock import patch

import pytest


@pytest.fixture
def here(project, monkeypatch, no_figures):
    """Work in the project's folder in this process, without the user's settings for MLflow."""
    monkeypatch.chdir(project.folder)
    with patch.dict(os.environ, project.environment, clear=True):
        yield project
