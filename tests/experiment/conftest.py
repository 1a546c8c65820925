import pytest


@pytest.fixture
def here(tmp_path, monkeypatch, no_figures):
    """A working folder for `run_here`, whose commands draw no figures."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
