"""What a plugin's methods may return, and what a fit makes of it."""

import tracemalloc
import warnings
from typing import ClassVar

import numpy as np
import pytest
from builders import Bump, Exponential, broken
from scipy import sparse

from spridge_exp import Diagonal, FitWarning, Parameter, Prior, Sites, SpatialRidge
from spridge_exp.testing import check_prior

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 30))
Y = X @ Exponential().sample(Sites.grid(30), RNG) + RNG.normal(size=80)


def evidence(prior):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        return SpatialRidge(prior).fit(X, Y).log_evidence_


def exponential(self, a, b, range):
    return np.exp(-a.distances(b) / range)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, np.ndarray.tolist])
def test_a_block_may_be_sparse(kind):
    prior = broken(Exponential, covariance=lambda *given, range: kind(exponential(*given, range)))
    assert evidence(prior()) == evidence(Exponential())
    check_prior(prior, Sites.grid(12))


def test_numpys_warnings_do_not_reach_the_user():
    def covariance(self, a, b, range):
        return 1 / np.exp(1 / (range / a.distances(b)))  # divides by zero, and overflows

    def derivative(self, name, a, b, range):
        return a.distances(b) ** 2 * covariance(self, a, b, range) / a.distances(b) / range**2

    prior = broken(Exponential, covariance=covariance, derivative=derivative)()
    assert evidence(prior) == pytest.approx(evidence(Exponential()))
    assert evidence(prior + Diagonal()) >= evidence(prior)


def test_values_at_which_a_prior_is_not_finite_are_left_out_and_named():
    def covariance(self, a, b, range):
        return exponential(self, a, b, range) + 0 * np.log(20 - range)

    with pytest.warns(FitWarning, match=r"Broken\(\) is not finite at range=\d"):
        found = evidence(broken(Exponential, covariance=covariance)())
    assert found == pytest.approx(evidence(Exponential()))
    with pytest.raises(ValueError, match="not finite at range=30"):
        evidence(broken(Exponential, covariance=covariance)(range=30))


def by_own_range(self, a, b):
    return np.exp(
        -np.abs(a.coords / (np.ptp(a.coords) or 1) - b.coords.T / (np.ptp(b.coords) or 1))
    )


def test_a_fit_takes_a_covariance_whole_if_its_blocks_disagree():
    def by_the_whole_range(self, a, b):
        return np.exp(-a.distances(b) / 299)

    priors = (broken(Prior, covariance=each)() for each in (by_own_range, by_the_whole_range))
    found, expected = (SpatialRidge(prior).fit(np.tile(X, 10), Y).log_evidence_ for prior in priors)
    assert found == pytest.approx(expected)


def test_a_covariance_that_takes_blocks_is_never_asked_for_the_whole(limits):
    limits.covariance_tile, sizes = 8, []

    def covariance(self, a, b, range):
        sizes.append(len(a) * len(b))
        return exponential(self, a, b, range)

    evidence(broken(Exponential, covariance=covariance)())
    assert max(sizes) < 30 * 30 / 4


def test_independent_variances_need_no_square():
    rng, sites = np.random.default_rng(0), Sites.from_coords(np.linspace(-900, -100, 6000))
    rows = rng.normal(size=(12, 6000)).cumsum(axis=1)
    tracemalloc.start()
    model = SpatialRidge(Bump(width=20), sites).fit(rows, rows[:, 50])
    assert model.coef_std_.shape == model.sample_coef(1)[0].shape
    assert Bump().sample(sites, rng).shape == (6000,)
    assert tracemalloc.get_traced_memory()[1] < 8 * 6000**2 / 20
    tracemalloc.stop()


def test_variances_that_underflow_raise_no_warning():
    sites = Sites.from_coords(np.r_[:15, 85:100])
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        alone, both = (SpatialRidge(p, sites).fit(X, Y) for p in (Bump(), Diagonal() + Bump()))
    assert both.log_evidence_ > alone.log_evidence_ - 1e-6


@pytest.mark.parametrize("centre", [-880, -510, -130])
def test_a_narrow_bump_is_found_anywhere_among_the_sites(centre):
    rng, sites = np.random.default_rng(0), Sites.from_coords(np.linspace(-900, -100, 120))
    rows = rng.normal(size=(50, 120))
    y = rows @ Bump(centre=centre, width=15).sample(sites, rng) + rng.normal(0, 0.1, 50)
    assert SpatialRidge(Bump(), sites).fit(rows, y).prior_params_["centre"] == pytest.approx(
        centre, abs=8
    )


@pytest.mark.parametrize(
    ("prior", "sites", "message"),
    [
        (broken(Bump, centre=Parameter(0, scale="location", axis=1)), None, "axis 1"),
        (Bump, Sites.grid(1, 30), "do not vary along that axis"),
        (broken(Prior, variances=lambda _, sites: np.ones((30, 1))), None, r"shape \(30,\)"),
        (broken(Prior, variances=lambda _, sites: -np.ones(30)), None, "negative variance"),
    ],
)
def test_mistakes_are_named(prior, sites, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(prior(), sites).fit(X, Y)


def test_names_that_a_plugin_already_has_keep_their_meaning():
    class Helped(Prior):
        options: ClassVar = {"on": True}

        def variances(self, count):
            return np.ones(count)

        def precision(self, sites):
            return sparse.diags_array(1 / self.variances(len(sites)))

    class Steeper(Helped):
        def variances(self, count):
            return np.arange(1.0, count + 1)

    direct = broken(Diagonal, variances=lambda _, sites: np.arange(1.0, len(sites) + 1))
    assert evidence(Helped(on=False)) == pytest.approx(evidence(Diagonal()))
    assert evidence(Steeper()) == pytest.approx(evidence(direct()))
    assert evidence(Steeper()) != pytest.approx(evidence(Diagonal()))
