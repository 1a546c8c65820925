"""`SpatialLogistic` is the estimator for two or more classes.

With more than two, each class gets a logistic regression against all the others. A row's
probabilities are then in proportion to its odds in those, raised to a power of at most 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from spridge_exp.estimator import persistence
from spridge_exp.estimator.base import FittedAttribute
from spridge_exp.estimator.fitting import joined
from spridge_exp.estimator.generalized import Generalized, checked_weights
from spridge_exp.estimator.inputs import paired_rows
from spridge_exp.estimator.result import FitResult
from spridge_exp.inference.laplace import Mode
from spridge_exp.inference.likelihoods import Bernoulli, averaged_log_odds
from spridge_exp.inference.statistics import row_blocks
from spridge_exp.support.storage import Section
from spridge_exp.support.words import listing

# Where the classes are nearly separate, the posterior is cut off on the side of the wrong class,
# and a Gaussian about its mode is not. Averaged over that, all probabilities would near a half.
# So the median over the training rows of the variance that is averaged over is at most this.
_MOST_LOG_ODDS_VARIANCE = 9.0
# The odds of two rival classes count their difference twice, so a half is the least power needed.
_POWERS = 0.5, 1.0


class SpatialLogistic(ClassifierMixin, Generalized):
    """Fit a logistic regression, whose coefficients have a spatial prior.

    The parameters of the prior maximise Laplace's approximation to the evidence. With k > 2
    classes, each class is fitted against all the others, and has parameters of its own.

    Parameters
    ----------
    prior, sites, fit_intercept, terms, unpenalized, prior_mean, prior_mean_coef, max_iter, verbose
        These mean what they do for `SpatialRidge`.
    nonlinear : bool, default=False
        Whether to add a kernel term to the linear predictor, as for `SpatialRidge`.
    tol : float, default=1e-4
        The optimiser stops once a Newton step promises less than this in log evidence.

    Attributes
    ----------
    classes_ : ndarray of shape (k,)
        The labels, in sorted order.
    coef_ : ndarray of shape (d,), or (k, d) for more than two classes
        The posterior mode of the effect of each column on the log odds of ``classes_[1]``, or on
        those of each class against the others.

    Notes
    -----
    It also has the attributes of a `SpatialRidge` of one target, except those of the noise. With
    more than two classes they are those of many targets, with a target for each class.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialLogistic
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 10))
    >>> y = np.where(X @ np.sin(np.arange(10) / 2) > rng.logistic(size=300), "wet", "dry")
    >>> model = SpatialLogistic().fit(X, y)
    >>> model.classes_.tolist(), model.coef_.shape
    (['dry', 'wet'], (10,))
    """

    _KINDS = ("logistic", "multiclass")
    _likelihood = Bernoulli()

    classes_ = FittedAttribute()

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the hyperparameters and the coefficients.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The predictors.
        y : array-like of shape (n,)
            The class of each row, as a label of any kind.
        sample_weight : array-like of shape (n,), optional
            A weight of 2 counts the row twice.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialLogistic
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = np.where(X @ np.sin(np.arange(10) / 2) > rng.logistic(size=300), "wet", "dry")
        >>> SpatialLogistic().fit(X, y).converged_
        True
        """
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        X = self._checked_for_fit(X, y)
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        settings, report = self._begin_fit(*X.shape)
        weight = checked_weights(X, codes, sample_weight)
        classes = classes[np.unique(codes[weight > 0])]  # a class without weight is not there
        check_classes(classes.tolist())
        Y = y[:, None] == classes
        fits = [
            self._fit_rows(settings, report, X, column.astype(float), weight, np.zeros(len(y)))
            for column in (Y.T if len(classes) > 2 else Y.T[1:])
        ]
        if len(fits) == 1:
            return self._end_fit(replace(fits[0], classes=classes))
        result = _joined_classes(fits, classes)
        return self._end_fit(replace(result, odds_power=_best_power(result, X, Y, weight)))

    def _completed(self, result: FitResult, mode: Mode) -> FitResult:
        factor = _MOST_LOG_ODDS_VARIANCE / max(mode.median_variance, _MOST_LOG_ODDS_VARIANCE)
        return replace(result, variance_factor=factor)

    def _describe(self) -> tuple[str, Section]:
        result = self._result
        if not result.has_many_targets:
            return super()._describe()
        fits = (_of_class(result, k) for k in range(len(result.coef)))
        each = [persistence.describe_model(self, fit, "logistic") for fit in fits]
        section = persistence.describe_settings(self) | persistence.nested("classes", each)
        section |= Section({"odds_power": result.odds_power}, {"coef_": result.coef})
        return "multiclass", section

    def _read(self, kind: str, section: Section) -> None:
        if kind == "logistic":
            super()._read(kind, section)
            return
        stored = persistence.unnested("classes", section)
        fits = [persistence.read_model(each, "logistic", self) for each in stored]
        result = _joined_classes(fits, np.array(stored[0].values["classes_"]))
        self._result = replace(result, odds_power=section.values["odds_power"])
        self._preprocessing = persistence.read_coefficients(section)[1]

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log odds of ``classes_[1]``, from the probabilities of `predict_proba`.

        With more than two classes it returns a score for each. The probabilities are the softmax
        of those scores.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.

        Returns
        -------
        ndarray of shape (n,), or (n, k) for more than two classes

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialLogistic
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = np.where(X @ np.sin(np.arange(10) / 2) > rng.logistic(size=300), "wet", "dry")
        >>> model = SpatialLogistic().fit(X, y)
        >>> np.array_equal(model.decision_function(X) > 0, model.predict(X) == "wet")
        True
        """
        result = self._fitted
        log_odds = _log_odds(result, *self._linear_predictor(X, with_variance=True))
        return result.squeezed(result.odds_power * log_odds, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class, averaged over the posterior.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.

        Returns
        -------
        ndarray of shape (n, k)
            Its columns are in the order of `classes_`.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialLogistic
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = np.where(X @ np.sin(np.arange(10) / 2) > rng.logistic(size=300), "wet", "dry")
        >>> SpatialLogistic().fit(X, y).predict_proba(X[:3]).sum(axis=1)
        array([1., 1., 1.])
        """
        scores = self.decision_function(X)
        if scores.ndim == 2:
            return special.softmax(scores, axis=1)
        return special.expit(scores[:, None] * [-1, 1])

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class of each row.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.

        Returns
        -------
        ndarray of shape (n,)
            Each value is one of `classes_`.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialLogistic
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = np.where(X @ np.sin(np.arange(10) / 2) > rng.logistic(size=300), "wet", "dry")
        >>> bool(np.mean(SpatialLogistic().fit(X, y).predict(X) == y) > 0.75)
        True
        """
        if self._fitted.has_many_targets:
            return self.classes_[self.decision_function(X).argmax(axis=1)]
        is_second = self._linear_predictor(X, with_variance=False)[0][:, 0] > 0
        return self.classes_[is_second.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy, which is the share of the rows whose class is predicted rightly.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows to predict.
        y : array-like of shape (n,)
            The observed classes. A mask marks a gap.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialLogistic
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 10))
        >>> y = X @ np.sin(np.arange(10) / 2) > rng.logistic(size=300)
        >>> bool(SpatialLogistic().fit(X, y).score(X, y) > 0.75)
        True
        """
        return super().score(*paired_rows(X, y, sample_weight))


def check_classes(classes: list[Any], name: str = "y") -> None:
    """Raise a ValueError that names the target unless it has at least two classes."""
    if len(classes) < 2:
        listed = listing(map(repr, classes))
        raise ValueError(f"{name} has one class to learn from, {listed}, and needs two.")


def _log_odds(result: FitResult, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the log odds (n, q) averaged over the posterior, from its moments of that shape."""
    return np.column_stack([*map(averaged_log_odds, mean.T, (variance * result.variance_factor).T)])


def _best_power(result: FitResult, X: Any, Y: np.ndarray, weight: np.ndarray) -> float:
    """Return the power of the odds that has the least leave-one-out log loss.

    Y (n, classes) marks the class of each row. A Newton step takes each row out of the fits.
    """
    moments = (result.moments(block, with_variance=True) for _, block in row_blocks(X))
    mean, variance = map(np.vstack, zip(*moments, strict=True))
    fitted, taken = special.expit(mean), weight.clip(max=1)[:, None]
    variance /= (1 - taken * variance * fitted * (1 - fitted)).clip(1e-3)
    log_odds = _log_odds(result, mean - taken * variance * (Y - fitted), variance)

    def log_loss(power: float) -> float:
        return -weight @ np.sum(Y * special.log_softmax(power * log_odds, axis=1), axis=1)

    return float(optimize.minimize_scalar(log_loss, bounds=_POWERS, options={"xatol": 1e-8}).x)


def _joined_classes(fits: Sequence[FitResult], classes: np.ndarray) -> FitResult:
    """Return one result whose targets are the classes, from the fit of each against the others."""
    return replace(
        joined(fits, np.arange(len(fits))),
        classes=classes,
        trace=np.sum([fit.log_evidence for fit in fits], axis=0),
        trace_seconds=np.zeros(1),
        target_names=tuple(map(str, classes)),
        variance_factor=np.array([fit.variance_factor for fit in fits]),
        batches=[replace(each, targets=k) for k, fit in enumerate(fits) for each in fit.batches],
        expansions=[
            replace(each, targets=np.array([k]))
            for k, fit in enumerate(fits)
            for each in fit.expansions
        ],
    )


def _of_class(result: FitResult, k: int) -> FitResult:
    """Return the fit of one class against the others. This undoes `_joined_classes`."""
    return replace(
        result.of_targets([k]),
        variance_factor=result.variance_factor[k],
        batches=[replace(each, targets=0) for each in result.batches if each.targets == k],
        expansions=[
            replace(each, targets=0 * each.targets)
            for each in result.expansions
            if k in each.targets
        ],
    )
