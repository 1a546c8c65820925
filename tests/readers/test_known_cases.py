"""Small files with known right readings. The other tests here generate one of each kind."""

import numpy as np
import pandas as pd
import pytest
from builders import fit, predict_test, source

from spridge_exp.data import read_series, read_wind
from spridge_exp.readers.grids.fields import open_field

WIND_SPEED = {"variable": "WSPD", "wave_height": False}


@pytest.fixture
def cases(sample_data):
    return sample_data / "cases"


def rmse(data):
    predicted = predict_test(data, fit(data, "matern"))[0]["predicted"]
    return np.sqrt(np.mean((predicted - data.y_test) ** 2))


@pytest.mark.parametrize(
    ("field", "series", "select", "rows", "error"),
    [
        ("monthly_mid.nc", "monthly_first.csv", {}, 360, 0.057),
        ("monthly_end.nc", "monthly_first.csv", {}, 360, 0.057),
        ("monthly_360_day.nc", "monthly_first.csv", {}, 360, 0.057),
        ("months_since.nc", "monthly_first.csv", {}, 360, 0.057),
        ("pressure_levels.nc", "monthly_first.csv", {"pressure_level": 850}, 360, 0.057),
        ("daily_noon.nc", "daily_dates.csv", {}, 500, 0.049),
        ("yearly_field.nc", "yearly.csv", {}, 120, 0.051),
        ("daily_360_day.nc", "daily_360_day_series.nc", {}, 720, 0.058),
    ],
)
def test_fields(cases, tmp_path, field, series, select, rows, error):
    files = {"field": cases / field, "series": cases / series, "cache": tmp_path}
    data = source("field", select=select, **files).load(0, 0)
    assert len(data.y_train) + len(data.y_test) == rows
    assert rmse(data) == pytest.approx(error, abs=6e-4)


def test_daily_mean_wind_meets_the_mean_of_the_days_waves(cases, tmp_path):
    files = {"wind": cases / "daily_mean_wind.nc", "waves": cases / "hourly_waves.csv"}
    data = source("wind", lat=45, lon=-18, max_travel_hours=0, cache=tmp_path, **files).load(0, 0)
    assert rmse(data) == pytest.approx(0.047, abs=6e-4)


@pytest.mark.parametrize(
    ("name", "keywords", "count", "mean"),
    [
        ("erddap_stations.csv", {"select": {"station_id": "Bay"}}, 240, 0.5752),
        ("erddap_stations.csv", {"lat": 54.3, "lon": -10.3}, 240, 1.8299),
        ("Bdf_waves2016.txt", {}, 17383, 1.1960),
        ("erddap_flags.csvp", {}, 228, 1.2968),
        ("cdip_flags.csv", {}, 228, 1.6066),
        ("meds_flags.csv", {}, 228, 2.0411),
        ("valid_range.nc", {}, 232, 2.1246),
        ("valid_min_max.nc", {}, 229, 1.6444),
        ("flag_masks.nc", {}, 227, 1.6655),
        ("unit_column_ft.csv", {}, 240, 2.2932),
        ("ndbc_cwind.txt", WIND_SPEED, 222, 6.7194),
        ("simar.txt", {}, 236, 2.1940),
        ("open_meteo.csv", {}, 240, 1.6160),
        ("dashed_hours.txt", {}, 240, 1.8409),
    ],
)
def test_values(cases, name, keywords, count, mean):
    series = read_series(cases / name, **keywords)
    assert (len(series), series.mean()) == (count, pytest.approx(mean, abs=6e-5))


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("zone_awst.csv", "2021-01-09 16:00"),
        ("zone_aest.csv", "2021-01-09 14:00"),
        ("zone_line_offset.csv", "2021-01-09 14:00"),
        ("zone_line_madrid.csv", "2021-03-22 23:00"),
        ("open_meteo.csv", "2021-01-09 15:00"),
        ("dashed_hours.txt", "1996-01-01 00:00"),
    ],
)
def test_times(cases, name, first):
    expected = pd.date_range(first, periods=240, freq="h", tz="UTC")
    assert read_series(cases / name).index.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("name", "select", "missing", "u"),
    [
        ("default_fill_packed.nc", {}, 36, 6.2471),
        ("direction_from.nc", {}, 0, 6.2307),
        ("direction_to.nc", {}, 0, 6.2307),
        ("ensemble.nc", {"number": 2}, 0, 8.2307),
        ("wind.zarr.zip", {}, 0, 6.2307),
        ("wind_kilometer_hour.nc", {}, 0, 6.2307),
    ],
)
def test_winds(cases, name, select, missing, u):
    wind = read_wind(cases / name, select=select).load()
    assert wind.u.isnull().sum() == wind.v.isnull().sum() == missing
    assert float(wind.u.mean()) == pytest.approx(u, abs=6e-5)


def test_several_stations_and_levels_are_named(cases):
    with pytest.raises(ValueError, match=r"Offshore, Bay.*`select.station_id=Offshore`"):
        read_series(cases / "erddap_stations.csv")
    with pytest.raises(ValueError, match=r"`select.isobaricInhPa=500` or `select.surface=0`"):
        open_field(cases / "two_levels.grib")
    for select, mean in ({"surface": 0}, 288), ({"isobaricInhPa": 500}, 253):
        field = open_field(cases / "two_levels.grib", select=select).data
        assert float(field.t.mean()) == pytest.approx(mean, abs=0.5)


@pytest.mark.parametrize(
    ("name", "unpenalized", "error"),
    [
        *(
            (f"spectra{end}", [], 0.083157)
            for end in "_nm.csv _x.csv _nir.csv _r_rownames.txt _transposed.csv .parquet".split()  # noqa: SIM905
        ),
        ("spectra_labels.csv", ["batch"], 0.091585),
    ],
)
def test_spectra(cases, name, unpenalized, error):
    data = source("table", path=cases / name, target="octane", unpenalized=unpenalized).load(0, 0)
    assert (len(data.y_train), len(data.sites)) == (24, 12)
    assert rmse(data) == pytest.approx(error, abs=1e-6)
