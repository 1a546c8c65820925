"""`noise="robust"` sets aside the rows whose targets the others cannot explain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spridge_exp import AutoRidge, SpatialRidge, Statistics, inspection

pytestmark = pytest.mark.filterwarnings("ignore::spridge_exp.FitWarning")


def rows(seed=0, n=80, d=12, wrong=()):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    y = X @ np.sin(np.arange(d) / 3) + rng.normal(0, 0.2, n)
    y[list(wrong)] += 3 * y.std()
    return X, y


@pytest.mark.parametrize("prior", ["matern", "adaptive", "random_walk"])
def test_the_fit_is_the_plain_one_without_the_wrong_rows(prior, tmp_path):
    X, y = rows(wrong=[3, 40, 41])
    model = SpatialRidge(prior, noise="robust", calibration=4).fit(X, y)
    assert model.outliers_.tolist() == [3, 40, 41]
    assert "set aside 3 rows of y, counting from 0: 3, 40, 41." in model.summary()
    plain = SpatialRidge(prior).fit(np.delete(X, model.outliers_, 0), np.delete(y, model.outliers_))
    assert_allclose(model.coef_, plain.coef_, atol=1e-6)
    assert plain.outliers_.size == 0
    assert model.predict(X, return_std=True)[1].max() < 0.35

    model.save(tmp_path / "model.spridge")
    loaded = SpatialRidge.load(tmp_path / "model.spridge")
    assert (loaded.noise, loaded.summary()) == ("robust", model.summary())
    found = inspection.residuals(loaded, X, y)
    assert found.index[found["outlier"]].tolist() == [3, 40, 41]
    assert_allclose(found["loo_predicted"][loaded.outliers_], model.predict(X[[3, 40, 41]]))


def test_clean_data_is_left_alone():
    counts = [SpatialRidge(noise="robust").fit(*rows(seed)).outliers_.size for seed in range(60)]
    assert np.count_nonzero(counts) <= 2


def test_outliers_that_hide_one_another_are_found_up_to_a_tenth_of_the_rows():
    X, y = rows(wrong=range(8))
    assert not inspection.residuals(SpatialRidge().fit(X, y), X, y)["outlier"].any()
    assert SpatialRidge(noise="robust").fit(X, y).outliers_.tolist() == list(range(8))
    y[:12] = 10.0 ** np.arange(2, 14)
    assert SpatialRidge(noise="robust").fit(X, y).outliers_.tolist() == list(range(4, 12))


def test_many_rows_are_set_aside_in_batches_and_counted_among_all_rows():
    X, y = rows(n=1000, wrong=range(10, 1000, 20))
    model = SpatialRidge(noise="robust").fit(X, y, np.arange(1000) > 15)
    assert model.outliers_.tolist() == list(range(30, 1000, 20))


def test_the_replicates_of_a_wrong_sample_go_together():
    (X, y), groups = rows(n=40, d=30, wrong=[4]), np.repeat(np.arange(40), 3)
    X = X[groups] + np.random.default_rng(1).normal(0, 0.01, (120, 30))
    model = SpatialRidge(noise="robust").fit(X, y[groups], np.full(120, 1 / 3), groups=groups)
    assert model.outliers_.tolist() == [12, 13, 14]


def test_each_target_has_its_own_outliers(tmp_path):
    X, y = rows(wrong=[3])
    Y = np.column_stack([y, rows(wrong=[7, 9])[1], rows()[1]])
    Y[0, 1] = np.nan
    given = Y.copy()
    SpatialRidge(noise="robust", calibration=4).fit(X, Y).save(tmp_path / "model.spridge")
    model = SpatialRidge.load(tmp_path / "model.spridge")
    assert [each.tolist() for each in model.outliers_] == [[3], [7, 9], []]
    assert model.noise_variance_.max() < 0.07
    assert_array_equal(Y, given)


def test_a_bend_is_no_outlier_of_a_model_with_a_kernel_term():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = np.exp(X.sum(axis=1) / 1.5) + rng.normal(0, 0.1, 200)
    y[5] -= 25
    linear = SpatialRidge(noise="robust").fit(X, y).outliers_
    curved = SpatialRidge(noise="robust", nonlinear=True).fit(X, y).outliers_
    assert 5 in curved
    assert len(curved) < len(linear) / 2


def test_an_average_sets_the_same_rows_aside_for_all_its_models(tmp_path):
    X, y = rows(d=8, wrong=[3, 40])
    AutoRidge(noise="robust").fit(X, y).save(tmp_path / "model.spridge")
    model = AutoRidge.load(tmp_path / "model.spridge")
    assert (model.noise, model.outliers_.tolist()) == ("robust", [3, 40])
    assert "set aside 2 rows" in model.summary()
    plain = AutoRidge().fit(np.delete(X, [3, 40], 0), np.delete(y, [3, 40]))
    assert_allclose(model.predict(X, return_std=True), plain.predict(X, return_std=True), 1e-6)
    assert model.intercept_ == pytest.approx(plain.intercept_)
    assert inspection.residuals(model, X, y)["outlier"].sum() == 2


def test_what_cannot_be_robust_is_refused():
    X, y = rows()
    with pytest.raises(ValueError, match="noise='robust' needs the rows"):
        SpatialRidge(noise="robust").fit_statistics(Statistics.from_arrays(X, y))
    with pytest.raises(ValueError, match="noise='ar1' must be None or 'robust'"):
        AutoRidge(noise="ar1").fit(X, y)


def test_one_wrong_reference_value_does_not_spoil_corn(sample_data):
    data = np.load(sample_data / "regression" / "corn.npz")
    X, y, test = data["X"].astype(float), data["Y"][:, 2].astype(float), data["test"]
    wrong = y[~test] + 3 * y.std() * (np.arange(60) == 11)

    def error(trained, noise):
        model = SpatialRidge("adaptive", noise=noise).fit(X[~test], trained)
        return np.sqrt(np.mean((model.predict(X[test]) - y[test]) ** 2))

    assert error(wrong, "robust") < 1.15 * error(y[~test], None) < error(wrong, None) / 10
