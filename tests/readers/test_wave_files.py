"""Three synthetic wave heights, saved in each way that producers and people save theirs."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spridge_exp.data import read_series

TIMES = pd.to_datetime(["1998-01-13 00:00", "1998-01-13 06:00", "1998-01-13 18:00"])
HEIGHTS = [1.5, 2.25, 0.75]
ALL_TIMES = pd.date_range("1998-01-13", periods=4, freq="6h")


def assert_is_the_record(series):
    assert series.index.equals(TIMES.tz_localize("UTC"))
    np.testing.assert_allclose(series, HEIGHTS)


def rows(form, missing=""):
    """A line for each time. The third has no wave height."""
    heights = ["1.50", "2.25", missing, "0.75"]
    return [form.format(t=t, h=h) for t, h in zip(ALL_TIMES, heights, strict=True)]


NDBC = ["#YY  MM DD hh mm WDIR WSPD WVHT", "#yr  mo dy hr mn degT m/s  m"]
TEXTS = {
    "NDBC to 1998": ["YY MM DD hh WD WSPD WVHT", *rows("{t:%y %m %d %H} 999 99.0 {h}", "99.00")],
    "NDBC from 1999": ["YYYY MM DD hh WD WSPD WVHT", *rows("{t:%Y %m %d %H} 99 5.0 {h}", "99.00")],
    "NDBC from 2005": ["YYYY MM DD hh mm WD WVHT", *rows("{t:%Y %m %d %H %M} 99 {h}", "99.00")],
    "NDBC from 2007": [*NDBC, *rows("{t:%Y %m %d %H %M} 999 5.0 {h}", "99.00")],
    "NDBC real time": [*NDBC, *rows("{t:%Y %m %d %H %M} MM MM {h}", "MM")[::-1]],
    "CANDHIS": ["DateHeure;H13D;HMAXD;HM0", *rows("{t};1.1;3.3;{h}", "999.999")],
    "day first": ["time,tp,hs", *rows("{t:%d/%m/%Y %H:%M},9.5,{h}")],
    "month first": ["time,hs", *rows("{t:%m/%d/%Y %I:%M %p},{h}", "NaN")],
    "month by name": ["Date,Wave height", *rows("{t:%d %b %Y %H:%M},{h}", "n/a")],
    "unnamed time": [",hs", *rows("{t},{h}", "-999")],
    "date and hour apart": ["date,time,hs", *rows("{t:%Y-%m-%d},{t:%H:%M},{h}")],
    "title and blank rows": ["Buoy 7, winter", "", "TIME,HS", "", *rows("{t},{h}"), ","],
    "decimal commas": ["temps;Hs (m)", *(r.replace(".", ",") for r in rows("{t};{h}"))],
    "tabs": ["time\ths", *rows("{t}\t{h}")],
    "repeated and unsorted": ["time,hs", *rows("{t},{h}")[::-1], *rows("{t},{h}")],
    "zones": [
        "time,hs",
        "1998-01-13T01:00:00+01:00,1.5",
        "1998-01-13T06:00:00Z,2.25",
        "1998-01-13T13:00:00-05:00,0.75",
    ],
    "zone and unit in the header": [
        "time (Europe/Paris),hs (cm)",
        *("1998-01-13 01:00,150", "1998-01-13 07:00,225", "1998-01-13 19:00,75"),
    ],
}


@pytest.mark.parametrize("style", TEXTS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text(style, pack, tmp_path):
    (tmp_path / "waves").write_bytes(pack("\n".join(TEXTS[style]).encode()))
    assert_is_the_record(read_series(tmp_path / "waves"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(encoding, tmp_path):
    text = "\r\n".join(["Bouée de l'île", "time;hs;période", *rows("{t};{h};9")])
    (tmp_path / "waves.csv").write_bytes(text.encode(encoding))
    assert_is_the_record(read_series(tmp_path / "waves.csv"))


def test_a_workbook(tmp_path):
    pd.DataFrame({"Time": TIMES, "Hs": HEIGHTS}).to_excel(tmp_path / "waves.xlsx", startrow=2)
    assert_is_the_record(read_series(tmp_path / "waves.xlsx"))


def test_day_or_month_first_is_asked_and_not_guessed(tmp_path):
    path = tmp_path / "waves.csv"
    path.write_text("time,hs\n01/02/2024 00:00,1.5\n02/02/2024 00:00,2.5\n")
    with pytest.raises(ValueError, match=r"line 2 may be 01 February 2024 or 02 January.*dayfirst"):
        read_series(path)
    assert [read_series(path, dayfirst=first).index[0].month for first in (True, False)] == [2, 1]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            [*NDBC, "2018 01 01 00 00 10 5.0 99.00", "2018 01 01 01 00 10 5.0 99.00"],
            "no valid wave",
        ),
        (["time,a,b", *rows("{t},{h},1")], "Cannot tell the wave height among time, a, b"),
        (["time,hs", *rows("{t},{h}", "calm")], "'calm' on line 4"),
        (["local time,hs", *rows("{t},{h}")], "Name the zone"),
        ([], "empty"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(lines, message, tmp_path):
    (tmp_path / "waves.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"waves.csv: .*{message}"):
        read_series(tmp_path / "waves.csv")


@pytest.mark.parametrize("name", ["VHM0", "VAVH", "VGHS"])
def test_copernicus_flags_depths_and_inexact_times(name, tmp_path):
    heights = np.column_stack([np.full(4, np.nan), [1.5, 2.25, 7.0, 0.75]])
    flags = np.array([[9, 1], [9, 2], [9, 4], [9, 1]], "i1")
    days = (ALL_TIMES - pd.Timestamp("1950")) / pd.Timedelta(days=1) + 1e-11
    xr.Dataset(
        {
            name: (("TIME", "DEPTH"), heights, {"units": "m"}),
            f"{name}_QC": (("TIME", "DEPTH"), flags),
        },
        {"TIME": ("TIME", days, {"units": "days since 1950-01-01T00:00:00Z"})},
    ).to_netcdf(tmp_path / "mooring.nc")
    assert_is_the_record(read_series(tmp_path / "mooring.nc"))


def test_a_station_axis(tmp_path):
    position = {"latitude": ("station", [55.7]), "longitude": ("station", [-1.9])}
    station = xr.Dataset({"hs": (("time", "station"), np.c_[HEIGHTS]), **position}, {"time": TIMES})
    station.to_netcdf(tmp_path / "station.nc")
    assert_is_the_record(read_series(tmp_path / "station.nc"))


def test_a_hindcast_gives_its_nearest_sea_cell(tmp_path):
    heights = np.full((3, 2, 3), 4.0)
    heights[:, 0, 0], heights[:, 0, 2] = np.nan, HEIGHTS
    axes = {"time": TIMES, "latitude": [52.0, 51.0], "longitude": [0.0, 0.5, 359.5]}
    xr.Dataset({"swh": (tuple(axes), heights)}, axes).to_netcdf(path := tmp_path / "waves.nc")
    series = read_series(path, lat=52, lon=-0.1)
    assert_is_the_record(series)
    assert "nearest sea cell, 52N 0.5W, 27 km" in series.attrs["notes"][0]
    with pytest.raises(ValueError, match="inland or outside the file"):
        read_series(path, lat=47, lon=8)
    with pytest.raises(ValueError, match="Choose one with `lat` and `lon`"):
        read_series(path)
