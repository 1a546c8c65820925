import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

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
        (lambda: Sites.grid((3, 3)), "one argument each"),
        (lambda: Sites.grid(3, 3, spacing=(1, 2, 3)), "grid's 2 axes"),
        (lambda: Sites.grid(3, 3, spacing=0), "positive number"),
        (lambda: Sites.grid(2, 3, mask=np.ones((3, 2), bool)), r"mask has shape \(3, 2\)"),
        (lambda: Sites.grid(2, mask=[0.5, 1]), "true and false only"),
        (lambda: Sites.grid(2, mask=[False, False]), "true for the cells to keep"),
        (lambda: Sites.product(lag=[0, 1], band=Sites.grid(2)), "named Sites"),
    ],
)
def test_bad_sites_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def next_cells(cells):
    return np.abs(cells[:, None] - cells).sum(axis=-1) == 1


@given(shape=st.lists(st.integers(1, 4), min_size=1, max_size=4), seed=st.integers(0, 99))
def test_a_grid_has_any_axes_spacing_and_mask(shape, seed):
    rng = np.random.default_rng(seed)
    spacing, mask = rng.uniform(0.1, 9, len(shape)), rng.random(shape) < rng.uniform(0.1, 1)
    mask.flat[0] = True
    for kept in (None, mask):
        cells = np.argwhere(np.ones(shape) if kept is None else kept)
        sites = Sites.grid(*shape, spacing=spacing, mask=kept)
        assert_allclose(sites.coords, cells * spacing)
        assert_array_equal(sites.adjacency.toarray(), next_cells(cells))
    assert_array_equal(Sites.grid(rows=2, columns=3).coords, Sites.grid(2, 3).coords)


def test_a_product_has_its_last_axis_fastest_and_its_factors_neighbours():
    places = Sites.from_latlon([0, 0, 0], [175, 180, -175])
    sites = Sites.product(lag=Sites.from_coords([0, 7, 50, 51]), place=places)
    assert_array_equal(sites.coords[4], [7, *places.coords[1]])
    assert_array_equal(sites.adjacency.toarray(), next_cells(dense.grid(4, 3)))


@pytest.mark.parametrize("degrees", [(0, 0, 45), (0, 0, 36.8699), (1, 0, 0), (12, -31, 57)])
@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 3, 4), (0.9, 0.9, 5), (1, 3, 9)])
@pytest.mark.parametrize("fault", ["none", "rounded", "masked", "sheared", "one slice"])
def test_a_tilted_grid_has_the_neighbours_of_an_upright_one(degrees, spacing, fault):
    rng, cells = (
        np.random.default_rng(0),
        np.argwhere(np.ones((9, 8, 1 if "slice" in fault else 5))),
    )
    cells = rng.permutation(cells)[: 280 if fault == "masked" else None]
    axes = np.diag(spacing).astype(float)
    axes[2, 0] = 0.3 * spacing[0] if fault == "sheared" else 0
    coords = Rotation.from_euler("xyz", degrees, degrees=True).apply(cells @ axes) - 90
    coords = coords.round(2 if fault == "rounded" else 12)
    assert_array_equal(Sites.from_coords(coords).adjacency.toarray(), next_cells(cells))


def test_hexagons_keep_their_six_neighbours():
    cells = dense.grid(7, 7)
    sites = Sites.from_coords(cells @ [[1, 0], [0.5, 0.75**0.5]])
    assert len(neighbours(sites, 24)) == 6
