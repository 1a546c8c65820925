"""Each value of these synthetic records is the number of its period, so a slip shows at once."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import fit, source
from figures import draw_job
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp.cli.predict import main as predict
from spridge_exp.features.pairing import pair
from spridge_exp.readers.time.calendars import DAY, Timing, count_seconds, to_index, translate
from spridge_exp.readers.waves import TimeSeries

COUNT = 48
MEAN = {"cell_methods": "area: mean time: mean"}


def record(freq, place=0.0, calendar="standard", bounds=False, attrs=None, first="2001-01-01"):
    """Stamped this share of the way through each period."""
    edges = xr.date_range(first, periods=COUNT + 1, freq=freq, calendar=calendar, use_cftime=True)
    hours = np.array([(edge - edges[0]).total_seconds() / 3600 for edge in edges])
    axis = {"units": f"hours since {first}", "calendar": calendar}
    data = xr.Dataset(
        {"value": ("time", np.arange(float(COUNT)), attrs)},
        {"time": ("time", hours[:-1] + place * np.diff(hours), axis)},
    )
    if bounds:
        data["edges"] = (("time", "side"), np.c_[hours[:-1], hours[1:]])
        data.time.attrs["bounds"] = "edges"
    return data


def table(freq, count=COUNT, first="2001-01-01", each=1, heading="time"):
    times = pd.date_range(first, periods=count * each, freq=freq, name=heading)
    return pd.Series(np.arange(count * each) // each, times, name="value")


def load(folder, grid, series, **settings):
    spread = grid.value.expand_dims(lat=[0.0, 1.0], lon=[0.0, 1.0])
    grid.assign(value=spread).to_netcdf(folder / "new.nc")
    (folder / "new.nc").replace(folder / "grid.nc")  # the old file may still be open
    (series.to_netcdf if isinstance(series, xr.Dataset) else series.to_csv)(folder / "series")
    files = {"field": folder / "grid.nc", "series": folder / "series", "cache": folder / "cache"}
    return source("field", **files, **settings).load(0, 0)


def assert_paired(data, count=COUNT):
    y = np.r_[data.y_train, data.y_test]
    np.testing.assert_array_equal(np.r_[data.X_train[:, 0], data.X_test[:, 0]], y)
    assert len(y) == count


def in_units(data, units, values):
    return data.assign_coords(time=("time", values, {"units": units}))


YEARS = pd.Series(range(COUNT), pd.RangeIndex(2001, 2001 + COUNT, name="year"), name="value")
PAIRS = {
    "mid-month": (record("MS", 0.5), table("MS"), "a step of a month"),
    "last day against mid-month": (record("MS", 0.5, "360_day"), table("ME"), "a step of a month"),
    "month's end": (record("MS", 1, "noleap", True), table("MS", 60), "their bounds"),
    "the series at the month's end": (record("MS"), record("MS", 1, bounds=True), "their bounds"),
    "both at the month's end": (record("MS", 1, bounds=True), table("MS", first="2001-02"), "time"),
    "months since": (
        in_units(record("MS"), "months since 2001-01-01", np.arange(COUNT) + 0.5),
        table("MS"),
        "a step of a month",
    ),
    "noon": (record("D", 0.5), table("D"), "a step of a day"),
    "snapshots at noon": (
        record("D", 0.5, attrs={"cell_methods": "time: point"}),
        table("D"),
        "a step of a day",
    ),
    "day's end": (record("D", 1, bounds=True), table("D"), "their bounds"),
    "local dates": (record("D"), table("D", heading="date (Pacific/Auckland)"), "a step of a day"),
    "years": (record("YS", 0.5), YEARS, "a step of a year"),
    "springs": (record("YS", 0.3), YEARS, "a step of a year"),
    "a year axis": (
        record("YS").assign_coords(time=YEARS.index.values).rename(time="year"),
        table("YE"),
        "year",
    ),
    "hours in a day": (record("D", 0.5, attrs=MEAN), table("h", each=24), "averaged"),
    "hours in a day by name": (
        record("D", attrs={"long_name": "Daily mean"}),
        table("h", each=24),
        "averaged",
    ),
    "hours in six": (record("6h", 1, bounds=True), table("h", each=6), "averaged"),
    "hours in six, unbounded": (record("6h", 0.5, attrs=MEAN), table("h", each=6), "their middle"),
    "30 February": (
        record("D", calendar="360_day", first="2001-02-01"),
        record("D", 0.5, "360_day", first="2001-02-01"),
        "a step of a day",
    ),
    "the year 1": (
        record("MS", 0.5, "noleap", first="0001-01-01"),
        record("MS", 0, "noleap", first="0001-01-01"),
        "month",
    ),
}


@pytest.mark.parametrize("case", PAIRS)
def test_periods_meet_however_they_are_stamped(tmp_path, case):
    grid, series, note = PAIRS[case]
    data = load(tmp_path, grid, series)
    assert_paired(data)
    assert any(each.startswith("Paired rows by") and note in each for each in data.notes)


@pytest.mark.parametrize(
    ("grid", "series", "setting", "value"),
    [
        (record("MS", 1), table("MS"), "stamp", "end"),
        (record("6h", 1, attrs=MEAN), table("h", each=6), "stamp", "end"),
        (record("7D", 0.5), table("D", each=7), "stamp", "middle"),
        (record("7D", 0.5), table("7D"), "stamp", "middle"),
        (
            record("6h", 0.5, bounds=True),
            table("6h", first="2001-01-01 06:00"),
            "series_stamp",
            "end",
        ),
    ],
)
def test_what_cannot_be_known_names_the_setting_that_tells(tmp_path, grid, series, setting, value):
    with pytest.raises(ValueError, match=rf"cannot be paired.* data\.{setting} to start"):
        load(tmp_path, grid, series)
    assert_paired(load(tmp_path, grid, series, **{"series_stamp": "start", setting: value}))


def test_a_months_mean_is_not_paired_with_one_day(tmp_path):
    grid = record("D").reindex(time=24.0 * np.arange(1500)).fillna(0)
    with pytest.raises(
        ValueError, match=r"periods of a month.* steps of 24 h.*series_stamp=instant"
    ):
        load(tmp_path, grid, table("MS"))
    assert len(load(tmp_path, grid, table("MS"), series_stamp="instant").y_train) == 38


def test_an_unmarked_daily_grid_is_of_instants_until_the_user_says_otherwise(tmp_path):
    hourly = table("h", each=24) + np.tile(np.arange(24.0), COUNT)
    data = load(tmp_path, record("D"), hourly)
    assert_paired(data)
    assert any("set data.stamp=start" in note for note in data.notes)
    averaged = load(tmp_path, record("D"), hourly, stamp="start")
    np.testing.assert_allclose(averaged.y_train, data.y_train + 11.5)


def test_a_morning_does_not_stand_for_a_day_and_bounds_may_stop_at_the_last_hour(tmp_path):
    grid, hourly = record("D", 0.4, bounds=True), table("h", each=24)
    grid.edges[:, 1] -= 1
    data = load(tmp_path, grid, hourly.drop(hourly.index[34:48]))
    assert_paired(data, COUNT - 1)
    assert "Used 1,128 of 1,138 observations in 47 means" in data.notes[-2]
    assert data.notes[-1] == "Dropped observations: 10 in periods that they do not cover."


def test_rows_are_named_and_split_by_their_own_month(tmp_path):
    data = load(tmp_path, record("MS", 1, bounds=True), table("MS"), test_from="2004")
    assert (data.y_test[0], str(data.origin.test_index[0].date())) == (36, "2004-01-01")


def test_a_run_in_360_days_writes_draws_and_predicts_30_february(tmp_path):
    grid = record("D", calendar="360_day", first="2001-01-15")
    series = xr.decode_cf(grid).value.to_series() + np.random.default_rng(0).normal(0, 0.1, COUNT)
    data = load(tmp_path, grid, series, test_from="2001-02-25")
    draw_job(tmp_path, data, fit(data))
    predict([str(tmp_path), str(tmp_path / "grid.nc"), "-o", str(tmp_path / "new.csv")])
    own, new = (
        pd.read_csv(tmp_path / name, index_col=0) for name in ("predictions.csv", "new.csv")
    )
    assert own.observed["2001-02-30T00:00:00Z"] == pytest.approx(45, abs=0.4)
    np.testing.assert_allclose(new.predicted[own.index], own.predicted)


@given(st.sets(st.integers(-30, 270), min_size=2), st.sets(st.integers(0, 9), min_size=2))
def test_means_equal_those_of_pandas_and_every_observation_is_counted(hours, days):
    seconds, start = 3600.0 * np.array(sorted(hours)), DAY * np.array(sorted(days), float)
    y = np.sin(seconds)
    grid = Timing(start + DAY / 2, bounds=np.c_[start, start + DAY])
    pairs, _ = pair(
        grid, DAY, TimeSeries("y", y, Timing(seconds), "", ""), (None, "instant"), "field"
    )
    expected = pd.Series(y).groupby(seconds // DAY * DAY).mean()
    np.testing.assert_allclose(pairs.y, expected[start[pairs.rows]], atol=1e-12)
    assert pairs.counts.sum() + sum(pairs.dropped.values()) == len(y)


@given(
    st.datetimes(pd.Timestamp("1700"), pd.Timestamp("2200")), st.sampled_from(["noleap", "360_day"])
)
def test_a_date_keeps_its_name_in_another_calendar(date, calendar):
    date = date.replace(microsecond=0)
    (moved,), (exists,) = translate(count_seconds(pd.DatetimeIndex([date])), "standard", calendar)
    lacking = date.day == 31 if calendar == "360_day" else (date.month, date.day) == (2, 29)
    assert exists != lacking
    assert lacking or to_index(np.array([moved]), calendar)[0] == date
