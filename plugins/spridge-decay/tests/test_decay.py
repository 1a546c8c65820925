import numpy as np
import pytest
from spridge_decay import Decay

from spridge_exp import Sites, SpatialRidge
from spridge_exp.testing import check_prior

SHAPE = {"range": 300.0, "smoothness": 1.5, "power": 2.0, "scale": 200.0}


def test_conforms_under_its_entry_point():
    check_prior("decay")


def test_conforms_on_the_earth():
    lat, lon = np.meshgrid(np.arange(30, 45, 2.5), np.arange(-30, -10, 2.5), indexing="ij")
    check_prior(Decay(), Sites.from_latlon(lat.ravel(), lon.ravel(), focus=(42, -10)))


def test_a_given_focus_wins_over_that_of_the_sites():
    sites = Sites.from_coords([0, 200], focus=[0])
    assert Decay().covariance(sites, sites, **SHAPE).diagonal() == pytest.approx([1, 2**-4])
    given = Decay(focus=[200])
    assert given.covariance(sites, sites, **SHAPE).diagonal() == pytest.approx([2**-4, 1])


def test_geographic_sites_need_a_focus():
    sites = Sites.from_latlon([0, 1], [0, 1])
    with pytest.raises(ValueError, match=r"prior\.focus"):
        Decay().covariance(sites, sites, **SHAPE)


def test_recovers_the_power():
    rng, sites = np.random.default_rng(0), Sites.grid(12, 12)
    X = rng.standard_normal((500, len(sites)))
    coef = Decay(variance=100, range=0.5, power=2, scale=2).sample(sites, rng)
    fitted = SpatialRidge(Decay(scale=2), sites).fit(X, X @ coef + rng.normal(0, 0.1, 500))
    assert abs(fitted.prior_params_["power"] - 2) < 3 * fitted.param_std_["power"] < 0.6
