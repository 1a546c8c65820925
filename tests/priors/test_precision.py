"""Banded solves at a size that takes several threads, spans and halves."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from spridge_exp import CAR, Sites


def test_products_with_many_rows_are_those_of_a_general_solver():
    sites, rows = Sites.grid(70, 50), np.random.default_rng(0).normal(size=(300, 3500))
    links, on_sites = sites.adjacency, CAR()._on_sites(sites)
    solved = splu(sparse.csc_array(sparse.diags_array(links.sum(axis=1)) - 0.9 * links)).solve(
        rows.T
    )
    with threadpool_limits(2):
        matrix, change = on_sites.at({"alpha": 0.9}), on_sites.derivative({"alpha": 0.9}, "alpha")
        assert_allclose(matrix.apply(rows), solved.T, atol=1e-10)
        assert_allclose(matrix.sandwich(rows), rows @ solved, atol=1e-9)
        expected = (1 - 0.9**2) * solved.T @ (links @ solved)  # along atanh(alpha)
        assert_allclose(change.sandwich(rows), expected, atol=1e-9)
