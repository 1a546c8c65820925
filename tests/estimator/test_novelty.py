"""Novelty tells rows that are unlike the training rows, one by one or by their mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spridge_exp import AutoRidge, SpatialRidge, Term
from spridge_exp.fitters.fitted import Fitted

pytestmark = pytest.mark.filterwarnings("ignore::spridge_exp.FitWarning")
MIXING = np.linalg.qr(np.random.default_rng(9).normal(size=(12, 12)))[0]
SIZES = np.r_[9:3:-1, np.full(6, 0.1)]


def rows(seed, n):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 12)) * SIZES @ MIXING
    return X, X[:, 0] + rng.normal(size=n)


def cautions(model, X):
    fitted = Fitted(model)
    return " ".join(fitted.novelty.cautions(*fitted.measure_novelty(X)))


def test_it_is_the_larger_ratio_of_t_squared_and_q_to_their_held_out_quantiles():
    (X, y), new = rows(0, 200), rows(1, 30)[0]

    def distances(trained, others):
        values, vectors = np.linalg.eigh(np.cov(trained.T, ddof=0))
        scores = (others - trained.mean(axis=0)) @ vectors
        return np.sum(scores[:, 6:] ** 2 / values[6:], axis=1), np.sum(scores[:, :6] ** 2, axis=1)

    blocks = np.split(np.arange(200), 4)
    held_out = np.hstack([distances(np.delete(X, block, 0), X[block]) for block in blocks])
    expected = np.max(np.transpose(distances(X, new)) / np.quantile(held_out, 0.99, axis=1), axis=1)
    assert_allclose(SpatialRidge(calibration=4).fit(X, y).novelty(new), expected, rtol=1e-6)


@pytest.mark.parametrize("most_rows", [3000, 300])
def test_few_ordinary_rows_are_novel_and_those_far_along_any_direction_are(most_rows, limits):
    limits.novelty_rows = most_rows
    model, new = SpatialRidge(calibration=8).fit(*rows(0, 1000)), rows(1, 2000)[0]
    assert 0.005 < np.mean(model.novelty(new) > 1) < 0.04
    assert not cautions(model, new)
    for move in 80 * MIXING[0], MIXING[-1]:
        assert np.mean(model.novelty(new + move) > 1) > 0.99
        assert "of 2,000 rows are unlike the training rows" in cautions(model, new + move)


def test_a_splitter_may_test_only_rows_that_the_sample_lacks(limits):
    limits.novelty_rows = 100
    model = SpatialRidge(calibration=[(np.arange(150), [151, 153, 155, 157])]).fit(*rows(0, 200))
    assert np.mean(model.novelty(rows(1, 200)[0]) > 1) < 0.1


def test_a_shifted_mean_is_told_from_a_season():
    X, y = rows(0, 365 * 8)
    X += 15 * np.outer(np.cos(2 * np.pi * np.arange(len(X)) / 365), MIXING[0])
    model = SpatialRidge(calibration=8).fit(X[:-730], y[:-730])
    for stretch in X[-730:], X[-365:], X[-220:-130], X[-1:]:
        assert not cautions(model, stretch)
    said = cautions(model, 0.7 * X[-365:] + 6 * MIXING[1])
    assert said.startswith("The mean of these rows has shifted by 0.7")


def test_terms_count_alike_whatever_their_units_and_a_trend_is_not_novel():
    (X, y), new = rows(0, 200), rows(1, 50)[0]
    terms = [Term("a", range(1, 6)), Term("b", range(6, 12))]
    model = SpatialRidge(terms=terms, unpenalized=[0], calibration=4)
    expected, units = model.fit(X, y).novelty(new), np.r_[np.ones(6), np.full(6, 1e-7)]
    new[:, 0] += 1e3
    assert_allclose(model.fit(X * units, y).novelty(new * units), expected, rtol=1e-6)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_rows_of_low_rank_are_not_novel_by_rounding(rank):
    rng = np.random.default_rng(0)
    X = 5 + rng.uniform(size=(400, rank)) @ MIXING[:rank]
    model = SpatialRidge(calibration=4).fit(X[:200], rng.normal(size=200))
    assert np.mean(model.novelty(X[200:]) > 1) < 0.05
    assert np.all(model.novelty(X[200:] + 0.01 * MIXING[-1]) > 1)


@pytest.mark.parametrize("model", [SpatialRidge(calibration=4, nonlinear=True), AutoRidge()])
def test_it_is_saved_with_the_model(model, tmp_path):
    X, y = rows(0, 60)
    model.fit(X, y + y**2).save(tmp_path / "model.spridge")
    loaded = type(model).load(tmp_path / "model.spridge")
    assert_array_equal(loaded.novelty(2 * X), model.novelty(2 * X))
    assert cautions(loaded, X + 9) == cautions(model, X + 9) != ""


def test_it_needs_calibration_and_valid_rows():
    X, y = rows(0, 60)
    with pytest.raises(ValueError, match="calibration=8"):
        SpatialRidge().fit(X, y).novelty(X)
    with pytest.raises(ValueError, match="NaN"):
        SpatialRidge(calibration=4).fit(X, np.column_stack([y, -y])).novelty(X * np.nan)


def test_the_second_instrument_of_the_tablets_is_novel(sample_data):
    data = np.load(sample_data / "regression" / "tablets.npz")
    test = data["test"]
    model = SpatialRidge(calibration=8).fit(data["X"][~test], data["Y"][~test, 2])
    assert np.mean(model.novelty(data["X_instrument2"][test]) > 1) >= 0.95
    assert np.mean(model.novelty(data["X"][test]) > 1) <= 0.05
