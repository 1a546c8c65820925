import shutil
from pathlib import Path

import pandas as pd
import pytest
from project import run_here

from spridge_exp.results.reading import load_results


@pytest.mark.usefixtures("no_figures")
def test_fixed_parameters_are_told_from_estimated_ones_in_a_single_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_here("n=30 data.grid=4 replicates=1 prior.range=2 hydra.run.dir=run")
    (job,) = load_results("run").jobs
    assert job.estimated == ("noise_variance", "variance")


@pytest.mark.filterwarnings("error")
def test_columns_of_text_that_are_empty_throughout_are_read_without_a_warning():
    table = load_results(Path(__file__).parent / "format1").table
    assert set(table["error"]) == {""}


def test_a_format_1_folder_still_opens(project):
    """The fixture is a sweep on simulated data, and must never be written again."""
    folder = shutil.copytree(Path(__file__).parent / "format1", project.folder / "old")
    expected = project.results("old")
    project.run("report", "old")
    pd.testing.assert_frame_equal(project.results("old")[expected.columns], expected)
    assert project.statuses() == ["FINISHED"] * 3
    plan = folder / "plan.json"
    plan.write_text(plan.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(ValueError, match=r"plan\.json has format 99"):
        load_results(folder)


@pytest.mark.usefixtures("no_figures")
def test_a_stored_fingerprint_and_stored_levels_keep_their_meaning(tmp_path, monkeypatch):
    """The fixture is a run on a synthetic table, and must never be written again."""
    stored = Path(__file__).parent / "format1_optional_fields"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "project"))
    run_here("predict run synthetic.csv -o new.csv")
    own, new = (pd.read_csv(name, index_col=0) for name in ("run/predictions.csv", "new.csv"))
    pd.testing.assert_frame_equal(new.loc[own.index], own[new.columns])
    assert "1 of 1 jobs had already finished" in run_here("resume run")
    Path("synthetic.csv").write_text("changed")
    assert "synthetic.csv has changed" in run_here("resume run", code=2)


@pytest.mark.usefixtures("no_figures")
def test_a_stored_plan_still_says_which_jobs_are_the_same(tmp_path, monkeypatch):
    """The fixture is the plan of a sweep on simulated data, and must never be written again."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(__file__).parent / "format1_same_as", "old")
    assert "share their fits" in run_here("resume old")
    first, second = load_results("old").table["seconds"]
    assert first == second
