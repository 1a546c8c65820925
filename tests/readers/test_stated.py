"""What a file states of its series is obeyed: stations, flags, zones, units and valid ranges."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spridge_exp.data import read_series

TIMES = pd.date_range("2021-01-02", periods=8, freq="h", tz="UTC")
HEIGHTS = np.linspace(1, 2.75, 8)
SPIKED = np.where(np.arange(8) == 5, 26.0, HEIGHTS)


def lines(form, heights=HEIGHTS, flags=" " * 8, zone="UTC"):
    rows = zip(TIMES.tz_convert(zone), heights, flags, strict=True)
    return [form.format(t=t, iso=f"{t:%Y-%m-%d %H:%M}", h=h, f=f) for t, h, f in rows]


def read(folder, content, **keywords):
    if isinstance(content, xr.Dataset):
        content.to_netcdf(folder / "file")
    else:
        (folder / "file").write_text("\n".join(content))
    return read_series(folder / "file", **keywords)


def assert_is_the_record(series, without=()):
    assert series.index.tolist() == TIMES.delete(list(without)).tolist()
    np.testing.assert_allclose(series, np.delete(HEIGHTS, list(without)), rtol=1e-6)


def marked(good, bad, other=None):
    return [good, other or good, *[good] * 3, bad, good, good]


FLAGGED = {
    "Channel Coastal": [
        "Date/Time (GMT)\tLatitude\tLongitude\tFlag\tHs (Hm0)(m)\tHmax (m)",
        *lines("{t:%d-%b-%Y %H:%M:%S}\t51.0\t-4.2\t{f}\t{h}\t9999", SPIKED, marked(0, 1, 6)),
    ],
    "CDIP": [
        "TIME,WAVEHS,WAVEFLAGPRIMARY",
        "UTC,meter,",
        *lines("{iso},{h},{f}", SPIKED, marked(2, 3)),
    ],
    "MEDS, month first": [
        "STN_ID,DATE,Q_FLAG,VCAR,",
        *lines("C1,{t:%m/%d/%Y %H:%M},{f},{h}", SPIKED, marked(0, 4, 6)),
    ],
    "QARTOD": ["time,hs (m),hs_qc_agg", *lines("{iso},{h},{f}", SPIKED, marked(2, 4))],
    "OceanSITES": ["time,VHM0,VHM0_QC", *lines("{iso},{h},{f}", SPIKED, marked(0, 4))],
    "for the row": ["time,value,Quality flag", *lines("{iso},{h},{f}", SPIKED, marked(1, 4, 2))],
    "in words": [
        "time,hs,QC",
        *lines("{iso},{h},{f}", SPIKED, marked("Good", "Suspect", "not_evaluated")),
    ],
    "only when bad": ["time,hs,hs_flag", *lines("{iso},{h},{f}", SPIKED, marked("", "fail"))],
    "a code of its own": [
        "Missing value: 9.99",
        "Missing rows: 1",
        "time,hs",
        *lines("{iso},{h}", SPIKED.clip(0, 9.99)),
    ],
    "ECA&D": ["SOUID,DATE,HS,Q_HS", *lines("7,{iso},{h},{f}", SPIKED, marked(0, 1))],
    "SIMAR": [
        "AA, MM, DD, HH : Fecha y hora (GMT)",
        "DirM : Direccion media del oleaje",
        "AA MM DD HH Hm0 Tp",
        *lines("{t:%Y %m %d %H} {h} 9.0", np.where(SPIKED > 9, -99.9, SPIKED)),
    ],
}


@pytest.mark.parametrize("style", FLAGGED)
def test_flagged_values_are_dropped(tmp_path, style):
    assert_is_the_record(read(tmp_path, FLAGGED[style]), without=[5])


@pytest.mark.parametrize(("good", "bad"), [(0, 1), (1, 0), ("A", "X"), ("", 1)])
def test_flags_that_may_mean_either_are_asked_about(tmp_path, good, bad):
    table = ["time,hs,flag", *lines("{iso},{h},{f}", SPIKED, marked(good, bad))]
    keep = "blank" if good == "" else good
    with pytest.raises(ValueError, match=rf"which flags in flag .*`select.flag=\[{keep}\]`"):
        read(tmp_path, table)
    assert_is_the_record(read(tmp_path, table, select={"flag": [keep]}), without=[5])


def test_a_column_that_may_be_a_flag_is_named(tmp_path):
    table = ["time,hs,tp,tp_qc,status", *lines("{iso},{h},9,{f},{f}", flags=marked(1, 4))]
    (note,) = (each for each in read(tmp_path, table).attrs["notes"] if "flag" in each)
    assert "status for a flag of hs" in note
    assert "`select.status=[1]`" in note


def test_the_flags_and_codes_of_other_columns_stay_theirs(tmp_path):
    table = ["time,hs,tp,tp_qc", *lines("{iso},{h},9,{f}", flags=marked(1, 4))]
    assert_is_the_record(read(tmp_path, table))
    wind = ["#YY MM DD hh mm WDIR WSPD", *lines("{t:%Y %m %d %H %M} 99 {h}", marked(80, 99.0))]
    assert read(tmp_path, wind, variable="WSPD", wave_height=False).tolist() == [80] * 7
    assert read(tmp_path, wind, variable="WDIR", wave_height=False).tolist() == [99] * 8


METEO = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation"
STATED = {
    "AWST": ["Date/Time (AWST),Hs", *lines("{iso},{h}", zone="Australia/Perth")],
    "ACST": ["time_acst,Hs", *lines("{iso},{h}", zone="Australia/Darwin")],
    "offset above": ["# Times are UTC+10", "time,hs", *lines("{iso},{h}", zone="Etc/GMT-10")],
    "hours above": ["Time zone,-5", "time,hs,tp", *lines("{iso},{h},9", zone="Etc/GMT+5")],
    "place above": [
        "Time zone: Europe/Madrid",
        "time,hs",
        *lines("{iso},{h}", zone="Europe/Madrid"),
    ],
    "offset with blanks": [
        "Times exported in UTC + 10",
        "time,hs",
        *lines("{iso},{h}", zone="Etc/GMT-10"),
    ],
    "a place whose sign is reversed": [
        "time (Etc/GMT+5),hs",
        *lines("{iso},{h}", zone="Etc/GMT+5"),
    ],
    "UTC in words": ["Time zone: Coordinated Universal Time", "time (ISO),hs", *lines("{iso},{h}")],
    "zone column": ["time,tz_cd,hs", *lines("{iso},EST,{h}", zone="Etc/GMT+5")],
    "the station's zone": ["time_utc,timezone,hs", *lines("{iso},Asia/Tokyo,{h}")],
    "the unit is an instrument": ["time,hs (m),unit", *lines("{iso},{h},MkIII")],
    "Tz is a period": ["time,Tz,hs", *lines("{iso},5,{h}")],
    "words like zones": [
        "LAST TEST DATE: none",
        "Period of local wind sea",
        "fcst_time,hs",
        *lines("{iso},{h}"),
    ],
    "the heading wins": ["Local time is UTC+10", "time (UTC),hs", *lines("{iso},{h}")],
    "the cells win": ["Time zone: Asia/Tokyo", "time,hs", *lines("{t:%Y-%m-%dT%H:%MZ},{h}")],
    "the date of export": [
        "Downloaded on date 2024-05-01 09:00 JST",
        "time,hs",
        *lines("{iso},{h}"),
    ],
    "Open-Meteo, with one offset all year": [
        *(METEO, "45.0,-5.0,0.0,7200,Europe/Paris,GMT+2", ""),
        "time,wave_height (m),wave_period (s)",
        *lines("{t:%Y-%m-%dT%H:%M},{h},9", zone="Etc/GMT-2"),
    ],
    "dashed hours": ["time (YYYY-MM-DD-HH); Hs (m)", *lines("{t:%Y-%m-%d-%H}; {h}")],
    "day of the year": ["year,doy,hour,hs", *lines("{t:%Y,%j,%H},{h}")],
    "parts and a clock": ["Year,Month,Day,Time,hs", *lines("{t:%Y,%m,%d,%H:%M},{h}")],
    "unit column": ["time,wave_height,unit", *lines("{iso},{h},ft", HEIGHTS / 0.3048)],
    "unit column below a row of none": [
        "time,hs,unit",
        "-,-,-",
        *lines("{iso},{h},{f}", HEIGHTS / 0.3048, marked("ft", "FT.")),
    ],
    "unit in words": ["time,Hs in feet", *lines("{iso},{h}", HEIGHTS / 0.3048)],
    "unit above": ["# Wave heights are in feet", "time,hs", *lines("{iso},{h}", HEIGHTS / 0.3048)],
    "units above": ["Units: depth in m; Hs in cm", "time,hs", *lines("{iso},{h}", HEIGHTS * 100)],
    "a depth above": [
        "Wave heights at a depth of 30 ft",
        "Units: m/s",
        "Hs, with the depth (ft), at times hh:mm",
        "time,hs",
        *lines("{iso},{h}"),
    ],
}


@pytest.mark.parametrize("style", STATED)
def test_zones_and_units_count_wherever_they_are_stated(tmp_path, style):
    assert_is_the_record(read(tmp_path, STATED[style]))


@pytest.mark.parametrize(
    "top",
    [
        ["time (CET),hs"],
        ["time (XYST),hs"],
        ["time (MSK),hs"],
        ["Times are in UTC (local time is UTC+10)", "time,hs"],
        ["Times are 1 hour ahead of UTC", "time,hs"],
        ["All times are local", "time,hs"],
        ["Time zone: Brest", "time,hs"],
        ["Times: UTC+2", "Time zone: UTC", "time,hs"],
    ],
)
def test_an_unclear_zone_is_asked_about(tmp_path, top):
    table = [*top, *lines("{iso},{h}", zone="Europe/Paris")]
    with pytest.raises(ValueError, match="`timezone="):
        read(tmp_path, table)
    assert_is_the_record(read(tmp_path, table, timezone="Europe/Paris"))


def test_mixed_units_are_refused(tmp_path):
    with pytest.raises(ValueError, match="several units: ft, m"):
        read(tmp_path, ["time,hs,units", *lines("{iso},{h},{f}", flags=marked("m", "ft"))])


def stations():
    """Bay reports on the half hour, a degree south of Offshore."""
    hours = np.arange(8.0) + np.c_[[0.5, 0]]
    return xr.Dataset(
        {
            "hs": (("site", "obs"), [HEIGHTS / 2, HEIGHTS]),
            "time": (("site", "obs"), hours, {"units": "hours since 2021-01-02"}),
            "label": ("site", ["Bay", "Offshore"], {"cf_role": "timeseries_id"}),
            "lat": ("site", [53.0, 54.0]),
            "lon": ("site", [-10.0, -10.0]),
        }
    )


def ragged(**index):
    whole = stations()
    rows = {name: ("row", whole[name].values.ravel(), whole[name].attrs) for name in ("hs", "time")}
    return whole.drop_dims("obs").assign(rows | index)


def flat():
    return ragged().isel(site=xr.DataArray(np.repeat([0, 1], 8), dims="row"))


def as_table(**names):
    frame = (
        xr.decode_cf(flat())
        .to_dataframe()
        .rename(columns=names)
        .drop(columns="label", errors="ignore")
    )
    return frame.to_csv(index=False).splitlines()


STATIONS = {
    "a table": (as_table(label="Station name"), "Station_name"),
    "rows of NetCDF": (flat(), "label"),
    "times for each": (stations(), "label"),
    "counted": (ragged(size=("site", [8, 8], {"sample_dimension": "row"})), "label"),
    "indexed": (ragged(of=("row", np.repeat([0, 1], 8), {"instance_dimension": "site"})), "label"),
    "an axis": (stations().assign(time=stations().time[1]), "label"),
}


@pytest.mark.parametrize("layout", STATIONS)
def test_stations_are_named_and_chosen_and_never_merged(tmp_path, layout):
    content, key = STATIONS[layout]
    with pytest.raises(ValueError, match=rf"Bay, Offshore.*`select.{key}=Bay`"):
        read(tmp_path, content)
    with pytest.raises(ValueError, match="is not among Bay, Offshore"):
        read(tmp_path, content, select={key: "Cape"})
    assert_is_the_record(read(tmp_path, content, select={key: "offshore"}))
    assert_is_the_record(read(tmp_path, content, lat=54.1, lon=-10))


def test_stations_without_names_show_by_their_positions(tmp_path):
    with pytest.raises(ValueError, match=r"several stations: \(53.00, -10.00\), \(54.00"):
        read(tmp_path, as_table())
    assert_is_the_record(read(tmp_path, as_table(), lat=54.1, lon=-10))


def test_files_of_two_stations_are_joined_only_if_one_follows_the_other(tmp_path):
    def read_both(*halves):
        paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
        for path, rows in zip(paths, halves, strict=True):
            table = lines(f"{path.stem},{{iso}},{{h}}")[rows]
            path.write_text("\n".join(["station,time,hs", *table]))
        return read_series(paths)

    with pytest.raises(ValueError, match=r"several stations: a, b\. Give the files of one"):
        read_both(slice(0, 8, 2), slice(1, 8, 2))
    assert_is_the_record(joined := read_both(slice(5), slice(4, 8)))
    assert any("several stations: a, b" in note for note in joined.attrs["notes"])


def mooring(values, attrs, encoding=None, **others):
    variable = xr.Variable("time", values, attrs, encoding)
    return xr.Dataset({"hs": variable, **others}, {"time": TIMES.tz_convert(None)})


def with_flag(codes, **attrs):
    return mooring(
        SPIKED, {"ancillary_variables": "checks"}, checks=("time", np.array(codes, "i1"), attrs)
    )


PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -1}
INVALID = {
    "range": mooring(SPIKED, {"valid_range": [1.0, 20.0]}),
    "maximum, in single precision": mooring(SPIKED.astype("f4"), {"valid_max": 2.75}),
    "minimum": mooring(np.where(SPIKED > 9, 0, SPIKED), {"valid_min": 0.05}),
    "packed range": mooring(SPIKED, {"valid_range": np.array([0, 175], "i2")}, PACKED),
    "unpacked range": mooring(SPIKED, {"valid_range": [1.0, 2.75]}, PACKED),
    "never written": mooring(
        np.where(SPIKED > 9, -32767, 4 * SPIKED - 4e4 / 4).astype("i2"),
        {"scale_factor": 0.25, "add_offset": 2500.0},
    ),
    "bits": with_flag(
        marked(4, 6, 8),
        flag_masks=[2, 4, 8],
        flag_meanings="range_failed delayed_mode spike_test_passed",
    ),
    "bits and values": with_flag(
        marked(1, 7, 5),
        flag_masks=[3, 3, 4],
        flag_values=[1, 3, 4],
        flag_meanings="good bad no_failure",
    ),
    "values as text": with_flag(marked(4, 1), flag_values="1, 4", flag_meanings="bad good"),
    "a flag that is not linked": mooring(
        SPIKED,
        {},
        quality=("time", marked(0, 1), {"flag_values": [0, 1], "flag_meanings": "good bad"}),
    ),
    "a flag that is not explained": mooring(SPIKED, {}, hs_flag=("time", marked(1, 4))),
}


@pytest.mark.parametrize("style", INVALID)
def test_what_cf_calls_invalid_is_dropped(tmp_path, style):
    assert_is_the_record(read(tmp_path, INVALID[style]), without=[5])


def test_an_unexplained_flag_variable_is_asked_about(tmp_path):
    content = mooring(SPIKED, {}, Flag=("time", marked(0, 1)))
    with pytest.raises(ValueError, match=r"which flags in Flag .*`select.Flag=\[0\]`"):
        read(tmp_path, content)
    assert_is_the_record(read(tmp_path, content, select={"flag": [0]}), without=[5])


def test_a_packed_range_left_on_unpacked_values_is_not_theirs(tmp_path):
    pressure = mooring(1e5 + HEIGHTS, {"valid_range": np.array([-32765, 32765], "i2")})
    assert len(read(tmp_path, pressure, wave_height=False)) == 8


@pytest.mark.parametrize(
    ("units", "calendar", "first"),
    [
        ("days since 0850-01-01", "standard", "0850-01-01"),
        ("days since 2300-01-01", "noleap", "2300-01-01"),
        ("years since 1950", "standard", "1950-01-01"),
        ("months since 1960-02", "360", "1960-02-01"),
    ],
)
def test_dates_keep_their_names_in_any_age(tmp_path, units, calendar, first):
    time = ("time", np.arange(8), {"units": units, "calendar": calendar})
    series = read(tmp_path, mooring(HEIGHTS, {}).assign_coords(time=time))
    assert str(series.index[0])[:10] == first


def test_a_level_of_a_series_is_selected(tmp_path):
    levels = xr.concat([mooring(SPIKED, {}), mooring(HEIGHTS, {})], pd.Index([0.1, 5], name="z"))
    with pytest.raises(ValueError, match=r"z 0.1, 5.*`select.z=0.1`"):
        read(tmp_path, levels)
    assert_is_the_record(read(tmp_path, levels, select={"z": 5}))
