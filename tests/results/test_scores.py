"""The table of scores, against their definitions, and what a fit's row holds."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.metrics import r2_score

from spridge_exp.estimator.families import DIRECTION, FAMILIES, GAUSSIAN
from spridge_exp.experiment.fitting import result_row, score_targets
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results import scores
from spridge_exp.results.scores import SCORES, crps, nrmse, score_target

RNG, COEF = np.random.default_rng(0), np.array([1.0, -2.0, 0.5])
X = RNG.normal(size=(60, 3))
Y = X @ COEF + RNG.normal(0, 0.3, 60)


def row_of(model):
    fitted = Fitted(model, 3)
    (found,) = score_targets(fitted.predictions(X[40:]), Y[40:], fitted)
    return result_row(fitted, found | {"nrmse_beta": nrmse(fitted.coef, COEF)})


def test_predict_alone_gives_the_errors_and_leaves_the_rest_empty():
    row = row_of(SimpleNamespace(predict=lambda X: (X @ COEF)[:, None]))
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean((X @ COEF - Y)[40:] ** 2)))
    empty = ["coverage", "coverage_top", "crps", "log_evidence", "nrmse_beta", "n_iter"]
    assert np.isnan([row[name] for name in [*empty, "noise_variance"]]).all()
    assert row["converged"] is None


def test_coefficients_and_intervals_count_where_a_model_has_them():
    plain, bayesian = (cls().fit(X[:40], Y[:40]) for cls in (LinearRegression, BayesianRidge))
    expected = np.sqrt(np.mean((plain.coef_ - COEF) ** 2)) / COEF.std(ddof=1)
    assert row_of(plain)["nrmse_beta"] == pytest.approx(expected)
    assert np.isnan(row_of(plain)["coverage"])
    mean, std = bayesian.predict(X[40:], return_std=True)
    assert row_of(bayesian)["coverage"] == np.mean(np.abs(mean - Y[40:]) <= 1.96 * std)


@pytest.mark.parametrize(("error", "std"), [(0, 1), (-1.3, 0.4), (2, 5)])
def test_the_crps_is_its_integral(error, std):
    below = integrate.quad(lambda x: stats.norm.cdf(x, error, std) ** 2, -np.inf, 0)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, error, std) ** 2, 0, np.inf)[0]
    assert crps(np.array(error), np.array(std)) == pytest.approx(below + above)
    assert crps(np.array(error), np.array(0.0)) == abs(error)


def test_the_top_is_the_highest_tenth_of_the_predictions():
    mean = np.arange(40.0)
    observed = mean + 100 * np.isin(mean, [0, 35, 36])
    found = score_target({"predicted": mean, "std": np.ones(40)}, observed, GAUSSIAN)
    assert (found["coverage"], found["coverage_top"]) == (37 / 40, 3 / 4)


def test_the_table_names_real_families_and_the_summaries_real_scores():
    families = {name for score in SCORES.values() for name in score.families}
    assert families == {*FAMILIES, DIRECTION.name}
    shown = {*scores.SHOWN_FOR_REAL_DATA, *scores.SHOWN_FOR_SIMULATIONS, *scores.ERRORS}
    assert shown <= SCORES.keys()


def test_r_squared_is_that_of_scikit_learn_and_empty_for_a_constant_target():
    columns = {"predicted": X @ COEF + 0.5, "std": np.ones(60)}
    assert score_target(columns, Y, GAUSSIAN)["r2"] == pytest.approx(r2_score(Y, X @ COEF + 0.5))
    assert np.isnan(score_target(columns, np.ones(60), GAUSSIAN)["r2"])
