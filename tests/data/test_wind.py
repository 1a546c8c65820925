import numpy as np
import pandas as pd
import pytest
from builders import TARGET, fit, predict_test, random_wind, source, waves_of, wind_source

from spridge_exp import SpatialRidge
from spridge_exp.data import ocean
from spridge_exp.features.grids import GridFiles
from spridge_exp.support.earth import course


@pytest.fixture
def wind():
    return random_wind()


def rows_of(data):
    return np.vstack([data.X_train, data.X_test])


def hours_of(transform):
    extras = transform.column_labels().extras
    return extras["travel_time"], extras["window"]


def by_definition(wind, transform, times, exponent=1):
    """X from the paper's equations, looking each earlier wind up by its time."""
    columns = []
    places = zip(*transform.axes.locate(transform.cells), *hours_of(transform), strict=True)
    for lat, lon, travel, window in places:
        cell = wind.sel(lat=lat, lon=lon).to_pandas()
        a, b, across = np.radians([lat, TARGET["lat"], TARGET["lon"] - lon])
        bearing = np.arctan2(
            np.sin(across) * np.cos(b),
            np.cos(a) * np.sin(b) - np.sin(a) * np.cos(b) * np.cos(across),
        )
        cosine = np.abs(np.cos((bearing - np.arctan2(cell.u, cell.v)) / 2))
        energy = (np.hypot(cell.u, cell.v) * cosine**exponent) ** 2
        back = pd.to_timedelta(np.arange(travel - window / 2, travel + window / 2 + 1, 6), "h")
        assert back.min() >= pd.Timedelta(0)
        columns.append(np.mean([energy.loc[times - hours] for hours in back], axis=0))
    return np.transpose(columns)


def test_features_follow_the_equations_across_blocks_and_gaps(tmp_path, limits):
    limits.grid_block_values = 500
    limits.strip_cells = 5
    limits.row_block_values = 1
    wind = random_wind(700)
    waves = waves_of(wind).drop(wind.time.values[400:420])
    wind = wind.drop_isel(time=[100, 101, 650])

    data = wind_source(tmp_path, wind, waves, exponent=2).load(0, 0)

    lost = np.r_[0:6, 100:108, 400:420, 650:657]
    times = pd.date_range("2020-01-01", periods=700, freq="6h").delete(lost)
    expected = by_definition(wind, data.transform, times, exponent=2)
    np.testing.assert_allclose(rows_of(data), expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(np.r_[data.y_train, data.y_test], waves[times])
    assert hours_of(data.transform)[0][0] == 12
    assert data.sites.focus == pytest.approx((45, -20))
    assert "Used 659 of 680 observations" in data.notes[-2]
    assert data.notes[-1] == (
        "Dropped observations: 3 in a gap of the wind; "
        "18 without 36 h of unbroken wind before them."
    )


def test_nothing_in_the_test_period_shapes_the_training(tmp_path, wind):
    waves = waves_of(wind)
    first = wind_source(tmp_path / "a", wind, waves, test_from="2020-02-15").load(0, 0)
    wind["u"] = wind.u.where(wind.time < np.datetime64("2020-02-15"), -9 * wind.u)
    waves["2020-02-15":] = waves["2020-02-15":].to_numpy()[::-1]
    second = wind_source(tmp_path / "b", wind, waves, test_from="2020-02-15").load(0, 0)
    np.testing.assert_array_equal(first.X_train, second.X_train)
    assert not np.allclose(first.X_test, second.X_test)
    assert first.origin.test_index[0] == pd.Timestamp("2020-02-15", tz="UTC")


def test_an_hourly_zoned_buoy_record_is_aligned_by_time(tmp_path, wind):
    waves = waves_of(wind)
    exact = wind_source(tmp_path / "a", wind, waves).load(0, 0)
    hourly = waves.resample("h").asfreq().fillna(7.0).shift(freq="-10min")
    buoy = wind_source(tmp_path / "b", wind, hourly.tz_localize("UTC").tz_convert("Asia/Tokyo"))
    np.testing.assert_array_equal(buoy.load(0, 0).y_train, exact.y_train)


def test_the_shared_statistics_give_the_fit_of_the_rows(tmp_path, wind):
    data = wind_source(tmp_path, wind, waves_of(wind)).load(0, 0)
    direct = SpatialRidge("diagonal", sites=data.sites).fit(np.array(data.X_train), data.y_train)
    assert data.statistics.n == len(data.y_train)
    np.testing.assert_allclose(fit(data).predict(data.X_test), direct.predict(data.X_test), 1e-6)


def test_a_wide_problem_keeps_no_square_matrix(tmp_path):
    wind = random_wind(30, lat=np.arange(40.0, 46), lon=np.arange(-30.0, -22))
    assert wind_source(tmp_path, wind, waves_of(wind)).load(0, 0).statistics is None


def test_local_terms_are_unpenalised_powers_of_the_nearest_speed(tmp_path, wind):
    waves = waves_of(wind)
    made = wind_source(tmp_path, wind, waves, local_wind=True, max_travel_hours=0, lat=45.9)
    data = made.load(0, 0)
    speed = np.hypot(wind.u, wind.v).sel(lat=46, lon=-22).values
    expected = np.column_stack([s**power for s in (speed[1:], speed[:-1]) for power in (1, 2, 3)])
    assert data.unpenalized == tuple(range(12, 18))
    assert made.check() == data.X_train.shape
    np.testing.assert_allclose(rows_of(data)[:, 12:], expected, rtol=1e-5)


def test_local_terms_come_from_the_nearest_cell_that_has_values(tmp_path, wind):
    waves = waves_of(wind)
    wind.u[:, 2, 3] = np.nan
    data = wind_source(tmp_path, wind, waves, local_wind=True, lat=45.9).load(0, 0)
    speed = np.hypot(wind.u, wind.v).sel(lat=46, lon=-23).values
    np.testing.assert_allclose(rows_of(data)[:, 11], speed[6:], rtol=1e-5)


def test_missing_wind_costs_a_cell_or_rows_and_is_never_data(tmp_path, wind):
    waves = waves_of(wind)
    wind.u[:, 2, 3] = np.nan  # masked
    wind.v[50, 1, 1] = np.inf  # in the training period: the cell goes
    wind.u[120] = np.nan  # a blank time is a gap
    wind.u[280, 0, 1] = np.nan  # in the test period: the rows go
    data = wind_source(tmp_path, wind, waves).load(0, 0)
    times = waves.index.delete(np.r_[0:6, 120:127, 280:287])
    assert sorted(set(range(12)) - set(data.transform.cells)) == [5, 11]
    expected = by_definition(wind, data.transform, times)
    np.testing.assert_allclose(rows_of(data), expected, rtol=1e-4, atol=1e-4)
    assert "14 with values of the wind missing" in data.notes[-1]


def test_land_and_hidden_cells_are_left_out_for_a_buoy_on_the_shore(tmp_path):
    wind = random_wind(lat=(40.0, 41.0), lon=(-14.0, -11.0, -5.0, 2.0))  # 2 E is past Spain
    shore = wind_source(tmp_path, wind, waves_of(wind), land_mask=True, lat=41.16, lon=-8.66)
    data = shore.load(0, 0)
    assert sorted(data.sites.latlon[:, 1]) == [-14, -14, -11, -11]
    assert any("4 of 6 sea cells see the target" in note for note in data.notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"land_mask": True, "lat": 40.4, "lon": -3.7}, "data.lat=40.4 data.lon=-3.7 is inland"),
        ({"land_mask": True, "lat": 43, "lon": 34}, "No sea cell .* has an open path"),
        ({"box": [0, 10, 0, 10]}, "box"),
        ({"box": [1, 2]}, r"data.box=\[1, 2\] must be \[south, north, west, east\]"),
        ({"lat": 95}, "data.lat=95 must be a number from -90 to 90"),
        ({"lat": None, "lon": None}, "data.lat and data.lon must give"),
        ({"waves": None}, "data.waves=null must be"),
        ({"wind": None, "waves": None}, "the synthetic ocean has its own target"),
        ({"test_from": "01/02/2020"}, "data.test_from=01/02/2020 must be a date"),
        ({"test_from": 2021}, "leaves 294 training and 0 test rows"),
        ({"max_travel_hours": 3000}, "Only 0 observations .* Lower data.max_travel_hours"),
        ({"exponent": -1}, "data.exponent=-1 must be"),
        ({"wave_variable": "swell"}, "data.waves: .*swell"),
    ],
)
def test_bad_settings_are_caught_before_any_work(tmp_path, wind, settings, message):
    with pytest.raises(ValueError, match=message):
        wind_source(tmp_path, wind, waves_of(wind), **settings).check()
    assert not (tmp_path / "cache").exists()


def test_records_that_do_not_overlap_are_refused_with_their_periods(tmp_path, wind):
    with pytest.raises(ValueError, match=r"wind \(2020-01-01 .*\(2021-02-04 .* do not overlap"):
        wind_source(tmp_path, wind, waves_of(wind).shift(freq="400D")).check()


def test_a_missing_file_names_its_setting(tmp_path, wind):
    with pytest.raises(FileNotFoundError, match=r"data.wind: No file matches .*wind.nc"):
        wind_source(tmp_path).check()
    with pytest.raises(FileNotFoundError, match=r"data.waves: .*waves.csv"):
        wind_source(tmp_path, wind).check()


def test_a_size_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"GB .* data.synthetic_cells"):
        source("wind", synthetic_steps=10**6, synthetic_cells=10**6).check()


def test_the_synthetic_oceans_travel_times_are_recovered(tmp_path):
    """Ten years: in a record of two or three, a cell can match a chance correlation instead."""
    made = source("wind", cache=tmp_path, synthetic_steps=29200, synthetic_cells=61)
    data = made.load(0, 0)
    travel, _ = hours_of(data.transform)
    true = course(*data.sites.latlon.T, ocean.TARGET)[1] / ocean.SWELL_KM_PER_HOUR
    assert len(travel) == 61
    assert np.median(np.abs(travel - true)) <= ocean.STEP_HOURS
    assert np.abs(travel - true).max() <= 3 * ocean.STEP_HOURS
    assert (travel @ true) / (true @ true) == pytest.approx(1, abs=0.05)
    assert "synthetic" in made.describe()
    assert "synthetic" in data.notes[0]


def test_the_north_atlantic_reaches_the_reference_error(sample_data, tmp_path):
    folder = sample_data / "north-atlantic"
    data = source(
        "wind",
        wind=folder / "geostrophic_wind_daily.nc",
        waves=folder / "hs_daily.csv",
        lat=42,
        lon=-10,
        test_from="2009-01-01",
        cache=tmp_path,
    ).load(0, 0)
    predicted = predict_test(data, fit(data, "car"))[0]["predicted"]
    assert np.sqrt(np.mean((predicted - data.y_test) ** 2)) <= 0.50
    assert any("of 430 sea cells" in note for note in data.notes)
    assert len(data.sites) == pytest.approx(308, abs=2)


def test_lags_do_not_cross_the_missing_months_of_a_real_download(sample_data, tmp_path):
    path = sample_data / "formats/era5/old_cds_u10v10_labrador_3x3.nc"
    opened = GridFiles.find(path, "wind").open()
    times = pd.to_datetime(opened.seconds, unit="s").rename("time")
    waves = pd.Series(np.random.default_rng(0).uniform(1, 3, len(times)), times, name="hs")
    waves.to_csv(tmp_path / "waves.csv")
    settings = {"wind": path, "waves": tmp_path / "waves.csv", "cache": tmp_path, **TARGET}
    data = source("wind", land_mask=False, **settings).load(0, 0)
    step = times[1] - times[0]
    whole = np.all(
        [(times - back).isin(times) for back in pd.timedelta_range(0, "240h", freq=step)], 0
    )
    assert (times.diff()[1:] > step).any()
    np.testing.assert_allclose(np.r_[data.y_train, data.y_test], waves[whole])
