"""The search over several parts finds their highest maximum."""

import warnings

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import Adaptive, Diagonal, Matern, Sites, SpatialRidge, Term

SITES = Sites.grid(5, 5)


@given(seed=st.integers(0, 9999), other=st.sampled_from(["diagonal", "car", "matern"]))
def test_a_sum_is_never_below_its_best_part(seed, other):
    _, X, y = dense.awkward_problem(seed, 5)
    both, *parts = (SpatialRidge(p, SITES).fit(X, y) for p in (f"matern+{other}", "matern", other))
    assert both.log_evidence_ > max(part.log_evidence_ for part in parts) - 1e-6
    assert (np.diff(both.trace_) > 0).all()


def test_nor_is_a_sum_with_the_adaptive_prior():
    _, X, y = dense.awkward_problem(2, 5)
    both, alone = (SpatialRidge(p, SITES).fit(X, y) for p in (Adaptive() + Diagonal(), Adaptive()))
    assert both.log_evidence_ > alone.log_evidence_ - 1e-6


@pytest.mark.parametrize("seed", range(7))
def test_the_maximum_is_global(seed):
    """benchmarks/accuracy.py runs more of these."""
    coords, X, y = dense.awkward_problem(seed, 5)
    terms = [Term("a", slice(10)), Term("b", slice(10, None), "diagonal")]
    for settings, split in ({"prior": "matern+diagonal"}, None), ({"terms": terms}, 10):
        found = SpatialRidge(sites=SITES, **settings).fit(X, y).log_evidence_
        best = dense.exhaustive_maximum_of_two(("matern", "diagonal"), coords, X, y, split)
        assert found > best - 0.01


def test_a_variance_at_zero_is_an_ordinary_outcome():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 25))
    y = X @ (-1) ** dense.grid(5, 5).sum(axis=1) + rng.normal(size=200)
    with warnings.catch_warnings(action="error"):
        model = SpatialRidge(Matern(range=2) + Diagonal(), SITES).fit(X, y)
    assert model.converged_
    assert model.at_bounds_ == ("matern.variance",)
    assert "no use for matern" in model.summary()
    assert_allclose(model.coef_, SpatialRidge("diagonal").fit(X, y).coef_, 1e-4)


@pytest.mark.parametrize("n", [16, 80])
@pytest.mark.parametrize("unit", [1e-12, 1e7])
@pytest.mark.parametrize("prior_mean", [None, "linear"])
def test_a_terms_unit_changes_nothing(n, unit, prior_mean):
    X, y, _ = dense.simulate(1, "matern", dense.grid(5, 5), n, noise=1.0)
    terms = [Term("a", slice(20)), Term("b", slice(20, None), "diagonal")]
    fits = []
    for scaled in (X, X * np.where(np.arange(25) < 20, unit, 1)):
        model = SpatialRidge(sites=SITES, terms=terms, prior_mean=prior_mean).fit(scaled, y)
        fits.append([model.log_evidence_, *model.predict(scaled)])
    assert_allclose(*fits, atol=5e-3)


def test_fixed_parameters_stay_and_the_rest_are_at_their_maximum():
    X, y, _ = dense.simulate(3, "car", dense.grid(5, 5), 60, noise=1.0)
    free = SpatialRidge("matern+diagonal", SITES).fit(X, y)
    fixed = Matern() + Diagonal(variance=free.prior_params_["diagonal.variance"])
    model = SpatialRidge(fixed, SITES).fit(X, y)
    assert model.prior_params_ == pytest.approx(free.prior_params_, rel=0.02)
    assert model.param_std_.keys() == {"noise_variance", "matern.variance", "matern.range"}
