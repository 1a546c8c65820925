"""`data=field` with several variables, several columns and a gridded target."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, source
from numpy.testing import assert_allclose, assert_array_equal

from spridge_exp import SpatialRidge


def load(folder, series="stations.csv", **settings):
    files = {"field": folder / "field*.nc", "series": folder / series, "cache": folder / "cache"}
    found = source("field", **{"variable": ["p", "t"]} | files | settings)
    found.check()
    return found.load(0, 0)


def whole(data):
    return np.vstack([data.X_train, data.X_test]), np.concatenate([data.y_train, data.y_test])


def test_each_variable_is_a_term_on_its_own_grid_and_times(tmp_path):
    fields, stations, _ = downscaling(tmp_path)
    (tmp_path / "field.nc").unlink()
    fields[["p"]].to_netcdf(tmp_path / "field_p.nc")
    coarse = fields[["t"]].isel(time=slice(10, None), lon=[0, 2])
    xr.concat([coarse, -coarse], pd.Index([850, 500], name="level")).to_netcdf(
        tmp_path / "field_t.nc"
    )

    data = load(tmp_path, series_variable="north", select={"level": 850})

    X, y = whole(data)
    assert [(term.name, len(term.sites)) for term in data.terms] == [("p", 12), ("t", 6)]
    assert_allclose(X[:, :12], fields.p.values[10:].reshape(110, 12), 1e-6)
    assert_allclose(X[:, 12:], coarse.t.values.reshape(110, 6), 1e-6)
    assert_allclose(y, stations["north"][10:])
    assert "The fields share 110 times, of which 86 train." in data.notes
    with pytest.raises(ValueError, match=r"data\.select\.member is no axis of any"):
        load(tmp_path, series_variable="north", select={"level": 850, "member": 1})
    coarse.isel(time=slice(None, None, 2)).to_netcdf(tmp_path / "field_t2.nc")
    (tmp_path / "field_t.nc").unlink()
    with pytest.raises(ValueError, match="different steps: p 24 h, t 2 days"):
        load(tmp_path, series_variable="north", stamp="instant")


def test_all_takes_each_quantity_with_its_own_gaps_codes_and_flags(tmp_path):
    _, stations, _ = downscaling(tmp_path)
    table = stations.assign(
        lat=40.0, remark="fine", north_flag=np.where(np.arange(120) == 50, 4, 1)
    )
    table.iloc[60, 2] = -999
    table.reset_index().to_csv(tmp_path / "stations.csv", sep=";", decimal=",")

    data = load(tmp_path, series_variable="all", stations=tmp_path / "places.csv")

    stations.iloc[50, 0] = stations.iloc[60, 2] = np.nan
    assert data.targets == ("north", "south", "east")
    assert_allclose(whole(data)[1], stations)
    assert_array_equal(data.origin.targets.latlon, [[46, 43, 44], [-24, -24, -22]])
    chosen = load(tmp_path, series_variable=["EAST", "north"])
    assert_allclose(whole(chosen)[1], stations[["east", "north"]].dropna(how="all"))


def test_a_column_that_is_called_all_stays_one_target(tmp_path):
    stations = downscaling(tmp_path)[1].rename(columns={"east": "all"})
    stations.to_csv(tmp_path / "stations.csv")
    assert_allclose(whole(load(tmp_path, series_variable="all"))[1], stations["all"])


def test_each_target_is_averaged_over_the_periods_that_it_covers(tmp_path):
    downscaling(tmp_path)
    times = pd.date_range("2020-01-01", periods=480, freq="6h", name="time")
    table = pd.DataFrame({"a": np.arange(480.0), "b": np.arange(480.0)}, times)
    table.iloc[[5, 8, 9, 10], 1] = np.nan
    table.to_csv(tmp_path / "stations.csv")
    y = load(tmp_path, series_variable="all", stamp="start").y_train
    assert_allclose(y[:4], [[1.5, 1.5], [5.5, 17 / 3], [9.5, np.nan], [13.5, 13.5]])


def test_a_gridded_target_keeps_the_cells_that_can_be_learned(tmp_path):
    grid = downscaling(tmp_path)[2].copy(deep=True)
    grid.tas[:90, 1, 1], grid.tas[7, 1, 2] = np.nan, -9999
    grid.isel(lat=slice(None, None, -1)).to_netcdf(tmp_path / "other.nc")

    data = load(tmp_path, "other.nc")

    grid.tas[7, 1, 2] = np.nan
    assert data.targets == ("44N 23.5W", "44N 23W", "44.5N 24W", "44.5N 23W")
    assert_allclose(whole(data)[1], grid.tas.values.reshape(120, 6)[:, [1, 2, 3, 5]])
    assert "Left out 1 cells of the target that have too few training values." in data.notes
    assert len(load(tmp_path, "other.nc", series_box=[44.2, 45, -25, -22], folds=3).targets) == 2
    assert not load(tmp_path, "other.nc", lat=44, lon=-23).targets


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda t: t.assign(south=np.nan), {}, "no valid value: south is missing"),
        (lambda t: t.assign(south=t["south"][100:]), {}, "south has no valid rows to train on"),
        (lambda t: t.add_prefix("x"), {"stations": "places.csv"}, "one row for each of xnorth"),
        (lambda t: t, {"series_variable": ["north", "North"]}, "names a series twice"),
        (lambda t: t, {"series_variable": ["north", "west"]}, "no column 'west'"),
        (lambda t: t, {"variable": ["p", "p"]}, "each of them once"),
        (lambda t: t, {"variable": ["p", "z"]}, "no variable 'z'"),
        (lambda t: t, {"series_box": [0, 1, 0, 1]}, "needs a gridded target"),
    ],
)
def test_refusals_name_their_cause(change, settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    change(downscaling(tmp_path)[1]).to_csv("stations.csv")
    with pytest.raises(ValueError, match=message):
        load(tmp_path, **{"series_variable": "all"} | settings)


def test_a_grid_with_levels_says_how_to_choose_one(tmp_path):
    downscaling(tmp_path)[2].expand_dims(level=[1, 2]).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match=r"To predict them all: .*data.series_select.level=1"):
        load(tmp_path, "other.nc")
    assert len(load(tmp_path, "other.nc", series_select={"level": 2}).targets) == 5


def test_iberian_temperature_is_within_two_percent_of_ridge(sample_data, tmp_path):
    folder, variables = sample_data / "iberia", ["psl", "ta850", "hus850", "tas", "pr"]
    files = {"field": folder / "predictors.nc", "series": folder / "eobs_tas.nc", "cache": tmp_path}
    data = source("field", variable=variables, test_from="1997-12-01", **files).load(0, 0)
    model = SpatialRidge(terms=data.terms).fit(data.X_train, data.y_train)
    assert data.y_test.shape == (451, 330)
    assert (
        np.sqrt(np.mean((model.predict(data.X_test) - data.y_test) ** 2, 0)).mean() < 1.02 * 1.464
    )
