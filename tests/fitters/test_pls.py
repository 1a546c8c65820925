import numpy as np
import pytest
from builders import fit_with
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import cross_val_predict

from spridge_exp import Sites, SpatialRidge, Training
from spridge_exp.fitters.base import FITTERS
from spridge_exp.inference.folds import group_weights, split
from spridge_exp.testing import check_fitter


def spectra(n, seed=0, d=25):
    rng = np.random.default_rng(seed)
    X = 5 + rng.normal(size=(n, d)).cumsum(axis=1)
    return X, X @ np.sin(np.arange(d) / 2) + rng.normal(size=n)


@given(st.sampled_from([15, 80]), st.integers(1, 12), st.integers(0, 99))
def test_the_coefficients_are_scikit_learns(n, count, seed):
    X, y = spectra(n, seed)
    model = fit_with("pls", SpatialRidge(), X, y, components=count)
    peer = PLSRegression(count, scale=False).fit(X, y)
    assert_allclose(model.coef_, peer.coef_[0], atol=1e-7)
    assert_allclose(model.predict(X + 1), peer.predict(X + 1), atol=1e-6)


@pytest.mark.parametrize("in_time", [False, True])
def test_the_components_have_the_least_cross_validated_error(in_time):
    X, y = spectra(40)
    folds = [(np.delete(range(40), fold), fold) for fold in split(40, 10, in_time, 3)]
    errors = [
        np.mean((cross_val_predict(PLSRegression(k, scale=False), X, y, cv=folds) - y) ** 2)
        for k in range(1, 26)
    ]
    model = fit_with("pls", SpatialRidge(), X, y, None, in_time, 3)
    assert model.prior_params_ == {"components": np.argmin(errors) + 1}
    assert model.std == pytest.approx(min(errors) ** 0.5 * 2.0211 / 1.96, rel=1e-4)
    assert not model.at_bounds_
    assert fit_with("pls", SpatialRidge(), X, y, max_components=2).at_bounds_ == ("components",)


def test_unpenalised_columns_are_fitted_by_least_squares():
    X, y = spectra(40)
    Z = np.column_stack([np.ones(40), X[:, :2]])
    left = np.eye(40) - Z @ np.linalg.pinv(Z)
    peer = PLSRegression(3, scale=False).fit(left @ X[:, 2:], left @ y)
    model = fit_with("pls", SpatialRidge(unpenalized=[0, 1]), X, y, components=3)
    assert_allclose(model.coef_[2:], peer.coef_[0], atol=1e-9)
    assert_allclose(Z.T @ (y - model.predict(X)), 0, atol=1e-8)


@pytest.mark.parametrize("name", ["pls", "cv", "em"])
def test_copies_of_a_sample_change_nothing(name):
    """A copy in another inner fold would be predicted perfectly, and draw the penalty to zero."""
    X, y = spectra(20)
    rows = np.r_[:20, :20, 3, 3, 7]

    def fit(rows, **known):
        training = Training(X[rows], y[rows], Sites.grid(25), SpatialRidge(), **known)
        return FITTERS[name]().fit(training).predict(X + 1, return_std=True)

    copied = fit(rows, groups=rows, sample_weight=group_weights(rows))
    assert_allclose(copied, fit(slice(None)), rtol=1e-4)


def test_data_of_low_rank_or_without_signal_gives_the_plain_answer():
    X, y = spectra(12, d=2)
    least_squares = np.linalg.lstsq(np.column_stack([X, np.ones(12)]), y)[0]
    model = fit_with("pls", SpatialRidge(), np.tile(X, 3), y, components=5)
    assert_allclose(model.predict(np.tile(X, 3)), X @ least_squares[:2] + least_squares[2])
    assert_allclose(fit_with("pls", SpatialRidge(), X, np.full(12, 3.0)).predict(X), 3)
    assert_allclose(fit_with("pls", SpatialRidge(), 0 * X, y).predict(X), y.mean())
    with pytest.raises(ValueError, match=r"fitter\.components=3 must be at most 2"):
        fit_with("pls", SpatialRidge(), X, y, components=3)


def test_it_meets_the_contract():
    assert check_fitter("pls") is None
