"""A hurdle model is tested against numerical integration, and against scikit-learn's two GLMs."""

import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats
from sklearn.linear_model import GammaRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from spridge_exp import (
    Diagonal,
    FitWarning,
    Matern,
    Sites,
    SpatialHurdle,
    SpatialLogistic,
    Term,
    inspection,
    load,
    plot,
)
from spridge_exp.inference.likelihoods import HurdleDistribution

COORDS, SITES = dense.grid(3, 4), Sites.grid(3, 4)
SHAPE = 2.0


def simulate(seed=0, n=200, coords=COORDS):
    """Return X, and rain that is either a drizzle below 1 or 1 plus a gamma variable."""
    X, _, coef = dense.simulate(seed, "car", coords, n)
    eta, rng = X @ coef / np.std(X @ coef), np.random.default_rng(seed)
    amounts = 1 + rng.gamma(SHAPE, np.exp(1 + eta / 2) / SHAPE)
    drizzle = rng.choice([0, 0, 0.3, 1], n)
    return X, np.where(rng.random(n) < special.expit(1.5 * eta), amounts, drizzle)


def log_gamma(y, eta, shape):
    return stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape).sum(axis=-1)


def dense_laplace(X, y, sigma, shape):
    """Return Laplace's log evidence of a gamma regression with an intercept, and its mode."""
    values, vectors = np.linalg.eigh(sigma)
    root = vectors * np.sqrt(values.clip(0))
    design = np.column_stack([X @ root, np.ones(len(y))])
    is_penalised = np.arange(design.shape[1]) < len(sigma)
    u = np.append(np.zeros(len(sigma)), np.log(y.mean()))
    for _ in range(100):
        weight = shape * y / np.exp(design @ u)
        hessian = design.T * weight @ design + np.diag(is_penalised)
        step = np.linalg.solve(hessian, design.T @ (weight - shape) - is_penalised * u)
        u += step / max(1, np.abs(design @ step).max())
    volume = np.linalg.slogdet(hessian)[1] - np.log(2 * np.pi)
    evidence = log_gamma(y, design @ u, shape) - is_penalised @ u**2 / 2 - volume / 2
    return evidence, np.append(root @ u[:-1], u[-1])


@parametrize_with_checks([SpatialHurdle("diagonal")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_gamma_evidence_and_the_mean_amounts_are_near_their_integrals():
    """Over two coefficients and the intercept. What is left is the approximation's own error."""
    coords = dense.grid(1, 2)
    X, y = simulate(n=100, coords=coords)
    model = SpatialHurdle(Matern(variance=0.1, range=1), Sites.grid(1, 2), threshold=1).fit(X, y)
    amount, wet = model.amount_, y > 1
    centres, deviations = [*amount.coef_, amount.intercept_], [*amount.coef_std_, 0.2]
    axes = [np.linspace(c - 6 * s, c + 6 * s, 41) for c, s in zip(centres, deviations, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    eta = points[:, :2] @ X.T + points[:, 2:]
    prior = stats.multivariate_normal(cov=dense.covariance("matern", coords, 0.1, 1))
    joint = log_gamma(y[wet] - 1, eta[:, wet], amount.shape_) + prior.logpdf(points[:, :2])
    evidence = special.logsumexp(joint) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    assert amount.log_evidence_ == pytest.approx(evidence, abs=0.02)
    excess = model.predict(X) / model.predict_probability(X) - 1
    assert_allclose(excess, special.softmax(joint) @ np.exp(eta), rtol=0.03)


@pytest.mark.parametrize("n", [24, 200])
@pytest.mark.parametrize("name", ["diagonal", "matern", "car"])
def test_the_parts_are_a_logistic_fit_and_the_dense_laplace_approximation(name, n):
    X, y = simulate(1, n)
    model = SpatialHurdle(name, SITES, threshold=1, tol=1e-8).fit(X, y)
    amount, wet = model.amount_, y > 1
    sigma = dense.covariance(name, COORDS, **amount.prior_params_)
    evidence, mode = dense_laplace(X[wet], y[wet] - 1, sigma, amount.shape_)
    assert amount.log_evidence_ == pytest.approx(evidence, abs=1e-6)
    assert_allclose([*amount.coef_, amount.intercept_], mode, 1e-5, 1e-6)
    alone = SpatialLogistic(name, SITES, tol=1e-8).fit(X, wet)
    assert_allclose(model.coef_, [alone.coef_, amount.coef_])
    assert_allclose(model.predict_probability(X), alone.predict_proba(X)[:, 1])
    assert model.log_evidence_ == pytest.approx(alone.log_evidence_ + evidence)


@pytest.mark.parametrize("seed", range(3))
def test_the_variance_and_the_gamma_shape_maximise_the_evidence(seed):
    X, y = simulate(seed)

    def depth(logs):
        variance, shape = np.exp(logs)
        return -dense_laplace(X[y > 1], y[y > 1] - 1, variance * np.eye(12), shape)[0]

    best = optimize.minimize(depth, [-4, 0], method="Nelder-Mead")
    model = SpatialHurdle("diagonal", threshold=1).fit(X, y)
    assert model.converged_
    assert model.amount_.log_evidence_ == pytest.approx(-best.fun, abs=0.01)
    assert model.amount_.shape_ == pytest.approx(np.exp(best.x[1]), rel=0.02)


def test_a_fixed_prior_gives_the_penalised_gamma_regression():
    X, y = simulate()
    amount = SpatialHurdle(Diagonal(variance=0.01), threshold=1).fit(X, y).amount_
    alpha = 1 / (0.01 * amount.shape_ * np.sum(y > 1))
    peer = GammaRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-12)
    assert_allclose(amount.coef_, peer.fit(X[y > 1], y[y > 1] - 1).coef_, atol=1e-6)


@given(st.floats(0.01, 0.99), st.floats(0.5, 20), st.floats(0.1, 5), st.floats(0, 9))
def test_the_moments_quantiles_and_crps_are_those_of_the_definition(wet, shape, scale, observed):
    amounts = HurdleDistribution(*np.array([[wet], [shape], [scale]]), threshold=1.5)
    gamma = stats.gamma(shape, loc=1.5, scale=scale)

    def below(x):
        return 1 - wet + wet * gamma.cdf(x)

    def squared_gap(x):
        return (below(x) - (x >= observed)) ** 2

    edges = sorted([0, 1.5, observed, gamma.mean(), gamma.isf(1e-12)])
    crps = sum(integrate.quad(squared_gap, *edges[k : k + 2])[0] for k in range(4))
    assert amounts.crps(np.array([observed])) == pytest.approx(crps, abs=1e-6)
    assert amounts.mean == pytest.approx(wet * gamma.mean())
    assert amounts.variance + amounts.mean**2 == pytest.approx(wet * gamma.moment(2))
    assert amounts.quantile((1 - wet) / 2) == 0
    assert below(amounts.quantile(1 - wet / 3)) == pytest.approx(1 - wet / 3)


def test_draws_have_the_predicted_probability_mean_deviation_and_quantiles():
    X, y = simulate()
    model = SpatialHurdle("car", SITES, threshold=1).fit(X, y)
    draws, (mean, std) = model.sample(X[:4], 200_000, 0), model.predict(X[:4], return_std=True)
    assert np.all((draws == 0) | (draws > 1))
    assert_allclose((draws > 0).mean(axis=0), model.predict_probability(X[:4]), atol=0.005)
    assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [mean, std], rtol=0.03)
    levels = [0.01, 0.99]
    assert_allclose(np.quantile(draws, levels, 0), model.predict_quantiles(X[:4], levels), 0.03)
    assert_array_equal(model.sample(X, 2, 5), model.sample(X, 2, np.random.default_rng(5)))


def test_the_quantile_of_a_record_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    amounts = HurdleDistribution(*rng.uniform(0.1, 0.9, (3, 50)), threshold=1)
    drawn = np.quantile(amounts.draw(rng, 20_000), 0.98)
    assert amounts.pooled_quantile(0.98) == pytest.approx(drawn, rel=0.01)
    assert amounts.pooled_quantile(0.05) == 0


def test_new_rain_falls_below_each_quantile_as_often_as_it_says():
    X, y = simulate(n=6000)
    model = SpatialHurdle("car", SITES, threshold=1).fit(X[:1000], y[:1000])
    assert model.amount_.shape_ == pytest.approx(SHAPE, rel=0.15)
    above = np.where(y > 1, y, 0)[1000:] > model.predict_quantiles(X[1000:], [0.95, 0.99])
    assert_allclose(above.mean(axis=1), [0.05, 0.01], rtol=0.3)


@given(st.floats(-6, 6))
def test_the_unit_of_the_amounts_changes_nothing(power):
    """Models give rain in kg m-2 s-1, of which 1 mm a day is about 1e-5."""
    (X, y), unit = simulate(n=60), 10.0**power
    plain, scaled = (SpatialHurdle("diagonal", threshold=k).fit(X, k * y) for k in (1, unit))
    assert_allclose(scaled.predict(X) / unit, plain.predict(X), rtol=1e-3)


def test_a_weight_of_two_counts_a_row_twice():
    X, y = simulate(n=80)
    counts = np.arange(80) % 3
    weighted = SpatialHurdle("car", SITES, threshold=1).fit(X, y, counts)
    repeated = SpatialHurdle("car", SITES, threshold=1).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-3)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_terms_and_targets_with_gaps_are_saved_whole(many, nonlinear, tmp_path):
    X, y = simulate(n=90)
    Y = pd.DataFrame({"Lisbon": y, "Porto": np.where(np.arange(90) % 7, 2 * y, np.nan)})
    terms = [
        Term("west", range(6), "car", Sites.grid(2, 3)),
        Term("east", range(6, 11), "diagonal"),
    ]
    settings = {"terms": terms, "unpenalized": [11], "nonlinear": nonlinear, "threshold": 1}
    model = SpatialHurdle(**settings).fit(X, Y if many else y)
    if many:
        known = Y["Porto"].notna()
        alone = SpatialHurdle(**settings).fit(X[known], Y["Porto"][known])
        assert_allclose(model.predict(X)[:, 1], alone.predict(X), rtol=0.02)
        assert model.sample(X, 3).shape == model.predict_quantiles(X, [0.1, 0.5, 0.9]).shape
    model.save(tmp_path / "rain.spridge")
    for again in load(tmp_path / "rain.spridge"), pickle.loads(pickle.dumps(model)):
        assert (again.threshold, again.nonlinear) == (1, nonlinear)
        assert_allclose(again.predict(X, return_std=True), model.predict(X, return_std=True))
        assert again.summary() == model.summary()
        assert again.score(X, Y if many else y) > 0.1


def test_both_regressions_are_inspected_and_drawn():
    X, y = simulate()
    model = SpatialHurdle("car", SITES, threshold=1).fit(X, y)
    found = inspection.coefficients(model)
    assert found["part"].values.tolist() == ["occurrence", "amount"]
    assert_allclose(found.coef.sel(part="amount"), model.amount_.coef_.reshape(3, 4))
    assert_allclose(found.lower.sel(part="amount").values.ravel(), model.amount_.coef_interval()[0])
    panels = plot.coefficients(model, Figure().subplots()).child_axes
    assert {"occurrence", "amount"} <= {panel.get_title() for panel in panels}
    assert plot.predictions(model, X, y, Figure().subplots()).has_data()


def test_a_target_that_is_always_wet_is_fitted_with_a_warning():
    X, y = simulate()
    with pytest.warns(FitWarning, match="Every value exceeds the threshold"):
        model = SpatialHurdle("diagonal").fit(X, y + 1)
    assert model.predict_probability(X).min() > 0.99


@pytest.mark.parametrize(
    ("change", "threshold", "message"),
    [
        (lambda y: y - 0.5, 1, "y holds -0.5, and an amount cannot be negative"),
        (lambda y: pd.DataFrame({"a": y, "b": y - 2}), 1, "b.*holds -2, and an amount"),
        (lambda y: y / 86400, 1, "0 samples above the threshold of 1.*unit the same"),
        (lambda y: y, -1, "threshold=-1 must be a number of at least 0"),
        (lambda y: y, "1", "threshold='1' must be a number"),
    ],
)
def test_what_is_no_amount_is_refused(change, threshold, message):
    X, y = simulate()
    with pytest.raises(ValueError, match=message):
        SpatialHurdle(threshold=threshold).fit(X, change(y))


def test_percentages_are_refused_as_levels():
    X, y = simulate()
    with pytest.raises(ValueError, match="must lie between 0 and 1"):
        SpatialHurdle("diagonal").fit(X, y).predict_quantiles(X, [50, 98])
