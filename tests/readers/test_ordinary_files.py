"""Ordinary files give their right values: zones, missing codes, layouts, flags and repeats."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from builders import random_wind, spectra
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp.data import read_series, read_wind
from spridge_exp.readers.grids.fields import open_field
from spridge_exp.readers.quality import means_bad, stated_codes
from spridge_exp.readers.tables.frames import read_table
from spridge_exp.readers.units import same_unit

TIMES = pd.date_range("2020-08-01", periods=24, freq="h", tz="UTC")
LEVELS = np.sin(np.arange(24) / 2).round(3) + 1.5
GAPS = [3, 11, 17]


def rows(form, values=LEVELS, hours=0):
    local = TIMES + pd.Timedelta(hours=hours)
    return [
        form.format(i=i + 1, t=t, iso=f"{t:%Y-%m-%d %H:%M}", v=v)
        for i, (t, v) in enumerate(zip(local, values, strict=True))
    ]


def coded(code):
    values = LEVELS.astype(object)
    values[GAPS] = code
    return values


def read(folder, content, **keywords):
    if isinstance(content, xr.Dataset):
        content.to_netcdf(folder / "file")
    else:
        (folder / "file").write_text("\n".join(content), encoding="utf-8")
    return read_series(folder / "file", **{"wave_height": False} | keywords)


def assert_is_the_record(series, without=()):
    assert series.index.tolist() == TIMES.delete(list(without)).tolist()
    np.testing.assert_allclose(series, np.delete(LEVELS, list(without)), rtol=1e-6)


def record(units="hours since 2020-08-01", values=LEVELS, **attrs):
    time = ("time", np.arange(24.0), {"units": units})
    return xr.Dataset({"level": ("time", np.array(values, float), attrs)}, {"time": time})


@pytest.mark.parametrize(
    "origin",
    [
        "2020-08-01 00:00:00 0:00",
        "2020-08-01T00:00:00Z",
        "2020-08-01 00:00:00.0 +0000 UTC",
        "2020-08-01 08:00:00 UTC+8",
        "2020-08-01 08:00:00 8:00",
        "2020-08-01 08:00 +8",
        "2020-08-01T08:00:00+08:00",
        "2020-08-01 05:30:00 +0530",
        "2020-7-31 18:00:00 -6:00",
        "2020-07-31T20:30:00-03:30",
        "2020-08-01 10:00:00 AEST",
        "2020-07-31 19:00:00 EST",
        "2020-08-01 01:00:00 (GMT+1)",
        "20200801 080000 UTC+8",
        "2020-08-01_00:00:00",
    ],
)
def test_the_zone_of_an_origin_is_applied(tmp_path, origin):
    assert_is_the_record(read(tmp_path, record(f"hours since {origin}")))


def test_an_unclear_zone_of_an_origin_is_refused(tmp_path):
    with pytest.raises(ValueError, match="zone 'local' of the times' origin is unclear"):
        read(tmp_path, record("hours since 2020-08-01 00:00:00 local"))


@pytest.mark.parametrize(("zone", "hour"), [("UTC+8", 8), ("Europe/Paris", 2)])
def test_timezone_applies_to_netcdf_unless_it_has_a_zone(tmp_path, zone, hour):
    local = record(f"hours since 2020-08-01 {hour}:00:00")
    assert_is_the_record(read(tmp_path, local, timezone=zone))
    zoned = read(tmp_path, record("hours since 2020-08-01 00:00:00 UTC"), timezone=zone)
    assert_is_the_record(zoned)
    assert any("`timezone` has no effect" in note for note in zoned.attrs["notes"])


@pytest.mark.parametrize(
    ("line", "hours"),
    [
        ("# TIME ZONE HOURS 10", 10),
        ("# TIME ZONE HOURS -3.5", -3.5),
        ("# timezone +10:00", 10),
        ("# Time zone (hours) -5", -5),
        ("# UTC offset +0530", 5.5),
        ("# TIME_ZONE aest", 10),
        ("# Time zone is UTC+10", 10),
        ("# TZ 9", 9),
        ("# TZ +10:00", 10),
        ("# GMT offset 10", 10),
        ("# Offset from UTC -4 hours", -4),
        ("# No time zone conversion was applied", 0),
        ("# The UTC time zone is used throughout", 0),
    ],
)
def test_a_zone_is_stated_without_a_colon(tmp_path, line, hours):
    assert_is_the_record(read(tmp_path, [line, "time,level", *rows("{iso},{v}", hours=hours)]))


@pytest.mark.parametrize("line", ["# TIME ZONE MINUTES 600", "# Time zone local", "# time zone K"])
def test_an_unclear_zone_without_a_colon_is_refused(tmp_path, line):
    with pytest.raises(ValueError, match="`timezone="):
        read(tmp_path, [line, "time,level", *rows("{iso},{v}")])


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("# NULL VALUE -99.9999", -99.9999),
        ("Valor nulo: -1234.5", -1234.5),
        ("# Missing values are given as -7", -7),
        ("# -5.55 indicates no data", -5.55),
        ("NODATA_value -3", -3),
        ("# missing value code 4", 4),
        ("# Fehlwert = -2", -2),
        ("# bad value flag -1.e3", -1000),
        ("# no remark", -8888),
        ("# no remark", 7777),
        ("# no remark", -99.9999),
    ],
)
def test_missing_codes_are_dropped(tmp_path, line, code):
    table = [line, "time,level", *rows("{iso},{v}", coded(code))]
    assert_is_the_record(read(tmp_path, table), GAPS)
    frame = spectra().assign(octane=lambda own: own.octane.mask(own.index < 3, code))
    (tmp_path / "table.csv").write_text(f"{line}\n{frame.to_csv(index=False)}")
    assert read_table(tmp_path / "table.csv").octane.isna().tolist() == [True] * 3 + [False] * 37


@pytest.mark.parametrize(
    "line",
    [
        "Missing values: 12",
        "Missing: 3 %",
        "QC flag: 0 good, -1 missing",
        "Missing data flag = 9",
        "Error code: 0",
        "Missing from 2020-08-01 to 2020-08-09 10:30",
        "Landfill site at longitude -1.5",
        "Longitude -1.5; nothing is missing",
    ],
)
def test_other_numbers_are_no_codes(line):
    assert stated_codes([line]) == []


@pytest.mark.parametrize("name", ["NoDataValue", "fill_value", "missing", "null_value"])
def test_a_code_in_an_attribute_of_any_name_is_dropped(tmp_path, name):
    series = read(tmp_path, record(values=coded(-7), **{name: "-7"}))
    assert_is_the_record(series, GAPS)
    assert "file: Dropped 3 values of -7, the stated missing code." in series.attrs["notes"]


def test_an_unknown_repeated_value_far_outside_the_rest_is_named(tmp_path):
    series = read(tmp_path, ["time,level", *rows("{iso},{v}", coded(-1234))])
    assert len(series) == 24
    assert any("Kept -1234 in level" in note for note in series.attrs["notes"])
    spectra().assign(octane=[500] * 3 + list(range(37))).to_csv(tmp_path / "t.csv", index=False)
    assert "Kept 500 in octane" in read_table(tmp_path / "t.csv").attrs["notes"][-1]


@given(st.integers(0, 2**32 - 1))
def test_skewed_measurements_are_neither_dropped_nor_named(tmp_path_factory, seed):
    rain = np.random.default_rng(seed).gamma(0.4, 8, 400).round(1)
    path = tmp_path_factory.mktemp("rain") / "rain.csv"
    pd.Series(rain, pd.date_range("2020", periods=400, name="time"), name="rain").to_csv(path)
    series = read_series(path, wave_height=False, variable="rain")
    assert series.tolist() == rain.tolist()
    assert series.attrs["notes"] == []


def test_a_lone_999_is_a_pressure_and_a_lone_minus_999_is_not(tmp_path):
    assert read(tmp_path, ["time,pressure", "2020-08-01 00:00,999"]).tolist() == [999]
    (tmp_path / "row.csv").write_text("a,b,c,d\n999,1003.5,-999,999.9\n")
    np.testing.assert_equal(
        read_table(tmp_path / "row.csv").iloc[0].tolist(), [999, 1003.5, np.nan, 999.9]
    )


def test_a_code_that_is_alone_in_its_file_shows_among_the_other_files(tmp_path):
    for number, line in enumerate(rows("{iso},{v}", coded(999))):
        (tmp_path / f"{number:02}.csv").write_text(f"time,level\n{line}\n")
    assert_is_the_record(read_series(tmp_path / "*.csv", wave_height=False), GAPS)


def test_an_undeclared_code_in_a_grid_is_missing(tmp_path):
    wind = random_wind(20)
    wind.u[4, 1, 2], wind.v[6] = -99.9, -9999
    wind.to_netcdf(tmp_path / "wind.nc")
    assert int(read_wind(tmp_path / "wind.nc").u.isnull().sum()) == 1
    field = open_field(tmp_path / "wind.nc", "v").data.v
    assert field.isnull().sum(["lat", "lon"]).values.tolist() == [12 * (i == 6) for i in range(20)]


NUMBERED = ["Date", "Time", "Sea level (m)", "Sea level QC flag"]
LAYOUTS = {
    "comments and no header": [
        "#------",
        "# Location : example",
        "# Latitude 50.5",
        "# Timezone : GMT",
        *rows("{t:%Y%m%d%H%M}   {v}"),
    ],
    "a remark with a word for each column": [
        "# Times are AEST",
        *rows("{iso}:00 {v}", hours=10),
    ],
    "a remark over packed times": ["# Station Dover", *rows("{t:%Y%m%d%H%M} {v}")],
    "a remark with a comma": ["# Site: Dover, Kent", *rows("{iso},{v}")],
    "numbered columns": [
        "# SITE NAME Example",
        *(f"# COLUMN {i} {name}" for i, name in enumerate(NUMBERED, 1)),
        *rows("{t:%Y/%m/%d %H:%M:%S}  {v} 1"),
    ],
    "a line of formats below the header": [
        "Site:   Example Harbour",
        " Cycle    Date      Time    Residual",
        "Number yyyy mm dd hh mi ssf        f",
        *rows("{i:5}) {t:%Y/%m/%d %H:%M:%S} {v}"),
    ],
    "tabs between cells with blanks": [
        "Fecha (GMT)\tNivel del mar (m)\tNombre",
        *rows("{t:%Y %m %d %H}\t{v}\tBoya 12"),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert_is_the_record(read(tmp_path, LAYOUTS[layout]))


def test_a_value_that_bears_a_letter_is_dropped(tmp_path):
    series = read(tmp_path, ["time,level", *rows("{iso},{v}", coded("1.200M"))])
    assert_is_the_record(series, GAPS)
    assert any("3 values with a letter, such as 1.200M" in note for note in series.attrs["notes"])


def test_a_temperature_is_not_taken_for_the_time(tmp_path):
    table = ["# STN,YYYYMMDD,   HH,    T", *rows("901,{t:%Y%m%d},{t.hour:5},{v}")]
    assert_is_the_record(read(tmp_path, table, variable="T"))


@pytest.mark.parametrize("heading", ["time", "year", "decimal_date"])
@pytest.mark.parametrize(("half", "digits"), [(0.5, 4), (0, 3), (0, 2)])
def test_decimal_years_of_a_monthly_record(tmp_path, heading, half, digits):
    lines = [f"{1990 + (i + half) / 12:.{digits}f},{v}" for i, v in enumerate(LEVELS)]
    series = read(tmp_path, [f"{heading},msl", *lines])
    assert series.index.strftime("%Y-%m").tolist() == [
        f"{1990 + i // 12}-{i % 12 + 1:02}" for i in range(24)
    ]


def test_decimal_years_of_a_daily_record_and_years_with_their_months(tmp_path):
    lines = [f"{2020 + (i + 0.5) / 366:.6f},{v}" for i, v in enumerate(LEVELS)]
    days = read(tmp_path, ["time,msl", *lines]).index.round("h")
    assert days.tolist() == pd.date_range("2020-01-01 12:00", periods=24, tz="UTC").tolist()
    with pytest.raises(ValueError, match=r"1990\.01 may be a year and its month"):
        read(tmp_path, ["time,msl", *(f"1990.{month:02},1.5" for month in range(1, 13))])


def test_errors_name_the_settings_that_place_any_table(tmp_path):
    above = ['Gauge "7 of the harbour', "time zone +10", "2020 1 2 3", "a b c d e f g"]
    table = [*above, *rows("{t:%Y%m%d} {t:%H%M} {v} 12", hours=10)]
    with pytest.raises(ValueError, match="`first_line`, or name its `columns`"):
        read(tmp_path, table[1:])
    names = ["date", "time", "level", "samples"]
    assert_is_the_record(read(tmp_path, table, first_line=5, columns=names, variable="level"))
    table.insert(4, " ".join(names))
    assert_is_the_record(read(tmp_path, table, first_line=5, variable="level"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"first_line": 0}, "must be the number of a line"),
        ({"first_line": 99}, "ends before its `first_line`"),
        ({"columns": "time"}, "must be a list of names"),
        ({"columns": ["time"]}, "has 2 cells, but the header names 1"),
        ({"columns": ["time", "a", "b"]}, "has 3 names for 2 columns"),
    ],
)
def test_wrong_settings_of_a_table_are_refused(tmp_path, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, ["time,level", *rows("{iso},{v}")], **keywords)


@pytest.mark.parametrize("classes", [["good", "poor"], ["a", "b", "c", "d"]])
def test_a_class_in_the_first_column_does_not_turn_the_table(tmp_path, classes):
    frame = spectra().assign(octane=classes * (40 // len(classes)))
    frame.to_csv(tmp_path / "table.csv", index=False)
    found = read_table(tmp_path / "table.csv", ["octane"])
    pd.testing.assert_frame_equal(found.reset_index(drop=True), frame, check_dtype=False)


@pytest.mark.parametrize(
    ("variable", "dropped"),
    [("Hs (Hm0)(m)", [1, 7, 9]), ("Tp (s)", [1, 2, 7, 9]), ("SST (deg C)", [7, 8, 9])],
)
def test_channel_coastal_flags(tmp_path, variable, dropped):
    header = "Date/Time (GMT)\tFlag\tHs (Hm0)(m)\tHmax (m)\tTp (s)\tSST (deg C)"
    flags = [i if i in (1, 2, 7, 8, 9) else 0 for i in range(24)]
    lines = [
        line.replace("?", str(flag))
        for line, flag in zip(rows("{iso}\t?\t{v}\t3\t{v}\t{v}"), flags, strict=True)
    ]
    assert_is_the_record(read(tmp_path, [header, *lines], variable=variable), dropped)


def test_a_word_that_begins_with_no_is_no_negation():
    assert all(map(means_bad, ["nominal_value", "noisy_or_bad", "not_good", "not_passed"]))
    assert not any(map(means_bad, ["no_spike", "noerror", "not_suspect", "spike_test_passed"]))


@pytest.mark.parametrize("dim", ["time", "POSITION"])
def test_a_bad_position_drops_its_value_and_a_nominal_one_does_not(tmp_path, dim):
    flags = np.where(np.isin(range(24), GAPS), 4, 7).astype("i1")
    meanings = {"flag_values": [1, 4, 7], "flag_meanings": "good_data bad_data nominal_value"}
    data = record().assign(POSITION_QC=(dim, flags, meanings))
    assert_is_the_record(read(tmp_path, data, variable="level"), GAPS)


def test_files_that_disagree_at_the_same_times(tmp_path):
    wind = random_wind(40)
    wind.to_netcdf(tmp_path / "a.nc")
    packing = {"dtype": "i2", "scale_factor": 0.002, "_FillValue": -32767}
    wind.to_netcdf(tmp_path / "b.nc", encoding=dict.fromkeys("uv", packing))
    assert "disagree" not in read_wind(tmp_path / "*.nc").attrs["notes"]
    wind.assign(v=wind.v + 1).isel(time=slice(37, None)).to_netcdf(tmp_path / "c.nc")
    assert "a.nc and c.nc disagree, at 3 times" in read_wind(tmp_path / "*.nc").attrs["notes"]
    wind.assign(v=wind.v + 1).to_netcdf(tmp_path / "d.nc")
    with pytest.raises(ValueError, match=r"a\.nc and d\.nc disagree on v at the same times"):
        read_wind(tmp_path / "*.nc")


@pytest.mark.parametrize(
    "spellings",
    [
        ("K", "degK", "Kelvin", "degrees_K", "deg K"),
        ("degC", "Celsius", "degrees_Celsius", "°C", "deg C"),
        ("m s-1", "m/s", "m s**-1", "m s^-1", "meters/second", "m.s-1"),
        ("hPa", "mbar", "millibars", "mb"),
        ("Pa", "Pascals", "N m-2"),
        ("kg m-2 s-1", "kg/m2/s", "kg m**-2 s**-1", "kg/m^2/s"),
        ("m2 s-2", "m**2 s**-2", "m^2/s^2", "J kg-1"),
        ("1", "kg kg-1", "kg/kg"),
        ("%", "percent"),
        ("PVU m**2", "PVU m^2", "PVU m2"),
    ],
)
def test_spellings_of_one_unit(spellings):
    assert all(same_unit(spellings[0], other) for other in spellings)
    assert not any(same_unit(other, each) for each in spellings for other in ("degF", "mm", "g/kg"))


def test_units_that_differ_or_are_unknown():
    for pair in ("K", "degC"), ("Pa", "hPa"), ("m", "furlongs (ish"), ("m", "9**9**9**9"):
        assert not same_unit(*pair)


@pytest.fixture
def stations(tmp_path):
    names = {"station": np.array(["Alpha", "Bravo"], object), "time": TIMES.tz_localize(None)}
    places = {"lat": ("station", [40.0, 41.0]), "lon": ("station", [1.0, 2.0])}
    data = xr.Dataset({"level": (("station", "time"), [LEVELS, 2 * LEVELS])}, names | places)
    data.to_netcdf(tmp_path / "stations.nc")
    return tmp_path / "stations.nc"


def test_a_file_with_text_is_read_again_and_again_while_the_user_has_it_open(stations):
    """HDF5 would end the process, so this runs in one of its own."""
    program = f"""
import xarray as xr
from spridge_exp.data import read_series
path = {str(stations)!r}
with xr.open_dataset(path):
    for _ in range(3):
        print(read_series(path, wave_height=False, select={{"station": "Bravo"}}).iloc[0])
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["3.0"] * 3
    )


@pytest.mark.parametrize("coords", [{}, {"source": ("time", np.array(["a"] * 8, object))}])
def test_lazy_wind_is_pickled_opened_and_read_in_threads(tmp_path, coords):
    wind = random_wind(8).assign_coords(coords)
    wind.to_netcdf(tmp_path / "wind.nc")
    lazy = pickle.loads(pickle.dumps(read_wind(tmp_path / "wind.nc")))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda step: lazy.u[step % 8].to_numpy(), range(80)))
        opened = list(pool.map(lambda _: read_wind(tmp_path / "wind.nc").u.to_numpy(), range(10)))
    for values in found, np.vstack(opened):
        np.testing.assert_array_equal(values, np.tile(wind.u, (10, 1, 1)))


def test_no_file_stays_open_after_a_reading_or_a_refusal(stations):
    random_wind(8).to_netcdf(stations.with_name("wind.nc"))
    kept = [read_wind(stations.with_name("wind.nc"))]
    for _ in range(2):
        assert kept[0].u[3].to_numpy().shape == (3, 4)
    for read_it in open_field, partial(read_series, wave_height=False):
        with pytest.raises(ValueError, match="2 points") as refusal:
            read_it(stations)
        kept.append(refusal)  # its traceback holds the datasets
    process = psutil.Process()
    assert not [each for each in process.open_files() if str(stations.parent) in each.path]
    if hasattr(process, "memory_maps"):
        assert not [each for each in process.memory_maps() if str(stations.parent) in each.path]
