"""Sums, terms, products, patches and intrinsic priors agree with the dense formulas."""

import pickle
from dataclasses import dataclass, field

import dense
import numpy as np
import pytest
from builders import Bump, Exponential, Walk, fit_with, posterior_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, null_space
from sklearn.base import clone

from spridge_exp import CAR, Adaptive, Diagonal, Matern, Sites, SpatialRidge, Statistics, Term
from spridge_exp.em.fit import fit_evidence
from spridge_exp.em.multistart import OptimiserOptions
from spridge_exp.em.steps import e_step, m_step
from spridge_exp.estimator.problem import resolve
from spridge_exp.inference import posterior
from spridge_exp.inference.evidence import Evidence
from spridge_exp.priors import matrices

D = 24
COORDS, SITES, LINE = dense.grid(4, 6), Sites.grid(4, 6), np.arange(D, dtype=float)[:, None]
LAGS, BANDS = np.array([[0.0], [5], [10], [20]]), np.arange(6.0)[:, None]
BOTH = Sites.product(lag=Sites.from_coords(LAGS), band=Sites.from_coords(BANDS))
ODD, EVEN = list(range(1, D, 2))[::-1], list(range(0, D, 2))


def matern(coords, values, prefix):
    return dense.covariance("matern", coords, 1, values[f"{prefix}range"])


def walk(size, order):
    steps = np.diff(np.eye(size), order, axis=0)
    return np.linalg.pinv(steps.T @ steps, hermitian=True)


def patches(values, prefix="", x=LINE):
    hats = [np.interp(x[:, 0], np.linspace(x.min(), x.max(), 4), peak) for peak in np.eye(4)]
    weights = sum(np.exp(values[f"{prefix}level.{k}"]) * np.outer(w, w) for k, w in enumerate(hats))
    return weights * matern(x, values, prefix)


def interleaved(first, second):
    order = np.argsort([*ODD, *EVEN])
    return block_diag(first, second)[np.ix_(order, order)]


@dataclass
class Case:
    settings: dict
    sigma: object  # from the fitted values
    null: np.ndarray = field(default_factory=lambda: np.zeros((D, 0)))


TRENDS = null_space(np.diff(np.eye(D), 2, axis=0))
CASES = {
    "sum": Case(
        {"prior": Exponential() + CAR() + Diagonal(), "sites": SITES},
        lambda v: (
            dense.covariance(
                "matern", COORDS, v["exponential.variance"], v["exponential.range"], 0.5
            )
            + dense.covariance("car", COORDS, v["car.variance"], alpha=v["car.alpha"])
            + v["diagonal.variance"] * np.eye(D)
        ),
    ),
    "terms": Case(
        {
            "terms": [
                Term("odd", ODD, "matern+diagonal"),
                Term("even", EVEN, CAR(), Sites.grid(3, 4)),
            ]
        },
        lambda v: interleaved(
            v["odd.matern.variance"] * matern(LINE[:12], v, "odd.matern.")
            + v["odd.diagonal.variance"] * np.eye(12),
            dense.covariance("car", dense.grid(3, 4), v["even.variance"], alpha=v["even.alpha"]),
        ),
    ),
    "product": Case(
        {"prior": CAR().on("band") * Matern().on("lag"), "sites": BOTH},
        lambda v: np.kron(
            matern(LAGS, v, "lag."),
            dense.covariance("car", BANDS, v["variance"], alpha=v["band.alpha"]),
        ),
    ),
    "independent": Case(
        {"prior": Bump()},
        lambda v: (
            v["variance"] * np.diag(np.exp(-(((LINE[:, 0] - v["centre"]) / v["width"]) ** 2)))
        ),
    ),
    "adaptive": Case({"prior": Adaptive(patches=4)}, lambda v: v["variance"] * patches(v)),
    "adaptive term": Case(
        {"terms": [Term("a", ODD, Adaptive(patches=4)), Term("b", EVEN, "diagonal")]},
        lambda v: interleaved(
            v["a.variance"] * patches(v, "a.", LINE[:12]), v["b.variance"] * np.eye(12)
        ),
    ),
    "intrinsic": Case({"prior": Walk()}, lambda v: v["variance"] * walk(D, 2), TRENDS),
    "intrinsic sum": Case(
        {"prior": Walk() + Diagonal()},
        lambda v: v["walk.variance"] * walk(D, 2) + v["diagonal.variance"] * np.eye(D),
        TRENDS,
    ),
    "intrinsic product": Case(
        {"prior": Matern().on("lag") * Walk(order=1).on("band"), "sites": BOTH},
        lambda v: v["variance"] * np.kron(matern(LAGS, v, "lag."), walk(6, 1)),
        np.kron(np.eye(4), np.full((6, 1), 6**-0.5)),
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def data(n, seed=0):
    rng = np.random.default_rng(seed)
    X = dense.draw(rng, dense.covariance("matern", COORDS, 1, 0.7), n)
    coef = 2 * np.sin(LINE[:, 0] / 2) * np.exp(-LINE[:, 0] / 12) + 0.5 * rng.normal(size=D)
    return X, X @ coef + 3 + rng.normal(size=n), coef


def objective(case, values, X, y, extra=None):
    flat = np.column_stack([X @ case.null, np.ones(len(y)) if extra is None else extra])
    levels = np.array([value for name, value in values.items() if "level." in name])
    evidence = dense.log_evidence(X, y, case.sigma(values), values["noise_variance"], flat)
    return evidence - levels @ levels / 8


@every_case
@pytest.mark.parametrize(("n", "is_wide"), [(12, True), (18, False), (90, False)])
def test_evidence_and_posterior(case, n, is_wide, limits, monkeypatch, tmp_path):
    """The model has an unpenalised column, and is saved. A wide fit forms no d x d matrix."""
    if is_wide:
        limits.dense_sites = 10
        monkeypatch.setattr(matrices, "require_dense", lambda d: d < D or pytest.fail("dense"))
    X, y, _ = data(n)
    whole = np.column_stack([X, np.arange(n) % 3])
    model = SpatialRidge(**case.settings, unpenalized=[D]).fit(whole, y)
    values, flat = posterior_of(model).values, np.column_stack([whole[:, D], np.ones(n)])
    assert isinstance(posterior_of(model).covariance, posterior.ImplicitCovariance) == is_wide
    assert model.converged_
    assert model.log_evidence_ == pytest.approx(objective(case, values, X, y, flat), abs=1e-6)

    noise, sigma = model.noise_variance_, case.sigma(values)
    mean, joint = dense.posterior(X, y, sigma, noise, np.column_stack([flat, X @ case.null]))
    total = np.hstack([np.eye(D + 2), np.vstack([case.null, np.zeros((2, case.null.shape[1]))])])
    mean, joint = total @ mean, total @ joint @ total.T
    rows = np.column_stack([np.random.default_rng(1).normal(size=(5, D + 1)), np.ones(5)])
    expected = rows @ mean, np.sqrt(noise + np.sum(rows @ joint * rows, axis=1))
    model.save(tmp_path / "model")
    for copy in (model, SpatialRidge.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.coef_, mean[:-1], 1e-5, 1e-6)
        assert_allclose(copy.coef_std_, np.sqrt(joint.diagonal()[:-1]), 1e-4, 1e-6)
        assert_allclose(copy.predict(rows[:, :-1], return_std=True), expected, 1e-5)
        assert copy.summary() == model.summary()
        assert_array_equal(copy.prior_variance_, model.prior_variance_)
    if model.prior_variance_ is not None:
        assert_allclose(model.prior_variance_, sigma.diagonal())


@every_case
@pytest.mark.parametrize("n", [15, 90])
def test_the_gradient_is_that_of_the_dense_evidence(case, n):
    X, y, _ = data(n)
    problem = resolve(SpatialRidge(**case.settings), n, D).problem(Statistics.from_arrays(X, y))[0]
    evidence = Evidence(
        fit_evidence(problem, OptimiserOptions(accelerate=False, max_iter=1, tol=1)).problem
    )
    x = np.random.default_rng(0).uniform(0.1, 0.9, len(evidence.axes))
    expected = [
        (
            objective(case, evidence.decode(x + h), X, y)
            - objective(case, evidence.decode(x - h), X, y)
        )
        / 2e-4
        for h in 1e-4 * np.eye(len(x))
    ]
    assert_allclose(evidence.at(x).derivatives.gradient, expected, 1e-4, 1e-5)


@every_case
def test_plain_em_rises_and_would_rest_at_the_same_maximum(case):
    """It takes hundreds of steps to get there where parts can stand in for each other."""
    X, y, _ = data(90)
    fast = SpatialRidge(**case.settings, tol=1e-9).fit(X, y)
    plain = SpatialRidge(**case.settings, accelerate=False, max_iter=8).fit(X, y)
    assert np.diff(plain.trace_).min() > -1e-7
    assert plain.log_evidence_ == pytest.approx(objective(case, posterior_of(plain).values, X, y))
    assert plain.trace_[0] + 0.1 < plain.log_evidence_ < fast.log_evidence_ + 1e-6
    evidence = Evidence(posterior_of(fast).problem)
    top = evidence.at(evidence.encode(posterior_of(fast).values))
    following = evidence.at(evidence.encode(m_step(top, e_step(top))))
    assert following.value == pytest.approx(top.value, abs=1e-6)


@every_case
def test_weights_streams_and_a_loaded_models_settings_give_the_same_fit(case, tmp_path):
    (X, y, _), weights = data(40), np.arange(40) % 3
    model = SpatialRidge(**case.settings).fit(X, y, sample_weight=weights)
    model.save(tmp_path / "model")
    X, y = np.repeat(X, weights, axis=0), np.repeat(y, weights)
    stream = Statistics.from_blocks((X[i : i + 7], y[i : i + 7]) for i in range(0, len(y), 7))
    again = clone(SpatialRidge.load(tmp_path / "model")).fit_statistics(stream)
    assert again.log_evidence_ == pytest.approx(model.log_evidence_, abs=1e-3)
    assert_allclose(again.coef_, model.coef_, atol=0.02)


@pytest.mark.parametrize("name", ["terms", "product", "adaptive", "intrinsic sum"])
def test_the_oracle_maximises_the_density_of_the_true_coefficients(name):
    case, (X, y, coef) = CASES[name], data(40)
    model = fit_with("oracle", SpatialRidge(**case.settings), X, y, coef)
    values = posterior_of(model).values
    contrasts = null_space(case.null.T) if case.null.size else np.eye(D)

    def density(values):
        sigma = contrasts.T @ case.sigma(values) @ contrasts
        levels = sum(value**2 for key, value in values.items() if "level." in key)
        return dense.multivariate_normal.logpdf(coef @ contrasts, cov=sigma) - levels / 8

    assert not model.param_std_
    for key in values.keys() - {"range" if name == "adaptive" else None}:
        for factor in () if "alpha" in key else (0.9, 1.1):
            assert density(values | {key: factor * values[key]}) < density(values) + 1e-4


@pytest.mark.parametrize("name", ["terms", "product", "adaptive", "independent", "intrinsic"])
def test_wide_draws_have_the_posteriors_spread(name, limits):
    limits.dense_sites = 10
    model = SpatialRidge(**CASES[name].settings, noise_variance=1).fit(*data(11)[:2])
    assert_allclose(model.sample_coef(20_000, 0).std(axis=0), model.coef_std_, 0.03, 1e-9)


@pytest.mark.parametrize("name", ["sum", "product", "independent", "intrinsic sum"])
def test_draws_have_the_priors_covariance(name):
    case = CASES[name]
    prior, sites = case.settings["prior"], case.settings.get("sites", Sites.grid(D))
    sigma = case.sigma(prior.values(sites))
    draws = prior.sample(sites, np.random.default_rng(0), 40_000)
    assert_allclose(np.cov(draws.T), sigma, atol=0.03 * sigma.max())


def test_each_parts_degrees_of_freedom_are_the_trace_of_its_smoother():
    X, y, _ = data(60)
    model = SpatialRidge("matern+diagonal", SITES, fit_intercept=False).fit(X, y)
    v = model.prior_params_
    smooth = v["matern.variance"] * X @ matern(COORDS, v, "matern.") @ X.T
    rough = v["diagonal.variance"] * X @ X.T
    inverse = np.linalg.inv(smooth + rough + model.noise_variance_ * np.eye(60))
    expected = {"matern": np.vdot(smooth, inverse), "diagonal": np.vdot(rough, inverse)}
    assert model.part_dof_ == pytest.approx(expected)
    assert model.effective_dof_ == pytest.approx(sum(expected.values()))
    assert f"matern: {expected['matern']:.1f}" in model.summary()
    assert "diagonal.variance" in model.summary()


def test_a_product_on_some_of_its_sites_is_that_block():
    keep = np.random.default_rng(0).permutation(D)[:17]
    X, y, _ = data(12)
    prior = Matern(variance=2, range=7).on("lag") * Matern(variance=3, range=1).on("band")
    model = SpatialRidge(prior, BOTH[keep], noise_variance=1).fit(X[:, keep], y)
    sigma = np.kron(dense.covariance("matern", LAGS, 2, 7), dense.covariance("matern", BANDS, 3, 1))
    expected = dense.log_evidence(X[:, keep], y, sigma[np.ix_(keep, keep)], 1, np.ones((12, 1)))
    assert model.log_evidence_ == pytest.approx(expected)
    assert model.prior_params_["variance"] == 6
