"""The random-walk prior is the P-spline penalty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spridge_exp import Matern, RandomWalk, Sites, SpatialRidge
from spridge_exp.testing import check_prior


def differences(d, order, cyclic):
    if cyclic:
        return np.linalg.matrix_power(np.roll(np.eye(d), 1, axis=1) - np.eye(d), order)
    return np.diff(np.eye(d), order, axis=0)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("n", [12, 60])
def test_a_fit_is_penalised_least_squares_whatever_the_order_of_the_sites(order, cyclic, n):
    rng, d = np.random.default_rng(0), 20
    X = rng.normal(size=(n, d))
    y = X @ np.sin(np.arange(d) / 3) + rng.normal(size=n)
    shuffled = rng.permutation(d)
    prior, sites = RandomWalk(order=order, cyclic=cyclic), Sites.from_coords(900 + 2.5 * shuffled)
    model = SpatialRidge(prior, sites).fit(X[:, shuffled], y)
    D, centred = differences(d, order, cyclic), X - X.mean(axis=0)
    penalty = model.noise_variance_ / model.prior_params_["variance"]
    expected = np.linalg.solve(centred.T @ centred + penalty * D.T @ D, centred.T @ y)
    assert_allclose(model.coef_, expected[shuffled], atol=1e-6)
    assert not model.evidence_comparable_


@pytest.mark.parametrize(("order", "integral"), [(1, 4 / 3), (2, 4)])
def test_on_uneven_sites_the_penalty_is_the_integral_of_the_squared_derivative(order, integral):
    places = np.linspace(0, 1, 400) ** 1.5
    precision = RandomWalk(order=order).precision(Sites.from_coords(places))
    unit = np.median(np.diff(places)) ** (2 * order - 1)
    assert places**2 @ precision @ places**2 / unit == pytest.approx(integral, rel=0.01)
    assert_allclose(precision @ places ** (order - 1), 0, atol=1e-8)


def test_it_keeps_the_contract_and_can_be_a_factor():
    check_prior(RandomWalk, Sites.grid(15))
    sites = Sites.product(lag=Sites.grid(5), place=Sites.grid(4))
    X = np.random.default_rng(0).normal(size=(80, 20))
    model = SpatialRidge(RandomWalk().on("lag") * Matern().on("place"), sites)
    assert_allclose(model.fit(X, X @ sites.coords[:, 0]).coef_, sites.coords[:, 0], atol=1e-4)


@pytest.mark.parametrize(
    "sites", [Sites.grid(2, 2), Sites.from_coords([0, 1, 1, 2]), Sites.grid(2)]
)
def test_sites_that_are_no_line_are_refused(sites):
    X = np.random.default_rng(0).normal(size=(20, len(sites)))
    with pytest.raises(ValueError, match="distinct places on a line"):
        SpatialRidge("random_walk", sites).fit(X, X[:, 0])


@pytest.mark.parametrize("setting", [{"order": 3}, {"cyclic": "yes"}])
def test_bad_options_are_refused(setting):
    with pytest.raises(ValueError, match=f"{min(setting)}=.* must be"):
        RandomWalk(**setting)
