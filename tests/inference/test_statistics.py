"""A fit from row blocks is the fit in memory."""

import operator
from functools import reduce

import dask.array
import dense
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import Sites, SpatialRidge, Statistics
from spridge_exp.inference import statistics
from spridge_exp.inference.statistics import remainder

COORDS, SITES = dense.grid(4, 5), Sites.grid(4, 5)


def assert_same_fit(model, X, y, weight=None):
    expected = SpatialRidge(model.prior, SITES).fit(X, y, weight)
    assert model.log_evidence_ == pytest.approx(expected.log_evidence_, abs=1e-6)
    assert_allclose(model.predict(X, return_std=True), expected.predict(X, return_std=True), 1e-5)


@given(n=st.sampled_from([15, 21, 90]), cuts=st.lists(st.integers(1, 14), max_size=4, unique=True))
def test_blocks_and_sums_of_any_cut(n, cuts):
    X, y, _ = dense.simulate(n, "car", COORDS, n, noise=3.0)
    X, weight = X + 1e3, np.random.default_rng(0).uniform(0.5, 2, n)
    blocks = list(zip(*(np.split(a, sorted(cuts)) for a in (X, y, weight)), strict=True))
    parts = [Statistics.from_arrays(*block) for block in blocks]
    for total in (Statistics.from_blocks(iter(blocks)), reduce(operator.add, parts[::-1])):
        assert_same_fit(SpatialRidge("car", SITES).fit_statistics(total), X, y, weight)


@pytest.mark.parametrize("kind", ["memory map", "dask", "xarray"])
def test_lazy_arrays_are_read_a_block_at_a_time(kind, tmp_path, limits, monkeypatch):
    X, y, _ = dense.simulate(0, "matern", COORDS, 200)
    np.save(tmp_path / "X.npy", X)
    lazy = np.load(tmp_path / "X.npy", mmap_mode="r")
    if kind != "memory map":
        lazy = dask.array.from_array(lazy, chunks=(30, 20))
    if kind == "xarray":
        lazy = xr.DataArray(lazy, dims=("time", "site"))
    limits.statistics_block_bytes = 8 * 20 * 50
    sizes, centred = [], Statistics._centred
    with monkeypatch.context() as patch:
        patch.setattr(Statistics, "_centred", lambda X, *a: sizes.append(len(X)) or centred(X, *a))
        model = SpatialRidge("matern", SITES).fit(lazy, y)
        assert_allclose(model.predict(lazy), model.predict(X))
    assert sizes == [50] * 4
    assert_same_fit(model, X, y)


def test_several_priors_share_one_pass_and_leave_it_unchanged():
    X, y, _ = dense.simulate(0, "matern", COORDS, 90)
    shared = Statistics.from_arrays(X, y)
    SpatialRidge(sites=SITES, fit_intercept=False).fit_statistics(shared + shared)
    SpatialRidge(sites=SITES, fit_intercept=False).fit_statistics(shared)
    for name in dense.TRUTHS:
        assert_same_fit(SpatialRidge(name, SITES).fit_statistics(shared), X, y)


def test_a_bad_value_is_located_in_the_whole_stream():
    good, bad = np.ones((10, 3)), np.array([[1, 1, 1], [1, np.nan, 1]])
    with pytest.raises(ValueError, match="NaN in row 11, column 1"):
        Statistics.from_blocks([(good, np.ones(10)), (bad, np.ones(2))])
    with pytest.raises(ValueError, match="rows of 2 columns to rows of 3"):
        Statistics.from_blocks([(good, np.ones(10)), (good[:, :2], np.ones(10))])


@pytest.mark.parametrize("n", [5, 50])
def test_the_stored_keys_are_those_of_format_1(n):
    X, y, _ = dense.simulate(0, "matern", COORDS, n)
    arrays = statistics.pack(Statistics.from_arrays(X, y))
    assert list(arrays) == ["n", "_mean", "_scatter", "_squared", "_weight_range"]
    assert_same_fit(SpatialRidge("matern", SITES).fit_statistics(statistics.unpack(arrays)), X, y)


@given(st.integers(0, 1000))
def test_taking_out_a_few_rows_leaves_the_scatter_of_the_others(seed):
    rng = np.random.default_rng(seed)
    rows, weight = 1000 + rng.uniform(size=(60, 7)), rng.uniform(1, 2, 60)
    rows[:, 2] = 0.1
    whole, part = (
        Statistics.from_arrays(rows[:k, :-1], rows[:k, -1], weight[:k]) for k in (60, 1 + seed % 4)
    )
    left, rows, weight = remainder(whole, part), rows[1 + seed % 4 :], weight[1 + seed % 4 :]
    scatter = np.cov(rows.T, aweights=weight, ddof=0) * weight.sum()
    assert_allclose(left._mean, np.average(rows, 0, weight), 1e-13)
    assert_allclose(np.tril(left._scatter), np.tril(scatter), atol=1e-9)
    assert not np.tril(left._scatter)[2].any()


def test_rows_in_which_a_column_varies_alone_are_not_subtracted():
    X = np.random.default_rng(0).normal(size=(60, 6))
    X[2:, 0] = 0
    whole, part = (Statistics.from_arrays(X[:k], np.zeros(k)) for k in (60, 2))
    assert remainder(whole, part) is None
