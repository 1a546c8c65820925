"""Every solver gives the evidence and the posterior of the dense definitions."""

import dense
import numpy as np
import pytest
from builders import posterior_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import CAR, Diagonal, Matern, Prior, Sites, SpatialRidge, Statistics
from spridge_exp.estimator.problem import resolve
from spridge_exp.inference import posterior, solvers
from spridge_exp.inference.evidence import Evidence
from spridge_exp.priors import matrices, precision

PRIORS = {"diagonal": Diagonal, "matern": Matern, "car": CAR}
COORDS, SITES = dense.grid(5, 6), Sites.grid(5, 6)


def fixed(name, sites=SITES, **settings):
    return SpatialRidge(PRIORS[name](**dense.TRUTHS[name]), sites, noise_variance=36, **settings)


def assert_matches(model, X, y, sigma, intercept=True, extra=0):
    """The last `extra` columns of X are unpenalised."""
    d = len(sigma)
    flat = np.column_stack([X[:, d:], np.ones((len(y), int(intercept)))])
    noise = model.noise_variance_
    mean, joint = dense.posterior(X[:, :d], y, sigma, noise, flat)
    assert_allclose(model.log_evidence_, dense.log_evidence(X[:, :d], y, sigma, noise, flat), 1e-9)
    assert_allclose(model.coef_, mean[: d + extra], 1e-6, 1e-8)
    assert_allclose(model.intercept_, mean[-1] if intercept else 0, 1e-6, 1e-8)
    assert_allclose(model.coef_std_, np.sqrt(joint.diagonal()[: d + extra]), 1e-6)
    new = np.random.default_rng(9).normal(1, 2, (7, d + extra))
    rows = np.column_stack([new, np.ones((7, int(intercept)))])
    expected = rows @ mean, np.sqrt(noise + np.sum(rows @ joint * rows, axis=1))
    assert_allclose(model.predict(new, return_std=True), expected, 1e-6, 1e-8)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("n", [8, 29, 30, 31, 120])
@pytest.mark.parametrize(("intercept", "extra"), [(True, 0), (False, 0), (True, 2), (False, 1)])
def test_evidence_and_posterior(name, n, intercept, extra):
    X, y, _ = dense.simulate(n, name, COORDS, n)
    X = np.column_stack([X, np.random.default_rng(0).normal(3, 1, (n, extra))])
    model = fixed(name, fit_intercept=intercept, unpenalized=range(30, 30 + extra)).fit(X, y)
    sigma = dense.covariance(name, COORDS, **dense.TRUTHS[name])
    assert_matches(model, X, y, sigma, intercept, extra)


@pytest.mark.parametrize(
    ("name", "n", "solver"),
    [
        ("matern", 12, solvers.DualSolver),
        ("car", 12, solvers.DualSolver),
        ("matern", 120, solvers.LeastSquaresSolver),
        ("car", 120, solvers.PrimalSolver),
    ],
)
def test_each_solvers_gradient_is_that_of_the_dense_evidence(name, n, solver):
    X, y, _ = dense.simulate(1, name, COORDS, n)
    assert_gradient(name, X, y, solver)


@pytest.mark.parametrize("blur", [0, 1e-6, 1e-5])
def test_weak_columns_keep_the_fast_solver_and_the_dense_result(blur):
    X, y, _ = dense.simulate(1, "matern", COORDS, 120)
    X[:, 3] = 2
    X[:, [0, 7, 20]] = X[:, [1, 8, 21]] + np.random.default_rng(0).normal(0, blur, (120, 3))
    assert_gradient("matern", X, y, solvers.LeastSquaresSolver)
    sigma = dense.covariance("matern", COORDS, **dense.TRUTHS["matern"])
    assert_matches(fixed("matern").fit(X, y), X, y, sigma)


def assert_gradient(name, X, y, solver):
    settings = resolve(SpatialRidge(name, SITES), *X.shape)
    evidence = Evidence(settings.problem(Statistics.from_arrays(X, y))[0])
    assert evidence.workspace.solver is solver

    def log_evidence(x):
        values = evidence.decode(x)
        noise = values.pop("noise_variance")
        sigma = dense.covariance(name, COORDS, **values)
        return dense.log_evidence(X, y, sigma, noise, np.ones((len(y), 1)))

    x = evidence.encode(dense.TRUTHS[name] | {"noise_variance": 20})
    expected = [(log_evidence(x + h) - log_evidence(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(evidence.at(x).derivatives.gradient, expected, 1e-4, 1e-6)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("layout", ["lattice", "holes", "shuffled", "scattered"])
def test_wide_problems_need_no_square_matrix(name, layout, limits, monkeypatch):
    """They use FFTs on a lattice, blocks off it, and a banded factor for a precision."""
    limits.dense_sites, limits.covariance_tile = 10, 16
    monkeypatch.delattr(matrices.Covariance, "dense")
    monkeypatch.delattr(precision.Precision, "root")
    rng, coords = np.random.default_rng(0), dense.grid(5, 40)
    if layout == "holes":
        coords = coords[rng.random(200) < 0.8]
    elif layout == "shuffled":
        coords = rng.permutation(coords)
    elif layout == "scattered" and name != "car":
        coords = coords + rng.uniform(-0.5, 0.5, coords.shape)
    X, y, _ = dense.simulate(2, name, coords, 20)
    model = fixed(name, Sites.from_coords(coords)).fit(X, y)
    assert isinstance(posterior_of(model).covariance, posterior.ImplicitCovariance)
    assert_matches(model, X, y, dense.covariance(name, coords, **dense.TRUTHS[name]))


@pytest.mark.parametrize("name", PRIORS)
def test_a_wide_fit_reaches_the_maximum(name, limits):
    limits.dense_sites = 10
    coords = dense.grid(8, 9)
    X, y, _ = dense.simulate(3, name, coords, 30)
    model = SpatialRidge(name, Sites.grid(8, 9)).fit(X, y)
    assert model.log_evidence_ == pytest.approx(
        dense.exhaustive_maximum(name, coords, X, y), abs=0.01
    )


@pytest.mark.parametrize("wide", [False, True])
def test_draws_have_the_posteriors_moments(wide, limits):
    limits.dense_sites = 10 if wide else 100
    X, y, _ = dense.simulate(4, "car", COORDS, 12)
    X = np.column_stack([X, np.random.default_rng(0).normal(size=12)])
    draws = fixed("car", unpenalized=[30]).fit(X, y).sample_coef(40_000, random_state=0)
    sigma = dense.covariance("car", COORDS, **dense.TRUTHS["car"])
    flat = np.column_stack([X[:, 30], np.ones(12)])
    mean, joint = dense.posterior(X[:, :30], y, sigma, 36, flat)
    std = np.sqrt(joint.diagonal()[:31])
    assert_allclose((draws.mean(axis=0) - mean[:31]) / std, 0, atol=0.025)
    assert_allclose((np.cov(draws.T) - joint[:31, :31]) / np.outer(std, std), 0, atol=0.03)


@pytest.mark.parametrize("n", [12, 120])
def test_effective_degrees_of_freedom_are_the_trace_of_the_smoother(n):
    X, y, _ = dense.simulate(5, "matern", COORDS, n)
    sigma, ones = dense.covariance("matern", COORDS, 0.1, 4), np.ones((n, 1))
    smoother = np.column_stack([X, ones]) @ dense.posterior(X, np.eye(n), sigma, 36, ones)[0]
    assert fixed("matern").fit(X, y).effective_dof_ == pytest.approx(np.trace(smoother))


@pytest.mark.parametrize("n", [20, 120])
@pytest.mark.parametrize("wide", [False, True])
def test_a_fitted_prior_mean_is_at_its_maximum_and_its_error_counts(n, wide, limits):
    limits.dense_sites = 10 if wide else 100
    coords = dense.grid(7, 8)
    X, y, _ = dense.simulate(6, "car", coords, n)
    basis = np.column_stack([np.ones(56), coords])
    y = y + X @ basis @ [2, 0.5, -0.3]
    model = fixed("car", Sites.grid(7, 8), prior_mean="linear").fit(X, y)
    sigma, ones = dense.covariance("car", coords, **dense.TRUTHS["car"]), np.ones((n, 1))
    mean, joint = dense.posterior(X, y, sigma, 36, np.column_stack([X @ basis, ones]))
    total = np.column_stack([np.eye(56), basis, np.zeros(56)])
    assert_allclose(model.prior_mean_coef_, mean[56:59], 1e-6)
    assert_allclose(model.coef_, total @ mean, 1e-6)
    assert_allclose(model.coef_std_**2, np.diag(total @ joint @ total.T), 1e-6)
    centred = y - X @ model.prior_mean_
    assert model.log_evidence_ == pytest.approx(dense.log_evidence(X, centred, sigma, 36, ones))


def test_unseen_directions_keep_their_prior_variance():
    X = np.random.default_rng(0).normal(size=(5, 30))
    model = SpatialRidge(Diagonal(variance=7), noise_variance=1e-12, fit_intercept=False)
    unseen = np.linalg.svd(X)[2][5:]
    std = model.fit(X, X[:, 0]).predict(unseen, return_std=True)[1]
    assert_allclose(std**2, 7, 1e-9)


@given(smoothness=st.floats(0.1, 30), reach=st.floats(0.3, 8))
def test_matern_at_any_smoothness(smoothness, reach):
    found = Matern().covariance(SITES, SITES, reach, smoothness)
    assert_allclose(found, dense.covariance("matern", COORDS, 1, reach, smoothness), 1e-9, 1e-13)


def test_a_covariance_and_its_precision_are_the_same_prior():
    class Chain(Prior):
        def covariance(self, a, b):
            return np.minimum(a.coords, b.coords.T) + 1

    class Steps(Prior):
        def precision(self, sites):
            from scipy import sparse

            steps = sparse.eye_array(len(sites)) - sparse.eye_array(len(sites), k=-1)
            return steps.T @ steps

    X, y, _ = dense.simulate(7, "matern", COORDS, 90)
    first, second = (SpatialRidge(prior).fit(X, y) for prior in (Chain(), Steps()))
    assert first.log_evidence_ == pytest.approx(second.log_evidence_, abs=1e-5)
    assert_allclose(first.coef_, second.coef_, atol=1e-3)


def test_a_very_sparse_precision_needs_only_its_factor_inverted(limits):
    limits.sparse_ratio = 1
    assert_gradient("car", *dense.simulate(1, "car", COORDS, 120)[:2], solvers.PrimalSolver)
