"""Periods and directions are found under their producers' names, in their units and senses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import TARGET, source
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp.readers.quantities import ANY_TARGET, SEA_STATE
from spridge_exp.readers.series import read_record
from spridge_exp.support.earth import mean_direction, on_circle, turn

TIMES = pd.date_range("2020-01-01", periods=4, freq="h", name="time")
PERIODS, DIRECTIONS = np.array([4, 5, 8, 10.0]), np.array([350, 10, 99, 200.0])


def read(path, word, variable=None, **place):
    request = source("swell", wind="wind.nc", waves=path, **place or TARGET).request
    return read_record(str(path), request(variable, SEA_STATE.get(word, ANY_TARGET)))


def table(folder, columns):
    pd.DataFrame(columns, TIMES).to_csv(folder / "waves.csv")
    return folder / "waves.csv"


def netcdf(folder, name, values, **attributes):
    xr.Dataset({name: ("time", values, attributes)}, {"time": TIMES}).to_netcdf(folder / "waves.nc")
    return folder / "waves.nc"


@pytest.mark.parametrize(
    "names",
    [
        ("swh", "mwp", "pp1d", "mwd"),
        ("WVHT", "APD", "DPD", "MWD"),
        ("VHM0", "VTM02", "VTPK", "VMDR"),
        ("HM0", "T02", "TP", "THETAM"),
        ("Hs (Hm0)(m)", "Tz (Tm)(s)", "Tp (s)", "Dirp (degrees)"),
        ("waveHs", "waveTa", "waveTp", "waveDp"),
        ("Hm0", "Tm02", "Tp", "DirM"),
        ("wave_height (m)", "wave_period (s)", "wave_peak_period (s)", "wave_direction (°)"),
        ("height", "period", "peak_period", "direction"),
    ],
)
def test_each_quantity_is_found_beside_the_wind(names, tmp_path):
    values = PERIODS / 4, PERIODS, 1.3 * PERIODS, DIRECTIONS
    others = {"WDIR": DIRECTIONS / 2, "wind_direction": DIRECTIONS / 3, "Spread (deg)": PERIODS}
    path = table(tmp_path, others | dict(zip(names, values, strict=True)))
    for word, name, expected in zip(SEA_STATE, names, values, strict=True):
        series = read(path, word)[0]
        assert (series.name, series.units) == (name, SEA_STATE[word].units)
        assert_allclose(series.values, expected)


@pytest.mark.parametrize(
    ("word", "name", "values", "attributes"),
    [
        ("peak_period", "fp", 1 / PERIODS, {}),
        ("period", "f02", 1 / PERIODS, {"units": "s-1"}),
        ("period", "x", PERIODS, {"standard_name": "sea_surface_wave_mean_period"}),
        ("direction", "mwd", np.radians(DIRECTIONS), {"units": "rad"}),
        ("direction", "mwd", turn(DIRECTIONS, 0), {"units": "degree"}),
        ("direction", "dir", (DIRECTIONS + 180) % 360, {"long_name": "direction waves travel to"}),
        (
            "direction",
            "x",
            (DIRECTIONS + 180) % 360,
            {"standard_name": "sea_surface_wave_to_direction"},
        ),
    ],
)
def test_units_and_conventions_are_converted(word, name, values, attributes, tmp_path):
    series = read(netcdf(tmp_path, name, values, **attributes), word)[0]
    assert_allclose(series.values, DIRECTIONS if word == "direction" else PERIODS)


def test_a_missing_code_is_dropped_and_a_direction_of_99_is_kept(tmp_path):
    path = table(tmp_path, {"MWD": [999, 99, 360, 10], "APD": [99, 5, 0, 6]})
    assert read(path, "direction")[0].values.tolist() == [99, 0, 10]
    assert read(path, "period")[0].values.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("word", "columns", "variable", "message"),
    [
        ("direction", {"mwd": [10, 20, 400, 30]}, None, "from 10 to 400 degrees.*no known conv"),
        ("direction", {"mwd": [-90, 20, 270, 30]}, None, "from -90 to 270 degrees"),
        ("direction", {"mwd": np.radians(DIRECTIONS)}, None, "small enough to be in radians"),
        ("direction", {"mwd (m)": DIRECTIONS}, None, "is in 'm', and a direction"),
        ("direction", {"hs": PERIODS, "WDIR": DIRECTIONS}, None, "no wave direction among"),
        ("period", {"hs": PERIODS}, None, "no mean period among time, hs"),
        ("period", {"tp": PERIODS}, "tp", "name of a peak period, not of a mean period"),
        ("period", {"mwp (m)": PERIODS}, None, "must be in s or Hz"),
        ("height", {"mwp": PERIODS}, "mwp", "name of a mean period, not of a wave height"),
    ],
)
def test_what_cannot_be_the_quantity_is_refused(word, columns, variable, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(table(tmp_path, columns), word, variable)


@pytest.mark.parametrize(
    ("name", "values", "is_direction"),
    [
        ("wind_direction", DIRECTIONS, True),
        ("WDIR", DIRECTIONS, True),
        ("current (degT)", DIRECTIONS / 10, True),
        ("angle (degrees)", DIRECTIONS, True),
        ("Direction (compass)", DIRECTIONS, True),
        ("dir (0-360)", DIRECTIONS, True),
        ("slope (degrees)", PERIODS, False),
        ("temperature (deg C)", DIRECTIONS, False),
        ("direction spread (deg)", PERIODS, False),
        ("direct_radiation", DIRECTIONS, False),
        ("sin_direction", PERIODS / 10, False),
    ],
)
def test_any_target_is_a_direction_if_its_name_or_unit_says_so(
    name, values, is_direction, tmp_path
):
    series = read(table(tmp_path, {name: values}), "any", name)[0]
    assert series.quantity().is_direction == is_direction


@pytest.mark.parametrize("name", ["direction", "direction (m/s)"])
def test_a_name_of_a_direction_is_never_overruled_in_silence(name, tmp_path):
    series, notes = read(table(tmp_path, {name: np.radians(DIRECTIONS)}), "any", name)
    assert not series.quantity().is_direction
    assert "so it is read as a plain number" in notes[0]


@given(st.floats(-720, 720), st.floats(-179, 179))
def test_angles_lie_on_the_circle(start, angle):
    assert 0 <= on_circle(start) < 360
    assert turn(on_circle(start + angle), start) == pytest.approx(angle, abs=1e-9)
    middle = mean_direction(np.array([start, start + angle, np.nan]))
    assert turn(middle, start) == pytest.approx(angle / 2, abs=1e-9)


@pytest.mark.parametrize(
    ("file", "word", "name", "count", "mean"),
    [
        ("ndbc/44014h2007.txt", "period", "APD", 8698, 5.25),
        ("ndbc/44014h2007.txt", "direction", "MWD", 8698, 104.13),
        ("candhis/Candhis_04403_2010_arch.csv", "period", "T02", 14259, 5.10),
        ("candhis/Candhis_04403_2010_arch.csv", "direction", "THETAM", 14259, 263.47),
        ("resourcecode/resassess_input.csv", "peak_period", "fp", 43824, 10.64),
    ],
)
def test_real_files(sample_data, file, word, name, count, mean):
    series = read(sample_data / "formats" / file, word)[0]
    found = mean_direction(series.values) if word == "direction" else series.values.mean()
    assert (series.name, len(series.values), round(found, 2)) == (name, count, mean)


def test_the_grid_of_era5_has_the_sea_state_of_its_table(sample_data):
    grid = sample_data / "formats/era5/waves_portugal_2001.nc"
    for word in SEA_STATE:
        found = read(grid, word, lat=42, lon=-10)[0].values
        expected = read(sample_data / "north-atlantic/sea_state_3hourly.csv", word)[0].values
        assert_allclose(turn(found, expected[: len(found)]), 0, atol=0.06)
