from pathlib import Path

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from spridge_exp import Sites, SpatialRidge, Statistics
from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.spatial_ridge import calibrate

FIXTURES = Path(__file__).parent / "fixtures"
COORDS, SITES = dense.grid(5, 6), Sites.grid(5, 6)
X, Y, _ = dense.simulate(0, "car", COORDS, 60, noise=1.0)


def spread(model, rows=X):
    return model.predict(rows, return_std=True)[1]


def covered(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.abs(y - mean) < 1.96 * std


@pytest.mark.parametrize("n", [14, 60])
@pytest.mark.parametrize("setting", [5, KFold(4, shuffle=True, random_state=0), TimeSeriesSplit(3)])
def test_the_scale_is_that_of_dense_refits(setting, n, limits):
    limits.dense_sites = 10  # so that 14 rows take the wide form
    flat = np.column_stack([np.ones(60), np.sin(np.arange(60))])
    both = np.column_stack([X, flat[:, 1]])
    model = SpatialRidge("car", SITES, unpenalized=[30], noise_variance=4, calibration=setting)
    model.fit(both[:n], Y[:n])
    sigma, rows = dense.covariance("car", COORDS, **model.prior_params_), np.hstack([X, flat])

    def refit(train, test):
        mean, joint = dense.posterior(X[train], Y[train], sigma, 4, flat[train])
        return Y[test] - rows[test] @ mean, np.diag(rows[test] @ joint @ rows[test].T)

    squares = []
    for train, test in (KFold(5) if setting == 5 else setting).split(X[:n]):
        errors, doubt = refit(train, test)
        squares += list(errors**2 / (4 + doubt * len(train) / n))
    scale = np.mean(squares) * (stats.t.ppf(0.975, len(squares)) / stats.norm.ppf(0.975)) ** 2
    doubt = refit(np.arange(n), np.arange(60))[1]
    assert_allclose(spread(model, both) ** 2, np.maximum(scale * (4 + doubt), doubt), 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_intervals_follow_noise_that_changes_with_the_prediction(sign):
    rng = np.random.default_rng(1)
    rows = rng.exponential(size=(12_000, 4))
    y = sign * rows.sum(axis=1) * (1 + 0.15 * rng.standard_normal(12_000))
    plain, model = (SpatialRidge(calibration=k).fit(rows[:2000], y[:2000]) for k in (None, 8))
    assert_array_equal(model.predict(rows), plain.predict(rows))
    top = rows.sum(axis=1) > np.quantile(rows.sum(axis=1), 0.9)
    assert covered(plain, rows, y)[top].mean() < 0.75
    for part in (top, ~top):
        assert covered(model, rows, y)[part].mean() == pytest.approx(0.95, abs=0.02)
    assert spread(model, np.full((1, 4), 10.0)) == pytest.approx(0.15 * 40, rel=0.25)


def test_autocorrelated_rows_are_covered():
    shares = []
    for seed in range(40):
        rows, y, _ = dense.autocorrelated(seed, "diagonal", dense.grid(10, 10), 900, 0.9)
        models = (
            SpatialRidge("diagonal", calibration=k).fit(rows[:500], y[:500]) for k in (None, 8)
        )
        shares.append([covered(model, rows[500:], y[500:]).mean() for model in models])
    plain, calibrated = np.mean(shares, axis=0)
    assert plain < 0.8
    assert 0.93 < calibrated < 0.97


def test_a_fit_that_found_no_noise_is_not_certain_of_its_own_rows():
    rows, y = X[:16], Y[:16]
    models = (SpatialRidge("diagonal", noise_variance=1e-9, calibration=k) for k in (None, 8))
    plain, model = (each.fit(rows, y) for each in models)
    assert spread(plain, rows).max() < 1e-3 * y.std() < 0.1 * y.std() < spread(model, rows).min()
    assert "found no noise" in model.summary()


def test_canadian_stations_are_covered(sample_data):
    data = np.load(sample_data / "regression" / "canada.npz")
    rows, y, test = data["X"], data["Y"][:, 0], data["test"]
    model = SpatialRidge(calibration=8).fit(rows[~test], y[~test])
    assert covered(model, rows[test], y[test]).sum() >= 7


@given(st.integers(0, 1000), st.floats(-6, 6), st.integers(3, 400))
def test_any_errors_give_a_spread_that_scales_and_keeps_the_floor(seed, power, n):
    rng, unit = np.random.default_rng(seed), 10**power
    predicted, own = rng.normal(size=n).round(seed % 3), 1 + rng.random(n)
    errors, new, doubt = (
        rng.standard_t(3, n) * np.exp(predicted),
        np.linspace(-9, 9, 7),
        rng.random(7),
    )
    first, second = (
        Calibration.fit(predicted * u, errors * u, own * u**2, u**2, np.ones(n)).variances(
            new * u, u**2, doubt * u**2
        )
        for u in (1, unit)
    )
    assert (first >= doubt).all()
    assert_allclose(second, first * unit**2, 1e-3)


def test_rows_without_weight_are_as_if_absent():
    model, kept = SpatialRidge("diagonal", calibration=4), np.arange(60) % 7 > 0
    assert_allclose(spread(model.fit(X, Y, kept)), spread(model.fit(X[kept], Y[kept])), 1e-6)


def test_groups_keep_replicates_together():
    rows, y, groups = np.tile(X[:25], (3, 1)), np.tile(Y[:25], 3), np.tile(range(25), 3)
    model = SpatialRidge("diagonal", noise_variance=1, calibration=GroupKFold(5))
    honest = spread(model.fit(rows, y, groups=groups), X[25:])
    splits = list(GroupKFold(5).split(rows, y, groups))
    assert_array_equal(spread(model.set_params(calibration=splits).fit(rows, y), X[25:]), honest)
    assert honest.mean() > spread(model.set_params(calibration=5).fit(rows, y), X[25:]).mean()


def test_a_column_of_one_block_alone_does_not_widen_the_intervals():
    rare = np.column_stack([X, np.arange(60) < 3])
    model = SpatialRidge("diagonal", unpenalized=[30], calibration=6)
    usual = spread(model.fit(rare, Y), rare)
    assert_allclose(spread(model.fit(rare, Y + 1000 * rare[:, 30]), rare), usual, 1e-5)


@pytest.mark.parametrize("weight", [None, np.full(60, 0.5)])
def test_a_fit_to_statistics_can_be_calibrated_afterwards(weight):
    model = SpatialRidge("car", SITES).fit_statistics(Statistics.from_arrays(X, Y, weight))
    calibrate(model, X, Y, np.full(60, 0.5), None, 6)
    expected = SpatialRidge("car", SITES, calibration=6).fit(X, Y, weight)
    assert_allclose(spread(model), spread(expected))


@pytest.mark.parametrize("setting", [np.int64(4), KFold(4), list(KFold(4).split(X))])
def test_it_is_saved_with_the_model(setting, tmp_path):
    model = SpatialRidge("car", SITES, calibration=setting, noise="ar1").fit(X, Y)
    model.save(tmp_path / "model")
    copy = SpatialRidge.load(tmp_path / "model")
    assert_array_equal(spread(copy), spread(model))
    assert (copy.summary(), copy.autocorrelation_) == (model.summary(), model.autocorrelation_)


def test_a_stored_calibration_still_gives_its_intervals():
    """The fixtures are synthetic, and must never be written again."""
    table = np.loadtxt(FIXTURES / "synthetic_calibrated.csv", delimiter=",")
    model = SpatialRidge.load(FIXTURES / "synthetic_calibrated.spridge")
    assert_allclose(model.predict(table[:, :-2], return_std=True), table[:, -2:].T, 1e-12)
    assert (model.calibration, model.noise) == (8, "ar1")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        *((bad, "must be None, a number of contiguous") for bad in (1, 0, True, 2.5, "auto")),
        (61, "calibration=61 needs as many rows, and there are 60"),
        ([(range(50), range(40, 60))], "trains on a row that it tests"),
        ([(range(58), [58, 59])], "can predict only 2"),
    ],
)
def test_bad_settings_are_refused_and_leave_no_model(setting, message):
    model = SpatialRidge("diagonal", calibration=setting)
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_what_would_be_ignored_is_refused():
    for setting in ({"calibration": 8}, {"noise": "ar1"}):
        with pytest.raises(ValueError, match="needs the rows themselves"):
            SpatialRidge(**setting).fit_statistics(Statistics.from_arrays(X, Y))
    with pytest.raises(ValueError, match="groups is for calibration"):
        SpatialRidge().fit(X, Y, groups=range(60))
    with pytest.raises(ValueError, match="must label each of 60 rows"):
        SpatialRidge(calibration=8).fit(X, Y, groups=range(59))


def test_blocks_keep_a_group_whole_wherever_its_rows_are():
    groups = np.tile(np.arange(20)[::-1], 3)
    blocks = [np.isin(groups, np.arange(20)[::-1][k : k + 5]) for k in range(0, 20, 5)]
    splits = [(np.flatnonzero(~block), np.flatnonzero(block)) for block in blocks]
    by_count = SpatialRidge(calibration=4).fit(X, Y, groups=groups)
    by_splits = SpatialRidge(calibration=splits).fit(X, Y)
    assert_allclose(by_count.predict(X, return_std=True), by_splits.predict(X, return_std=True))
    with pytest.raises(ValueError, match="there are 20 sample"):
        SpatialRidge(calibration=21).fit(X, Y, groups=groups)
