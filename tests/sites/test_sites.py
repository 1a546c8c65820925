import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spridge_exp import Sites


def neighbours(sites, site):
    return set(sites.adjacency.toarray()[site].nonzero()[0])


def test_a_grid_is_row_major_with_four_neighbours():
    sites = Sites.grid(3, 4)
    assert_array_equal(sites.coords, dense.grid(3, 4))
    assert neighbours(sites, 5) == {1, 4, 6, 9}
    assert neighbours(sites, 0) == {1, 4}


@given(seed=st.integers(0, 999), steps=st.tuples(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3)))
def test_a_lattice_keeps_its_holes_in_any_order_and_spacing(seed, steps):
    cells = np.random.default_rng(seed).permutation(dense.grid(7, 8))[:45]
    expected = np.abs(cells[:, None] - cells).sum(axis=-1) == 1
    assert_array_equal(Sites.from_coords(cells * steps + 7).adjacency.toarray(), expected)


@given(seed=st.integers(0, 999))
def test_scattered_sites_are_joined_to_their_four_nearest_either_way(seed):
    sites = Sites.from_coords(np.random.default_rng(seed).random((30, 2)))
    near = sites.distances().argsort(axis=1).argsort(axis=1)
    near = (near >= 1) & (near <= 4)
    assert_array_equal(sites.adjacency.toarray(), near | near.T)


def test_uneven_sites_on_a_line_are_joined_to_the_next_each_way():
    assert neighbours(Sites.from_coords([0, 9.7, 0.3, 1.13, 50]), 3) == {2, 1}


def test_distances_on_the_earth_are_chords():
    sites = Sites.from_latlon([0, 0, 90, 90, 0], [179.5, -179.5, 0, 77, -0.5])
    expected = 2 * 6371 * np.sin(np.radians([0, 1, 90, 90, 180]) / 2)
    assert_allclose(sites.distances()[0], expected)
    assert sites.distances()[2, 3] == 0


def test_neighbours_cross_the_date_line_and_close_a_global_ring():
    assert neighbours(Sites.from_latlon([0] * 4, [170, 175, -180, -175]), 2) == {1, 3}
    assert neighbours(Sites.from_latlon([0] * 8, np.arange(0, 360, 45)), 4) == {3, 5}
    assert neighbours(Sites.from_latlon([0] * 8, np.arange(0, 360, 45)), 0) == {1, 7}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sites.from_coords([0, 1], [[0, 1], [0, 0]]), r"asymmetric: \[0, 1\] is 1"),
        (lambda: Sites.from_coords([0, 1], [[1, 1], [1, 0]]), "zero on the diagonal"),
        (lambda: Sites.from_coords([0, 1], [[0, -1], [-1, 0]]), "not negative"),
        (lambda: Sites.from_coords([0, 1, 2], np.zeros((2, 2))), "there are 3 sites"),
        (lambda: Sites.from_coords([0, np.nan]), "at index 1"),
        (lambda: Sites.from_latlon([0, 95], [0, 0]), r"lat\[1\] is 95"),
        (lambda: Sites.from_latlon([0, 1], [0, 1, 2]), "meshgrid"),
        (lambda: Sites.grid(0, 3), "positive whole"),
    ],
)
def test_bad_sites_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
