"""Files as their producers serve them. The other tests here generate one of each quirk."""

import numpy as np
import pytest

from spridge_exp.data import read_series, read_wind


@pytest.fixture
def formats(sample_data):
    return sample_data / "formats"


@pytest.mark.parametrize(
    ("name", "count", "mean"),
    [
        ("ndbc/44014h1999.txt", 8338, 1.5078),
        ("ndbc/44014h2005.txt", 8032, 1.4694),
        ("ndbc/44014h2007.txt", 8698, 1.3981),
        ("ndbc/46097h201908qc.txt", 744, 1.1948),
        ("ndbc/46097_realtime.txt", 2164, 2.1820),
        ("copernicus/NO_TS_MO_FINO1_202209.nc", 1438, 1.5259),
        ("copernicus/Sines_IR_TS_MO_6201081.nc", 635, 1.8962),
        ("candhis/Candhis_04403_2010_arch.csv", 14259, 1.1804),
        ("resourcecode/resassess_input.csv", 43824, 2.1134),
        ("resourcecode/weather_window_hs.csv", 26304, 1.2721),
        ("resourcecode/RSCD_*_freq.nc", 744, 0.8918),
    ],
)
def test_wave_records(formats, name, count, mean):
    series = read_series(formats / name)
    assert (len(series), series.mean()) == (count, pytest.approx(mean, abs=6e-5))
    assert series.index.is_monotonic_increasing
    assert series.index.is_unique
    assert str(series.index.tz) == "UTC"


def test_a_hindcast_packed_file_by_file(formats, sample_data):
    gridded = read_series(formats / "era5/waves_portugal_200?.nc", lat=42, lon=-10)
    point = read_series(sample_data / "north-atlantic/hs_3hourly.csv")["2001":"2002"]
    np.testing.assert_allclose(gridded[point.index], point, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "lat", "lon"),
    [("old_cds_swh_dutch_coast.nc", 52.4, 4.9), ("new_cds_swh_caribbean.nc", 11.1, -73.6)],
)
def test_the_nearest_sea_cell_is_named(formats, name, lat, lon):
    notes = " ".join(read_series(formats / "era5" / name, lat=lat, lon=lon).attrs["notes"])
    assert "nearest sea cell" in notes
    assert "km from the target" in notes


@pytest.mark.parametrize(
    ("name", "times", "mean"),
    [
        ("era5/old_cds_expver_monthly_u100_1979_2021.nc", 514, 1.5594),
        ("era5/new_cds_u10v10_bengal.nc", 30, 0.1027),
        ("era5/old_cds_u10v10_tiny.nc", 48, -4.3344),
        ("ncep/gfs_wind.nc", 3, -4.2878),
    ],
)
def test_winds(formats, name, times, mean):
    u = read_wind(formats / name).u.to_numpy()
    assert (len(u), u.mean()) == (times, pytest.approx(mean, abs=6e-5))


def test_a_global_grid_and_a_box_across_greenwich(formats):
    path = formats / "era5/global_0_360_u10v10_5deg.nc"
    whole, box = read_wind(path), read_wind(path, box=(40, 60, -20, 10))
    assert float(whole.u.mean()) == pytest.approx(0.2591, abs=6e-5)
    assert box.u.equals(whole.u.sel(lat=slice(40, 60), lon=slice(-20, 10)))
    assert box.sizes["lon"] == 7


def test_the_ten_metre_level_is_taken(formats):
    import xarray as xr

    (path,) = formats.glob("ncep/gfs_thredds_*.nc")
    with xr.open_dataset(path) as file:
        u = file["u-component_of_wind_height_above_ground"]
        expected = float(u.sel({dim: 10 for dim in u.dims if "height" in dim}).mean())
    assert float(read_wind(path).u.mean()) == pytest.approx(expected, rel=1e-5)


def test_a_regular_grib_file(formats):
    wind = read_wind(formats / "grib/wind_20x20.grib")
    assert np.isfinite(wind.u).all()
    assert wind.u.shape == wind.v.shape == (1, wind.sizes["lat"], wind.sizes["lon"])


@pytest.mark.parametrize(
    ("read", "name", "message"),
    [
        (read_series, "ndbc/46092h2018.txt", "no valid wave height"),
        (read_wind, "era5/new_cds_zip_named_nc.nc", "There is no wind.*variables"),
        (read_wind, "grib/rotated_wind_20x20.grib", "rotated"),
        (read_wind, "grib/reduced_gg.grib", "reduced Gaussian"),
    ],
)
def test_refusals_name_their_cause(formats, read, name, message):
    with pytest.raises(ValueError, match=message):
        read(formats / name)
