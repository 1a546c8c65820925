import pytest


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder for `run_here`. Figures take most of a small run's time, so it has none."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spridge_exp.report.page._drawings", lambda design: ())
    monkeypatch.setattr("spridge_exp.report.job_figures.write_job_figures", lambda *_: None)
    return tmp_path
