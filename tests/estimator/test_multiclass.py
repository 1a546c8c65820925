"""Several classes are each fitted against the others, and their odds are normalised."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from sklearn.base import clone
from sklearn.metrics import log_loss

from spridge_exp import Diagonal, Sites, SpatialLogistic, load
from spridge_exp.inference.folds import split

LABELS = np.array(["cat", "ant", "dog", "bee"])


def simulate(n=150, count=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    scores = X @ np.sin(np.outer(np.arange(6), np.arange(1, count + 1)) / 2) / 2
    return X, LABELS[np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)]


@given(seed=st.integers(0, 99), count=st.integers(3, 4))
def test_probabilities_are_a_power_of_the_odds_of_each_class_alone(seed, count):
    X, y = simulate(count=count, seed=seed)
    model = SpatialLogistic("diagonal").fit(X, y)
    alone = [clone(model).fit(X, y == label) for label in model.classes_]
    assert_allclose(model.coef_, [each.coef_ for each in alone])
    assert_allclose(model.coef_std_, [each.coef_std_ for each in alone])
    log_odds = np.column_stack([each.decision_function(X) for each in alone])
    power = model.decision_function(X)[0, 0] / log_odds[0, 0]
    assert 0.5 <= power <= 1
    assert_allclose(model.predict_proba(X), special.softmax(power * log_odds, axis=1))
    assert_array_equal(model.predict(X), model.classes_[log_odds.argmax(axis=1)])


def test_the_power_is_that_of_leaving_each_row_out_in_earnest():
    X, y = simulate()
    model = SpatialLogistic(Diagonal(variance=0.3)).fit(X, y)
    left_out = [
        [
            clone(model).fit(X, y == label, 1 - one).decision_function(X[one > 0])[0]
            for label in model.classes_
        ]
        for one in np.eye(len(y))
    ]
    best = optimize.minimize_scalar(
        lambda power: log_loss(y, special.softmax(power * np.array(left_out), axis=1)), (0.5, 1)
    )
    alone = clone(model).fit(X, y == model.classes_[0])
    assert 0.55 < best.x < 0.95
    assert_allclose(model.decision_function(X)[:, 0], best.x * alone.decision_function(X), 0.01)


@pytest.mark.parametrize(
    "settings", [{}, {"nonlinear": True}, {"prior": "adaptive", "unpenalized": [0]}]
)
def test_a_saved_model_is_the_same(settings, tmp_path):
    X, y = simulate()
    y[np.abs(X[:, 1]) > 1.2] = "eel"
    model = SpatialLogistic(**settings).fit(X, y)
    model.save(tmp_path / "model.spridge")
    loaded = load(tmp_path / "model.spridge")
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert_allclose(loaded.coef_interval(), model.coef_interval(), 1e-4)
    assert loaded.sample_coef(2).shape == (2, 4, 6)
    assert loaded.summary() == model.summary()
    assert "4 classes" in model.summary()
    assert (model.nonlinear_share_[-1] > 0.5) == ("nonlinear" in settings)


def test_a_class_without_weight_is_not_there():
    X, y = simulate(count=4)
    weighted = SpatialLogistic().fit(X, y, y != "bee")
    expected = SpatialLogistic().fit(X[y != "bee"], y[y != "bee"])
    assert_allclose(weighted.predict_proba(X), expected.predict_proba(X), atol=1e-4)


@given(seed=st.integers(0, 99), folds=st.integers(2, 6), size=st.integers(1, 3))
def test_stratified_folds_share_out_every_class_and_divide_no_sample(seed, folds, size):
    classes = np.random.default_rng(seed).choice(4, 40, p=[0.1, 0.1, 0.2, 0.6]).repeat(size)
    groups = np.arange(40).repeat(size)
    parts = split(40 * size, folds, False, seed, groups, classes)
    assert sorted(np.hstack(parts)) == list(range(40 * size))
    assert sum(len(set(groups[rows])) for rows in parts) == 40
    counts = np.array([np.bincount(classes[rows], minlength=4) for rows in parts])
    assert np.ptp(counts, axis=0).max() <= size


def test_objects_seen_in_a_brain_slice_beat_logistic_regression(sample_data):
    data = np.load(sample_data / "regression" / "haxby_slice8.npz")
    X, y, test = data["X"], data["Y"][:, 0], data["test"]
    model = SpatialLogistic(sites=Sites.from_coords(data["coords"])).fit(X[~test], y[~test])
    assert log_loss(y[test], model.predict_proba(X[test])) <= 1.048
