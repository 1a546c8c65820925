"""One synthetic wind, saved in each way that producers save theirs."""

import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
from builders import random_wind

from spridge_exp.data import read_wind
from spridge_exp.readers.grids.fields import Piece, open_field

WIND = random_wind(8, lat=(43.0, 44.0, 45.0), lon=(-2.0, -1.0, 0.0, 1.0))


def assert_is_the_wind(found, expected=WIND):
    xr.testing.assert_allclose(found.load(), expected, atol=2e-3)


def polar(wind, turn, standard_name):
    direction = (np.degrees(np.arctan2(wind.u, wind.v)) + turn) % 360
    direction.attrs = {"standard_name": standard_name, "units": "degree"}
    knots = (np.hypot(wind.u, wind.v) * 3600 / 1852).assign_attrs(units="knots")
    return xr.Dataset({"wspd": knots, "bearing": direction})


def described(wind, turn, **attrs):
    data = polar(wind, turn, "").rename(bearing="wdir")
    data.wdir.attrs = attrs
    return data


def with_expver(wind):
    final = wind.time < wind.time[5]
    return xr.concat([wind.where(final), wind.where(~final)], "expver").assign_coords(expver=[1, 5])


def with_heights(wind):
    stacked = xr.concat([wind * 2, wind], "height_above_ground")
    return stacked.assign_coords(
        height_above_ground=("height_above_ground", [80, 10], {"units": "m"})
    )


def with_standard_names(wind):
    return xr.Dataset(
        {
            "a": wind.u.assign_attrs(standard_name="eastward_wind"),
            "b": wind.v.assign_attrs(standard_name="northward_wind"),
        }
    )


CHANGES = {
    "old ERA5": lambda w: w.rename(u="u10", v="v10", lat="latitude", lon="longitude"),
    "new ERA5": lambda w: w.rename(u="u10", v="v10", time="valid_time").assign_coords(number=0),
    "NCEP": lambda w: w.rename(u="uwnd", v="vwnd"),
    "CFSR": lambda w: w.rename(u="U_GRD_L103", v="V_GRD_L103"),
    "wgrib2": lambda w: w.rename(u="UGRD_10maboveground", v="VGRD_10maboveground"),
    "standard names": with_standard_names,
    "north first": lambda w: w.sortby("lat", ascending=False),
    "0 to 360": lambda w: w.assign_coords(lon=w.lon % 360).sortby("lon"),
    "transposed": lambda w: w.transpose("lon", "time", "lat"),
    "times out of order": lambda w: w.isel(time=[3, 0, 1, 2, 2, 7, 6, 5, 4]),
    "knots, from": lambda w: polar(w, 180, "wind_from_direction"),
    "knots, to": lambda w: polar(w, 0, "wind_to_direction"),
    "from, towards east": lambda w: described(
        w, 180, long_name="Whence the wind comes, from north towards east"
    ),
    "to which": lambda w: described(w, 0, long_name="Direction to which the wind blows"),
    "blowing to north": lambda w: described(w, 0, comment="0 is a wind blowing to north"),
    "towards east from north": lambda w: described(
        w, 180, comment="Counted towards east from north"
    ),
    "relative to north": lambda w: described(w, 180, long_name="Direction to true north"),
    "kilometer/hour": lambda w: xr.Dataset(
        {name: (3.6 * w[name]).assign_attrs(units="kilometer/hour") for name in w}
    ),
    "expver": with_expver,
    "heights": with_heights,
    "100 m beside 10 m": lambda w: w.rename(u="u10", v="v10").assign(u100=2 * w.u, v100=2 * w.v),
}


@pytest.mark.parametrize("change", CHANGES)
def test_conventions(change, tmp_path):
    CHANGES[change](WIND).to_netcdf(tmp_path / "wind.nc")
    assert_is_the_wind(read_wind(tmp_path / "wind.nc"))


def test_netcdf_3_packed_in_its_own_way_and_split_by_time_and_variable(tmp_path):
    for name in ("u", "v"):
        for part, (times, scale) in enumerate([(slice(4, 8), 1e-3), (slice(0, 4), 2e-3)]):
            packing = {"dtype": "int16", "scale_factor": scale, "_FillValue": -32767}
            WIND[[name]].isel(time=times).to_netcdf(
                tmp_path / f"{name}{part}.nc", format="NETCDF3_64BIT", encoding={name: packing}
            )
    assert_is_the_wind(read_wind(tmp_path / "*.nc"))
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        for file in tmp_path.glob("[uv]*.nc"):
            archive.write(file, file.name)
    assert_is_the_wind(read_wind(tmp_path / "download.nc"))


def write_grib(path, *fields):
    """Each field is some values, and the keys that say what they are."""
    import eccodes

    with path.open("wb") as file:
        for time in WIND.indexes["time"]:
            for values, own in fields:
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
                keys = {"Ni": 4, "Nj": 3, **own, "bitsPerValue": 24}
                keys |= {"dataDate": int(f"{time:%Y%m%d}"), "dataTime": 100 * time.hour}
                for axis, first, last in (("latitude", 45, 43), ("longitude", -2, 1)):
                    keys[f"{axis}OfFirstGridPointInDegrees"] = first
                    keys[f"{axis}OfLastGridPointInDegrees"] = last
                keys |= {f"{axis}DirectionIncrementInDegrees": 1 for axis in "ij"}
                eccodes.codes_set_key_vals(message, keys)
                eccodes.codes_set_values(message, values.sel(time=time).values[::-1].ravel())
                eccodes.codes_write(message, file)


def test_grib(tmp_path, caplog):
    write_grib(tmp_path / "wind.grib", *((WIND[name], {"shortName": f"10{name}"}) for name in "uv"))
    assert_is_the_wind(read_wind(tmp_path / "wind.grib"))
    assert len(list(tmp_path.iterdir())) == 1
    (tmp_path / "cut.grib").write_bytes((tmp_path / "wind.grib").read_bytes()[:-30])
    with pytest.raises(ValueError, match=r"cut.grib: The file is damaged or incomplete"):
        read_wind(tmp_path / "cut.grib")
    assert not caplog.records


@pytest.mark.parametrize("files", [["both", "both"], ["low", "high"]])
def test_a_second_grib_level_is_no_repeat(tmp_path, files):
    aloft = {"shortName": "t", "typeOfLevel": "isobaricInhPa", "level": 500}
    fields = {"low": [(WIND.u, {"shortName": "t"})], "high": [(WIND.v, aloft)]}
    for name in files:
        write_grib(tmp_path / name, *fields.get(name, fields["low"] + fields["high"]))
    with pytest.raises(ValueError, match=r"several values a time.*`select.isobaricInhPa=500`"):
        open_field(tmp_path / "*")
    for select, expected in ({"surface": 0}, WIND.u), ({"isobaricInhPa": 500}, WIND.v):
        assert_is_the_wind(open_field(tmp_path / "*", select=select).data.t, expected)


@pytest.mark.parametrize("apart", [False, True])
def test_a_member_is_selected_along_an_axis_or_among_files(tmp_path, apart):
    members = xr.concat([2 * WIND, WIND], "member").assign_coords(member=["r1", "r2"])
    for number, part in enumerate(
        [members.isel(member=0), members.isel(member=1)] if apart else [members]
    ):
        part.to_netcdf(tmp_path / f"{number}.nc")
    with pytest.raises(ValueError, match=r"member r1, r2.*`select.member=r1`"):
        read_wind(tmp_path / "*.nc")
    with pytest.raises(ValueError, match=r"`select.level` is no axis of u, which has .*member"):
        read_wind(tmp_path / "*.nc", select={"level": 1})
    assert_is_the_wind(read_wind(tmp_path / "*.nc", select={"member": "r2"}))


def test_a_selected_height_overrules_the_nearest_to_ten_metres(tmp_path):
    with_heights(WIND).to_netcdf(tmp_path / "wind.nc")
    wind = read_wind(tmp_path / "wind.nc", select={"height_above_ground": 80})
    assert_is_the_wind(wind, 2 * WIND)
    assert "at 80 m" in wind.attrs["notes"]


def test_the_user_has_the_last_word_on_directions(tmp_path):
    described(WIND, 0, long_name="Blowing towards", comment="Meteorological convention").to_netcdf(
        tmp_path / "a.nc"
    )
    with pytest.raises(ValueError, match=r"described as both. Set `direction=from` or"):
        read_wind(tmp_path / "a.nc")
    assert_is_the_wind(read_wind(tmp_path / "a.nc", direction="to"))
    polar(WIND, 180, "wind_to_direction").to_netcdf(tmp_path / "b.nc")
    assert_is_the_wind(read_wind(tmp_path / "b.nc", direction="from"))


def test_invalid_flagged_and_unwritten_wind_is_missing(tmp_path):
    packed = (1000 * WIND).round().astype("i2")
    packed.u.attrs = {"scale_factor": 1e-3}
    packed.v.attrs = {
        "scale_factor": 1e-3,
        "valid_max": np.int16(25_000),
        "ancillary_variables": "rain",
    }
    packed["rain"] = (
        xr.zeros_like(packed.u, "i1")
        .drop_attrs()
        .assign_attrs(flag_masks=[1, 2], flag_meanings="dry bad_retrieval")
    )
    packed.u[1], packed.v[2, 0, 0], packed.rain[3, 1, 1], packed.rain[4] = -32767, 26_000, 3, 1
    packed.to_netcdf(tmp_path / "wind.nc")
    expected = WIND.copy(deep=True)
    expected.u[1] = expected.v[2, 0, 0] = expected.v[3, 1, 1] = np.nan
    assert_is_the_wind(read_wind(tmp_path / "wind.nc"), expected)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_as_a_folder_or_zipped(tmp_path, version):
    WIND.to_zarr(tmp_path / "wind.zarr", zarr_format=version)
    shutil.make_archive(tmp_path / "inside", "zip", tmp_path / "wind.zarr")
    shutil.make_archive(tmp_path / "whole", "zip", tmp_path, "wind.zarr")
    for name in ("wind.zarr", "*.zarr", "inside.zip", "whole.zip"):
        assert_is_the_wind(read_wind(tmp_path / name))


def test_the_variables_of_a_zarr_store_come_in_one_order(tmp_path):
    xr.Dataset(dict.fromkeys("fbdaec", WIND.u.drop_attrs())).to_zarr(
        tmp_path / "field.zarr", zarr_format=2
    )
    with pytest.raises(ValueError, match="are a, b, c, d, e, f"):
        open_field(tmp_path / "field.zarr")


def test_a_models_calendar_gives_real_dates_where_it_can(tmp_path):
    for first, kind in ("2001-03-01", "datetime64[ns]"), ("2001-02-29", object):
        times = xr.date_range(first, periods=8, freq="6h", calendar="360_day", use_cftime=True)
        WIND.assign_coords(time=times).to_netcdf(path := tmp_path / f"{first}.nc")
        found = read_wind(path).indexes["time"]
        assert (found.dtype, list(map(str, found))) == (kind, list(map(str, times)))


@pytest.mark.parametrize("first", [0, -180])
@pytest.mark.parametrize(
    ("west", "east", "lons"), [(-30, 30, [-30, 0, 30]), (150, -150, [150, 180, 210])]
)
def test_a_box_across_a_seam_is_whole(first, west, east, lons, tmp_path):
    wind = random_wind(2, lat=(-90.0, 0.0, 30.0, 90.0), lon=first + np.arange(0.0, 360, 30))
    wind.to_netcdf(tmp_path / "wind.nc")
    expected = wind.sel(lat=[0, 30], lon=(np.array(lons) - first) % 360 + first)
    found = read_wind(tmp_path / "wind.nc", box=(0, 40, west, east))
    assert_is_the_wind(found, expected.assign_coords(lon=lons))


def test_only_what_is_indexed_is_read(tmp_path, monkeypatch):
    WIND.to_netcdf(tmp_path / "wind.nc")
    steps, read = [], Piece.read
    monkeypatch.setattr(Piece, "read", lambda *a: steps.extend(a[1]) or read(*a))
    wind = read_wind(tmp_path / "wind.nc")
    assert not steps
    wind.u[5].load()
    assert steps == [5]


def test_another_height_is_used_and_named(tmp_path):
    WIND.rename(u="u100", v="v100").to_netcdf(tmp_path / "wind.nc")
    assert "Used the wind at 100 m" in read_wind(tmp_path / "wind.nc").attrs["notes"]


def test_unknown_names_are_listed_and_can_be_given(tmp_path):
    WIND.rename(u="est", v="nord").to_netcdf(tmp_path / "wind.nc")
    with pytest.raises(ValueError, match=r"(?s)There is no wind.*est, nord.*`names\.u="):
        read_wind(tmp_path / "wind.nc")
    assert_is_the_wind(read_wind(tmp_path / "wind.nc", names={"u": "est", "v": "nord"}))


def test_what_cannot_be_read_is_refused_by_name(tmp_path):
    WIND.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match="is empty"):
        read_wind(tmp_path / "a.nc", box=(0, 10, 0, 10))
    WIND.isel(lon=slice(3)).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=r"grids differ: a\.nc .* b\.nc"):
        read_wind(tmp_path / "?.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"cut\.nc: The file is damaged or incomplete"):
        read_wind(tmp_path / "cut.nc")
    turned = WIND.rename(lat="y", lon="x")
    turned = turned.assign_coords(lat=turned.y + turned.x / 9, lon=turned.x - turned.y / 9)
    turned.to_netcdf(tmp_path / "turned.nc")
    with pytest.raises(ValueError, match="rotated or projected"):
        read_wind(tmp_path / "turned.nc")
