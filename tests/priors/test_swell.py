import dense
import numpy as np
import pytest
from builders import broken
from numpy.testing import assert_allclose
from pyproj import Geod

from spridge_exp import Prior, Sites, SpatialRidge, Swell, Term
from spridge_exp.testing import check_prior

LAT, LON, HOURS = np.linspace(42, 60, 8), np.linspace(-11, -70, 8), 12 * np.arange(10.0)
PLACES = Sites.from_latlon(LAT, LON, focus=(42, -10))
SITES = Sites.product(lag=Sites.from_coords(HOURS), place=PLACES)


def variances(variance, decay, speed, spread):
    km = np.array(Geod(a=6371, b=6371).inv(LON, LAT, [-10] * 8, [42] * 8)[2])
    late = (HOURS[:, None] - km / speed) / (spread * (1 + km / 2000))
    return (variance * (1 + km / 200) ** (-2 * decay) * np.exp(-(late**2))).ravel()


def simulate(seed, n):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 80))
    X[:, 5] = X[:, 4]  # which the least-squares solver must set aside
    return X, X @ rng.normal(0, variances(9, 0.5, 55, 10) ** 0.5) + rng.normal(0, 0.5, n)


@pytest.mark.parametrize("n", [35, 300])
def test_the_fit_is_a_maximum_of_the_dense_evidence(n):
    X, y = simulate(0, n)
    model = SpatialRidge("swell", SITES).fit(X, y)
    found = model.prior_params_ | {"noise": model.noise_variance_}

    def evidence(noise, **prior):
        return dense.log_evidence(X, y, np.diag(variances(**prior)), noise, np.ones((n, 1)))

    assert model.log_evidence_ == pytest.approx(evidence(**found), abs=1e-6)
    assert_allclose(model.prior_variance_, variances(**model.prior_params_), 1e-6, 1e-20)
    for name, value in found.items():
        assert (
            max(evidence(**found | {name: value * k}) for k in (0.99, 1.01))
            < evidence(**found) + 1e-6
        )
    assert found["speed"] == pytest.approx(55, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_a_coarse_grid_finds_what_a_full_search_does(seed):
    (X, y), (more, other) = simulate(seed, 300), simulate(seed + 10, 300)

    def evidence(prior):
        terms = [Term("a", slice(80), prior, SITES), Term("b", slice(80, None), prior, SITES)]
        return SpatialRidge(terms=terms).fit(np.hstack([X, more]), y + other / 3).log_evidence_

    as_a_plugin = broken(Prior, variances=Swell.variances, **Swell.parameters)
    assert evidence("swell") == pytest.approx(evidence(as_a_plugin()), abs=0.01)


def test_it_meets_the_contract():
    check_prior(Swell(), SITES)


def test_without_lags_only_the_decay_is_learned():
    X, y = simulate(0, 100)
    model = SpatialRidge(Swell(start={"speed": 30}), PLACES).fit(X[:, :8], y)
    assert set(model.param_std_) == {"noise_variance", "variance", "decay"}
    three = Sites.product(lag=Sites.grid(2), a=Sites.grid(2), b=Sites.grid(2))
    with pytest.raises(ValueError, match="needs one axis of places"):
        SpatialRidge("swell", three).fit(X[:, :8], y)
