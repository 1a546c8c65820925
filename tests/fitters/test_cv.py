import dense
import numpy as np
import pytest
from builders import fit_with
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from spridge_exp import Sites, SpatialRidge, Training
from spridge_exp.estimator.problem import TrainingRows
from spridge_exp.fitters import cv
from spridge_exp.fitters.em import EM
from spridge_exp.inference.folds import split

COORDS, SITES = dense.grid(5, 5), Sites.grid(5, 5)


@pytest.mark.parametrize("n", [20, 60])
@pytest.mark.parametrize("contiguous", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_cross_validation_is_that_of_scikit_learns_ridge(n, contiguous, intercept):
    X, y, _ = dense.simulate(0, "diagonal", COORDS, n)
    folds, penalties = split(n, 5, contiguous, seed=0), np.logspace(4, -2, 7)
    assert sorted(np.concatenate(folds)) == list(range(n))
    assert all((np.diff(fold) == 1).all() for fold in folds) == contiguous

    def error(penalty):
        total = 0
        for fold in folds:
            ridge = Ridge(penalty, fit_intercept=intercept)
            ridge.fit(np.delete(X, fold, axis=0), np.delete(y, fold))
            total += np.sum((ridge.predict(X[fold]) - y[fold]) ** 2)
        return total

    found = cv.squared_errors(TrainingRows.of(X, y), folds, penalties, intercept, [])
    assert_allclose(found, list(map(error, penalties)), 1e-7)
    model = fit_with("cv", SpatialRidge("car", SITES, intercept), X, y, None, contiguous, folds=5)
    penalty = model.noise_variance_ / model.prior_params_["variance"]
    assert_allclose(model.coef_, Ridge(penalty, fit_intercept=intercept).fit(X, y).coef_, 1e-6)
    assert error(penalty) <= min(error(penalty * 10**0.1), *found)
    # Where a smaller penalty would do better still, the grid has ended, and the fit says so.
    assert (error(penalty / 10**0.1) < error(penalty)) == bool(model.at_bounds_)


def test_the_grid_of_penalties_follows_the_scale_of_the_data():
    X, y, _ = dense.simulate(0, "diagonal", COORDS, 60)
    first, second = (fit_with("cv", SpatialRidge(), X * scale, y) for scale in (1, 1e-7))
    assert_allclose(second.coef_ * 1e-7, first.coef_, 1e-6)


def replicated(seed, signal):
    """Three rows of each sample, which differ in 40 directions more than samples do in 8."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(230), 3)
    traits, scatter = rng.normal(size=(230, 8))[groups], rng.normal(size=(690, 40))
    X = np.hstack([traits, 2 * scatter]) @ rng.normal(size=(48, 200))
    return X, signal * traits[:, 0] + rng.normal(0, 0.5, 230)[groups], groups


@pytest.mark.parametrize("signal", [0, 1])
def test_em_turns_to_it_where_replicates_hide_the_signal_from_the_evidence(signal):
    errors = []
    for X, y, groups in (replicated(seed, signal) for seed in range(6)):
        rows, known = (X[:90], y[:90]), {"sample_weight": np.full(90, 1 / 3), "groups": groups[:90]}
        plain = SpatialRidge("diagonal").fit(*rows, known["sample_weight"])
        model = EM().fit(Training(*rows, Sites.grid(200), SpatialRidge("diagonal"), **known))
        assert "variance" in plain.at_bounds_
        assert "plain ridge instead" in model.notes_[-1]
        errors.append([np.mean((each.predict(X[90:]) - y[90:]) ** 2) for each in (plain, model)])
    lost, kept = np.mean(errors, axis=0)
    assert kept < (0.6 if signal else 1.1) * lost
