"""A prior may give its whole matrix at once, as a diffusion kernel on a graph must."""

import pickle
from functools import lru_cache

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.sparse.csgraph import laplacian

from spridge_exp import (
    Diagonal,
    Matern,
    Parameter,
    Prior,
    Sites,
    SpatialLogistic,
    SpatialRidge,
    Term,
)
from spridge_exp.testing import check_prior


@lru_cache(maxsize=4)
def spectrum(sites):
    return np.linalg.eigh(laplacian(sites.adjacency).toarray())


def heat(sites, time):
    sizes, vectors = spectrum(sites)
    return vectors * np.exp(-time * sizes) @ vectors.T


class Diffusion(Prior):
    time = Parameter(1.0, search=(1e-9, 100))

    def covariance(self, a, b, time):
        return heat(a, time)


class OfTheColumns(Diffusion):
    def covariance(self, a, b, time):
        return heat(b, time)


class Refusing(Diffusion):
    def covariance(self, a, b, time):
        assert a is b
        return heat(a, time)


class OfTheUnion(Diffusion):
    """Its blocks have the right size, but come from the graph of their own sites alone."""

    def covariance(self, a, b, time):
        places, at = np.unique(np.vstack([a.coords, b.coords]), axis=0, return_inverse=True)
        return heat(Sites.from_coords(places), time)[np.ix_(at[: len(a)], at[len(a) :])]


class CalledStationary(Diffusion):
    stationary = True


def expected_kernel(rows, columns, time):
    """The Laplacian of a grid is the Kronecker sum of those of two paths."""
    paths = (np.diff(np.eye(size), axis=0) for size in (rows, columns))
    return np.kron(*(expm(-time * steps.T @ steps) for steps in paths))


def simulate(sigma, n=30, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(sigma)))
    return X, X @ sigma @ rng.normal(size=len(sigma)) + rng.normal(0, 0.3, n)


def assert_is_the_dense_fit(model, X, y, sigma):
    ones, noise = np.ones((len(X), 1)), model.noise_variance_
    assert model.log_evidence_ == pytest.approx(dense.log_evidence(X, y, sigma, noise, ones))
    centred = X - X.mean(axis=0)
    gain = np.linalg.solve(centred @ sigma @ centred.T + noise * np.eye(len(X)), centred @ sigma)
    assert_allclose(model.coef_, (y - y.mean()) @ gain, atol=1e-7)
    variances = sigma.diagonal() - np.sum(centred @ sigma * gain, axis=0)
    assert_allclose(model.coef_std_**2, variances, atol=1e-7)


SITES, KERNEL = Sites.grid(6, 8), expected_kernel(6, 8, 1)
X, Y = simulate(KERNEL)


@pytest.fixture
def many(limits):
    """48 sites then count as many. Their blocks are square, so a size reveals no mistake."""
    limits.dense_sites, limits.covariance_tile = 10, 16


def test_it_fits_saves_and_loads_on_1600_sites(tmp_path):
    sigma = expected_kernel(40, 40, 3)
    rows, y = simulate(sigma)
    model = SpatialRidge(Diffusion(time=3), Sites.grid(40, 40)).fit(rows, y)
    assert_is_the_dense_fit(model, rows, y, model.prior_params_["variance"] * sigma)
    model.save(tmp_path / "model.spridge")
    loaded = SpatialRidge.load(tmp_path / "model.spridge")
    assert_allclose(loaded.predict(rows, return_std=True), model.predict(rows, return_std=True))


@pytest.mark.parametrize("prior", [Diffusion, OfTheColumns, Refusing, OfTheUnion, CalledStationary])
def test_however_it_is_written_the_fit_is_the_dense_maximum(prior, many):
    model = SpatialRidge(prior(), SITES).fit(X, Y)
    variance, time = model.prior_params_["variance"], model.prior_params_["time"]
    assert_is_the_dense_fit(model, X, Y, variance * expected_kernel(6, 8, time))
    for other in (time / 1.05, time * 1.05):
        sigma = variance * expected_kernel(6, 8, other)
        evidence = dense.log_evidence(X, Y, sigma, model.noise_variance_, np.ones((30, 1)))
        assert evidence < model.log_evidence_


def test_blocks_that_agree_at_the_first_shape_are_not_trusted_at_the_next(many):
    on_sites = OfTheUnion()._on_sites(SITES)
    assert_allclose(on_sites.at({"time": 1e-9}).dense, np.eye(48), atol=1e-8)
    assert_allclose(on_sites.at({"time": 1}).dense, KERNEL, atol=1e-12)


def test_it_is_a_part_of_a_sum(many):
    model = SpatialRidge(Diffusion() + Diagonal(), SITES).fit(X, Y)
    found = model.prior_params_
    sigma = found["diffusion.variance"] * expected_kernel(6, 8, found["diffusion.time"])
    assert_is_the_dense_fit(model, X, Y, sigma + found["diagonal.variance"] * np.eye(48))


def test_it_is_a_factor_of_a_product(many):
    sites = Sites.product(place=SITES, lag=Sites.grid(2))
    lags = dense.covariance("matern", dense.grid(2, 1), 1, 2)
    rows, y = simulate(np.kron(KERNEL, lags))
    model = SpatialRidge(Diffusion().on("place") * Matern(range=2).on("lag"), sites).fit(rows, y)
    found = model.prior_params_
    sigma = found["variance"] * np.kron(expected_kernel(6, 8, found["place.time"]), lags)
    assert_is_the_dense_fit(model, rows, y, sigma)


def test_it_is_the_prior_of_a_term(many):
    rows, y = simulate(block_diag(np.eye(4), KERNEL))
    terms = [Term("few", slice(4), "diagonal"), Term("map", slice(4, None), Diffusion(), SITES)]
    model = SpatialRidge(terms=terms).fit(rows, y)
    found = model.prior_params_
    kernel = found["map.variance"] * expected_kernel(6, 8, found["map.time"])
    assert_is_the_dense_fit(model, rows, y, block_diag(found["few.variance"] * np.eye(4), kernel))


def test_many_targets_share_it(many):
    targets = np.column_stack([Y, X @ KERNEL[20] + Y / 5])
    model = SpatialRidge(Diffusion(), SITES).fit(X, targets)
    found, centred = model.prior_params_, X - X.mean(axis=0)
    for j, y in enumerate((targets - targets.mean(axis=0)).T):
        sigma = found["variance"][j] * expected_kernel(6, 8, np.mean(found["time"]))
        total = centred @ sigma @ centred.T + model.noise_variance_[j] * np.eye(30)
        assert_allclose(model.coef_[j], sigma @ centred.T @ np.linalg.solve(total, y), atol=1e-7)


def test_draws_have_its_covariance(many):
    draws = Diffusion().sample(SITES, np.random.default_rng(0), 20_000)
    assert_allclose(np.cov(draws.T), KERNEL, atol=0.05 * KERNEL.max())


def test_check_prior_accepts_it_unless_it_pretends_to_give_blocks(many):
    check_prior(Diffusion, Sites.grid(4, 5))
    with pytest.raises(AssertionError, match=r"not that block.*use a alone"):
        check_prior(OfTheUnion, Sites.grid(4, 5))


def test_a_matrix_that_is_too_large_is_refused_with_the_reason(monkeypatch):
    monkeypatch.setenv("SPRIDGE_MEMORY_GB", "0.1")
    rows = np.random.default_rng(0).normal(size=(30, 2500))
    with pytest.raises(MemoryError, match=r"whole covariance of Diffusion\(\) on 2,500.*in blocks"):
        SpatialRidge(Diffusion(), Sites.grid(50, 50)).fit(rows, Y)


def test_classes_have_laplaces_evidence_and_the_model_pickles(many):
    classes = np.median(Y) < Y
    model = SpatialLogistic(Diffusion(), SITES).fit(X, classes)
    found = model.prior_params_
    sigma = found["variance"] * expected_kernel(6, 8, found["time"])
    evidence = dense.laplace("binary", X, classes, sigma, np.ones((30, 1)))[0]
    assert model.log_evidence_ == pytest.approx(evidence, abs=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(model)).coef_std_, model.coef_std_)
