from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from spridge_exp import Fitter
from spridge_exp.testing import check_fitter


def fitter(fit, **members):
    return type("Broken", (Fitter,), {"uses_prior": False, "fit": staticmethod(fit)} | members)


def linear(training):
    return LinearRegression().fit(training.X, training.y)


def unseeded(training):
    noise = np.random.default_rng().normal(0, 0.01, len(training.y))
    return LinearRegression().fit(training.X, training.y + noise)


def centring(training):
    training.X[:] -= training.X.mean(axis=0)
    return linear(training)


def overconfident(training):
    model = linear(training)
    return SimpleNamespace(predict=lambda X, return_std: (model.predict(X), np.full(len(X), 0.01)))


@pytest.mark.parametrize("name", ["em", "cv", "oracle", fitter(linear)])
def test_the_shipped_fitters_and_a_plain_one_conform(name):
    check_fitter(name)


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (fitter(lambda training: None), "has no predict"),
        (fitter(lambda t: DummyRegressor().fit(t.X, t.y)), "explains less than half"),
        (fitter(unseeded), r"training\.seed"),
        (fitter(centring), "read-only"),
        (fitter(overconfident), "intervals cover"),
        (fitter(linear, uses_prior=True), "uses_prior = True"),
        (fitter(lambda t: t.model.fit(t.X, t.y)), "uses_prior = False"),
        (fitter(linear, maximises_evidence=True), "must return a SpatialRidge"),
        (fitter(lambda t: SimpleNamespace(predict=linear(t).predict, coef_=[1])), "coef_ must"),
    ],
)
def test_a_broken_fitter_is_caught(broken, message):
    with pytest.raises(AssertionError, match=message):
        check_fitter(broken)
