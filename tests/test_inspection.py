"""Leave-one-out residuals are those of fitting again, and name the rows that do not belong."""

import doctest

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from spridge_exp import (
    CAR,
    AutoRidge,
    Diagonal,
    Matern,
    RandomWalk,
    SpatialLogistic,
    SpatialRidge,
    Term,
    inspection,
)

pytestmark = pytest.mark.filterwarnings("ignore::spridge_exp.FitWarning")
FIXED = Matern(variance=0.5, range=2)
SETTINGS = [
    {"prior": FIXED},
    {"prior": CAR(variance=1, alpha=0.9), "fit_intercept": False},
    {"prior": RandomWalk(variance=0.1), "unpenalized": [2]},
    {"prior": FIXED, "prior_mean": "linear"},
    {"prior": FIXED, "prior_mean": "constant", "prior_mean_coef": [0.7]},
    {"terms": [Term("a", slice(5), FIXED), Term("b", slice(5, None), Diagonal(variance=2))]},
]


def rows(seed=0, n=60, d=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(3, 1, size=(n, d))
    return X, X @ np.sin(np.arange(d) / 3) + rng.normal(0, 0.5, n)


def test_the_example_runs():
    assert doctest.testmod(inspection) == (0, 14)


@pytest.mark.parametrize("settings", SETTINGS)
@given(seed=st.integers(0, 99), d=st.sampled_from([8, 17, 40]), has_groups=st.booleans())
def test_predictions_are_those_of_fitting_again(settings, seed, d, has_groups):
    (X, y), rng = rows(seed, 18, d), np.random.default_rng(seed)
    groups = rng.permutation([*range(9), *rng.integers(0, 9, 9)]) if has_groups else np.arange(18)
    weight = rng.choice([0.5, 1, 2], 18)
    model = SpatialRidge(noise_variance=0.3, **settings).fit(X, y, weight)
    found = inspection.residuals(model, X, y, groups=groups)["loo_predicted"]
    for group in np.unique(groups)[:3]:
        out = groups == group
        expected = clone(model).fit(X, y, weight * ~out).predict(X[out])
        assert_allclose(found[out], expected, atol=1e-7)


@pytest.mark.parametrize("size", [1, 3])
def test_studentised_errors_and_leverage_are_those_of_the_dense_formulas(size):
    (X, y), groups = rows(n=21), np.arange(21) // size
    model = SpatialRidge(FIXED, noise_variance=1).fit(X, y)
    found = inspection.residuals(model, X, y, groups=groups)
    prior = X @ dense.covariance("matern", np.arange(12.0)[:, None], 0.5, 2) @ X.T
    for group in range(21 // size):
        out, kept = np.flatnonzero(groups == group), np.flatnonzero(groups != group)
        order, ones = np.r_[kept, out], np.ones((21, 1))
        _, mean, covariance = dense.gaussian_process(prior[np.ix_(order, order)], y[kept], 1, ones)
        inverse = np.linalg.inv(prior[np.ix_(kept, kept)] + np.eye(len(kept)))
        deviation = y[kept] - inverse.sum(axis=0) @ y[kept] / inverse.sum()
        noise = deviation @ inverse @ deviation / (len(kept) - 1)
        expected = (y[out] - mean) / np.sqrt(noise * (1 + covariance.diagonal()))
        assert_allclose(found["studentized"][out], expected, rtol=1e-6)
    moved = [clone(model).fit(X, y + step).predict(X) - model.predict(X) for step in np.eye(21)]
    assert_allclose(found["leverage"], np.diag(moved), atol=1e-8)


def test_a_fit_that_passes_through_every_row_loses_no_digits():
    X, y = rows(n=15, d=40)
    model = SpatialRidge(FIXED, noise_variance=1e-13).fit(X, y)
    expected = [clone(model).fit(X, y, 1 - one).predict(X)[one > 0] for one in np.eye(15)]
    assert_allclose(inspection.residuals(model, X, y)["loo_predicted"], np.ravel(expected), 1e-6)


def test_under_autocorrelated_noise_the_neighbours_errors_are_used():
    coords, times = dense.grid(3, 3), np.r_[:30, 40:70]
    X, y, _ = dense.autocorrelated(0, "diagonal", coords, 60, 0.8)
    model = SpatialRidge("diagonal", noise="ar1").fit(X, y, times=times)
    noise = model.noise_variance_ * model.autocorrelation_ ** np.abs(times[:, None] - times)
    whole = model.prior_params_["variance"] * X @ X.T + noise
    found = inspection.residuals(model, X, y)["loo_predicted"]
    for row in 0, 17, 30, 59:
        order = np.r_[np.delete(np.arange(60), row), row]
        mean = dense.gaussian_process(
            whole[np.ix_(order, order)], y[order[:-1]], 0, np.ones((60, 1))
        )
        assert found[row] == pytest.approx(mean[1][0])


def test_a_kernel_term_is_part_of_the_prediction():
    X, y = rows(n=80, d=3)
    y += (X[:, 1] - 3) ** 2 * 2
    model = SpatialRidge(Diagonal(), nonlinear=True).fit(X, y)
    values, unit = model.prior_params_, dense.median_distance(X, np.eye(3))
    bend = dense.kernel(X, X, np.eye(3), unit * values["kernel.length"])
    whole = values["variance"] * X @ X.T + values["kernel.variance"] * bend
    expected = dense.gaussian_process(whole, y[:-1], model.noise_variance_, np.ones((80, 1)))[1]
    assert inspection.residuals(model, X, y)["loo_predicted"][79] == pytest.approx(
        expected[0], 1e-4
    )


def test_an_average_mixes_its_models_and_finds_a_wrong_value():
    X, y = rows()
    y[5] += 6
    average = AutoRidge().fit(X, y)
    found = inspection.residuals(average, X, y)
    each = [
        inspection.residuals(model, X, y)["loo_predicted"] for model in average.models_.values()
    ]
    assert_allclose(found["loo_predicted"], np.average(each, 0, list(average.weights_.values())))
    assert found.index[found["outlier"]].tolist() == [5]


def test_the_groups_of_the_fit_keep_replicates_from_vouching_for_each_other(tmp_path):
    (X, y), rng = rows(n=30, d=40), np.random.default_rng(1)
    groups = np.repeat(np.arange(30), 2)
    X, y = X[groups] + rng.normal(0, 0.01, (60, 40)), y[groups]
    model = SpatialRidge(calibration=5).fit(X, y, np.full(60, 0.5), groups=groups)
    by_group = inspection.residuals(model, X, y)
    by_row = inspection.residuals(model, X, y, groups=np.arange(60))
    assert np.std(y - by_group["loo_predicted"]) > np.std(y - by_row["loo_predicted"])
    pd.testing.assert_frame_equal(by_group, inspection.residuals(model, X, y, groups=groups))
    model.save(tmp_path / "model.spridge")
    loaded = SpatialRidge.load(tmp_path / "model.spridge")
    with pytest.raises(ValueError, match="fitted to 30 rows, and these count as 60"):
        inspection.residuals(loaded, X, y)
    again = inspection.residuals(loaded, X, y, groups=groups, sample_weight=np.full(60, 0.5))
    pd.testing.assert_frame_equal(again, by_group)


def test_many_targets_keep_their_labels_and_their_gaps():
    X, y = rows()
    index = pd.date_range("2020-01-01", periods=60)
    Y = pd.DataFrame({"a": y, "b": -2 * y + X[:, 0]}, index)
    Y.iloc[3, 0], Y.iloc[9, 1] = np.nan, 50
    found = inspection.residuals(SpatialRidge(shared_shape=False).fit(X, Y), X, Y)
    assert list(found) == ["target", "loo_predicted", "studentized", "leverage", "outlier"]
    assert found.loc[found["outlier"], "target"].to_dict() == {index[9]: "b"}
    masked = np.ma.masked_invalid(Y["a"].to_numpy())
    alone = inspection.residuals(SpatialRidge().fit(X, masked), X, masked)
    assert_allclose(found.loc[found["target"] == "a", "studentized"], alone["studentized"], 1e-4)
    assert alone["studentized"].isna().tolist() == [row == 3 for row in range(60)]


def test_the_only_row_of_a_level_cannot_be_predicted():
    X, y = rows()
    X[:, 0] = np.arange(60) == 7
    found = inspection.residuals(SpatialRidge(unpenalized=[0]).fit(X, y), X, y)
    assert found.index[found["loo_predicted"].isna()].tolist() == [7]
    assert found["leverage"][7] == pytest.approx(1)
    assert not found["outlier"].any()


def test_other_rows_and_other_models_are_refused():
    X, y = rows()
    model = SpatialRidge().fit(X, y)
    with pytest.raises(ValueError, match="Give the X, y and sample_weight of the fit"):
        inspection.residuals(model, X[:20], y[:20])
    with pytest.raises(ValueError, match="y has 2 target"):
        inspection.residuals(model, X, np.column_stack([y, y]))
    with pytest.raises(ValueError, match="groups has shape"):
        inspection.residuals(model, X, y, groups=[1, 2])
    with pytest.raises(TypeError, match="not a SpatialLogistic"):
        inspection.residuals(SpatialLogistic().fit(X, y > y.mean()), X, y)


def test_the_known_outlier_of_cookie_is_named(sample_data):
    data = np.load(sample_data / "regression" / "cookie.npz")
    X, y = data["X"].astype(float), data["Y"][:, 3]
    for model in SpatialRidge(), SpatialRidge("adaptive"), AutoRidge():
        found = inspection.residuals(model.fit(X, y), X, y)
        assert found["outlier"][22]
        assert found["outlier"].sum() <= 3
