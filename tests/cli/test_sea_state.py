"""Periods and directions are followed from the command to its files, `predict` and a notebook."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import TARGET, random_wind, source, waves_of
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from project import run_here
from sklearn.linear_model import Ridge

from spridge_exp import (
    Diagonal,
    FieldModel,
    Fields,
    SpatialHurdle,
    SpatialRidge,
    SwellFeatures,
    inspection,
    load,
    plot,
)
from spridge_exp.data import read_series, read_wind
from spridge_exp.report import sweep_plots
from spridge_exp.report.design import read_design
from spridge_exp.report.wave_plots import storm_peaks
from spridge_exp.results.reading import load_results, read_losses
from spridge_exp.tracking import flavour

WORDS = ["height", "period", "peak_period", "direction"]
SWELL = (
    "data=swell data.wind=wind.nc data.waves=waves.csv data.lat=45 data.lon=-20 "
    "data.land_mask=false data.stamp=start prior=diagonal"
)
ALL = f"{SWELL} data.quantities=[{','.join(WORDS)}]"
FIELD = "data=field data.field=wind.nc data.variable=v data.stamp=start prior=diagonal"
RUN, SWEEP = "hydra.run.dir=run", "hydra.sweep.dir=sweep -m"


def angle(first, second):
    return np.angle(np.exp(1j * np.radians(first - second)), deg=True)


def daily_direction(degrees):
    east, north = (f(np.radians(degrees)).resample("D").sum() for f in (np.sin, np.cos))
    return np.degrees(np.arctan2(east, north)) % 360


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch, drawn_figures):
    monkeypatch.chdir(tmp_path)
    return drawn_figures


@pytest.fixture
def wind():
    wind = random_wind(500, "D", lat=(44.0, 46.0), lon=(-23.0, -22.0))
    wind.to_netcdf("wind.nc")
    return wind


@pytest.fixture
def waves(wind):
    """Write a synthetic 3-hourly sea state. Its waves come from around north, and it has gaps."""
    times = pd.date_range("2020-01-01", periods=4000, freq="3h", name="time")
    rng, height = np.random.default_rng(0), waves_of(wind).to_numpy().repeat(8) + 0.5
    direction = 8 * wind.v.mean(["lat", "lon"]).to_numpy() + rng.normal(0, 4, 500)
    columns = {
        "swh": height * rng.uniform(0.8, 1.2, 4000),
        "mwp": 5 + 2 * height + rng.normal(0, 0.5, 4000),
        "pp1d": 7 + 2 * height + rng.normal(0, 1, 4000),
        "mwd": (direction.repeat(8) + rng.normal(0, 2, 4000)) % 360,
    }
    waves = pd.DataFrame(columns, times)
    waves.loc["2020-02", "mwp"] = waves.loc["2021-04-01":"2021-04-05", "mwd"] = np.nan
    waves.loc["2021-03-01", "mwd"] = [3, 2, 1, 1, 358, 357, 359, 359]
    waves.to_csv("waves.csv")
    return waves


def predictions(folder="run"):
    table = pd.read_csv(f"{folder}/predictions.csv", parse_dates=["time"])
    return table.set_index(table["time"].dt.tz_localize(None))


def test_a_run_fits_scores_and_names_each_quantity(wind, waves, figures):
    said = run_here(f"{ALL} {RUN}")
    results, rows = pd.read_csv("run/results.csv").set_index("target"), predictions()
    assert results.index.tolist() == WORDS
    assert results["units"].tolist() == ["m", "s", "s", "degree"]
    assert set(results["statistic"]) == set(rows["statistic"]) == {"daily mean"}
    assert results["n"]["height"] - results["n"]["period"] == 29
    assert results["n_test"]["height"] - results["n_test"]["direction"] == 5
    assert results["noise_variance"][:3].is_unique

    own = rows[rows["target"] == "direction"].dropna(subset="observed")
    assert angle(own["observed"]["2021-03-01"], 0) == pytest.approx(0, abs=1e-3)
    assert_allclose(angle(own["observed"], daily_direction(waves["mwd"])[own.index]), 0, atol=1e-6)
    ends = own[["predicted", "lower", "upper"]].to_numpy()
    assert 0 <= ends.min() < 5
    assert 355 < ends.max() < 360
    errors = angle(own["predicted"], own["observed"])
    inside = (own["observed"] - own["lower"]) % 360 <= (own["upper"] - own["lower"]) % 360
    expected = [np.abs(errors).mean(), np.sqrt(np.mean(errors**2)), errors.mean(), inside.mean()]
    assert_allclose(list(results.loc["direction", ["mae", "rmse", "bias", "coverage"]]), expected)
    assert results["mae"]["direction"] < 6
    assert results["coverage"].min() > 0.85

    own, daily = rows[rows["target"] == "period"], waves["mwp"].resample("D").mean()
    trained = daily[daily.index < own.index[0]].dropna()[-results["n"]["period"] :]
    monthly = trained.groupby(trained.index.month).mean().reindex(own.index.month)
    errors = monthly.fillna(trained.mean()).to_numpy() - own["observed"]
    assert results["rmse_climatology"]["period"] == pytest.approx(np.sqrt(np.mean(errors**2)))

    assert {"storms", "wave_rose", "height_and_period", "errors_by_month_and_year_4"} < {*figures}
    title = figures["observed_and_predicted_2"].get_suptitle()
    assert title.startswith("Mean wave period (s), daily mean")
    assert "daily mean" in figures["wave_rose"].get_suptitle()
    for panel in figures["wave_rose"].axes:
        assert sum(bar.get_height() for bar in panel.patches) == pytest.approx(1)
    page = Path("run/report.html").read_text()
    assert re.search("<h1>Waves at 45N 20W", page)
    for text in page, said:
        assert "Wave direction (degree), daily mean" in text

    said = run_here("predict run wind.nc -o predictions.csv")
    assert "Peak wave period (s), daily mean" in said
    assert "stands for the period" in said
    run_here("predict run wind.nc -o predictions.csv")  # it knows its own file
    new, columns = predictions("."), ["predicted", "std", "lower", "upper"]
    assert_allclose(new[columns][-len(rows) :], rows[columns], rtol=1e-4)
    assert new["quantity"][:4].tolist() == results["quantity"].tolist()
    served = flavour._load_pyfunc("run/model.spridge").predict(wind.to_dataframe().reset_index())
    assert list(served) == flavour._signature(Path("run/model.spridge")).outputs.input_names()
    assert_allclose(served[columns], new[columns], rtol=1e-4)
    loaded = load("run").predict(wind)
    assert_allclose(loaded["predicted"].to_numpy().ravel(), new["predicted"], rtol=1e-4)


def test_a_frame_gives_what_a_run_gives(wind, waves):
    run_here(f"{ALL} data.test_from=2021-02-01 {RUN}")
    features = SwellFeatures(**TARGET, land_mask=False, stamp="start")
    model = FieldModel(SpatialRidge("diagonal", calibration=8), features)
    found = model.fit(wind, waves[:"2021-01"]).predict(wind).sel(time=slice("2021-02", None))
    assert found["units"].values.tolist() == ["m", "s", "s", "degree"]
    for name in "predicted", "std":
        assert_allclose(found[name].to_numpy().ravel(), predictions()[name], rtol=1e-3)
    model.save("sea.spridge")
    xr.testing.assert_allclose(load("sea.spridge").predict(wind), model.predict(wind))
    parts = inspection.coefficients(model)["part"].values.tolist()
    assert parts == ["", "", "", "along", "across"]
    ax = plot.predictions(model, wind, waves, Figure().subplots(), target="mwd")
    assert ax.get_ylabel() == "Wave direction (degree), daily mean"
    assert np.ptp(ax.get_ylim()) < 250  # north lies in the middle, and not at both ends


def test_the_height_of_a_sea_state_is_the_height_alone(waves):
    run_here(f"{SWELL} {RUN}")
    run_here(f"{SWELL} data.quantities=[direction,height] hydra.run.dir=both")
    both = predictions("both").query("target == 'height'")
    assert_allclose(both[["predicted", "std"]], predictions()[["predicted", "std"]], rtol=1e-4)


@pytest.mark.parametrize("setting", ["quantities=[period]", "wave_variable=mwp"])
def test_a_period_is_never_called_a_height(setting, waves, figures):
    said = run_here(f"{SWELL} data.{setting} {RUN}")
    said += run_here("predict run wind.nc -o new.csv")
    with xr.open_dataset("run/coefficients.nc") as coefficients:
        texts = [said, coefficients.attrs["title"], Path("new.csv").read_text()]
    texts += [f.get_suptitle() for name, f in figures.items() if name.startswith("observed")]
    assert all("Mean wave period" in text for text in texts)
    labels = [text.get_text() for f in figures.values() for text in f.findobj(Text)]
    assert not [text for text in texts + labels if re.search(r"(?i)height|\bHs\b|\(m\)", text)]


def test_a_setting_takes_the_maximum_of_each_day(wind, waves, figures):
    run_here(f"{SWELL} data.quantities=[height,direction] data.statistic=max {RUN}")
    height, direction = (predictions().query(f"target == '{k}'") for k in ("height", "direction"))
    assert_allclose(height["observed"], waves["swh"].resample("D").max()[height.index])
    assert (height["statistic"].iloc[0], direction["statistic"].iloc[0]) == (
        "daily maximum",
        "daily mean",
    )
    assert "daily maximum" in figures["storms"].get_suptitle()
    assert "height (m), daily maximum" in run_here("predict run wind.nc -o new.csv")
    model = FieldModel(features=Fields(stamp="start", statistic="max")).fit(wind.u, waves["swh"])
    assert model.predict(wind.u)["predicted"].attrs["cell_methods"] == "time: maximum"
    assert model.predict(wind.u)["predicted"].mean() > 1.1 * waves["swh"].mean()


def test_wind_that_is_read_into_memory_still_holds_daily_means(wind, waves):
    wind.assign(u=wind.u.assign_attrs(long_name="daily wind")).to_netcdf("daily.nc")
    model = FieldModel(SpatialRidge("diagonal"), SwellFeatures(**TARGET, land_mask=False))
    for path, statistic in ("daily.nc", "daily mean"), ("wind.nc", "instantaneous value"):
        found = model.fit(read_wind(path), waves["swh"]).predict(wind)
        assert found["predicted"].attrs["statistic"] == statistic


def test_folds_compare_fitters_on_each_quantity(waves):
    settings = "data.quantities=[period,direction] data.folds=3 fitter=em,cv,pls"
    run_here(f"{SWELL} {settings} {SWEEP}")
    skill = pd.read_csv("sweep/1/skill.csv").set_index("target")
    own = predictions("sweep/1").query("target == 'direction'").dropna(subset="observed")
    errors = angle(own["predicted"], own["observed"])
    assert skill["mae"]["direction"] == pytest.approx(np.abs(errors).mean())
    assert skill["mae"]["direction"] < 8
    page = Path("sweep/report.html").read_text()
    assert all(f"{rmse:.3g}" in page for rmse in skill["rmse"])
    assert "target=direction" in page
    (figure,) = sweep_plots.errors(read_design(load_results("sweep")))[1]
    headings = [text.get_text() for ax in figure.axes for text in ax.texts]
    assert [text.split("target=")[1] for text in headings] == ["period (s)", "direction (degree)"]


@pytest.mark.parametrize(
    "setting", ["model.noise=robust", "model.noise=ar1", "model.nonlinear=true", "fitter=auto"]
)
@pytest.mark.parametrize("name", ["wind_direction", "flow (degrees)"])
def test_a_field_predicts_a_direction_on_the_circle(name, setting, waves):
    waves["mwd"].rename(name).to_csv("series.csv")
    run_here(f"{FIELD} data.series=series.csv {setting} {RUN}")
    (result,) = pd.read_csv("run/results.csv").to_dict("records")
    assert result["mae"] < 5
    assert 0.85 < result["coverage"] <= 1
    run_here("predict run wind.nc -o predictions.csv")
    assert predictions(".")[["predicted", "lower", "upper"]].stack().between(0, 360).all()


def test_a_grid_and_a_table_of_directions_are_on_the_circle_too(wind):
    noise = np.random.default_rng(0).normal(0, 3, wind.v.shape)
    grid = ((4 * wind.v + noise) % 360).assign_attrs(units="degree true")
    grid.rename("flow").to_netcdf("grid.nc")
    table = pd.DataFrame(wind.v.to_numpy().reshape(500, 4)).assign(direction=grid[:, 0, 0])
    table.to_csv("table.csv", index=False)
    on_grid = f"{FIELD} data.series=grid.nc data.series_stamp=start"
    for number, data in enumerate(
        [on_grid, "data=table data.path=table.csv data.target=direction"]
    ):
        run_here(f"{data} fitter=em,cv hydra.sweep.dir={number} -m")
        assert pd.read_csv(f"{number}/results.csv")["rmse"].max() < 5
        losses = read_losses(
            Path(str(number), "0"), "rmse", pd.DataFrame(index=range(4 - 3 * number))
        )
        assert np.sqrt(losses.mean()) < 5


def directions_of(wind):
    noise = np.random.default_rng(0).normal(0, 8, len(wind.time))
    return ((8 * wind.v[:, 0, 0] + noise) % 360).to_series().rename("direction")


@given(st.floats(0, 360))
def test_no_result_depends_on_where_north_is(shift):
    wind = random_wind(120, "D")
    y = directions_of(wind)
    model = FieldModel(SpatialRidge("diagonal"))
    plain, turned = (model.fit(wind.v, each).predict(wind.v) for each in (y, (y + shift) % 360))
    assert_allclose(angle(turned["predicted"], plain["predicted"] + shift), 0, atol=0.01)
    assert_allclose(turned["std"], plain["std"], rtol=1e-3)


def test_a_direction_is_that_of_a_ridge_fit_to_its_sine_and_cosine(wind):
    y, X = directions_of(wind), wind.v.to_numpy().reshape(500, 4)
    vectors = np.column_stack([np.sin(np.radians(y)), np.cos(np.radians(y))])
    expected = np.degrees(np.arctan2(*Ridge(100).fit(X, vectors).predict(X).T))
    for estimator in SpatialRidge(Diagonal(variance=0.01), noise_variance=1.0), Ridge(100):
        found = FieldModel(estimator).fit(wind.v, y).predict(wind.v)["predicted"]
        assert_allclose(angle(found.to_numpy(), expected), 0, atol=1e-3)
    with pytest.raises(ValueError, match="is a direction, and no amount"):
        FieldModel(SpatialHurdle()).fit(wind.v, y)


def test_a_storm_counts_once():
    heights = pd.Series(1.0, pd.date_range("2020", periods=200))
    heights.iloc[[10, 11, 12, 50, 51, 100]] = 6, 7, 7, 9, 8, 5
    assert storm_peaks(heights)[:3] == heights.index[[50, 11, 100]].tolist()


def test_the_synthetic_ocean_has_a_sea_state():
    run_here(f"data=swell data.synthetic_cells=30 data.quantities=[period,direction] {RUN}")
    results = pd.read_csv("run/results.csv")
    assert (results["rmse"] < results["rmse_climatology"]).all()
    assert "<h1>Synthetic waves at" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.quantities=[hieght]", "data.quantities has hieght.*height"),
        ("data.quantities=[period,period]", "each of them once"),
        ("data.quantities=[height,period]", "no mean period.*data.wave_variables.period=NAME"),
        ("data.quantities=[direction]", "mwd runs from .* no known convention"),
        ("data.wave_variables.period=Tz", "needs period in data.quantities"),
        ("data.statistic=median", "data.statistic=median"),
        ("data.statistic=max data.stamp=instant", "needs several observations in each period"),
    ],
)
def test_bad_input_is_refused_before_any_fit(settings, message, waves):
    waves.drop(columns="mwp").assign(mwd=2 * waves["mwd"]).to_csv("waves.csv")
    assert re.search(message, run_here(f"{SWELL} {settings} {RUN}", code=2))


def test_a_column_with_another_name_is_named_by_a_setting(waves):
    waves.rename(columns={"mwp": "T"}).to_csv("waves.csv")
    files = {"wind": "wind.nc", "waves": "waves.csv", "land_mask": False, "stamp": "start"}
    named = {"quantities": ["period", "height"], "wave_variables": {"period": "T"}}
    data = source("swell", **files, **named, **TARGET).load(0, 0)
    assert_allclose(data.y_test[-1], waves[["mwp", "swh"]][-8:].mean())


def test_the_period_and_the_direction_off_portugal(sample_data):
    """The kernel term does better, and takes too long here. `make bench ONLY=sea_state` has it."""
    folder = sample_data / "north-atlantic"
    wind = read_wind(folder / "geostrophic_wind_daily.nc")
    waves = pd.DataFrame(
        {k: read_series(folder / "sea_state_3hourly.csv", variable=k) for k in ("mwp", "mwd")}
    )
    model = FieldModel(features=SwellFeatures(lat=42, lon=-10)).fit(wind, waves[:"2008"])
    found, waves = model.predict(wind).sel(time=slice("2009", None)), waves["2009":]
    errors = found["predicted"][:, 0] - waves["mwp"].resample("D").mean().to_numpy()
    turns = angle(found["predicted"][:, 1].to_numpy(), daily_direction(waves["mwd"]).to_numpy())
    assert np.sqrt(np.mean(errors**2)) < 0.96
    assert np.abs(turns).mean() < 11.6
    coverage = (np.abs(np.column_stack([errors, turns])) < 1.96 * found["std"]).mean("time")
    assert_allclose(coverage, 0.945, atol=0.025)


@pytest.mark.parametrize("tested", [0, 1])
def test_quantities_that_are_hardly_observed_in_the_test_period_still_get_a_report(waves, tested):
    table = pd.read_csv("waves.csv", index_col=0, parse_dates=True)
    start = table.index[-1].normalize() - pd.Timedelta(days=60)
    is_gap = table.index >= start + pd.Timedelta(days=tested)
    for kept in table.columns[0], table.columns[-1]:
        table.mask(np.outer(is_gap, table.columns != kept)).to_csv("waves.csv")
        folder = f"run{table.columns.get_loc(kept)}"
        run_here(f"{ALL} data.test_from={start:%Y-%m-%d} hydra.run.dir={folder}")
        assert sorted(load_results(folder).table["n_test"])[:3] == [tested] * 3


def test_a_direction_is_never_left_uncalibrated_in_silence():
    rng, times = np.random.default_rng(0), pd.date_range("2020", periods=12)
    X = xr.DataArray(rng.normal(size=(12, 4)), {"time": times, "x": range(4)})
    y = pd.Series(rng.uniform(0, 360, 12), times, name="direction")
    with pytest.raises(ValueError, match="calibration=20 needs as many rows"):
        FieldModel(SpatialRidge(calibration=20)).fit(X, y)


def test_the_summary_of_a_direction_describes_both_components(wind, waves):
    text = FieldModel(features=Fields(stamp="start")).fit(wind.v, waves["mwd"]).summary()
    assert re.search(r"(?s)along and across [\d.]+ degrees.*along: Spatial.*across: Spatial", text)
