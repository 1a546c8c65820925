"""Masks, indexes, settings in combination and damaged files give a right answer or an error."""

import json
import warnings
import zipfile

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

from spridge_exp import (
    Dataset,
    Sites,
    SpatialLogistic,
    SpatialPoisson,
    SpatialRidge,
    Statistics,
    Term,
)

ESTIMATORS = [SpatialRidge, SpatialLogistic, SpatialPoisson]
GAPS = np.isin(range(60), [3, 20, 41])


def draw(estimator, rows=60, targets=None, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 10))
    signal = X @ np.sin(np.arange(10) / 2) / 2
    if estimator is SpatialLogistic:
        return X, (signal > rng.logistic(size=rows)).astype(float)
    if estimator is SpatialPoisson:
        return X, rng.poisson(np.exp(signal / 2)).astype(float)
    return X, (signal + rng.normal(size=(targets, rows) if targets else rows)).T


def masked(values, mask):
    return np.ma.array(np.where(mask, -999, values), mask=np.broadcast_to(mask, values.shape))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_mask_on_one_target_leaves_its_rows_out(estimator):
    X, y = draw(estimator)
    expected = estimator("diagonal").fit(X[~GAPS], y[~GAPS])
    for given_X in X, masked(X, GAPS[:, None]):
        model = estimator("diagonal").fit(given_X, masked(y, GAPS))
        assert_allclose(model.coef_, expected.coef_, atol=1e-5)
        assert model.intercept_ == pytest.approx(expected.intercept_, abs=1e-5)
        assert model.score(given_X, masked(y, GAPS)) == pytest.approx(
            model.score(X[~GAPS], y[~GAPS])
        )


def test_masks_count_in_netcdf_variables_and_dask_arrays(tmp_path):
    X, y = draw(SpatialRidge)
    expected = SpatialRidge().fit(X[~GAPS], y[~GAPS]).coef_
    with netCDF4.Dataset(tmp_path / "rows.nc", "w") as file:
        file.createDimension("row", 60)
        file.createDimension("site", 10)
        file.createVariable("y", "f8", "row", fill_value=-999)[:] = masked(y, GAPS)
        file.createVariable("X", "f8", ("row", "site"), fill_value=-999)[:] = masked(
            X, GAPS[:, None]
        )
        for given_y in file["y"], da.from_array(file["y"][:]):
            assert_allclose(SpatialRidge().fit(X, given_y).coef_, expected, atol=1e-5)
        for given_X in file["X"], da.from_array(file["X"][:]), list(file["X"][:]):
            with pytest.raises(ValueError, match="X is masked in row 3, column 0"):
                SpatialRidge().fit(given_X, y)


def test_any_other_mask_is_refused():
    X, y = draw(SpatialPoisson)
    holed, ones = masked(X, GAPS[:, None] & (np.arange(10) == 4)), masked(np.ones(60), GAPS)
    calls = {
        "X is masked in row 3, column 4": [
            lambda: SpatialRidge().fit(holed, np.column_stack([y, y])),
            lambda: SpatialPoisson().fit(holed, y),
            lambda: SpatialRidge().fit(X, y).predict(holed),
            lambda: Statistics.from_arrays(holed, y),
        ],
        "X_train is masked": [lambda: Dataset(holed, y, X, y, Sites.grid(10))],
        "y_test holds NaN in row 3": [lambda: Dataset(X, y, X, masked(y, GAPS), Sites.grid(10))],
        "times is masked": [lambda: SpatialRidge(noise="ar1").fit(X, y, times=ones.cumsum())],
        "y is masked in row 3": [lambda: Statistics.from_arrays(X, masked(y, GAPS))],
        "Every value of y is masked": [lambda: SpatialRidge().fit(X, masked(y, True))],
        "sample_weight is masked": [lambda: SpatialRidge().fit(X, y, ones)],
        "exposure is masked": [lambda: SpatialPoisson().fit(X, y, exposure=ones)],
    }
    for message, own in calls.items():
        for call in own:
            with pytest.raises(ValueError, match=message):
                call()
    unholed = np.ma.array(X, mask=False)
    assert_array_equal(SpatialRidge().fit(unholed, y).coef_, SpatialRidge().fit(X, y).coef_)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_other_dates_are_paired_by_position_with_a_warning(estimator):
    X, y = draw(estimator)
    dates, expected = pd.date_range("2001", periods=60), estimator("diagonal").fit(X, y).coef_
    labelled = [
        (pd.DataFrame(X, dates), pd.Series(y, dates[::-1])),
        (pd.DataFrame(X, dates.astype(str)), pd.Series(y, dates.shift(1).astype(str))),
        (xr.DataArray(X, {"time": dates}, ["time", "site"]), pd.Series(y, dates.shift(1))),
    ]
    for pair in labelled:
        with pytest.warns(UserWarning, match="different indexes: row 0 is 2001-01-01") as caught:
            assert_allclose(estimator("diagonal").fit(*pair).coef_, expected)
        assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*different indexes")
        estimator("diagonal").fit(pd.DataFrame(X, dates), pd.Series(y, dates.as_unit("s")))
        estimator("diagonal").fit(pd.DataFrame(X), pd.Series(y, np.arange(60)[::-1]))


SETTINGS = {
    "prior": st.sampled_from(["diagonal", "matern", "car", "adaptive", "adaptive+diagonal"]),
    "fit_intercept": st.booleans(),
    "unpenalized": st.sampled_from([None, [8, 9]]),
    "prior_mean": st.sampled_from([None, "constant", "linear"]),
    "terms": st.sampled_from([None, None, [Term("a", slice(0, 5)), Term("b", slice(5, 8), "car")]]),
}
GAUSSIAN = {
    "noise": st.sampled_from([None, "ar1"]),
    "noise_variance": st.sampled_from([None, 1.0]),
    "calibration": st.sampled_from([None, 3]),
    "shared_shape": st.booleans(),
}


def outputs(model, X):
    if isinstance(model, SpatialLogistic):
        return model.predict_proba(X), model.coef_std_
    return *model.predict(X, return_std=True), model.coef_std_


@pytest.mark.parametrize("estimator", ESTIMATORS)
@settings(max_examples=25)
@given(data=st.data())
def test_settings_fit_save_and_load_alike_or_are_refused_by_name(estimator, tmp_path_factory, data):
    own = data.draw(
        st.fixed_dictionaries(SETTINGS | (GAUSSIAN if estimator is SpatialRidge else {}))
    )
    rows, targets = data.draw(st.sampled_from([9, 60])), data.draw(st.sampled_from([None, 2]))
    X, y = draw(estimator, rows, targets)
    model, path = estimator(**own), tmp_path_factory.mktemp("model") / "model.spridge"
    try:
        model.fit(X, y)
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = None
    if refusal:
        assert any(name.removesuffix("s") in refusal for name in own if own[name]), refusal
        return
    expected, summary = outputs(model, X), model.summary()
    assert all(np.isfinite(each).all() for each in expected)
    # Whatever is set after the fit takes effect at the next one.
    model.set_params(prior="diagonal", unpenalized=[0], prior_mean=None, terms=None)
    model.set_params(fit_intercept=not own["fit_intercept"])
    if estimator is SpatialRidge:
        model.set_params(noise=None, noise_variance=9.0, calibration=None)
    model.save(path)
    for each in model, estimator.load(path):
        for found, value in zip(outputs(each, X), expected, strict=True):
            assert_allclose(found, value, rtol=1e-7, atol=1e-10)
    assert model.summary() == summary


@pytest.mark.parametrize("estimator", [SpatialLogistic, SpatialPoisson])
@pytest.mark.parametrize("setting", [{"unpenalized": [0]}, {"prior_mean": "constant"}])
def test_the_adaptive_prior_goes_with_flat_priors(estimator, setting):
    X, y = draw(estimator, 400)
    adaptive, matern = (estimator(prior, **setting).fit(X, y) for prior in ("adaptive", "matern"))
    assert_allclose(adaptive.coef_, matern.coef_, atol=0.1)


@pytest.mark.parametrize("targets", [None, 2])
def test_a_file_that_has_lost_any_array_is_refused(tmp_path, targets):
    X, y = draw(SpatialRidge, targets=targets)
    SpatialRidge("adaptive", calibration=3).fit(X, y).save(tmp_path / "whole.spridge")
    with zipfile.ZipFile(tmp_path / "whole.spridge") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = members.pop("spridge_exp.json")

    def assert_refused(without, manifest):
        with zipfile.ZipFile(tmp_path / "part.spridge", "w") as archive:
            archive.writestr("spridge_exp.json", manifest)
            for name in members:
                if without not in name:
                    archive.writestr(name, members[name])
        with pytest.raises(ValueError, match="is damaged"):
            SpatialRidge.load(tmp_path / "part.spridge")

    for name in members:
        assert_refused(name, manifest)
    if not targets:  # an older file has no list of its arrays
        older = {key: value for key, value in json.loads(manifest).items() if key != "arrays"}
        assert_refused("calibration_", json.dumps(older))


def test_groups_are_routed_to_the_folds_and_on_request_to_the_calibration():
    X, y = draw(SpatialRidge)
    groups, folds = np.arange(60) // 5, GroupKFold(3)
    expected = cross_val_score(SpatialRidge(), X, y, groups=groups, cv=folds)
    with sklearn.config_context(enable_metadata_routing=True):
        for model in (
            SpatialRidge(),
            SpatialRidge(calibration=GroupKFold(3)).set_fit_request(groups=True),
        ):
            found = cross_val_score(model, X, y, cv=folds, params={"groups": groups})
            assert_allclose(found, expected)


def test_exposure_reaches_the_score_under_routing():
    X, y = draw(SpatialPoisson)
    exposure = np.linspace(1, 3, 60)
    expected = [
        SpatialPoisson()
        .fit(X[a], y[a], exposure=exposure[a])
        .score(X[b], y[b], exposure=exposure[b])
        for a, b in KFold(3).split(X)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        model = SpatialPoisson().set_fit_request(exposure=True).set_score_request(exposure=True)
        assert_allclose(cross_val_score(model, X, y, cv=3, params={"exposure": exposure}), expected)
