"""Runs and `predict` on ordinary files: levels, units, names, periods, signs and references."""

import shutil
from pathlib import Path

import cf_xarray  # noqa: F401
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import random_wind, spectra, waves_of
from numpy.testing import assert_allclose, assert_array_equal
from project import run_here

from spridge_exp.features.pipeline import load_pipeline

FIELD = "prior=diagonal data=field data.field=field.nc hydra.run.dir=run"
TABLE = "prior=diagonal data=table data.path=table.csv data.target=octane hydra.run.dir=run"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)


def field(freq="D", **coords):
    values = random_wind(60, freq).u.drop_attrs().assign_attrs(units="K")
    return values.rename("ta").assign_coords(coords)


def level(value, units="hPa"):
    return (), value, {"units": units}


def target_of(values):
    return values.sum(["lat", "lon"]).to_series().rename("tas")


def fit_to(values, more=""):
    values.to_netcdf("field.nc")
    target_of(field()).to_csv("target.csv")
    run_here(f"{FIELD} data.series=target.csv {more}")
    return predict(values, "own.nc")[1]


def predict(values, name="new.nc", options="", code=0):
    values.to_netcdf(name)
    said = run_here(f"predict run {name} -o out.csv {options}", code)
    return said, None if code else pd.read_csv("out.csv").predicted


def test_predict_checks_the_level_under_any_name_and_unit():
    expected = fit_to(field(plev=level(850), member=1))
    for other in {"plev": level(500)}, {"level": level(850, "Pa")}, {"height": level(2, "m")}:
        assert "was fitted to plev = 850 hPa" in predict(field(**other), code=2)[0]
    for same, note in [
        ({"pressure_level": level(85000, "Pa")}, None),
        ({"level": 850.0}, None),
        ({}, "states no level"),
        ({"plev": level(850), "member": 2}, "fitted to member = 1, and new.nc has 2"),
    ]:
        said, found = predict(field(**same))
        assert_allclose(found, expected)
        assert note in said if note else len(said.splitlines()) == 2


def test_a_selected_level_is_checked_when_the_selection_is_dropped():
    both = xr.concat([field(plev=level(850)), -field(plev=level(500))], "plev")
    fit_to(both, "data.select.plev=850")
    assert "has 500 hPa" in predict(field(level=level(500)), options="--select", code=2)[0]
    assert "has 500 hPa" in predict(both, options="--select plev=500")[0]


def test_a_model_of_wind_keeps_to_its_height():
    wind = random_wind()
    wind.rename(u="u10", v="v10").to_netcdf("wind.nc")
    waves_of(wind).to_csv("waves.csv")
    files = "data.wind=wind.nc data.waves=waves.csv data.lat=45 data.lon=-20 data.land_mask=false"
    run_here(f"prior=diagonal data=wind {files} data.max_travel_hours=0 hydra.run.dir=run")
    said, _ = predict(wind.rename(u="u100", v="v100"), code=2)
    assert "fitted to level = 10 m, and new.nc has 100 m" in said


def test_predict_compares_units_by_their_meaning_and_takes_another_name():
    expected = fit_to(field())
    assert_allclose(predict(field().assign_attrs(units="degK"))[1], expected)
    assert "in degC" in predict(field().assign_attrs(units="degC"), code=2)[0]
    assert "states no unit for ta. The model's is K" in predict(field().drop_attrs())[0]
    assert "--variable" in predict(field().rename("t"), code=2)[0]
    for option in "t", "ta=t":
        assert_allclose(predict(field().rename("t"), options=f"--variable {option}")[1], expected)
    assert "must be OWN=NAME" in predict(field(), options="--variable q=t", code=2)[0]


def test_one_of_several_fields_takes_another_name():
    both = xr.merge([field(), field().rename("q") ** 2], combine_attrs="drop")
    expected = fit_to(both, "data.variable=[ta,q]")
    assert_allclose(predict(both.rename(q="hus"), options="--variable q=hus")[1], expected)


def test_a_station_is_chosen_by_its_name():
    values = field()
    values.to_netcdf("field.nc")
    series = target_of(values).to_xarray()
    names = pd.Index(["Alpha", "Bravo"], name="station", dtype=object)
    places = {"lat": ("station", [40.0, 41.0]), "lon": ("station", [1.0, 2.0])}
    xr.concat([series, 2 * series], names).assign_coords(places).to_netcdf("stations.nc")
    assert "Alpha, Bravo" in run_here(f"{FIELD} data.series=stations.nc", 2)
    run_here(f"{FIELD} data.series=stations.nc data.series_select.station=Bravo")
    assert_allclose(pd.read_csv("run/coefficients.csv").coef, 2, atol=1e-4)


@pytest.mark.parametrize("first", [0, 1], ids=["a day earlier", "the same dates"])
def test_daily_accumulations_need_their_stamp(first):
    totals = field().assign_attrs(GRIB_stepType="accum")
    totals.to_netcdf("field.nc")
    days = target_of(totals).shift(-1, "D").reindex(totals.indexes["time"].shift(first - 1, "D"))
    days.fillna(0).rename_axis("time").to_csv("target.csv")
    assert "set data.stamp" in run_here(f"{FIELD} data.series=target.csv", 2)
    run_here(f"{FIELD} data.series=target.csv data.stamp=end")
    assert_allclose(pd.read_csv("run/coefficients.csv").coef, 1, atol=1e-4)


def test_an_unknown_code_in_a_field_is_named():
    values = field()
    values[[3, 9], 0, 0] = -1234
    values.to_netcdf("field.nc")
    target_of(field()).to_csv("target.csv")
    assert "Kept -1234 in ta" in run_here(f"{FIELD} data.series=target.csv")
    assert "Kept -1234 in ta" in predict(values)[0]


def rain(values):
    return values.clip(0).rename("pr").assign_attrs(units="mm", cell_methods="time: sum")


def test_negative_predictions_of_rain_are_counted_and_those_of_other_quantities_are_not():
    field().to_netcdf("field.nc")
    rain(field()).to_netcdf("rain.nc")
    assert "predictions are negative" in run_here(f"{FIELD} data.series=rain.nc")
    said = run_here("predict run field.nc -o out.nc")
    with xr.open_dataset("out.nc") as out:
        assert f"{int((out.predicted < 0).sum())} of 720 predictions are negative" in said
    assert "negative" not in run_here(f"{FIELD}2 data.series=field.nc")
    assert "negative" not in run_here("predict run2 field.nc -o out.nc")


@pytest.mark.parametrize(("freq", "at_end"), [("D", False), ("MS", False), ("6h", True)])
def test_gridded_predictions_keep_their_periods(freq, at_end):
    values = field(freq)
    times = values.indexes["time"]
    bounds = np.column_stack([times.shift(-at_end, freq), times.shift(1 - at_end, freq)])
    target = rain(values).to_dataset().assign(bounds=(("time", "ends"), bounds))
    target.time.attrs["bounds"] = "bounds"
    target.time.encoding["units"] = "hours since 2000-01-01"
    target.to_netcdf("rain.nc")
    values.to_netcdf("field.nc")
    run_here(f"{FIELD} data.series=rain.nc")
    run_here("predict run field.nc -o out.nc")
    for name, rows in ("out.nc", 60), ("run/predictions.nc", 12):
        with xr.open_dataset(name) as out:
            assert out.predicted.cell_methods == "time: sum"
            assert_array_equal(out[out.time.bounds], bounds[-rows:])
    with xr.open_dataset("run/coefficients.nc") as found:
        assert found.coef.cf.coordinates["latitude"] == ["lat"]
        assert found.coef.cf.coordinates["longitude"] == ["lon"]
        assert set(found.target_lat.values) == set(values.lat.values)


def test_hourly_totals_that_were_averaged_over_days_say_so():
    field().assign_attrs(cell_methods="time: mean").to_netcdf("field.nc")
    rain(field()).resample(time="h").ffill().to_netcdf("rain.nc")
    run_here(f"{FIELD} data.series=rain.nc")
    with xr.open_dataset("run/predictions.nc") as out:
        assert out.predicted.cell_methods == "time: sum time: mean"
        assert_array_equal(out.time_bnds.T, [out.time, out.time + pd.Timedelta(days=1)])


def test_bounds_are_in_the_calendar_of_the_times(limits):
    limits.grid_block_values = 60  # some blocks have no 30 February
    months = xr.date_range("2000-01-01", periods=61, freq="MS", calendar="360_day")
    values = field().assign_coords(time=months[:-1].shift(29, "D"))
    values.to_netcdf("field.nc")
    run_here(f"{FIELD} data.series=field.nc")
    run_here("predict run field.nc -o out.nc")
    with xr.open_dataset("out.nc") as out:
        assert_array_equal(out.time_bnds.T, [months[:-1], months[1:]])


def test_a_gridded_target_takes_the_timezone():
    values = field("h")
    values.to_netcdf("field.nc")
    values.assign_coords(time=values.time + pd.Timedelta(hours=8)).to_netcdf("local.nc")
    run_here(f"{FIELD} data.series=local.nc data.timezone=UTC+8")
    assert pd.read_csv("run/results.csv").rmse.max() < 1e-3


def coefficients(command):
    said = run_here(command)
    found = pd.read_csv("run/coefficients.csv").coef
    Path("run").rename(f"run{len(list(Path().glob('run*')))}")
    return found, said


def test_reference_values_come_from_a_file_of_their_own():
    frame = spectra().set_axis(pd.Index([f"s{i}" for i in range(40)], name="sample"))
    frame.to_csv("table.csv")
    expected, _ = coefficients(TABLE)
    frame.drop(columns="octane").to_csv("table.csv")
    assert "data.references" in run_here(TABLE, 2)
    command = f"{TABLE} data.references=lab.csv"
    for references, index, how in [
        (frame.octane[::-1], True, "by the samples' names"),
        (frame.octane, False, "by position"),
    ]:
        references.to_csv("lab.csv", index=index)
        found, said = coefficients(command)
        assert_allclose(found, expected)
        assert how in said
    for references, index, message in [
        (frame.octane[1:], False, "It has 39 rows, and the table has 40"),
        (frame.octane.rename(str.upper), True, "Its samples, S0"),
        (frame.octane.iloc[[*range(40), 3]], True, "several rows for s3"),
    ]:
        references.to_csv("lab.csv", index=index)
        assert message in run_here(command, 2)


def test_a_table_without_a_header_is_fitted_and_predicted_by_its_columns():
    frame = spectra()
    frame.to_csv("table.csv", index=False)
    expected, _ = coefficients(TABLE)
    Path("table.csv").write_text("1,2\n" + frame.to_csv(index=False, header=False))
    assert "data.first_line" in run_here(TABLE, 2)
    run_here(f"{TABLE} data.first_line=2 data.columns=[{','.join(frame)}]")
    assert_allclose(pd.read_csv("run/coefficients.csv").coef, expected)
    assert "--first-line" in run_here("predict run table.csv -o out.csv", 2)
    run_here(f"predict run table.csv -o out.csv --first-line 2 --columns {' '.join(frame)}")
    own = pd.read_csv("run/predictions.csv").predicted
    assert_allclose(pd.read_csv("out.csv").predicted[-len(own) :], own)


def test_stored_models_keep_their_level_periods_sign_and_spellings():
    """The fixtures are of synthetic data, and must never be written again."""
    stored = Path(__file__).parent / "fixtures" / "synthetic_checked"
    shutil.copy(stored / "rain.spridge", "run")
    assert "fitted to plev = 850 hPa" in predict(field(plev=level(500)), code=2)[0]
    field(plev=level(850)).to_netcdf("field.nc")
    assert "predictions are negative" in run_here("predict run field.nc -o out.nc")
    with xr.open_dataset("out.nc") as out:
        assert_array_equal(out.time_bnds.T, [out.time, out.time + pd.Timedelta(days=1)])
    assert "900 µm" in load_pipeline(stored / "table.spridge")[1].inputs()
