import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from spridge_boosting import Boosting

from spridge_exp import Sites, SpatialRidge, Training
from spridge_exp.testing import check_fitter


def test_conforms_under_its_entry_point():
    check_fitter("boosting")


def test_is_scikit_learns_model_with_the_settings_given():
    X = np.random.default_rng(0).normal(size=(80, 4))
    y, settings = X[:, 0] ** 2, {"max_iter": 7, "learning_rate": 0.3, "min_samples_leaf": 4}
    model = Boosting(**settings).fit(Training(X, y, Sites.grid(2, 2), SpatialRidge()))
    expected = HistGradientBoostingRegressor(**settings).fit(X, y)
    np.testing.assert_array_equal(model.predict(X), expected.predict(X))


def test_a_bad_setting_is_named():
    with pytest.raises(ValueError, match=r"^fitter\.max_iter=0 must be a whole number of at"):
        Boosting(max_iter=0)
