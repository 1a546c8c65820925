"""`SpatialHurdle` is the estimator for an amount that is often zero, such as rain."""

import warnings
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from spridge_exp.em.fit import Fit
from spridge_exp.estimator import persistence
from spridge_exp.estimator.base import FitWarning, HasPrior
from spridge_exp.estimator.common import Moments, from_sections, to_section
from spridge_exp.estimator.fitting import naming_target
from spridge_exp.estimator.generalized import MOST_LOG_MEAN_VARIANCE, Generalized, checked_weights
from spridge_exp.estimator.inputs import paired_rows
from spridge_exp.estimator.logistic import SpatialLogistic
from spridge_exp.estimator.problem import ResolvedSettings
from spridge_exp.estimator.result import FitResult
from spridge_exp.estimator.spatial_ridge import many_targets, mean_score
from spridge_exp.estimator.summary import cautions
from spridge_exp.inference.laplace import Mode, Observed
from spridge_exp.inference.likelihoods import Gamma, HurdleDistribution, averaged_log_odds, exceeds
from spridge_exp.support.storage import Section
from spridge_exp.support.types import Log, Names
from spridge_exp.support.words import counted, first_notes

_MOST_ROUNDS = 20
# A kernel term of short length can stand in for the noise, so that the shape would creep up for
# many dear rounds and predict no better.
_KERNEL_ROUNDS = 3
_LEAST_GAIN = 1e-3  # in log evidence, for which the shape is worth another round
_FEWEST_WET = 3
_MOST_MESSAGES = 6
_ALWAYS_WET = "Every value exceeds the threshold, so its probability is taken to be nearly 1."


class SpatialGamma(Generalized):
    """Fit a gamma regression with a log link, whose coefficients have a spatial prior.

    It has the attributes of a `SpatialRidge` of one target, except those of the noise. Only a
    `SpatialHurdle` fits it and predicts with it.
    """

    _KINDS = ("gamma",)
    _likelihood = Gamma(1.0)

    @property
    def shape_(self) -> float:
        """This is the shape of the gamma distribution, whose variance is mean ** 2 / shape."""
        return self._fitted.gamma_shape

    def fit(self, X: Any, y: np.ndarray, sample_weight: np.ndarray) -> Self:
        """Fit positive amounts. The `SpatialHurdle` has checked them, and gives any warnings."""
        self._result = self._fit_checked(X, y, sample_weight)
        return self

    def _maximise(
        self, rows: Observed, settings: ResolvedSettings, report: Log
    ) -> tuple[Fit, Mode]:
        """Maximise the evidence in the prior's parameters and in the shape, by turns."""
        likelihood = Gamma.fitted(rows.y, np.log(rows.typical), rows.weight, dof=1)
        has_kernel = settings.known_start is not None
        for _ in range(_KERNEL_ROUNDS if has_kernel else _MOST_ROUNDS):
            fit, mode = super()._maximise(replace(rows, likelihood=likelihood), settings, report)
            dof = fit.effective_dof + mode.working.fixed_effects.rank
            better = Gamma.fitted(rows.y, mode.eta, rows.weight, dof)
            # Each row that is left gives the logarithm of the shape an information of about 1/2.
            gain = (rows.weight.sum() - dof) * np.log(better.shape / likelihood.shape) ** 2 / 4
            if gain < max(_LEAST_GAIN, settings.search.tol):
                return fit, mode
            likelihood, settings = better, replace(settings, known_start=fit.values)
        return replace(fit, converged=fit.converged and has_kernel), mode

    def _completed(self, result: FitResult, mode: Mode) -> FitResult:
        likelihood = mode.evidence.rows.likelihood
        assert isinstance(likelihood, Gamma)
        return replace(result, gamma_shape=likelihood.shape)


_PARTS = {"occurrence": SpatialLogistic, "amount": SpatialGamma}  # these keys are stored too


@dataclass(frozen=True, eq=False)
class HurdleFit:
    """Each target has a model of its occurrence and one of its amount, under those names."""

    threshold: float
    parts: list[dict[str, Any]]
    target_names: Names = ()  # a single target has no name

    def each(self, part: str, attribute: str) -> np.ndarray:
        """Return an attribute of one part, with a first axis of targets."""
        return np.array([getattr(parts[part], attribute) for parts in self.parts])

    def squeezed(self, values: Any, axis: int = 0) -> Any:
        """Return an array without its axis of targets, if there is only one target."""
        return values if self.target_names else np.take(values, 0, axis)

    def moments(self, X: np.ndarray) -> Moments:
        """Return the means and variances (n, q, 2) of the log odds and of the log mean excess."""
        moments = [
            [model._result.moments(X, with_variance=True) for model in parts.values()]
            for parts in self.parts
        ]
        means, variances = np.transpose(np.squeeze(moments, axis=-1), (2, 3, 0, 1))
        return means, variances


@dataclass(eq=False, repr=False, kw_only=True)
class SpatialHurdle(RegressorMixin, HasPrior):
    """Predict whether an amount exceeds a threshold, and by how much if it does.

    A logistic regression gives the probability. A gamma regression with a log link gives the
    excess over the threshold, and learns from the rows that have one. Each has the spatial prior
    with parameters of its own. A value at or below the threshold is predicted as zero.

    Parameters
    ----------
    prior, sites, fit_intercept, terms, unpenalized, prior_mean, prior_mean_coef, max_iter, verbose
        These mean what they do for `SpatialRidge`, and apply to both regressions.
    threshold : float, default=0
        The amount that must be exceeded, in the unit of y. For daily rain, 1 mm is usual.
    nonlinear : bool, default=False
        Whether to add a kernel term to each linear predictor, as for `SpatialRidge`.
    tol : float, default=1e-4
        The optimiser stops once a Newton step promises less than this in log evidence.

    Attributes
    ----------
    occurrence_ : SpatialLogistic
        The model of whether y exceeds the threshold.
    amount_ : object
        The model of the excess. It has the attributes and the bands of a `SpatialRidge` of one
        target, and the gamma distribution's ``shape_`` in place of those of the noise.
    coef_ : ndarray of shape (2, d)
        The effect of each column on the log odds, and on the logarithm of the mean excess.
    log_evidence_ : float
        The sum of the two log evidences.
    converged_ : bool
        Whether every fit reached a maximum.
    n_iter_ : int
        The most steps that any fit took.

    Notes
    -----
    Each of q targets is fitted alone. `occurrence_` and `amount_` are then lists, and `coef_` and
    `log_evidence_` gain a first axis of length q.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialHurdle
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 10))
    >>> signal = X @ np.sin(np.arange(10) / 2) / 2
    >>> rain = (signal > rng.logistic(size=300)) * (1 + rng.exponential(np.exp(signal / 2)))
    >>> model = SpatialHurdle(threshold=1.0).fit(X, rain)
    >>> model.coef_.shape, round(model.amount_.shape_)
    ((2, 10), 1)
    """

    _KINDS = ("hurdle",)

    threshold: float = 0.0
    tol: float = 1e-4

    _result: HurdleFit = field(init=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # `multi_output` is left unset, since scikit-learn's check of it fits negative targets.
        tags.target_tags.positive_only = True
        return tags

    @property
    def _fitted(self) -> HurdleFit:
        check_is_fitted(self)
        return self._result

    def _part(self, name: str) -> Any:
        models = [parts[name] for parts in self._fitted.parts]
        return models if self._result.target_names else models[0]

    def _of_both(self, attribute: str) -> np.ndarray:
        """Return an attribute of the two parts, along the axis after any axis of targets."""
        both = [self._fitted.each(part, attribute) for part in _PARTS]
        return self._result.squeezed(np.stack(both, axis=1))

    @property
    def occurrence_(self) -> Any:
        return self._part("occurrence")

    @property
    def amount_(self) -> Any:
        return self._part("amount")

    @property
    def coef_(self) -> np.ndarray:
        return self._of_both("coef_")

    @property
    def log_evidence_(self) -> Any:
        return self._of_both("log_evidence_").sum(axis=-1)

    @property
    def converged_(self) -> bool:
        return bool(self._of_both("converged_").all())

    @property
    def n_iter_(self) -> int:
        return int(self._of_both("n_iter_").max())

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the hyperparameters and the coefficients of both regressions.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The predictors.
        y : array-like of shape (n,) or (n, q)
            The amounts, which cannot be negative. A mask marks a gap, and with several targets so
            does NaN.
        sample_weight : array-like of shape (n,), optional
            A weight of 2 counts the row twice.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1, keepdims=True) + rng.normal(size=(200, 3))).clip(0)
        >>> SpatialHurdle("diagonal").fit(X, rain).coef_.shape
        (3, 2, 5)
        """
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        checked, columns = self._checked_for_fit(X, y), getattr(y, "columns", None)
        self._reset(checked.shape[1])
        if not (isinstance(self.threshold, Real) and 0 <= self.threshold < np.inf):
            raise ValueError(f"threshold={self.threshold!r} must be a number of at least 0.")
        Y, names = many_targets(y, checked.shape[0]), Names()
        if Y is None:
            Y = column_or_1d(y, dtype=float, warn=True)[:, None]
        else:
            names = tuple(map(str, range(Y.shape[1]) if columns is None else columns))
        weight = checked_weights(checked, np.zeros(len(Y)) if names else Y[:, 0], sample_weight)
        parts = []
        for target, amounts in enumerate(Y.T):
            with naming_target(names, target):
                parts.append(self._fit_target(X, amounts, weight * ~np.isnan(amounts)))
        self._result = HurdleFit(float(self.threshold), parts, names)
        messages = [
            f"{title}: {message}"
            for title, model in self._titled_parts().items()
            for message in (*cautions(model, model._result), *model._result.warnings)
        ]
        if messages:
            warnings.warn(" ".join(first_notes(messages, _MOST_MESSAGES)), FitWarning, stacklevel=2)
        return self

    def _fit_target(self, X: Any, y: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
        """Return the two models of one target."""
        check_amounts(y[weight > 0], self.threshold)
        settings = {name: value for name, value in self._settings.items() if name != "threshold"}
        occurrence, is_wet = SpatialLogistic(**settings), exceeds(y, self.threshold)
        if is_wet[weight > 0].all():  # half a dry row, spread over all, keeps the log odds finite
            share = np.full(len(y), 1 - 0.5 / (weight.sum() + 1))
            result = occurrence._fit_checked(X, share, weight).warning_of(_ALWAYS_WET)
        else:
            result = occurrence._fit_checked(X, is_wet.astype(float), weight)
        occurrence._result = replace(result, classes=np.array([False, True]))
        excess = y - self.threshold
        excess[~is_wet] = excess[is_wet & (weight > 0)].mean()  # these rows get no weight
        amount = SpatialGamma(**settings).fit(X, excess, weight * is_wet)
        return {"occurrence": occurrence, "amount": amount}

    def _titled_parts(self) -> dict[str, Any]:
        """Return every regression under a title such as "The amount of Lisbon"."""
        targets = zip(self._fitted.target_names or ["y"], self._result.parts, strict=True)
        return {f"The {part} of {name}": own[part] for name, own in targets for part in own}

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the mean amount of each row, averaged over the posterior.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.
        return_std : bool, default=False
            Whether to return the standard deviations too.

        Returns
        -------
        mean : ndarray of shape (n,), or (n, q) for q targets
            It is never zero, and varies less than the amounts do. `sample` gives amounts.
        std : ndarray of the same shape, if `return_std`
            The standard deviation of a new amount.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1) + rng.normal(size=200)).clip(0)
        >>> bool(SpatialHurdle("diagonal").fit(X, rain).predict(X).min() > 0)
        True
        """
        amounts = predictive_distribution(self, X)
        return (amounts.mean, np.sqrt(amounts.variance)) if return_std else amounts.mean

    def predict_probability(self, X: Any) -> np.ndarray:
        """Return the probability that the amount exceeds the threshold.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.

        Returns
        -------
        ndarray of shape (n,), or (n, q) for q targets

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1) + rng.normal(size=200)).clip(0)
        >>> SpatialHurdle("diagonal").fit(X, rain).predict_probability([[-1] * 5, [1] * 5]).round()
        array([0., 1.])
        """
        return predictive_distribution(self, X).probability

    def predict_quantiles(self, X: Any, levels: ArrayLike) -> np.ndarray:
        """Return quantiles of each row's amount. Those up to the probability of none are 0.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.
        levels : float or array-like of shape (k,)
            Probabilities between 0 and 1.

        Returns
        -------
        ndarray of shape (k, n), or (k, n, q) for q targets
            As with `numpy.quantile`, a single level gives no first axis.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1) + rng.normal(size=200)).clip(0)
        >>> SpatialHurdle("diagonal").fit(X, rain).predict_quantiles(X, [0.5, 0.98]).shape
        (2, 200)
        """
        shares = np.asarray(levels, dtype=float)
        if not np.all((shares > 0) & (shares < 1)):
            raise ValueError(f"levels={levels!r} must lie between 0 and 1, such as 0.98.")
        amounts = predictive_distribution(self, X)
        return amounts.quantile(np.multiply.outer(shares, np.ones(amounts.probability.shape)))

    def sample(self, X: Any, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw amounts for each row. Given X, the draws of rows and of targets are independent.

        Parameters
        ----------
        X : array-like of shape (n, d)
            New rows.
        size : int, default=1
            The number of draws.
        random_state : int or numpy.random.Generator, optional
            The seed, or the generator to draw from.

        Returns
        -------
        ndarray of shape (size, n), or (size, n, q) for q targets
            Each amount is 0, or above the threshold.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1) + rng.normal(size=200)).clip(0)
        >>> SpatialHurdle("diagonal").fit(X, rain).sample(X, 50, random_state=0).shape
        (50, 200)
        """
        return predictive_distribution(self, X).draw(np.random.default_rng(random_state), size)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination, R squared, of the mean amounts.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The rows to predict.
        y : array-like of shape (n,) or (n, q)
            The observed amounts, with any gaps marked as for `fit`.
        sample_weight : array-like of shape (n,), optional
            The weight of each row.

        Returns
        -------
        float
            For several targets it is the mean of their scores, each over the rows that it has.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1) + rng.normal(size=200)).clip(0)
        >>> bool(SpatialHurdle("diagonal").fit(X, rain).score(X, rain) > 0.5)
        True
        """
        X, y, sample_weight = paired_rows(X, y, sample_weight)
        return mean_score(y, self.predict(X), sample_weight)

    def summary(self) -> str:
        """Describe each of the regressions in a few lines.

        Returns
        -------
        str

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialHurdle
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 5))
        >>> rain = (X.sum(axis=1) + rng.normal(size=200)).clip(0)
        >>> SpatialHurdle("diagonal").fit(X, rain).summary().splitlines()[0]
        'SpatialHurdle with threshold 0'
        """
        parts = [f"{title}: {model.summary()}" for title, model in self._titled_parts().items()]
        title = f"SpatialHurdle with threshold {self._result.threshold:g}"
        return "\n\n".join([title, *first_notes(parts, _MOST_MESSAGES)])

    def _describe(self) -> tuple[str, Section]:
        result, section = self._result, persistence.describe_settings(self)
        values = {"threshold": result.threshold, "target_names": result.target_names}
        section |= Section(values, {"coef_": self.coef_})
        for part in _PARTS:
            section |= persistence.nested(part, [to_section(own[part])[1] for own in result.parts])
        return "hurdle", section

    def _read(self, kind: str, section: Section) -> None:
        persistence.read_settings(section, self)
        self._preprocessing = persistence.read_coefficients(section)[1]
        names = tuple(section.values["target_names"])
        parts: list[dict[str, Any]] = [{} for _ in names or ["y"]]
        for part, estimator in _PARTS.items():
            for own, stored in zip(parts, persistence.unnested(part, section), strict=True):
                own[part] = from_sections({estimator._KINDS[0]: stored}, [estimator])
                own[part]._preprocessing = self._preprocessing
        self.threshold, self.nonlinear = section.values["threshold"], parts[0]["amount"].nonlinear
        self._result = HurdleFit(self.threshold, parts, names)


def check_amounts(y: np.ndarray, threshold: float, name: str = "y") -> None:
    """Raise a ValueError that names the target if an amount is negative, or too few are wet."""
    if (y < 0).any():
        raise ValueError(f"{name} holds {y.min():g}, and an amount cannot be negative.")
    count = int(exceeds(y, threshold).sum())
    if count < _FEWEST_WET:
        raise ValueError(
            f"{name} has {counted(count, 'sample')} above the threshold of {threshold:g}, and a "
            f"fit needs {_FEWEST_WET}. Its largest is {y.max(initial=0):g}: is the unit the same?"
        )


def predictive_distribution(model: SpatialHurdle, X: Any) -> HurdleDistribution:
    """Return the distribution of a new amount in each row, averaged over the posterior.

    That of the excess is the gamma distribution that has its mean and its variance.
    """
    fit = model._fitted
    means, variances = model._in_blocks(X, fit.moments)
    factors = [parts["occurrence"]._result.variance_factor for parts in fit.parts]
    log_odds = averaged_log_odds(means[..., 0].ravel(), (variances[..., 0] * factors).ravel())
    variance = variances[..., 1].clip(max=MOST_LOG_MEAN_VARIANCE)
    excess = np.exp(means[..., 1] + variance / 2)
    shape = 1 / (np.expm1(variance) + np.exp(variance) / fit.each("amount", "shape_"))
    arrays = special.expit(log_odds).reshape(shape.shape), shape, excess / shape
    probability, shape, scale = (fit.squeezed(each, axis=1) for each in arrays)
    return HurdleDistribution(probability, shape, scale, fit.threshold)


def each_target(model: SpatialHurdle) -> list[SpatialHurdle]:
    """Return a model for each of several targets. A model of a single target gives none."""
    models = [copy(model) for _ in model._fitted.target_names]
    for alone, parts in zip(models, model._result.parts, strict=False):
        alone._result, alone._stored = HurdleFit(model._result.threshold, [parts]), None
    return models
