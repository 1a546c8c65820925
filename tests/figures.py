"""These fixtures and helpers serve tests that skip figures, or that look at them unsaved."""

import pytest

from spridge_exp.report import catalogue


@pytest.fixture
def no_figures(monkeypatch):
    """Let commands that run in this process draw no figures, which take most of a run's time."""
    monkeypatch.setattr(catalogue, "FIGURES", ())


@pytest.fixture
def drawn_figures(monkeypatch):
    """Return the figures that jobs in this process draw, by name. None is saved.

    Sweeps draw none of their own.
    """
    drawn = {}
    of_jobs = [kind for kind in catalogue.FIGURES if kind.scope != "sweep"]
    monkeypatch.setattr(catalogue, "FIGURES", of_jobs)
    monkeypatch.setattr(
        "spridge_exp.report.job_figures.save", lambda figure, _, name: drawn.update({name: figure})
    )
    return drawn


def draw_job(folder, data, model, label="synthetic data"):
    """Write the tables, the model and the figures of a job on real data."""
    from builders import predict_test, write_job

    from spridge_exp.fitters.fitted import Fitted
    from spridge_exp.report.job_figures import JobView, write_job_figures

    pipeline = write_job(folder, data, model, label)
    columns = {"observed": data.y_test, **predict_test(data, model)[0]}
    fitted = Fitted(model, data.X_test.shape[1])
    write_job_figures(JobView(folder, pipeline, data, fitted, data.origin.test_index, columns))
