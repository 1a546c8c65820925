"""Forms that few files have are read rightly too, or refused with the reason."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import random_wind
from numpy.testing import assert_allclose

from spridge_exp.data import read_series, read_wind
from spridge_exp.readers.grids import points
from spridge_exp.readers.tables.frames import read_table

TIMES = pd.to_datetime(["2021-01-13 06:00", "2021-01-14 12:00", "2021-02-15 18:00"])
HEIGHTS = [1.5, 2.25, 3.0]
DAYS = ((TIMES - pd.Timestamp("1970")) / pd.Timedelta(days=1)).to_numpy()
ISO = TIMES.strftime("%Y-%m-%d %H:%M")
WIND = random_wind(8, lat=(43.0, 44.0, 45.0), lon=(-2.0, -1.0, 0.0, 1.0))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(lines, **keywords):
    Path("waves.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_series("waves.csv", **keywords)


def rows(times, form="{},{}"):
    return [form.format(*row) for row in zip(times, HEIGHTS, strict=True)]


def assert_is_the_record(found, note=""):
    assert found.index.tz_localize(None).tolist() == TIMES.tolist()
    assert_allclose(found, HEIGHTS)
    assert note in " ".join(found.attrs["notes"])


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (["time (days since 1950-01-01),hs", *rows(DAYS + 7305)], ""),
        (["time (hours since 1970-01-01 01:00+01:00),hs", *rows(24 * DAYS)], ""),
        (["time,hs", *rows(DAYS + 25569)], "spreadsheet serial days"),
        (["time,hs", *rows(DAYS + 719529)], "MATLAB day numbers"),
        (["time,hs", *rows(86400 * DAYS)], "seconds since 1970"),
        (["time,hs", *rows(86400e3 * DAYS)], "milliseconds since 1970"),
        (["year,month,day,h,m,hs", *rows(TIMES.strftime("%Y,%m,%d,%H,%M"))], ""),
        (["sep=|", "time|hs", *rows(ISO, "{}|{}")], ""),
        (["time of day\twave height", *rows(TIMES.strftime("%Y %m %d %H"), "{}\t{}")], ""),
        (["time hs", *rows(ISO, "{} {}")], ""),
        (["time,hs", *rows(ISO), ",4.0"], "Dropped 1 row without a time"),
        (["time,hs", *rows(ISO), "Mean,2.25"], "below the data"),
        (["time,hs", *rows(ISO)[:2], "# serviced,by boat", rows(ISO)[2]], ""),
        (["time,hs,tp", *rows(ISO, "{},{},9")[:2], rows(ISO)[2]], "shorter than the header"),
        ([",time,level", *(f"{k},{row}" for k, row in enumerate(rows(ISO)))], "only column"),
    ],
)
def test_a_table_in_a_rare_form(lines, note):
    assert_is_the_record(read(lines), note)


def test_named_times_and_times_with_a_zone_overrule_other_hints():
    logged = rows(ISO, "2022-01-01 00:00,{},{}")
    assert_is_the_record(read(["utc,sampled,hs", *logged], time="sampled"))
    zoned = rows(ISO, "{}Z,{}")
    assert_is_the_record(read(["time,hs", *zoned], timezone="UTC+9"), "has no effect")


@pytest.mark.parametrize(
    ("times", "problem"),
    [
        (["2021-01-13 06:00+01:00", "2021-01-14 12:00", ISO[2]], "line 3 has no zone"),
        (["2021-01-02", "13/01/2021", "14/01/2021"], "spelled in two ways"),
        (["13/01/2021", "01/14/2021", "15/01/2021"], "line 3 is not a date with the other"),
        (["21-01-13", "21-01-14", "21-01-15"], "may be 21 January 2013 or 13 January 2021"),
    ],
)
def test_unclear_times_are_refused(times, problem):
    with pytest.raises(ValueError, match=problem):
        read(["time,hs", *rows(times)])


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        (["year,month,day,hs", *rows(["2021,2,27", "2021,2,28", "2021,2,30"])], "line 4 is not"),
        (["time;hs", f"{ISO[0]};1,5", f"{ISO[1]};2.25"], "Decimal marks are mixed"),
        (["time,hs", *(f"{time},{100 * h}" for time, h in zip(ISO, HEIGHTS, strict=True))], "cm"),
        (["time,hs", *(f"2021-01-{k // 2 + 1:02},{k / 9}" for k in range(30))], "several values"),
    ],
)
def test_values_that_cannot_be_meant_are_refused(lines, problem):
    with pytest.raises(ValueError, match=problem):
        read(lines)


def test_the_first_sheet_with_numbers_is_read():
    with pd.ExcelWriter("waves.xlsx") as book:
        pd.DataFrame({"about": ["Synthetic waves"]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame({"time": TIMES, "hs": HEIGHTS}).to_excel(book, sheet_name="Data", index=False)
    assert_is_the_record(read_series("waves.xlsx"), "Read the sheet 'Data'")


def test_parquet_may_have_a_column_for_each_sample():
    values = np.random.default_rng(0).normal(size=(4, 5))
    table = pd.DataFrame(values, ["protein", "900", "902", "904"], list("abcde"))
    table.reset_index(names="name").to_parquet("turned.parquet")
    assert_allclose(read_table("turned.parquet", ["protein"])[table.index], values.T)


def mooring(times=TIMES, **more):
    return xr.Dataset({"hs": ("time", HEIGHTS), **more}, {"time": times})


@pytest.mark.parametrize(
    "times",
    [
        TIMES.strftime("%Y%m%d").astype(int) + TIMES.hour / 24,
        TIMES.strftime("%Y%m%d%H").astype(int),
        TIMES.strftime("%Y%m%d%H%M").astype(float),
        (TIMES + pd.Timedelta(hours=2)).strftime("%Y-%m-%dT%H:%M+02:00"),
    ],
)
def test_netcdf_times_that_spell_a_date(times):
    mooring(times.to_numpy()).to_netcdf("waves.nc")
    assert_is_the_record(read_series("waves.nc"))


@pytest.mark.parametrize("times", [np.float32([20210113, 20210115, 20210117]), 86400 * DAYS])
def test_netcdf_numbers_that_spell_no_sure_date_are_refused(times):
    mooring(times).to_netcdf("waves.nc")
    with pytest.raises(ValueError, match="does not give dates"):
        read_series("waves.nc")


def test_the_choices_within_a_mooring_are_noted():
    mooring(swh=("time", [9.0, 9, 9])).rename(hs="VHM0").to_netcdf("two.nc")
    assert_is_the_record(read_series("two.nc"), "not swh (3 values)")
    xr.concat([mooring(), mooring() + 1], pd.Index([0, 1], name="depth")).to_netcdf("deep.nc")
    assert_is_the_record(read_series("deep.nc"), "several depths")
    mooring().assign_coords(lat=45.0, lon=-10.0).to_netcdf("far.nc")
    assert_is_the_record(read_series("far.nc", lat=46, lon=-10), "111 km from the target")
    mooring().rename(hs="salinity").to_netcdf("other.nc")
    with pytest.raises(ValueError, match="no wave height among salinity"):
        read_series("other.nc")


def test_a_file_whose_nearest_sea_cell_is_under_ice_is_left_out(monkeypatch):
    monkeypatch.setattr(points, "_SEARCHED_VALUES", 1)
    grid = mooring().expand_dims(lat=[60.0, 60.5], lon=[0.0, 0.5]).transpose("time", ...)
    grid.to_netcdf("open.nc")
    iced = grid.assign_coords(time=TIMES + pd.Timedelta(days=300)).where(grid.lat < 60.2)
    iced.to_netcdf("iced.nc")
    assert_is_the_record(read_series("*.nc", lat=60.5, lon=0), "Left out iced.nc")


def assert_is_the_wind(found, note="", expected=WIND):
    xr.testing.assert_allclose(found.load(), expected, atol=2e-3)
    assert note in found.attrs["notes"]


def test_an_archive_of_forecasts_is_read_at_the_times_that_it_is_valid_for():
    starts = WIND.time[::2].to_numpy()
    step = np.diff(WIND.time)[0] / np.timedelta64(1, "h")
    runs = WIND.coarsen(time=2).construct(time=("reftime", "step")).drop_vars("time")
    runs = runs.assign_coords(reftime=starts, step=("step", [0, step], {"units": "hours"}))
    runs.to_netcdf("wind.nc")
    assert_is_the_wind(read_wind("wind.nc"))


def test_axes_of_unknown_names_can_be_named():
    WIND.rename(lat="a", lon="b", time="c").drop_attrs().to_netcdf("wind.nc")
    assert_is_the_wind(read_wind("wind.nc", names={"lat": "a", "lon": "b", "time": "c"}))


def test_the_lowest_pressure_level_stands_in_for_the_wind_at_ten_metres():
    levels = xr.DataArray([50000, 100000, 85000], dims="plev", attrs={"units": "Pa"})
    stack = xr.concat([3 * WIND, WIND, 2 * WIND], "plev").assign_coords(plev=levels)
    stack.to_netcdf("levels.nc")
    assert_is_the_wind(read_wind("levels.nc"), "the wind at 1000 hPa")
    WIND.rename(u="u10n", v="v10n").to_netcdf("neutral.nc")
    assert_is_the_wind(read_wind("neutral.nc", direction="to"), "10 m (neutral)")


def test_only_the_times_of_both_components_are_read():
    WIND[["u"]].to_netcdf("u.nc")
    WIND[["v"]].isel(time=slice(5)).to_netcdf("v.nc")
    assert_is_the_wind(read_wind("?.nc"), "Dropped 3 times", WIND.isel(time=slice(5)))
    WIND[["u"]].isel(time=slice(5, None)).to_netcdf("w.nc")
    with pytest.raises(ValueError, match="share no time"):
        read_wind(["v.nc", "w.nc"])


def test_a_box_round_the_whole_earth_keeps_a_region_in_one_piece():
    WIND.to_netcdf("wind.nc")
    assert_is_the_wind(read_wind("wind.nc", box=(-90, 90, 0, 360)))
    with pytest.raises(ValueError, match="two separate strips"):
        read_wind("wind.nc", box=(-90, 90, 0.5, -1.5))
