"""`coef_interval` averages the posterior over the hyperparameters."""

import warnings
from itertools import product

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from spridge_exp import (
    Adaptive,
    Diagonal,
    FitWarning,
    Matern,
    RandomWalk,
    Sites,
    SpatialLogistic,
    SpatialPoisson,
    SpatialRidge,
    Term,
)

D = 16
BUMP = np.exp(-(((np.arange(D) - 6) / 2.5) ** 2))
COORDS = np.arange(D, dtype=float)[:, None]


def curves(seed, n=40, noise=2.0):
    rng = np.random.default_rng(seed)
    X = dense.draw(rng, dense.covariance("matern", COORDS, 1, 2), n)
    return X, X @ BUMP + rng.normal(0, noise, n)


def quietly(model, X, y):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return model.fit(X, y)


def integrated(X, y, shapes, level):
    """Return the band by dense integration. Each shape is a list of parts, with its log prior.

    The noise is integrated exactly, which makes each posterior Student's.
    """
    X, y, dof = X - X.mean(axis=0), y - y.mean(), len(y) - 1
    log_weights, means, scales = [], [], []
    for parts, log_prior in shapes:
        step = 0.25 if len(parts) == 1 else 1
        for signals in product(np.exp(np.arange(-8, 17, step)), repeat=len(parts)):
            pairs = zip(signals, parts, strict=True)
            sigma = sum(t * part / np.trace(X @ part @ X.T) for t, part in pairs)
            total = np.eye(len(y)) + X @ sigma @ X.T
            gain = np.linalg.solve(total, X @ sigma).T
            squares = y @ np.linalg.solve(total, y)
            evidence = -(np.linalg.slogdet(total)[1] + dof * np.log(squares)) / 2
            spare = np.trace(np.linalg.inv(total)) - 1
            vague = sum(np.log(t / (1 + t)) / 2 for t in (*signals, spare))
            log_weights.append(evidence + log_prior + vague)
            means.append(gain @ y)
            scales.append(np.sqrt(np.diag(sigma - gain @ X @ sigma) * squares / dof))
    weights, means, scales = special.softmax(log_weights), np.array(means), np.array(scales)

    def excess(x, j, share):
        return weights @ special.stdtr(dof, (x - means[:, j]) / scales[:, j]) - share

    shares = (1 - level) / 2, (1 + level) / 2
    return np.array([[optimize.brentq(excess, -99, 99, (j, p)) for j in range(D)] for p in shares])


def assert_close_bands(found, expected, share):
    assert np.max(np.abs(found - expected) / (expected[1] - expected[0])) < share


@pytest.mark.parametrize(("seed", "n", "level"), [(0, 40, 0.95), (1, 12, 0.9), (2, 100, 0.8)])
def test_a_matern_band_is_that_of_dense_integration(seed, n, level):
    X, y = curves(seed, n)
    shapes = []
    for x in np.linspace(np.log(1 / 8), np.log(5 * (D - 1)), 30):
        beyond = x - np.clip(x, np.log(0.5), np.log(2 * (D - 1)))
        shapes.append(([dense.covariance("matern", COORDS, 1, np.exp(x))], -4 * beyond**2))
    found = quietly(SpatialRidge(), X, y).coef_interval(level)
    assert_close_bands(found, integrated(X, y, shapes, level), 0.06)


def test_the_band_of_a_sum_is_that_of_dense_integration():
    X, y = curves(3, 30)
    parts = [dense.covariance("matern", COORDS, 1, 3), np.eye(D)]
    found = quietly(SpatialRidge(Matern(range=3) + Diagonal()), X, y).coef_interval()
    assert_close_bands(found, integrated(X, y, [(parts, 0)], 0.95), 0.12)


def test_the_band_of_classes_is_near_that_of_integrating_laplaces_approximation():
    X, eta = curves(0, 150)
    y, found = eta > 0, []
    for x, variance in product(np.linspace(-2, 4.3, 12), np.exp(np.arange(-7, 3, 0.5))):
        sigma = dense.covariance("matern", COORDS, variance, np.exp(x))
        evidence, mode, covariance = dense.laplace("binary", X, y, sigma, np.ones((150, 1)))
        evidence -= 4 * (x - np.clip(x, np.log(0.5), np.log(2 * (D - 1)))) ** 2
        found.append((evidence, mode[:D], np.sqrt(covariance.diagonal()[:D])))
    evidences, modes, deviations = map(np.array, zip(*found, strict=True))
    rng = np.random.default_rng(0)
    chosen = rng.choice(len(found), 100_000, p=special.softmax(evidences))
    expected = np.quantile(rng.normal(modes[chosen], deviations[chosen]), [0.025, 0.975], axis=0)
    assert_close_bands(quietly(SpatialLogistic(), X, y).coef_interval(), expected, 0.1)


def test_with_known_hyperparameters_it_is_the_gaussian_band():
    X, y = curves(0)
    model = SpatialRidge(Diagonal(variance=0.2), noise_variance=4, unpenalized=[0]).fit(X, y)
    margin = stats.norm.ppf(0.95) * model.coef_std_
    assert_allclose(model.coef_interval(0.9), [model.coef_ - margin, model.coef_ + margin])
    lower, upper = model.coef_interval(0.9, simultaneous=True)
    draws = model.sample_coef(20_000, random_state=1)
    assert np.all((lower < draws) & (draws < upper), axis=1).mean() == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_fixed_variance_far_from_the_data_leaves_the_noise_its_own_size(unit):
    X, y = curves(0, 200)
    X[:, 1:] *= unit
    model = quietly(SpatialRidge(Diagonal(variance=1), unpenalized=[0]), X, y)
    lower, upper = model.coef_interval()
    assert (upper - lower)[0] == pytest.approx(3.92 * model.coef_std_[0], rel=0.05)


def test_separate_classes_get_no_narrower_band_than_the_known_one():
    X, eta = curves(0, 30, noise=0)
    model = quietly(SpatialLogistic("diagonal"), X, eta > 0)
    lower, upper = model.coef_interval()
    assert np.all(upper - lower > 3.919 * model.coef_std_)


def test_a_weak_bump_is_covered_although_the_known_band_misses_it():
    known, averaged = [], []
    for seed in range(30):
        model = quietly(SpatialRidge(), *curves(seed, noise=6))
        lower, upper = model.coef_interval()
        known.append(np.abs(model.coef_ - BUMP) < 1.96 * model.coef_std_)
        averaged.append((lower < BUMP) & (upper > BUMP))
    assert np.mean(known) < 0.8
    assert np.mean(averaged) > 0.9


def test_the_band_of_the_adaptive_prior_has_no_sawtooth():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(15, 61))
    model = quietly(SpatialRidge(Adaptive(patches=7)), X, X.sum(axis=1) + rng.normal(0, 9, 15))

    def midway_over_peaks(widths):
        return widths[5::10].mean() / widths[::10].mean()

    lower, upper = model.coef_interval()
    assert midway_over_peaks(model.coef_std_) < 0.8
    assert midway_over_peaks(upper - lower) == pytest.approx(1, abs=0.1)


TERMS = [Term("a", slice(8), "matern"), Term("b", slice(8, None), Diagonal(variance=0.3))]
LAGS = Sites.product(lag=Sites.grid(4), place=Sites.grid(4))
MODELS = {
    "car": SpatialRidge("car", fit_intercept=False),
    "intrinsic": SpatialRidge(RandomWalk(), unpenalized=[3]),
    "terms": SpatialRidge(terms=TERMS),
    "product": SpatialRidge(Adaptive(patches=2).on("lag") * Diagonal().on("place"), LAGS),
    "mean": SpatialRidge(prior_mean="linear", noise_variance=1),
    "logistic": SpatialLogistic(),
    "poisson": SpatialPoisson(),
}


@pytest.mark.parametrize("name", MODELS)
def test_with_ample_data_any_band_is_near_the_known_one_and_survives_saving(name, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, D))
    eta = X @ (BUMP + rng.normal(0, 0.3, D)) / 2
    targets = {"logistic": eta > rng.logistic(size=600), "poisson": rng.poisson(np.exp(eta))}
    model = quietly(MODELS[name], X, targets.get(name, eta + rng.normal(size=600)))
    band = np.array(model.coef_interval())
    assert_close_bands(band, model.coef_ + np.outer([-1.96, 1.96], model.coef_std_), 0.2)
    model.save(tmp_path / "model.spridge")
    assert_allclose(type(model).load(tmp_path / "model.spridge").coef_interval(), band, atol=1e-6)
    lower, upper = model.coef_interval(simultaneous=True)
    assert np.all((lower < band[0]) & (band[1] < upper))


@pytest.mark.parametrize("is_shared", [False, True])
def test_each_of_many_targets_has_the_band_that_it_has_alone(is_shared, tmp_path):
    X, y = curves(0)
    Y = np.column_stack([y, 100 * (y + X[:, 12]), -y])
    Y[:6, 1] = np.nan
    model = SpatialRidge(shared_shape=is_shared, unpenalized=[0])
    quietly(model, X, Y).save(tmp_path / "model.spridge")
    bands = np.array(SpatialRidge.load(tmp_path / "model.spridge").coef_interval())
    for target, own in enumerate(Y.T):
        alone = quietly(SpatialRidge(unpenalized=[0]), X, np.ma.masked_invalid(own))
        assert_close_bands(bands[:, target], np.array(alone.coef_interval()), 0.05)


def test_a_band_names_what_it_takes_as_known():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4))
    y = X @ [1, 2, 2, 1] + X[:, 1] ** 2 + rng.normal(0, 0.3, 200)
    for setting, words in ({"nonlinear": True}, "kernel"), ({"noise": "ar1"}, "autocorrelation"):
        model = quietly(SpatialRidge(**setting), X, y)
        with pytest.warns(FitWarning, match=f"{words}.* as known"):
            band = model.coef_interval()
        assert_close_bands(band, model.coef_ + np.outer([-1.96, 1.96], model.coef_std_), 0.2)


def test_a_large_fit_is_not_averaged_and_says_so(limits):
    model = quietly(SpatialRidge(Adaptive(patches=4)), *curves(0))
    limits.band_products = 1
    with pytest.warns(FitWarning, match="as known.*too long.*ripple"):
        lower, upper = model.coef_interval()
    assert_allclose(upper - lower, 2 * 1.959964 * model.coef_std_, rtol=1e-6)


def test_counts_that_vary_more_than_poissons_get_a_wider_band():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, D))
    model = quietly(SpatialPoisson("diagonal"), X, 4 * rng.poisson(np.exp(1 + X @ BUMP / 3)))
    lower, upper = model.coef_interval()
    assert_allclose((upper - lower) / (3.92 * model.coef_std_), 2, rtol=0.15)


def test_a_band_is_repeatable_follows_the_units_and_refuses_a_bad_level():
    X, y = curves(0)
    model = quietly(SpatialRidge(), X, y)
    band = np.array(model.coef_interval())
    assert_array_equal(model.coef_interval(), band)
    scaled = quietly(SpatialRidge(sites=Sites.grid(D, spacing=50)), 1e4 * X, 1e-3 * y)
    assert_close_bands(1e7 * np.array(scaled.coef_interval()), band, 0.01)
    with pytest.raises(ValueError, match="level=95 must lie between 0 and 1"):
        model.coef_interval(95)


def test_the_band_of_dti_pasat_does_not_exclude_zero_everywhere(sample_data):
    data = np.load(sample_data / "regression" / "dti_pasat.npz")
    model = quietly(SpatialRidge(), data["X"][~data["test"]], data["Y"][~data["test"], 0])
    assert np.all(model.coef_ > 1.96 * model.coef_std_)
    assert np.mean(model.coef_interval()[0] > 0) < 0.1
