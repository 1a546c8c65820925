"""Fixtures for tests whose subject is not the drawing of figures, which takes most of a run."""

import pytest


@pytest.fixture
def no_figures(monkeypatch):
    """Commands that run in this process draw no figures."""
    monkeypatch.setattr("spridge_exp.report.page._drawings", lambda design: ())
    monkeypatch.setattr("spridge_exp.report.job_figures.write_job_figures", lambda *_: None)
    monkeypatch.setattr("spridge_exp.report.job_figures.write_target_figures", lambda *_: None)


@pytest.fixture
def drawn_figures(monkeypatch):
    """The figures that jobs in this process draw, by name. None is saved, and sweeps draw none."""
    drawn = {}
    monkeypatch.setattr("spridge_exp.report.page._drawings", lambda design: ())
    monkeypatch.setattr(
        "spridge_exp.report.job_figures.save", lambda figure, _, name: drawn.update({name: figure})
    )
    return drawn
