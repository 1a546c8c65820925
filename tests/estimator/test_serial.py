import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import SpatialRidge
from spridge_exp.estimator.serial import SerialRows
from spridge_exp.inference.reduction import reduce


class Counted:
    """This lazy array counts the rows that are read from it."""

    chunks = None

    def __init__(self, values):
        self.values, self.shape, self.read = values, values.shape, 0

    def __getitem__(self, rows):
        self.read += len(self.values[rows])
        return self.values[rows]


@given(st.integers(0, 1000), st.floats(-0.999, 0.999), st.booleans())
def test_the_sums_are_those_of_a_dense_whitening(seed, autocorrelation, is_prepared):
    rng = np.random.default_rng(seed)
    steps = rng.choice([1, 1, 1, 1, 2, 7], 80).cumsum().astype(float)
    X, y = 50 + rng.normal(size=(80, 3)).cumsum(axis=0), rng.normal(size=80)
    rows = np.delete(np.arange(80), [0, 30])
    serial = SerialRows(X, y, steps, rows)
    if is_prepared:
        serial.prepare_for_search()
        assert serial._sums
    statistics, log_determinant = serial.whitened(autocorrelation)
    data = reduce(statistics, True, rows=78)[0]

    lower = np.linalg.cholesky(autocorrelation ** np.abs(steps[rows, None] - steps[rows]))
    white = np.linalg.solve(lower, np.column_stack([np.ones(80), X, y])[rows])
    upper = np.linalg.qr(white, mode="r")
    assert_allclose(log_determinant, 2 * np.log(lower.diagonal()).sum(), atol=1e-8)
    assert_allclose(statistics.n, upper[0, 0] ** 2, 1e-8)
    assert_allclose(data.residual, upper[-1, -1] ** 2, 1e-7)
    expected = upper[1:-1, 1:-1].T @ upper[1:-1, 1:]
    found = data.root.T @ np.column_stack([data.root, data.response])
    assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


def test_the_search_does_not_read_x_again_for_each_autocorrelation(limits):
    limits.statistics_block_bytes = 8 * 4 * 50
    rng = np.random.default_rng(0)
    X = Counted(rng.normal(size=(400, 4)))
    y = X.values.sum(axis=1) + rng.normal(size=400)
    SpatialRidge("diagonal", noise="ar1").fit(X, y)
    assert X.read < 3 * 400
