import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter
from scipy.stats import zscore

from spridge_exp.estimator.preprocessing import Preprocessing, savitzky_golay

X = np.random.default_rng(0).normal(size=(5, 30)).cumsum(axis=1)


@given(
    st.sampled_from([5, 11, 29]), st.integers(2, 4), st.integers(0, 2), st.permutations(range(30))
)
def test_the_filter_is_scipys_in_any_order_of_the_columns(window, degree, derivative, order):
    expected = savgol_filter(X, window, degree, derivative, delta=2.5)
    found = savitzky_golay(X[:, order], 900 + 2.5 * np.array(order), window, degree, derivative)
    assert_allclose(found, expected[:, order], atol=1e-7)


def test_a_parabola_has_its_own_derivatives_at_uneven_places_and_across_a_gap():
    x = np.sort(np.random.default_rng(1).uniform(0, 9, 30)) + 20 * (np.arange(30) > 17)
    for derivative, expected in enumerate([3 * x**2 - x, 6 * x - 1, np.full(30, 6)]):
        assert_allclose(savitzky_golay((3 * x**2 - x)[None], x, 7, 2, derivative)[0], expected)


def test_steps_apply_in_order_to_each_spectrum_and_leave_other_columns():
    spectra = [list(range(12)), list(range(12, 28))]
    found = Preprocessing(["savgol1", "snv"], 5, 2, spectra, spectra).apply(X)
    parts = [zscore(savgol_filter(X[:, each], 5, 2, 1), axis=1, ddof=1) for each in spectra]
    assert_allclose(found, np.hstack([*parts, X[:, 28:]]), atol=1e-10)


def test_a_flat_spectrum_is_refused():
    with pytest.raises(ValueError, match="Spectrum 2 of 2 is flat"):
        Preprocessing(["snv"], 5, 2, [[0, 1, 2]], [[0, 1, 2]]).apply([[1, 2, 3], [0.1, 0.1, 0.1]])
