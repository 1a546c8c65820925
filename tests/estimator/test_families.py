"""Classes and counts, against numerical integration and a dense Laplace approximation."""

import pickle
import warnings
from functools import partial

import dense
import numpy as np
import pandas as pd
import pytest
from builders import Walk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import parametrize_with_checks

from spridge_exp import (
    Adaptive,
    Diagonal,
    FitWarning,
    Matern,
    Sites,
    SpatialLogistic,
    SpatialPoisson,
    SpatialRidge,
    Term,
)
from spridge_exp.estimator.problem import resolve
from spridge_exp.inference.laplace import Laplace, Observed
from spridge_exp.inference.likelihoods import averaged_log_odds

COORDS, SITES = dense.grid(3, 4), Sites.grid(3, 4)
KINDS = [SpatialLogistic, SpatialPoisson]


def simulate(kind, seed=0, n=80, coords=COORDS):
    X, _, coef = dense.simulate(seed, "car", coords, n)
    eta, rng = X @ coef / np.std(X @ coef), np.random.default_rng(seed)
    is_binary = kind is SpatialLogistic
    return X, rng.binomial(1, special.expit(2 * eta)) if is_binary else rng.poisson(np.exp(eta + 1))


def expected(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "classes_") else model.predict(X)


def family(kind):
    return "binary" if kind is SpatialLogistic else "count"


@parametrize_with_checks([SpatialLogistic(), SpatialLogistic("diagonal"), SpatialPoisson()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
def test_the_evidence_and_the_predictions_are_near_their_integrals(kind):
    """Over two coefficients and the intercept. What is left is the approximation's own error."""
    coords = dense.grid(1, 2)
    X, y = simulate(kind, n=60, coords=coords)
    model = kind(Matern(variance=0.1, range=1), Sites.grid(1, 2)).fit(X, y)
    axes = [np.linspace(-3.5, 3.5, 71) * 0.3 + c for c in model.coef_]
    axes.append(np.linspace(-2.5, 2.5, 71) + model.intercept_)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    eta = points[:, :2] @ X.T + points[:, 2:]
    prior = stats.multivariate_normal(cov=dense.covariance("matern", coords, 0.1, 1))
    joint = dense.log_likelihood(family(kind), y, eta) + prior.logpdf(points[:, :2])
    evidence = special.logsumexp(joint) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    assert model.log_evidence_ == pytest.approx(evidence, abs=0.05)
    means = special.softmax(joint) @ (special.expit if kind is SpatialLogistic else np.exp)(eta)
    limits = {"atol": 0.02} if kind is SpatialLogistic else {"rtol": 0.01}
    assert_allclose(expected(model, X), means, **limits)


@pytest.mark.parametrize("n", [11, 80])
@pytest.mark.parametrize("name", dense.TRUTHS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_the_dense_laplace_approximation(kind, name, n):
    X, y = simulate(kind, 1, n)
    whole = np.column_stack([X, np.cos(np.arange(n) * 2)])
    model = kind(name, SITES, unpenalized=[12], tol=1e-8).fit(whole, y)
    sigma = dense.covariance(name, COORDS, **model.prior_params_)
    flat = np.column_stack([whole[:, 12], np.ones(n)])
    evidence, mode, covariance = dense.laplace(family(kind), X, y, sigma, flat)
    assert model.log_evidence_ == pytest.approx(evidence, abs=1e-6)
    assert_allclose([*model.coef_, model.intercept_], mode, 1e-5, 1e-6)
    assert_allclose(model.coef_std_**2, covariance.diagonal()[:13], 1e-5, 1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["matern", "car"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_approximate_evidence_is_at_its_maximum(kind, name, seed):
    X, y = simulate(kind, seed)

    def depth(x):
        sigma = np.exp(x[0]) * dense.at_shape(name, COORDS, x[1])
        return -dense.laplace(family(kind), X, y, sigma, np.ones((80, 1)))[0]

    bounds = [(-25, 3), (-10, 10) if name == "car" else dense.SHAPES[name]]
    best = -min(optimize.minimize(depth, [-3, x], bounds=bounds).fun for x in (-3, 0, 2, 5))
    model = kind(name, SITES).fit(X, y)
    assert model.converged_
    assert model.log_evidence_ == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_standard_errors_are_those_of_the_approximate_evidence(kind):
    X, y = simulate(kind)
    model = kind("diagonal").fit(X, y)
    variance = model.prior_params_["variance"]
    sigmas = (variance * np.exp(h) * np.eye(12) for h in (-0.01, 0, 0.01))
    heights = [dense.laplace(family(kind), X, y, each, np.ones((80, 1)))[0] for each in sigmas]
    error = variance * 0.01 / np.sqrt(-np.diff(heights, 2)[0])
    assert model.param_std_ == pytest.approx({"variance": error}, 0.02)


SETTINGS = {
    "sum": {"prior": "matern+diagonal"},
    "terms": {"terms": [Term("a", slice(8), "car"), Term("b", slice(8, 12), "diagonal")]},
    "adaptive": {"prior": Adaptive(patches=3, range=1)},
    "intrinsic": {"prior": Walk(order=1)},
    "mean": {"prior_mean": "constant"},
    "known mean": {"prior_mean": "constant", "prior_mean_coef": [0.05], "fit_intercept": False},
}


@pytest.mark.parametrize("case", SETTINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_evidence(kind, case):
    X, y = simulate(kind)
    model = kind(sites=SITES, **SETTINGS[case])
    model.noise_variance = 1.0
    rows = Observed(X, y, 1 + np.arange(80) % 2, np.zeros(80), model._likelihood)
    laplace = Laplace(rows, resolve(model, 80, 12).problem, tol=1e-14)
    x = np.where(np.isin(list(laplace.axes), laplace.variances), -3, 0.3)
    steps = 1e-4 * np.eye(len(x))
    differences = [(laplace.at(x + h).value - laplace.at(x - h).value) / 2e-4 for h in steps]
    assert_allclose(laplace.at(x).derivatives.gradient, differences, atol=1e-5)


@given(st.floats(-40, 40), st.floats(-6, 5))
def test_the_averaged_probability_is_the_integral(mean, log_std):
    std = np.exp(log_std)

    def density(z):
        return special.expit(mean + std * z) * stats.norm.pdf(z)

    edges = np.clip((np.array([-30, 0, 30]) - mean) / std, -12, 12)
    exact = integrate.quad(density, -12, 12, points=edges, epsabs=1e-13)[0]
    found = averaged_log_odds(np.array([mean]), np.array([std**2]))
    assert special.expit(found[0]) == pytest.approx(exact, abs=1e-10)


def test_a_held_diagonal_prior_gives_penalised_logistic_regression():
    X, y = simulate(SpatialLogistic)
    labels = np.array(["three", "eight"])[y]
    model = SpatialLogistic(Diagonal(variance=0.5)).fit(X, labels)
    theirs = LogisticRegression(C=0.5, tol=1e-10, solver="newton-cholesky").fit(X, labels)
    assert_allclose(model.coef_, theirs.coef_[0], 1e-6)
    assert_array_equal(model.predict(X), theirs.predict(X))


@pytest.mark.parametrize(("n", "d"), [(60, 2), (20, 50), (4, 3)])
@pytest.mark.parametrize("name", dense.TRUTHS)
def test_separable_classes_give_a_finite_and_useful_answer(name, n, d):
    y = np.arange(n + 200) % 2
    X = np.random.default_rng(0).normal(size=(n + 200, d)) + 8 * y[:, None]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        model = SpatialLogistic(name).fit(X[:n], y[:n])
    assert np.isfinite([model.log_evidence_, *model.coef_, *model.coef_std_]).all()
    assert model.converged_
    assert log_loss(y[n:], model.predict_proba(X[n:])) < 0.1


@pytest.mark.parametrize("kind", [*KINDS, partial(SpatialRidge, accelerate=False)])
def test_a_warning_points_at_the_line_that_called_fit(kind):
    X, y = simulate(SpatialLogistic, n=200)
    with pytest.warns(FitWarning, match="stopped short") as caught:
        kind(sites=SITES, max_iter=1).fit(X, y)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("kind", KINDS)
def test_a_level_at_which_y_never_varies_gets_a_finite_effect(kind):
    X, y = simulate(kind, n=200)
    level = np.arange(200) < 20
    whole = np.column_stack([X, level])
    with pytest.warns(FitWarning, match="would be infinite"):
        model = kind(sites=SITES, unpenalized=[12]).fit(whole, y * ~level)
    assert -15 < model.coef_[12] < -2
    assert expected(model, whole)[level].mean() < 0.25 * y.mean()
    assert "infinite" not in model.fit(whole, y).summary()


@given(st.integers(0, 1000), st.integers(-6, 6), st.sampled_from(KINDS))
def test_the_units_of_x_do_not_matter(seed, power, kind):
    X, y = simulate(kind, seed)
    model, moved = kind("diagonal"), (X + 100) * 10.0**power
    assert_allclose(expected(model.fit(moved, y), moved), expected(model.fit(X, y), X), 1e-5)


def test_counts_over_twice_the_exposure_are_the_two_counts_together():
    X, first = simulate(SpatialPoisson)
    second, model = np.roll(first, 1) // 2 + first // 2, SpatialPoisson("diagonal", tol=1e-9)
    apart = clone(model).fit(np.vstack([X, X]), np.r_[first, second])
    model.fit(np.vstack([X, X[:1]]), np.r_[first + second, 0], exposure=[2] * 80 + [0])
    assert_allclose(model.predict(X, exposure=3), 3 * apart.predict(X), 1e-4)
    assert model.predict(X, exposure=2).sum() == pytest.approx(np.sum(first + second))
    assert model.score(X, 2 * first, exposure=2) == pytest.approx(apart.score(X, first), 1e-4)


@pytest.mark.parametrize("scale", [1e-2, 1e7])
def test_rare_and_huge_counts_are_fitted(scale):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3))
    model = SpatialPoisson("diagonal").fit(X, rng.poisson(scale * np.exp(X @ [1, -1, 0.5])))
    assert model.converged_
    assert (np.abs(model.coef_ - [1, -1, 0.5]) < 3 * model.coef_std_).all()


def test_overdispersed_counts_are_flagged_and_get_wider_intervals():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 4))
    mean = np.exp(3 + X @ [0.2, 0.2, 0.1, 0])
    with warnings.catch_warnings(action="error"):
        SpatialPoisson("diagonal").fit(X, rng.poisson(mean))
    with pytest.warns(FitWarning, match="times as much as Poisson"):
        model = SpatialPoisson("diagonal").fit(X, rng.negative_binomial(mean / 3, 0.25))
    assert_allclose(model.predict(X, return_std=True)[1], np.sqrt(4 * mean), 0.08)


@pytest.mark.parametrize("rows", [5, 80])
@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_is_the_same(kind, rows, tmp_path, limits):
    limits.dense_sites = 4  # so that 5 rows take the wide form
    X, y = simulate(kind, 1)
    frame = pd.DataFrame(X).add_prefix("x")
    y = pd.Series(y).map({0: "no", 1: "yes"}) if kind is SpatialLogistic else y
    model = kind(sites=SITES, **SETTINGS["terms"]).fit(frame[:rows], y[:rows])
    model.save(tmp_path / "first")
    kind.load(tmp_path / "first").save(tmp_path / "second")
    for copy in (kind.load(tmp_path / "second"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(expected(copy, frame), expected(model, frame))
        assert_array_equal(copy.predict(frame), model.predict(frame))
        assert copy.summary() == model.summary()
    with pytest.raises(ValueError, match=f"first holds a {kind.__name__}"):
        SpatialRidge.load(tmp_path / "first")


STEPS = np.arange(80)


@pytest.mark.parametrize(
    ("kind", "y", "keywords", "message"),
    [
        (SpatialLogistic, ["a"] * 80, {}, "one class to learn from, 'a'"),
        (SpatialLogistic, STEPS % 2, {"sample_weight": STEPS % 2}, "one class to learn from, 1"),
        (SpatialLogistic, STEPS / 3, {}, "continuous"),
        (SpatialLogistic, np.where(STEPS, STEPS % 2, np.nan), {}, "NaN"),
        (SpatialPoisson, STEPS - 2, {}, "holds -2, and a count cannot be negative"),
        (SpatialPoisson, 0 * STEPS, {}, "Every count of y is zero"),
        (SpatialPoisson, STEPS * np.nan, {}, "y holds NaN in row 0"),
        (SpatialPoisson, np.ones((80, 2)), {}, r"shape \(80, 2\)"),
        (SpatialPoisson, STEPS, {"exposure": STEPS - 1}, "exposure is negative in row 0"),
        (SpatialPoisson, STEPS, {"exposure": STEPS % 7}, "Row 7 has a count and no exposure"),
        (SpatialPoisson, STEPS, {"exposure": [1, 2]}, r"exposure has shape \(2,\)"),
    ],
)
def test_a_bad_target_is_refused_with_its_cause(kind, y, keywords, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(simulate(kind)[0], y, **keywords)


def test_the_published_split_of_the_digits_has_a_log_loss_of_a_tenth(sample_data):
    data = np.load(sample_data / "regression" / "zip38.npz")
    X, y, test = data["X"], data["Y"][:, 0], data["test"]
    model = SpatialLogistic("matern", Sites.grid(16, 16)).fit(X[~test], y[~test])
    assert log_loss(y[test], model.predict_proba(X[test])) <= 0.10


def test_a_row_far_from_the_data_gets_a_finite_count():
    X, y = simulate(SpatialPoisson)
    model = SpatialPoisson("diagonal").fit(X, y)
    aside = np.linalg.svd(model.coef_[None])[2][1]  # a direction that leaves the mode's rate alone
    mean, std = model.predict(X[:1] + 1e4 * aside, return_std=True)
    assert mean < 8 * model.predict(X[:1]) < std * 8 < np.inf


def test_a_climb_that_rough_modes_would_stall_converges():
    _, X, signal = dense.awkward_problem(48, 5)
    y = np.random.default_rng(48).binomial(1, special.expit(2 * stats.zscore(signal)))
    assert SpatialLogistic("matern", Sites.grid(5, 5)).fit(X, y).converged_
