"""A FieldModel gives the numbers of a plain fit and of a run, on the user's own axes."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import TARGET, downscaling, random_wind, rotated, waves_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from project import run_here
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeCV

from spridge_exp import (
    AutoRidge,
    Diagonal,
    FieldModel,
    Fields,
    Matern,
    Sites,
    SpatialLogistic,
    SpatialPoisson,
    SpatialRidge,
    SwellFeatures,
    inspection,
    load,
)

RUN = "tracking=false hydra.run.dir=run"
COLUMNS = ["predicted", "std", "lower", "upper"]


def field(axes, times=None, seed=0):
    """Return noise that single precision holds exactly, and a target that is its noisy sum."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2020-01-01", periods=80) if times is None else times
    coords = {"time": times, **axes}
    values = rng.normal(size=[len(each) for each in coords.values()]).astype("f4").astype(float)
    X = xr.DataArray(values, coords, name="slp", attrs={"units": "hPa"})
    y = X.sum(list(axes)) + rng.normal(0, 0.3, len(times))
    return X, y.rename("hs").assign_attrs(units="m")


MAP = {"latitude": [50.0, 47.5, 45.0], "longitude": [0.0, 2.5, 355.0, 357.5]}
PIXELS = {"y": [0, 1, 2], "x": [10, 20, 30, 40]}
AXES = [MAP, PIXELS, {"wavelength": [900.0, 902, 910]}, {"level": [850, 500], **MAP}]
AXES += [{"band": ["red", "blue"], **PIXELS}]


@pytest.mark.parametrize("axes", [MAP, PIXELS])
@pytest.mark.parametrize("times", [None, np.arange(80)])
def test_it_is_the_plain_fit_to_the_cells_that_are_not_masked(axes, times):
    X, y = field(axes, times)
    X[:, 1, 2] = np.nan
    model = FieldModel(SpatialRidge()).fit(X, y[70:4:-1].to_series())
    flat = X.stack(cell=list(axes)).dropna("cell")
    coords = [flat[name].to_numpy() for name in axes]
    sites = Sites.from_latlon(*coords) if axes is MAP else Sites.from_coords(np.transpose(coords))
    plain = SpatialRidge(sites=sites).fit(flat.values[5:71], y.values[5:71])
    predicted = model.predict(X)
    assert list(predicted) == COLUMNS
    assert predicted.time.equals(X.time)
    assert_allclose([predicted.predicted, predicted["std"]], plain.predict(flat.values, True), 1e-4)
    coef = inspection.coefficients(model).coef
    assert coef.coords.equals(X.isel(time=0, drop=True).coords)
    assert coef.dims == X.dims[1:]
    assert_allclose(coef.stack(cell=list(axes)).dropna("cell"), plain.coef_, 1e-4)


@pytest.fixture(scope="module", params=range(len(AXES)))
def fitted(request):
    X, y = field(AXES[request.param])
    return X, y, FieldModel(features=Fields(lags=[0, 1])).fit(X, y)


@given(seed=st.integers(0, 99))
def test_new_data_may_have_its_axes_and_their_labels_in_any_order(fitted, seed):
    (X, _, model), rng = fitted, np.random.default_rng(seed)
    mixed = X.isel({dim: rng.permutation(X.sizes[dim]) for dim in X.dims})
    found = model.predict(mixed.transpose(*map(str, rng.permutation(X.dims))))
    xr.testing.assert_allclose(found, model.predict(X))


def test_a_saved_model_predicts_and_is_inspected_as_before(fitted, tmp_path):
    X, y, model = fitted
    model.save(tmp_path / "model.spridge")
    loaded = load(tmp_path / "model.spridge")
    xr.testing.assert_identical(loaded.predict(X), model.predict(X))
    assert loaded.predict(X).upper.attrs["units"] == "m"
    coefficients = inspection.coefficients(loaded)
    xr.testing.assert_allclose(coefficients, inspection.coefficients(model))
    assert coefficients.coef.dims == ("lag", *X.dims[1:])
    assert_allclose(coefficients.coef.sel(lag=0), 1, atol=0.3)
    pd.testing.assert_frame_equal(*(inspection.residuals(each, X, y) for each in (loaded, model)))


def test_a_cell_that_is_missing_only_in_new_data_is_named_and_a_gap_is_skipped(fitted):
    X, _, model = fitted
    new = X.copy()
    new[10] = np.nan
    skipped = model.predict(new)
    assert X.indexes["time"].difference(skipped.indexes["time"]).day.tolist() == [1, 11, 12]
    assert "Skipped 3 times" in skipped.attrs["notes"]
    new[(20, *[-1] * (X.ndim - 1))] = np.nan
    place = "45N 2.5W" if "latitude" in X.dims else f"{X.dims[-1]}={X[X.dims[-1]].values[-1]}"
    with pytest.raises(ValueError, match=f"slp is missing at .*{place}.* time 2020-01-21"):
        model.predict(new)
    with pytest.raises(ValueError, match="slp is on a different grid"):
        model.predict(X[..., 1:])


TIMES = {
    "days": pd.date_range("2020-01-01", periods=80),
    "months": pd.date_range("2000-01-01", periods=80, freq="MS"),
    "ends of months": pd.date_range("2000-01-01", periods=80, freq="ME"),
    "years": pd.date_range("1940-01-01", periods=80, freq="YS"),
    "no leap": xr.date_range("2020-02-01", periods=80, calendar="noleap", use_cftime=True),
    "360 days": xr.date_range("2020-02-01", periods=80, calendar="360_day", use_cftime=True),
    "counts": 1000 + 5 * np.arange(80),
}


@pytest.mark.parametrize("axes", [MAP, PIXELS])
@pytest.mark.parametrize("times", TIMES)
def test_lags_are_a_product_prior_on_earlier_steps_and_stop_at_gaps(times, axes, limits):
    limits.grid_block_values = 100
    X, y = field(axes, TIMES[times])
    y = y + X.shift(time=2, fill_value=0).sum(list(axes))
    present = np.delete(np.arange(80), [30, 31, 50])
    model = FieldModel(SpatialRidge(), Fields(lags=[2, 0])).fit(X[present], y)
    rows = np.array([t for t in present if {t - 1, t - 2} <= set(present)])
    flat = X.stack(cell=list(axes))
    coords = [flat[name].to_numpy() for name in axes]
    places = Sites.from_latlon(*coords) if axes is MAP else Sites.from_coords(np.transpose(coords))
    sites = Sites.product(lag=Sites.from_coords([0, 2]), place=places)
    columns = np.hstack([flat.values[rows], flat.values[rows - 2]])
    plain = SpatialRidge(Matern().on("lag") * Matern().on("place"), sites).fit(
        columns, y.values[rows]
    )
    predicted = model.predict(X[present]).predicted
    assert predicted.time.equals(X.time[rows])
    assert_allclose(predicted, plain.predict(columns), atol=2e-3)


def test_a_prediction_never_depends_on_a_later_time(fitted):
    X, _, model = fitted
    changed = X.where(X.time <= X.time[40], X * 0.5)
    assert_allclose(model.predict(changed).predicted[:40], model.predict(X).predicted[:40])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_seasonal_cycle_and_a_trend_are_unpenalised(calendar):
    times = xr.date_range("2001-01-01", periods=400, freq="5D", calendar=calendar)
    (X, y), years = (
        field(PIXELS, times),
        np.arange(400) * 5 / (360 if "360" in calendar else 365.25),
    )
    y = y + 3 * np.sin(4 * np.pi * years) + 2 * years
    both = xr.Dataset({"slp": X, "other": X[:, ::-1].copy(data=X.values[::-1])})
    model = FieldModel(features=Fields([0, 1], seasonal=2, trend=True)).fit(
        both.isel(time=slice(300)), y
    )
    free = inspection.coefficients(model).unpenalized_coef
    assert free.unpenalized.values[[3, 4]].tolist() == ["seasonal sine 2", "trend per year"]
    assert_allclose(free, [0, 0, 0, 3, 2], atol=0.12)
    assert float((model.predict(both).predicted - y)[300:].std()) < 0.36


def test_each_variable_is_a_term_on_its_own_axes():
    (X, y), (line, more) = field(MAP), field({"depth": [1.0, 2, 4]}, seed=1)
    data = xr.Dataset({"slp": X, "sea temp": line, "index": more * 0 + X[:, 0, 0].values ** 2})
    data["mask"] = X[0].drop_vars("time")
    model = FieldModel().fit(data, y + more)
    assert list(model.estimator_.part_dof_) == ["slp", "sea_temp", "index"]
    assert_allclose(inspection.coefficients(model, term="sea_temp").coef.sel(depth=4), 1, atol=0.2)
    assert inspection.coefficients(model).sizes == {"site": 16}
    with pytest.raises(ValueError, match="no variable 'index'"):
        model.predict(data.drop_vars("index"))
    alike = FieldModel().fit(xr.Dataset({"a": X, "b": X**2}), y)
    assert inspection.coefficients(alike).coef.dims == ("term", *MAP)


def test_predictions_have_the_targets_coordinates_and_units(tmp_path):
    fields, stations, grid = downscaling(tmp_path)
    target = grid.tas.rename(time="day", lat="north").isel(north=[1, 0]).transpose("lon", ...)
    target = target.assign_coords(height=2.0)
    model = FieldModel().fit(fields, target)
    model.save(tmp_path / "model.spridge")
    for predicted in model.predict(fields), load(tmp_path / "model.spridge").predict(fields):
        assert predicted.predicted.coords.equals(target.coords)
        assert predicted["std"].attrs["units"] == "K"
        assert (predicted.predicted.isnull() == target.isnull()).all()
        assert abs(predicted.predicted - target).max() < 1.5
    aware = stations.tz_localize("UTC").tz_convert("Asia/Tokyo")
    predicted = FieldModel().fit(fields, aware).predict(fields).predicted.to_pandas()
    assert list(predicted) == list(stations)
    assert (predicted - stations).abs().max(axis=None) < 1.5


def test_pixels_may_be_true_or_false_and_the_target_an_image():
    X = field(PIXELS, np.arange(80))[0] > 0
    y = (2.0 * X + np.random.default_rng(0).normal(0, 0.01, X.shape)).rename(None)
    assert abs(FieldModel().fit(X, y).predict(X).predicted - y).max() < 0.05


def test_plain_ridge_does_not_smooth_the_lags(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    downscaling(tmp_path)
    files = "data.field=field.nc data.variable=t data.series=stations.csv data.series_variable=east"
    run_here(f"{RUN} data=field {files} data.lags=[0,1] fitter=cv")
    assert list(load("run").estimator_.prior_params_) == ["variance"]


def test_stations_and_stacked_cells_are_sites_on_the_earth():
    X, y = field(MAP)
    expected = FieldModel().fit(X, y).predict(X).predicted
    stacked = X.stack(station=list(MAP))
    model = FieldModel().fit(stacked, y.values)
    assert model.estimator_.sites.latlon is not None
    assert_allclose(model.predict(stacked[:, ::-1]).predicted, expected, 1e-4)


def test_an_axis_of_frames_needs_no_labels():
    X, y = field(PIXELS, np.arange(80))
    X, y = (each.drop_vars(each.coords).rename(time="frame").rename(None) for each in (X, y))
    model = FieldModel().fit(X.transpose("x", "frame", "y"), y)
    assert model.predict(X.transpose()).predicted.dims == ("frame",)
    assert abs(model.predict(X).predicted - y).max() < 1
    with pytest.raises(ValueError, match="different grid"):
        model.predict(X.pad(x=1, mode="edge"))


@pytest.mark.parametrize("axes", [MAP, PIXELS])
def test_a_dask_array_is_read_in_blocks(axes, limits):
    limits.grid_block_values = 120
    (X, y), most = field(axes), []

    def counting(graph, keys, **options):
        result = dask.get(graph, keys, **options)
        most.append(sum(np.size(each) for each in dask.core.flatten(result)))
        return result

    with dask.config.set(scheduler=counting):
        found = FieldModel().fit(X.chunk(time=10), y).predict(X.chunk(time=10))
    assert 0 < max(most) <= 120
    xr.testing.assert_allclose(found, FieldModel().fit(X, y).predict(X))


@pytest.mark.parametrize(
    "estimator",
    [
        AutoRidge(prior="car"),
        SpatialRidge("matern+diagonal", noise="ar1"),
        SpatialRidge(Diagonal().on("lag") * Matern().on("place"), nonlinear=True, noise="robust"),
        SpatialPoisson(),
        RidgeCV(),
    ],
)
def test_any_regressor_takes_several_targets_with_gaps(estimator):
    X, y = field(MAP)
    Y = pd.DataFrame({"a": y.to_series(), "b": -y.to_series()})
    Y = np.exp(Y / 4 + 2).round().mask(np.eye(80, 2, dtype=bool)[::-1])
    model = clone(FieldModel(estimator, Fields(lags=[0, 1]))).fit(X, Y)
    assert (model.predict(X).predicted.to_pandas().corrwith(Y) > 0.8).all()
    assert inspection.coefficients(model).coef.dims == ("target", "lag", *MAP)


def test_classes_keep_their_labels():
    X, y = field(PIXELS)
    labels = pd.qcut(y.to_series(), 3, ["low", "mid", "high"]).astype(str)
    predicted = FieldModel(SpatialLogistic()).fit(X, labels).predict(X)
    assert list(predicted) == ["predicted", *(f"probability_{k}" for k in ("high", "low", "mid"))]
    assert np.mean(predicted.predicted.values == labels.values) > 0.7


X, Y = field(MAP)


@pytest.mark.parametrize(
    ("model", "X", "y", "message"),
    [
        (FieldModel(), X[:40], Y[50:], r"2020-02-09 00:00\) .* do not overlap.* slp and hs"),
        (FieldModel(), X, Y.drop_vars("time"), "are dates, and .* whole numbers"),
        (FieldModel(), X[[0, 1, 1, *range(2, 80)]], Y, "X repeats the time at position 2"),
        (FieldModel(), X.assign_coords(time=np.arange(80) / 2), Y, "be dates or whole numbers"),
        (FieldModel(), X[:0], Y, "X is empty"),
        (FieldModel(SpatialLogistic()), X, X[:, 0].round(), "must be a single target"),
        (FieldModel(), X, Y.values[1:], "a row for each of the 80 times"),
        (FieldModel(), X, Y.astype(str).str.cat("m"), "hs must hold numbers"),
        (FieldModel(), X * np.nan, Y, "Every cell of X misses values.* slp"),
        (FieldModel(), X, pd.DataFrame({"a": Y.to_series(), "b": np.nan}), "for target=b"),
        (FieldModel(features=Fields(lags=[0, -1])), X, Y, r"^lags=\[0, -1\].* look ahead"),
        (FieldModel(features=Fields(lags=2)), X, Y, "must list distinct whole steps"),
        (FieldModel(features=Fields(lags=[75])), X, Y, "Use shorter lags"),
        (FieldModel(features=Fields(stamp="noon")), X, Y, "not 'noon'"),
        (FieldModel(features=Fields(trend=True)), *field(MAP, range(80)), "trend need dates"),
        (FieldModel(SpatialRidge(sites=Sites.grid(12))), X, Y, "makes the sites from X"),
        (FieldModel(features=SwellFeatures(45, -20)), X, abs(Y), "There is no wind"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, X, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_another_variable_unit_or_level_is_refused():
    model = FieldModel().fit(X.assign_coords(level=850), Y)
    for new, message in [
        (X.rename("t2m"), "no variable 'slp'"),
        (X.assign_attrs(units="Pa"), "slp in Pa, and the model was fitted in hPa"),
        (X.assign_coords(level=500), "fitted to level = 850, and X has 500"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(new)
    with pytest.raises(TypeError, match="must be an xarray"):
        model.predict(X.values)
    with pytest.raises(TypeError, match="Give it to FieldModel"):
        SpatialRidge().fit(X.to_dataset(), Y)
    with pytest.warns(UserWarning, match="unlike"):
        model.predict(X + 9)


def test_the_callers_arrays_are_left_as_they_were():
    X, y = field(PIXELS, np.arange(80))
    data = X.where(X.x > 10).to_dataset()
    before = data.copy(deep=True)
    FieldModel().fit(data, y).predict(data)
    xr.testing.assert_identical(data, before)


def assert_as_the_run(predicted, columns=COLUMNS):
    run = pd.read_csv("run/predictions.csv", index_col="time", parse_dates=True).tz_localize(None)
    assert_allclose(predicted.to_dataframe().loc[run.index, columns], run[columns], 1e-4, 1e-5)


@pytest.mark.parametrize("turn", [lambda data: data, rotated])
def test_swell_features_give_the_numbers_of_a_run(turn, tmp_path, monkeypatch, drawn_figures):
    monkeypatch.chdir(tmp_path)
    wind = random_wind()
    waves, wind = waves_of(wind), turn(wind)
    wind.u.attrs["standard_name"], wind.v.attrs["standard_name"] = "eastward_wind", "northward_wind"
    wind.to_netcdf("wind.nc")
    waves.to_csv("waves.csv")
    files = "data.wind=wind.nc data.waves=waves.csv data.lat=45 data.lon=-20"
    run_here(f"{RUN} data=swell {files} data.test_from=2020-03-01")
    assert "wave_sources" in drawn_figures
    features, training = SwellFeatures(**TARGET), waves[:"2020-02-29"]
    model = FieldModel(features=features).fit(wind, training)
    assert_as_the_run(model.predict(wind), [*COLUMNS, "novelty"])
    assert_as_the_run(load("run").predict(wind.rename(u="u10", v="v10")))
    assert_as_the_run(load("run").predict(wind.to_dataframe()))
    assert_as_the_run(
        FieldModel(SpatialRidge(), features).fit(wind, training).predict(wind), ["predicted"]
    )
    assert len(inspection.residuals(model, wind, training)) == pd.read_csv("run/results.csv").n[0]


@pytest.mark.parametrize("variables", ["p", "[p,t]"])
@pytest.mark.parametrize("turn", [lambda data: data, rotated])
def test_fields_give_the_numbers_of_a_run(variables, turn, tmp_path, monkeypatch, drawn_figures):
    monkeypatch.chdir(tmp_path)
    fields, stations, _ = downscaling(tmp_path)
    fields = turn(fields.drop_attrs())
    fields.to_netcdf("new.nc")
    files = f"data.field=new.nc data.variable={variables} data.series=stations.csv"
    settings = "data.lags=[0,1] data.seasonal=1 data.trend=true data.test_from=2020-04-10"
    run_here(f"{RUN} data=field {files} data.series_variable=north {settings} prior=car")
    assert len(drawn_figures["coefficients_and_uncertainty"].axes[0].child_axes) == 3
    assert set(pd.read_csv("run/coefficients.csv")["lag"]) == {0, 1}
    X = fields if "t" in variables else fields.p
    model = FieldModel(SpatialRidge("car", calibration=8), Fields([0, 1], 1, True))
    model.fit(X, stations["north"][:"2020-04-09"])
    assert_as_the_run(model.predict(X))
    assert_as_the_run(load("run").predict(fields.transpose()))
    assert_as_the_run(load("run").predict(fields.to_dataframe().reset_index()))
    model.save("python.spridge")
    run_here("predict python.spridge new.nc -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["predicted"], model.predict(X).predicted, 1e-9)
    if variables == "p":
        with xr.open_dataset("run/coefficients.nc") as stored:
            assert_allclose(stored.coef, inspection.coefficients(model).coef, 1e-3, 1e-7)


@pytest.mark.parametrize("lags", [None, [0, 1]])
def test_a_series_is_a_field_of_one_cell(lags):
    rng = np.random.default_rng(0)
    X = xr.DataArray(rng.normal(size=80), {"time": range(80)})
    y = 2 * X + 0.01 * rng.normal(size=80)
    model = FieldModel(SpatialRidge("diagonal"), Fields(lags)).fit(X, y)
    predicted = model.predict(X).predicted
    np.testing.assert_allclose(predicted, 2 * X.sel(time=predicted.time), atol=0.02)


def test_a_variable_whose_name_cannot_name_a_term_is_refused():
    X, y = field(PIXELS)
    with pytest.raises(ValueError, match="names of letters or digits, and has slp, %"):
        FieldModel().fit(xr.Dataset({"slp": X, "%": 2 * X}), y)


def test_intervals_that_cannot_be_calibrated_get_a_note():
    X, y = field(PIXELS, pd.date_range("2020-01-01", periods=12, freq="MS"))
    model = FieldModel(features=Fields(seasonal=5, stamp="instant")).fit(X, y)
    assert not model.estimator_.calibration
    assert any("The intervals are not calibrated" in note for note in model.notes_)


def test_a_dataset_of_targets_is_the_frame_of_its_variables():
    X, y = field(PIXELS)
    both = xr.Dataset({"first": y, "second": (y**2).assign_attrs(units="m2")})
    found, expected = (FieldModel().fit(X, each).predict(X) for each in (both, both.to_pandas()))
    assert_allclose(found.predicted, expected.predicted)
    assert found.target.values.tolist() == ["first", "second"]
    alone = FieldModel().fit(X, both[["first"]]).predict(X)
    xr.testing.assert_identical(alone, FieldModel().fit(X, both["first"]).predict(X))


def test_fields_with_different_gaps_are_predicted_at_the_times_that_all_have():
    (X, y), (other, _) = field(PIXELS), field(PIXELS, seed=1)
    model = FieldModel().fit(xr.Dataset({"a": X, "b": other}), y)
    whole = model.predict(xr.Dataset({"a": X, "b": other}))
    found = model.predict(xr.Dataset({"a": X, "b": other[3:]}))
    xr.testing.assert_allclose(found, whole.isel(time=slice(3, None)))
    assert "Skipped 3 times that not every field has" in found.attrs["notes"]


def test_residuals_of_daily_maxima_are_those_of_the_maxima():
    X, y = field(PIXELS)
    hourly = y.to_series().resample("6h").ffill().add([0, 3, 1, 2] * 79 + [0])
    model = FieldModel(features=Fields(stamp="start", statistic="max")).fit(X, hourly)
    several = hourly.to_frame("a").assign(b=hourly)
    both = FieldModel(features=Fields(stamp="start", statistic="max")).fit(X, several)
    for each, observed in (model, hourly), (both, several):
        assert abs(inspection.residuals(each, X, observed)["studentized"].mean()) < 0.1
