from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.linear_model import BayesianRidge, LinearRegression

from spridge_exp import Dataset, Sites, Truth
from spridge_exp.experiment.scores import crps, evaluate, prediction_scores
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.predictions import predict_rows

RNG, COEF = np.random.default_rng(0), np.array([1.0, -2.0, 0.5])
X = RNG.normal(size=(60, 3))
Y = X @ COEF + RNG.normal(0, 0.3, 60)
DATA = Dataset(X[:40], Y[:40], X[40:], Y[40:], Sites.grid(1, 3), truth=Truth("car", {}, 0.09, COEF))


def scored(model):
    fitted = Fitted(model, 3)
    predicted, _ = predict_rows(fitted, DATA.X_test, wave_height=False)
    (row,) = evaluate(fitted, DATA, predicted, "gaussian")
    return row


def test_predict_alone_gives_the_errors_and_leaves_the_rest_empty():
    row = scored(SimpleNamespace(predict=lambda X: (X @ COEF)[:, None]))
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean((X @ COEF - Y)[40:] ** 2)))
    empty = [
        "coverage",
        "coverage_top",
        "crps",
        "log_evidence",
        "nrmse_beta",
        "n_iter",
        "noise_variance",
    ]
    assert np.isnan([row[name] for name in empty]).all()
    assert row["converged"] is None


def test_coefficients_and_intervals_count_where_a_model_has_them():
    plain, bayesian = (cls().fit(X[:40], Y[:40]) for cls in (LinearRegression, BayesianRidge))
    expected = np.sqrt(np.mean((plain.coef_ - COEF) ** 2)) / COEF.std(ddof=1)
    assert scored(plain)["nrmse_beta"] == pytest.approx(expected)
    assert np.isnan(scored(plain)["coverage"])
    mean, std = bayesian.predict(X[40:], return_std=True)
    assert scored(bayesian)["coverage"] == np.mean(np.abs(mean - Y[40:]) <= 1.96 * std)


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda X: X, r"shape \(20, 3\) for 20 rows"),
        (lambda X: 1.0, r"shape \(\) for 20 rows"),
        (lambda X: np.where(np.arange(20) == 7, np.nan, 0), "the value nan in row 7"),
        (lambda X, return_std: (X[:, 0], -np.ones(20)), "the standard deviation -1 in row 0"),
    ],
)
def test_predictions_that_cannot_be_scored_are_refused(predict, message):
    with pytest.raises(ValueError, match=message):
        scored(SimpleNamespace(predict=predict))


@pytest.mark.parametrize(("error", "std"), [(0, 1), (-1.3, 0.4), (2, 5)])
def test_the_crps_is_its_integral(error, std):
    below = integrate.quad(lambda x: stats.norm.cdf(x, error, std) ** 2, -np.inf, 0)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, error, std) ** 2, 0, np.inf)[0]
    assert crps(np.array(error), np.array(std)) == pytest.approx(below + above)
    assert crps(np.array(error), np.array(0.0)) == abs(error)


def test_the_top_is_the_highest_tenth_of_the_predictions():
    mean = np.arange(40.0)
    scores = prediction_scores(mean, np.ones(40), mean + 100 * np.isin(mean, [0, 35, 36]))
    assert (scores["coverage"], scores["coverage_top"]) == (37 / 40, 3 / 4)
