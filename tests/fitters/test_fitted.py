"""`Fitted` reads any model alike, whatever its family and however many targets it has."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from project import run_here
from sklearn.linear_model import LinearRegression

from spridge_exp import SpatialLogistic, SpatialPoisson, SpatialRidge
from spridge_exp.estimator.families import FAMILIES
from spridge_exp.fitters.fitted import Fitted, SeparateModels

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3))
Y = X @ RNG.normal(size=(3, 2)) + RNG.normal(size=(60, 2))
TARGETS = {"gaussian": Y, "binary": Y > 0, "count": np.rint(np.abs(Y))}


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
        Fitted(SimpleNamespace(predict=predict), 3).predictions(X[40:])


def test_an_unknown_family_is_refused():
    said = run_here("model.family=gamma", code=2)
    assert f"model.family=gamma must be one of: {', '.join(FAMILIES)}." in said


@pytest.mark.parametrize("name", TARGETS)
def test_separate_models_predict_and_are_stored_as_each_is_alone(name):
    family = FAMILIES[name]
    models = [family.estimator("diagonal").fit(X, y) for y in TARGETS[name].T]
    fitted = Fitted(SeparateModels(models))
    for view in (fitted, Fitted.from_sections(fitted.to_sections(None))):
        assert (view.family, view.has_many_targets, view.coef_std.shape) == (family, True, (2, 3))
        predictions = view.predictions(X)
        assert tuple(predictions) == family.columns(fitted.classes)
        assert_array_equal(predictions["predicted"].T, [model.predict(X) for model in models])


@pytest.mark.parametrize("y", [Y[:, 0], Y])
def test_each_target_has_a_view_of_its_own_estimates(y):
    model = SpatialRidge("diagonal").fit(X, y)
    each = Fitted(model).each
    assert_array_equal([one.coef for one in each], np.atleast_2d(model.coef_))
    assert_array_equal([one.number("log_evidence_") for one in each], model.log_evidence_)
    variances = [one.parameters["variance"] for one in each]
    assert_array_equal(variances, model.prior_params_["variance"])


def test_only_our_own_classes_can_be_saved():
    class Clipped(SpatialRidge):
        pass

    kinds = [SpatialRidge, SpatialLogistic, SpatialPoisson, Clipped, LinearRegression]
    assert [Fitted(kind(), 3).is_savable for kind in kinds] == [True, True, True, False, False]
