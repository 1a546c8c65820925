"""SpatialLogistic: the estimator for two classes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from spridge_exp.estimator.generalized import Generalized, checked_weights
from spridge_exp.inference.laplace import Mode
from spridge_exp.inference.likelihoods import Bernoulli, averaged_log_odds

# Where the classes are nearly separate, the posterior is cut off on the side of the wrong class,
# and a Gaussian about its mode is not. Averaged over that, all probabilities would near a half.
_WIDEST = 9.0  # the median over the training rows of the variance that is averaged over


class SpatialLogistic(ClassifierMixin, Generalized):
    """Logistic regression with a spatial prior whose parameters maximise the Laplace evidence.

    Its parameters and attributes are those of `SpatialRidge` for one target, less those of the
    noise, `calibration`, `shared_shape` and `accelerate`. `coef_` has shape (d,), and is the
    posterior mode of the effects on the log odds of `classes_[1]`.
    """

    _SECTIONS = ("logistic",)
    _likelihood = Bernoulli()
    _narrowing: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """y holds two labels of any kind. A weight of 2 means the row twice."""
        X = self._checked(X, reset=True)
        self._require_target(y)
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        prepared = self._prepare(*X.shape)
        weight = checked_weights(X, codes, sample_weight)
        check_classes(classes.tolist())
        check_classes(classes[np.unique(codes[weight > 0])].tolist())
        self.classes_ = classes
        self._fit(prepared, X, codes.astype(float), weight, np.zeros(len(y)))
        return self

    def _finish(self, mode: Mode, attributes: dict[str, Any]) -> list[str]:
        attributes["_narrowing"] = _WIDEST / max(mode.usual_variance, _WIDEST)
        return []

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of `classes_[1]`, as `predict_proba` has them."""
        mean, variance = self._linear(X, with_variance=True)
        return averaged_log_odds(mean, variance * self._narrowing)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, averaged over the posterior."""
        return expit(self.decision_function(X)[:, None] * [-1, 1])

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class."""
        is_second = self._linear(X, with_variance=False)[0] > 0
        return self.classes_[is_second.astype(int)]


def check_classes(classes: list[Any], name: str = "y") -> None:
    listed = ", ".join(map(repr, classes[:5])) + ", ..." * (len(classes) > 5)
    if len(classes) < 2:
        raise ValueError(f"{name} has one class to learn from, {listed}, and needs two.")
    if len(classes) > 2:
        raise ValueError(
            "Only binary classification is supported. "
            f"{name} has {len(classes):,} classes: {listed}."
        )
