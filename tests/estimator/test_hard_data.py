"""Units, degenerate columns and awkward sites must not change or break a fit."""

from fractions import Fraction

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import CAR, Diagonal, FitWarning, Matern, Sites, SpatialRidge

NAMES = list(dense.TRUTHS)
COORDS, SITES = dense.grid(4, 5), Sites.grid(4, 5)
problems = given(name=st.sampled_from(NAMES), n=st.sampled_from([14, 80]), seed=st.integers(0, 99))


def predictions(name, X, y, sites=SITES, weight=None, new=None):
    """Means and standard deviations of the last five rows, from a fit to the others."""
    model = SpatialRidge(name, sites, tol=1e-10).fit(X[:-5], y[:-5], weight)
    return np.array(model.predict(X[-5:] if new is None else new, return_std=True))


def assert_same(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-3 * expected[1].min())


def assert_is_dense(model, X, y, sigma):
    ones, noise = np.ones((len(y), 1)), model.noise_variance_
    mean, joint = dense.posterior(X, y, sigma, noise, ones)
    assert model.converged_
    assert model.log_evidence_ == pytest.approx(dense.log_evidence(X, y, sigma, noise, ones))
    assert_allclose(model.coef_, mean[:-1], atol=1e-5 * np.abs(mean[:-1]).max())
    assert_allclose(model.coef_std_, np.sqrt(joint.diagonal()[:-1]), 1e-5)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
@problems
def test_units_do_not_matter(scale, name, n, seed):
    X, y, _ = dense.simulate(seed, name, COORDS, n)
    expected = predictions(name, X, y)
    assert_same(predictions(name, X * scale, y), expected)
    assert_same(predictions(name, X, y * scale) / scale, expected)
    assert_same(predictions(name, X, y, Sites.from_coords((COORDS + 50) * scale)), expected)


@problems
def test_a_shift_or_the_order_of_the_columns_does_not_matter(name, n, seed):
    X, y, _ = dense.simulate(seed, name, COORDS, n)
    expected, order = predictions(name, X, y), np.random.default_rng(seed).permutation(20)
    assert_same(predictions(name, X + 1e6, y), expected)
    assert_same(predictions(name, X[:, order], y, Sites.from_coords(COORDS[order])), expected)


@problems
def test_a_weight_of_two_is_the_row_twice(name, n, seed):
    X, y, _ = dense.simulate(seed, name, COORDS, n + 20)
    weight = np.random.default_rng(seed).integers(0, 4, n + 15)
    repeated = (np.repeat(array, [*weight, 1, 1, 1, 1, 1], axis=0) for array in (X, y))
    assert_same(predictions(name, X, y, weight=weight), predictions(name, *repeated))


def test_float32_is_accumulated_in_float64():
    X, y, _ = dense.simulate(0, "matern", COORDS, 5000)
    X = (X + 1e3).astype(np.float32)
    assert_allclose(predictions("matern", X, y), predictions("matern", X.astype(float), y), 1e-12)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [10, 60])
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_a_constant_target_is_predicted(name, n, value):
    X = dense.simulate(0, name, COORDS, n)[0]
    mean, std = predictions(name, X, np.full(n, value))
    assert_allclose(mean, value, atol=1e-12)
    assert (std < 1e-9).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [16, 80])
@pytest.mark.parametrize("fault", ["constant", "duplicate", "collinear"])
def test_degenerate_columns(name, n, fault):
    rng = np.random.default_rng(1)
    X, _, coef = dense.simulate(1, name, COORDS, n)
    if fault == "constant":
        X[:, [3, 7]] = 0, 0.1
    elif fault == "duplicate":
        X[:, 3] = X[:, 12]
    else:
        X = X[:, :4] @ rng.normal(size=(4, 20)) + 1e-7 * X
    y = X @ coef + rng.normal(0, 3, n)
    model = SpatialRidge(name, SITES).fit(X, y)
    assert_is_dense(model, X, y, dense.covariance(name, COORDS, **model.prior_params_))
    assert model.log_evidence_ > dense.exhaustive_maximum(name, COORDS, X, y) - 0.01


def test_columns_that_are_all_constant_leave_the_mean():
    y = np.random.default_rng(0).normal(size=35)
    mean, std = predictions("matern", np.full((35, 20), 0.3), y)
    assert_allclose(mean, y[:30].mean())
    assert_allclose(std, y[:30].std(ddof=1) * np.sqrt(1 + 1 / 30), 1e-4)


@pytest.mark.parametrize("heavy", [2, 12])
def test_weights_that_span_ten_orders(heavy):
    """Against exact rational arithmetic, as a dense formula would round the light rows away."""
    rng = np.random.default_rng(heavy)
    X, y, weight = rng.normal(size=(24, 6)), rng.normal(size=24), np.ones(24)
    weight[:heavy] = 1e10
    rows = np.vectorize(Fraction, otypes=[object])(np.column_stack([X, np.ones(24), y]))
    system = (rows.T[:7] * weight.astype(int).astype(object)) @ rows
    system[range(6), range(6)] += Fraction(3, 2)
    for i in range(7):
        system[i] /= system[i, i]
        for j in set(range(7)) - {i}:
            system[j] -= system[j, i] * system[i]
    model = SpatialRidge(Diagonal(variance=2), noise_variance=3).fit(X, y, weight)
    assert_allclose([*model.coef_, model.intercept_], system[:, 7].astype(float), 1e-8)
    free = SpatialRidge().fit(X, y, weight)
    assert np.isfinite(free.predict(X, return_std=True)).all()


@pytest.mark.parametrize("smoothness", [0.5, 1.0, 1.5, 2.2])
@pytest.mark.parametrize("accelerate", [True, False])
def test_two_sites_at_one_place_share_a_coefficient(smoothness, accelerate):
    rng, coords = np.random.default_rng(0), np.vstack([COORDS, COORDS[:1]])
    coef = dense.draw(rng, dense.covariance("matern", COORDS, 1, 1))
    X = rng.normal(size=(90, 21))
    y = X @ [*coef, coef[0]] + rng.normal(size=90)
    model = SpatialRidge(Matern(smoothness=smoothness), Sites.from_coords(coords))
    model.set_params(accelerate=accelerate, tol=1e-3).fit(X, y)
    assert model.coef_[0] == pytest.approx(model.coef_[-1])
    assert_is_dense(model, X, y, dense.covariance("matern", coords, **model.prior_params_))


@pytest.mark.parametrize("name", ["matern", "car"])
def test_a_global_grid_has_no_seam(name):
    lat, lon = (a.ravel() for a in np.mgrid[-90:91:45, 0:360:45])
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 40))
    y = X @ (np.cos(np.radians(lat)) * np.sin(np.radians(lon))) + rng.normal(size=100)
    expected = predictions(name, X, y, Sites.from_latlon(lat, lon))
    for turned in ((lon + 180) % 360 - 180, lon + 135):
        assert_same(predictions(name, X, y, Sites.from_latlon(lat, turned)), expected)


def test_car_with_an_isolated_site_and_two_components():
    coords = np.vstack([dense.grid(3, 3), dense.grid(3, 3) + np.array([0, 4]), [[4, 3]]])
    X, y, _ = dense.simulate(0, "car", coords, 80, noise=1.0)
    model = SpatialRidge("car", Sites.from_coords(coords)).fit(X, y)
    assert_is_dense(model, X, y, dense.covariance("car", coords, **model.prior_params_))


@pytest.mark.parametrize("alpha", [1, -1, 1.2, "high"])
def test_an_improper_alpha_is_named(alpha):
    with pytest.raises(ValueError, match=rf"alpha={alpha} must be a number in \(-1, 1\)"):
        CAR(alpha=alpha)


def test_a_wide_fit_warns_if_copies_of_its_rows_hide_the_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 40))
    y = X.mean(axis=1) + rng.normal(size=30)
    for rows, weight in (np.arange(30), 30), (np.repeat(np.arange(30), 2), 1):
        with pytest.warns(FitWarning, match="copies that agree exactly"):
            SpatialRidge().fit(X[rows], y[rows], np.full(len(rows), weight))
    exact = SpatialRidge("diagonal").fit(X[:, :5], X[:, 0], np.full(30, 30))
    assert not exact.notes_
