from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import TARGET, random_wind, source, waves_of, write_job
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod

from spridge_exp import SpatialRidge
from spridge_exp.cli.predict import main
from spridge_exp.data import ocean
from spridge_exp.features.axes import GridAxes
from spridge_exp.features.swell import SwellTransform

FIXTURES = Path(__file__).parents[1] / "cli" / "fixtures"
GRID = {"lat": (44.0, 45.0), "lon": (-50.0, -49.0, -24.0, -20.0)}


def load(folder, wind, waves=None, **settings):
    folder.mkdir(exist_ok=True)
    wind.to_netcdf(folder / "wind.nc")
    (waves_of(wind) if waves is None else waves).to_csv(folder / "waves.csv")
    files = {"wind": folder / "wind.nc", "waves": folder / "waves.csv", "cache": folder}
    return source("swell", **files | TARGET | settings).load(0, 0)


def fit(data):
    model = SpatialRidge("swell", terms=data.terms, calibration=8)
    return model.fit(data.X_train, data.y_train, data.sample_weight)


def predict(model, wind):
    main([str(model), str(wind), "-o", str(output := Path(wind).with_suffix(".csv"))])
    return pd.read_csv(output, index_col=0)


def test_the_columns_are_as_defined(tmp_path, limits):
    limits.grid_block_values = 40
    limits.row_block_values = 1
    limits.strip_cells = 5
    wind = random_wind(**GRID)
    data = load(tmp_path, wind)
    layout, X = data.transform.layout, np.vstack([data.X_train, data.X_test])
    u, v = (each.to_numpy().reshape(300, 8) for each in (wind.u, wind.v))
    lat, lon = np.repeat(GRID["lat"], 4), np.tile(GRID["lon"], 2)
    area = np.cos(np.radians(lat)) * np.tile([1, 13, 14.5, 4], 2) * 1.11195**2
    bearing, _, km = Geod(a=6371, b=6371).inv(lon, lat, [-20] * 8, [45] * 8)
    s, share = np.hypot(u, v), (1 + np.cos(np.arctan2(u, v) - np.radians(bearing))) / 2
    energy = s**2 * np.where(np.array(km) > 0, share, 1) ** 3
    series = []
    for inside in layout.patch[0] == np.unique(layout.patch[0])[:, None]:
        series.append(np.sqrt(energy[:, inside] ** 2 @ area[inside]))
    for inside in layout.patch[1] == np.unique(layout.patch[1])[:, None]:
        kinds = s**2, u * s, v * s, u**2 - v**2, 2 * u * v, 10 * s, 10 * u, 10 * v
        series += [kind[:, inside] @ area[inside] / area[inside].sum() ** 0.5 for kind in kinds]
    assert layout.patch[0].max() < 7  # some cells share a patch
    for column, number, (first, last) in zip(X.T, layout.series, layout.steps, strict=True):
        lagged = [np.roll(series[number], lag)[-len(X) :] for lag in range(first, last + 1)]
        assert_allclose(column, np.mean(lagged, axis=0) * (len(lagged) / 4) ** 0.5, 1e-4, 1e-3)
    assert_allclose(data.sample_weight[2:-2], 1 / 4)


@given(
    st.sampled_from([0.1, 0.25, 1, 2.5, 10]),
    st.sampled_from([600, 3600, 10_800, 18_000, 86_400, 7 * 86_400]),
    st.floats(-89, 89),
    st.floats(-180, 360),
)
@example(0.1, 600, 0, 0)
@example(0.25, 3600, 90, 180)
def test_no_grid_gives_too_many_columns_or_a_lag_into_the_future(degrees, step, lat, lon):
    axes = GridAxes(np.arange(-90, 90.01, degrees).clip(max=90), np.arange(-180, 180, degrees))
    layout = SwellTransform.propose(axes, (lat, lon), step, print, land_mask=False)["layout"]
    assert len(layout.series) < 2000
    assert layout.steps.min() == 0
    assert (layout.scale > 0).all()
    assert set(layout.series) == set(range(len(layout.centres)))


def test_a_finer_grid_of_the_same_wind_gives_the_same_variance(tmp_path):
    """Under a prior that treats the columns alike."""
    sizes = []
    for degrees, freq, steps in (0.2, "2h", 240), (1, "12h", 40):
        axes = {"lat": np.arange(38, 52.1, degrees), "lon": np.arange(-40, -19.9, degrees)}
        wind = xr.full_like(random_wind(steps, freq, **axes), 7).astype("f4")
        data = load(tmp_path / freq, wind)
        sizes.append(np.sum(data.X_test[0, data.transform.places["distance"] > 700] ** 2))
    assert sizes[0] == pytest.approx(sizes[1], rel=0.2)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    data = load(folder, random_wind(**GRID))
    write_job(folder, data, fit(data))
    return folder


def test_predict_repeats_the_run_and_no_later_wind_changes_it(run, tmp_path, limits):
    limits.grid_block_values = 8  # blocks shorter than the longest lag
    wind, own = random_wind(**GRID), pd.read_csv(run / "predictions.csv", index_col=0)
    table = predict(run, run / "wind.nc")
    assert_allclose(table.loc[own.index], own[table.columns], 1e-5)
    wind.where(wind.time <= wind.time[200], 30 - wind).to_netcdf(tmp_path / "other.nc")
    changed = (predict(run, tmp_path / "other.nc") != table).any(axis=1)
    assert_array_equal(changed, np.arange(300)[-len(table) :] > 200)


def test_nothing_of_the_test_period_changes_the_fit(tmp_path):
    wind, waves = (wind := random_wind(**GRID)), waves_of(wind)
    first = load(tmp_path / "a", wind, waves, test_from="2020-03")
    later = wind.time >= np.datetime64("2020-03")
    second = load(tmp_path / "b", wind.where(~later, -wind), waves + later, test_from="2020-03")
    for name in ("X_train", "y_train", "sample_weight"):
        assert_array_equal(getattr(first, name), getattr(second, name))


def test_gaps_cost_the_same_times_in_a_run_and_in_predict(run, tmp_path):
    wind = random_wind(**GRID)
    waves, whole = waves_of(wind), load(tmp_path / "whole", wind)
    wind.u[100], wind.v[280, 0, 0] = np.nan, np.inf
    data = load(tmp_path, wind.drop_isel(time=[180, 181]), waves)
    reach = data.transform.layout.reach
    lost = np.r_[:reach, 100 : 101 + reach, 180 : 182 + reach, 280 : min(281 + reach, 300)]
    kept = np.delete(np.arange(300), lost)
    expected = np.vstack([whole.X_train, whole.X_test])[kept - reach]
    assert_allclose(np.vstack([data.X_train, data.X_test]), expected, 1e-5, 1e-4)
    assert_array_equal(
        pd.to_datetime(predict(run, tmp_path / "wind.nc").index).tz_localize(None), wind.time[kept]
    )


def test_a_cell_that_misses_training_values_is_left_out_of_its_patch(tmp_path):
    wind = random_wind(**GRID)
    waves = waves_of(wind)
    wind.u[150, 0, 0] = np.nan
    once = load(tmp_path / "once", wind, waves)
    wind.u[:, 0, 0] = np.nan
    assert_array_equal(once.X_train, load(tmp_path / "always", wind, waves).X_train)
    assert 0 not in once.transform.cells
    assert "Left out 1 cells" in " ".join(once.notes)


def test_land_raises_a_local_sea_and_no_swell(tmp_path):
    data = load(tmp_path, random_wind(lat=(41.0, 42.0), lon=(-11.0, -7.0)), lat=42, lon=-10)
    assert_array_equal(data.transform.layout.patch >= 0, [[1, 0, 1, 0], [1, 1, 1, 1]])


@pytest.mark.parametrize(
    ("steps", "settings", "message"),
    [
        (300, {"lat": 48, "lon": 20}, "data.lon=20 is inland"),
        (300, {"lat": 41, "lon": 11}, "No sea cell .* can send waves to data.lat=41 data.lon=11"),
        (300, {"lat": -45, "lon": 150}, "No sea cell"),
        (55, {}, r"cover \d.\d days, and data=swell needs 10"),
        (25, {}, "Only .* observations can be used.*smaller data.box"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, steps, settings, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, random_wind(steps, **GRID), **settings)


def test_the_speed_of_the_synthetic_swell_is_found(tmp_path):
    made = source("swell", cache=tmp_path, synthetic_steps=2500, synthetic_cells=32)
    data = made.load(0, 0)
    assert made.check()[1] == data.X_train.shape[1]
    assert fit(data).prior_params_["swell.speed"] == pytest.approx(ocean.SWELL_KM_PER_HOUR, rel=0.2)


def test_a_stored_pipeline_still_predicts_what_it_did(tmp_path):
    """The fixtures are synthetic, and must never be written again."""
    (wind := tmp_path / "wind.nc").write_bytes((FIXTURES / "synthetic_swell_wind.nc").read_bytes())
    expected = pd.read_csv(FIXTURES / "synthetic_swell.csv", index_col=0)
    table = predict(FIXTURES / "synthetic_swell.spridge", wind)
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)


def test_north_atlantic_waves_and_their_storms(sample_data, tmp_path):
    folder = sample_data / "north-atlantic"
    files = {"wind": folder / "geostrophic_wind_daily.nc", "waves": folder / "hs_daily.csv"}
    data = source("swell", **files, lat=42, lon=-10, test_from="2009", cache=tmp_path).load(0, 0)
    mean, std = fit(data).predict(data.X_test, return_std=True)
    inside = np.abs(mean - data.y_test) < 1.96 * std
    assert np.sqrt(np.mean((mean - data.y_test) ** 2)) < 0.36
    assert 0.93 < inside.mean() < 0.97
    assert inside[mean > np.quantile(mean, 0.9)].mean() >= 0.88
