"""What is said before a long fit."""

from dataclasses import replace

import pytest
from builders import random_wind, waves_of
from joblib import cpu_count
from project import run_here

from spridge_exp.experiment.setups import forecast, in_words, measure
from spridge_exp.results.records import read_plan

FIELD = "data=field data.field=field.nc data.variable=u data.series=series.csv"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    wind = random_wind(100)
    wind.to_netcdf("field.nc")
    waves_of(wind).to_csv("series.csv")


def test_a_long_fit_on_a_grid_says_how_long_and_how_to_shorten_it(limits):
    limits.quiet_seconds = 0
    said = run_here(FIELD)
    assert "The fit on up to 80 rows and 12 columns will take roughly" in said
    assert "data.coarsen=2 leaves a quarter" in said
    assert "model.calibration=null" in said
    said = run_here(f"{FIELD} data.coarsen=2 model.calibration=null prior=matern,car -m")
    assert "The fits of 2 jobs on up to 80 rows and 4 columns will take roughly" in said
    assert "data.coarsen=4 leaves a quarter of the columns, and data.box a smaller area." in said


def test_the_time_follows_the_work_and_short_fits_say_nothing(tmp_path, capsys):
    assert "roughly" not in run_here(f"{FIELD} model.calibration=auto,null hydra.sweep.dir=s -m")
    jobs = read_plan(tmp_path / "s").jobs
    sizes = measure(jobs, on_this_machine=True)
    assert sizes[0].work > 2 * sizes[1].work
    long = {job: replace(size, work=90 * 2e10 * cpu_count()) for job, size in sizes.items()}
    forecast(jobs, long)
    (line,) = capsys.readouterr().err.splitlines()
    assert "will take roughly 3 minutes" in line


def test_other_sources_say_nothing(limits):
    limits.quiet_seconds = 0
    assert "roughly" not in run_here("n=30 data.grid=4 replicates=2")


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(14, "10 seconds"), (95, "2 minutes"), (4000, "70 minutes"), (1e6, "10 days")],
)
def test_one_digit_is_given(seconds, words):
    assert in_words(seconds) == words
