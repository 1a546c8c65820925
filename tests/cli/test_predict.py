import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import fit, random_wind, source, spectra, waves_of, wind_source, write_job

from spridge_exp import Sites, SpatialRidge
from spridge_exp.cli.predict import main

FIXTURES = Path(__file__).parent / "fixtures"


def saved(folder, data):
    write_job(folder, data, fit(data))
    table = pd.read_csv(folder / "predictions.csv")
    return table[["predicted", "std"]].set_axis(data.origin.test_index)


def predict(model, new, *options):
    output = Path(new).with_name("out.csv")
    assert main([str(model), str(new), *options, "-o", str(output)]) == 0
    table = pd.read_csv(output, index_col=0)
    return table.set_axis(pd.to_datetime(table.index)) if table.index.name == "time" else table


def assert_reproduces(table, expected):
    np.testing.assert_allclose(table.loc[expected.index, expected.columns], expected, 1e-5, 1e-6)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, wind = tmp_path_factory.mktemp("run"), random_wind()
    data = wind_source(folder, wind, waves_of(wind), local_wind=True, exponent=2).load(0, 0)
    return folder, saved(folder, data)


def larger(wind):
    return wind.reindex(lat=[41, *wind.lat.values], lon=np.arange(-27.0, -19), fill_value=9.0)


@pytest.mark.parametrize(
    "change",
    [
        lambda wind: wind.isel(time=slice(220, None)),
        lambda wind: wind.assign_coords(lon=wind.lon % 360).isel(lat=slice(None, None, -1)),
        lambda wind: wind.resample(time="1h").nearest().isel(time=slice(1, None)),
        larger,
    ],
    ids=["test period", "other conventions", "hourly", "larger area"],
)
def test_new_wind_reproduces_the_runs_predictions(run, tmp_path, limits, change):
    limits.grid_block_values = 300
    change(random_wind()).to_netcdf(tmp_path / "new.nc")
    table = predict(run[0], tmp_path / "new.nc")
    assert table.index.is_unique
    assert_reproduces(table, run[1])


def test_a_glob_is_read_and_times_after_a_gap_are_skipped(run, tmp_path, capsys):
    wind = random_wind()
    wind.u[150, 0, 0] = np.nan
    wind.isel(time=slice(100)).to_netcdf(tmp_path / "part1.nc")
    wind.isel(time=slice(110, None)).to_netcdf(tmp_path / "part2.nc")
    table = predict(run[0], tmp_path / "part*.nc", "--level", "0.5")
    times = pd.DatetimeIndex(wind.time, tz="UTC")
    reach = times.get_loc(table.index[0])
    assert reach >= 2
    assert table.index.equals(times.delete(np.r_[:reach, 100 : 110 + reach, 150 : 151 + reach]))
    assert f"Skipped {3 * reach + 1} times" in capsys.readouterr().out
    assert predict(run[0], tmp_path / "part1.nc", str(tmp_path / "part2.nc")).index.equals(
        table.index
    )
    high = table[table.predicted > 0]
    np.testing.assert_allclose(high.upper - high.predicted, 0.67449 * high["std"], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: w.assign_coords(lon=w.lon + 0.5), r"new.nc is on a different grid \(3 x 4"),
        (lambda w: w.isel(lat=[0, 1]), r"different grid \(2 x 4 .* model's \(3 x 4"),
        (lambda w: w.reindex(lon=np.arange(-25, -21.9, 0.5), method="nearest"), "different grid"),
        (lambda w: w.isel(time=slice(None, None, 2)), "No time in .*new.nc .* every 6 h"),
        (lambda w: w.isel(time=[0]), "No time in .*new.nc"),
    ],
    ids=["shifted", "smaller", "finer", "coarser in time", "too short"],
)
def test_other_grids_are_refused_by_name(run, tmp_path, change, message):
    change(random_wind()).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(ValueError, match=message):
        predict(run[0], tmp_path / "new.nc")
    assert not (tmp_path / "out.csv").exists()


def test_a_field_model_is_applied_and_checks_its_units(tmp_path, capsys):
    field = random_wind()
    field.to_netcdf(tmp_path / "field.nc")
    waves = waves_of(field).shift(-2).dropna()
    waves.to_csv(tmp_path / "series.csv")
    files = {"field": tmp_path / "field.nc", "series": tmp_path / "series.csv", "cache": tmp_path}
    expected = saved(tmp_path, source("field", variable="u", wave_height=True, **files).load(0, 0))
    table = predict(tmp_path, tmp_path / "field.nc")
    assert_reproduces(table, expected)
    assert table.lower.min() == 0
    assert f"Clipped {(table.predicted == 0).sum()} wave heights" in capsys.readouterr().out

    field.u.assign_attrs(units="knots").to_netcdf(tmp_path / "knots.nc")
    with pytest.raises(ValueError, match="has u in knots, and the model was fitted in m s-1"):
        predict(tmp_path, tmp_path / "knots.nc")


def test_a_table_model_finds_its_columns_by_name(tmp_path):
    frame = spectra()
    frame.to_csv(tmp_path / "table.csv", index=False)
    expected = saved(
        tmp_path, source("table", path=tmp_path / "table.csv", target="octane").load(0, 0)
    )
    frame.iloc[:, :0:-1].add_suffix(".0").to_csv(tmp_path / "new.csv", index=False)
    assert_reproduces(predict(tmp_path, tmp_path / "new.csv"), expected)
    frame.drop(columns="910").to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(ValueError, match=r"new.csv has different columns.*no column 910"):
        predict(tmp_path, tmp_path / "new.csv")
    with pytest.raises(ValueError, match="would overwrite"):
        main([str(tmp_path), str(tmp_path / "new.csv"), "-o", str(tmp_path / "new.csv")])


@pytest.mark.filterwarnings("error:X does not have valid feature names")
@pytest.mark.parametrize("kind", ["names", "numbers", "sites", "array", "counted"])
def test_a_model_saved_from_python_reads_a_table(tmp_path, kind):
    frame = spectra()
    X, places = frame.iloc[:, 1:], np.arange(900, 924, 2)
    given = {"names": X, "numbers": X.set_axis(places, axis=1), "counted": pd.DataFrame(X.values)}
    model = SpatialRidge(sites=Sites.from_coords(places) if kind == "sites" else None)
    model.fit(given := given.get(kind, X.to_numpy()), frame.octane).save(tmp_path / "own.spridge")
    is_by_position = kind in ("array", "counted")
    (frame if is_by_position else frame.iloc[:, ::-1]).to_csv(tmp_path / "new.csv", index=False)
    table = predict(tmp_path / "own.spridge", tmp_path / "new.csv")
    np.testing.assert_allclose(table[["predicted", "std"]].T, model.predict(given, return_std=True))


def test_columns_without_names_are_taken_only_if_their_number_fits(tmp_path, capsys):
    frame, new, model = spectra(), tmp_path / "new.csv", tmp_path / "own.spridge"
    X = frame.iloc[:, 1:].to_numpy()
    SpatialRidge().fit(X, frame.octane).save(model)
    np.savetxt(new, X, delimiter=",")
    np.testing.assert_allclose(predict(model, new).predicted, SpatialRidge.load(model).predict(X))
    assert "in the file's order" in capsys.readouterr().out
    frame.set_axis(list("abcdefghijklm"), axis=1).to_csv(new, index=False)
    with pytest.raises(ValueError, match=r"has 12 columns without names, and .* has 13 of numbers"):
        predict(model, new)


def test_only_its_own_output_is_replaced(run, tmp_path):
    random_wind().to_netcdf(tmp_path / "new.nc")
    assert len(predict(run[0], tmp_path / "new.nc")) == len(predict(run[0], tmp_path / "new.nc"))
    for content in (b"time,hs\n", (run[0] / "predictions.csv").read_bytes()):
        (tmp_path / "out.csv").write_bytes(content)
        with pytest.raises(FileExistsError, match=r"out.csv exists, and is not from this command"):
            predict(run[0], tmp_path / "new.nc")
        assert (tmp_path / "out.csv").read_bytes() == content


def test_a_model_keeps_to_its_member_until_told_another(tmp_path):
    wind = random_wind()
    members = xr.concat([-wind, wind], "number").assign_coords(number=[0, 1])
    data = wind_source(tmp_path, members, waves_of(wind), select={"number": 1}).load(0, 0)
    expected = saved(tmp_path, data)
    assert_reproduces(predict(tmp_path, tmp_path / "wind.nc"), expected)
    wind.assign_coords(number=7).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(ValueError, match="--select number=1 is not among 7"):
        predict(tmp_path, tmp_path / "new.nc")
    assert_reproduces(predict(tmp_path, tmp_path / "new.nc", "--select", "number=7"), expected)


def test_models_that_cannot_be_used_are_refused_by_name(run, tmp_path):
    new, good = tmp_path / "new.nc", run[0] / "model.spridge"
    (tmp_path / "cut.spridge").write_bytes(good.read_bytes()[:900])
    with zipfile.ZipFile(tmp_path / "newer.spridge", "w") as archive:
        archive.writestr("spridge_exp.json", json.dumps({"format": 99}))
    for name, message in (("cut", "is damaged"), ("newer", "has format 99")):
        with pytest.raises(ValueError, match=f"{name}.spridge {message}"):
            predict(tmp_path / f"{name}.spridge", new)
    with pytest.raises(FileNotFoundError, match="is no file or folder, nor an MLflow run id"):
        predict("model.spidge", new)
    with pytest.raises(FileNotFoundError, match=r"holds no model.spridge"):
        predict(tmp_path, new)
    with pytest.raises(ValueError, match="--level 95 must lie between 0 and 1"):
        predict(good, new, "--level", "95")


def test_a_format_1_pipeline_still_predicts_what_it_did(tmp_path):
    """The fixtures are synthetic, and must never be written again."""
    output = tmp_path / "out.csv"
    model, wind = FIXTURES / "synthetic_format1.spridge", FIXTURES / "synthetic_wind.nc"
    main([str(model), str(wind), "-o", str(output)])
    expected = pd.read_csv(FIXTURES / "synthetic_predictions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(output), expected, rtol=1e-5)
