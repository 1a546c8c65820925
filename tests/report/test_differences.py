import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from spridge_exp.inference.folds import split
from spridge_exp.report.differences import between_folds, over_time, paired_difference


def test_folds_get_the_corrected_t_interval():
    first = np.random.default_rng(0).uniform(1, 3, 30)
    second = first[::-1]  # with the same RMSE, the difference is a multiple of that of the squares
    found = between_folds(first, second, np.full(30, 6), 10)
    gaps = (first - second) / (2 * first.mean() ** 0.5)
    margin = stats.t.ppf(0.975, 29) * np.sqrt((1 / 30 + 6 / 54) * gaps.var(ddof=1))
    assert (found.low, found.high) == pytest.approx((-margin, margin))
    unequal = between_folds(np.array([4.0, 1]), np.array([0.0, 0]), np.array([1, 2]), 2)
    assert unequal.mean == pytest.approx(np.sqrt((4 + 1 + 1) / 3))


def test_equally_good_models_are_seldom_told_apart_by_repeated_folds():
    """Each of two lines knows one of two equally useful columns."""
    corrected = naive = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(50, 2))
        y = X.sum(axis=1) + rng.normal(size=50)
        squares = []
        for test in (fold for repeat in range(5) for fold in split(50, 5, False, [seed, repeat])):
            A, b = np.delete(X, test, axis=0), np.delete(y, test)
            squares.append(np.mean((X[test] * (b @ A) / np.sum(A**2, 0) - y[test, None]) ** 2, 0))
        first, second = np.transpose(squares)
        corrected += between_folds(first, second, np.full(25, 10), 5).clear
        naive += paired_difference(pd.Series(first), pd.Series(second)).clear
    assert corrected < 0.08 * 300 < 0.3 * 300 < naive


def squared_errors(seed, n, memory):
    noise = np.random.default_rng(seed).normal(size=(2, n + 200))
    return lfilter([1], [1, -memory], noise)[:, 200:] ** 2


def test_the_error_over_time_is_that_of_resampled_blocks():
    first, second = squared_errors(0, 1600, 0.2) * [[1], [2]]
    found = over_time(first, second)
    starts = np.random.default_rng(1).integers(1600, size=(4000, 40, 1))
    rows = ((starts + np.arange(40)) % 1600).reshape(4000, -1)
    drawn = first[rows].mean(axis=1) ** 0.5 - second[rows].mean(axis=1) ** 0.5
    assert found.mean == pytest.approx(first.mean() ** 0.5 - second.mean() ** 0.5)
    assert found.error == pytest.approx(drawn.std() * np.sqrt(40 / 39), rel=0.03)


@pytest.mark.parametrize(("n", "memory"), [(12, 0), (700, 0), (700, 0.9), (3000, 0.99)])
def test_intervals_over_time_cover_however_long_the_errors_last(n, memory):
    assert (
        sum(over_time(*squared_errors(seed, n, memory)).clear for seed in range(400)) < 0.08 * 400
    )


def test_the_same_errors_differ_by_nothing():
    for errors in (np.zeros(9), np.arange(9.0)):
        assert not over_time(errors, errors).clear
        assert not between_folds(errors, errors, np.ones(9), 3).clear
    assert not over_time(np.array([1.0, 2]), np.array([2.0, 4])).clear
