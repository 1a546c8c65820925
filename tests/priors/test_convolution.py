"""Products by FFT against the covariance function itself."""

import tracemalloc

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import Matern, Prior, Sites, SpatialRidge


class Slanted(Prior):
    """It reaches furthest from south-west to north-east, so it is not its own mirror image."""

    stationary = True

    def covariance(self, a, b):
        east, north = np.moveaxis(a.map_coords[:, None] - b.map_coords, 2, 0)
        return np.exp(-np.hypot(east - north, (east + north) / 4) / 500)


class AlongOneAxis(Prior):
    """Stationary in space, and so not as the Earth turns."""

    stationary = True

    def covariance(self, a, b):
        return np.exp(-np.abs(a.coords[:, :1] - b.coords[:, 0]) / 800)


def earth(lat, lon, keep=0.8, seed=0):
    """A masked grid, in any order."""
    cells = np.random.default_rng(seed).permutation(len(lat) * len(lon))
    return Sites.from_latlon(
        *np.reshape(np.meshgrid(lat, lon), (2, -1))[:, cells[: int(keep * len(cells))]]
    )


GRIDS = {
    "a region": earth(np.arange(30, 50, 2.5), np.arange(-60, 0, 2.5)),
    "uneven latitudes": earth([-8, -1, 0, 13.7, 40, 41], np.arange(0, 60, 2)),
    "across the date line": earth(np.arange(0, 20, 4), (np.arange(150, 210, 2) + 180) % 360 - 180),
    "the globe with its poles": earth(np.linspace(-90, 90, 7), np.arange(0, 360, 12), keep=1),
    "one latitude": earth([60], np.arange(0, 90, 1.5)),
    "places that repeat": earth([10, 12, 12, 14], np.arange(40.0), keep=1),
}


@pytest.fixture(autouse=True)
def wide(limits):
    limits.dense_sites = 10


def assert_products(prior, sites, by_fft, atol=1e-11, **shape):
    matrix, rows = (
        prior._on_sites(sites).at(shape),
        np.random.default_rng(1).normal(size=(35, len(sites))),
    )
    whole = prior.covariance(sites, sites, **shape)
    assert_allclose(matrix.apply(rows), rows @ whole, rtol=0, atol=atol)
    assert bool(matrix._convolution) == by_fft
    assert_allclose(matrix.dense, whole, rtol=0, atol=atol)


@pytest.mark.parametrize("sites", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("reach", [30, 900, 1e6])
def test_grids_on_the_earth(sites, reach):
    assert_products(Matern(), sites, by_fft=True, range=reach, smoothness=1.5)


def test_a_covariance_with_a_slant():
    assert_products(Slanted(), GRIDS["a region"], by_fft=True)


def test_a_covariance_that_does_not_turn_with_the_earth_is_taken_in_blocks():
    assert_products(AlongOneAxis(), GRIDS["a region"], by_fft=False)


def test_longitudes_may_be_off_by_single_precision_and_no_more():
    lon, shape = 300 + np.arange(40) / 10, {"range": 50, "smoothness": 1.5}
    assert_products(Matern(), earth([50, 50.1], lon.astype("f")), True, atol=2e-4, **shape)
    assert_products(Matern(), earth([50, 50.1], lon + (lon > 302) * 1e-3), False, **shape)


@given(
    shape=st.lists(st.integers(3, 9), min_size=2, max_size=3),
    reach=st.floats(0.02, 30),
    keep=st.sampled_from([0.8, 1]),
)
def test_planar_grids(shape, reach, keep):
    sites = Sites.grid(*shape, 2, mask=np.random.default_rng(0).random((*shape, 2)) < keep)
    assert_products(Matern(), sites, by_fft=True, range=reach, smoothness=1.5)


def test_a_wide_fit_on_the_earth_neither_holds_nor_evaluates_the_whole_matrix():
    class Counted(Matern):
        stationary, entries = True, 0

        def covariance(self, a, b, **shape):
            Counted.entries += len(a) * len(b)
            return super().covariance(a, b, **shape)

    sites, rng = earth(np.arange(30, 40), np.arange(-100, 0, 0.25)), np.random.default_rng(0)
    X = rng.normal(size=(12, len(sites)))
    tracemalloc.start()
    model = SpatialRidge(Counted(range=500), sites).fit(X, X[:, :900].sum(axis=1))
    assert np.isfinite(model.coef_std_).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(sites) ** 2 / 4
    assert Counted.entries < len(sites) ** 2 / 4


def test_a_wide_fit_on_the_earth_is_the_dense_maximum():
    sites = GRIDS["a region"]
    X, y, _ = dense.simulate(0, "matern", sites.coords / 250, 40)
    model = SpatialRidge("matern", sites).fit(X, y)
    best = dense.exhaustive_maximum("matern", sites.coords / 250, X, y)
    assert model.log_evidence_ == pytest.approx(best, abs=1e-3)
    sigma = dense.covariance("matern", sites.coords, **model.prior_params_)
    mean, joint = dense.posterior(X, y, sigma, model.noise_variance_, np.ones((40, 1)))
    assert_allclose(model.coef_, mean[:-1], 1e-6, 1e-9)
    assert_allclose(model.coef_std_**2, joint.diagonal()[:-1], 1e-6)


@pytest.mark.parametrize("shape", [(1,), (8,), (13,), (5, 4), (3, 2, 3)])
@pytest.mark.parametrize("range_", [0.3, 3, 300])
def test_fourier_modes_give_the_products_of_rows_on_a_lattice_with_holes(shape, range_, limits):
    limits.dense_sites = 1500
    sites = Sites.grid(*shape, 4)
    sites = sites[np.delete(np.arange(len(sites)), [1])] if len(sites) > 4 else sites
    rows = np.random.default_rng(0).normal(size=(3, len(sites)))
    modes = Matern()._on_sites(sites).at({"range": range_}).modes
    waves = modes.rotate(rows)
    expected = rows @ dense.covariance("matern", sites.coords, 1, range_) @ rows.T
    assert_allclose(waves * modes.weights() @ waves.T, expected, atol=1e-11)
