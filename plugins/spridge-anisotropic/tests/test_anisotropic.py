import numpy as np
import pytest
from spridge_anisotropic import Anisotropic

from spridge_exp import Matern, Sites, SpatialRidge
from spridge_exp.testing import check_prior


def test_conforms_under_its_entry_point():
    check_prior("anisotropic")


def test_is_matern_with_a_longer_range_along_the_angle():
    angle = np.radians(30)
    along, across = [np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]
    sites = Sites.from_coords([[0, 0], along, across])
    found = Anisotropic().covariance(sites[:1], sites[1:], range=2, stretch=3, angle=30)[0]
    expected = [Matern().covariance(sites[:1], sites[1:2], r, 1.5).item() for r in (6, 2)]
    assert found == pytest.approx(expected)


def test_without_a_stretch_it_is_matern_on_a_third_axis_too():
    sites = Sites.grid(2, 3, 4, spacing=(1, 2, 3))
    found = Anisotropic().covariance(sites, sites, range=2, stretch=1, angle=30)
    assert found == pytest.approx(Matern().covariance(sites, sites, 2, 1.5))


@pytest.mark.parametrize("angle", [30, 89])
def test_recovers_the_stretch_and_the_angle(angle):
    rng, sites = np.random.default_rng(0), Sites.grid(12, 12)
    X = rng.standard_normal((500, len(sites)))
    coef = Anisotropic(range=1, stretch=4, angle=angle).sample(sites, rng)
    fitted = SpatialRidge("anisotropic", sites).fit(X, X @ coef + rng.normal(0, 0.1, 500))
    assert abs((fitted.prior_params_["angle"] - angle + 90) % 180 - 90) < 5
    assert 3 < fitted.prior_params_["stretch"] < 5.5
