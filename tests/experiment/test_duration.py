"""What is said before a long fit."""

import pytest
from builders import random_wind, waves_of
from project import run_here

from spridge_exp.experiment import duration

FIELD = "data=field data.field=field.nc data.variable=u data.series=series.csv"


@pytest.fixture
def slow_machine(here, monkeypatch):
    (wind := random_wind(100)).to_netcdf("field.nc")
    waves_of(wind).to_csv("series.csv")
    monkeypatch.setattr(duration, "_NEVER_LONG", 0)
    monkeypatch.setattr(duration, "_speed", lambda: 1e5)


@pytest.mark.usefixtures("slow_machine")
def test_a_long_fit_on_a_grid_says_how_long_and_how_to_shorten_it():
    said = run_here(FIELD)  # 13 shapes and 24 for the calibration, at 5.1e5 operations each
    assert "up to 80 rows and 12 columns will take roughly 3 minutes" in said
    assert "data.coarsen=2 leaves a quarter" in said
    assert "model.calibration=null" in said
    said = run_here(f"{FIELD} data.coarsen=2 prior=matern,car -m")
    assert "The fits of 2 jobs on up to 80 rows and 4 columns will take roughly 40 seconds" in said
    assert "data.coarsen=4" in said


@pytest.mark.usefixtures("slow_machine")
def test_short_fits_and_other_sources_say_nothing():
    assert "roughly" not in run_here(f"{FIELD} data.coarsen=4 model.calibration=null")
    assert "roughly" not in run_here("n=30 data.grid=4 replicates=2")


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(14, "10 seconds"), (95, "2 minutes"), (4000, "70 minutes"), (1e6, "10 days")],
)
def test_one_digit_is_given(seconds, words):
    assert duration.in_words(seconds) == words
