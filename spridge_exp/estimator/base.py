"""`SpatialModel` is an estimator with one prior. Its subclasses differ only in their likelihood."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from spridge_exp.estimator import bands, persistence
from spridge_exp.estimator.common import Estimator, progress_of
from spridge_exp.estimator.problem import ResolvedSettings, resolve
from spridge_exp.estimator.result import FitResult, internal, name_tuples, union
from spridge_exp.estimator.summary import cautions, summarise
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term
from spridge_exp.inference.kernel import LENGTH, VARIANCE
from spridge_exp.priors.base import Prior
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Section
from spridge_exp.support.types import Log, Names, Parameters


class FitWarning(ConvergenceWarning):
    """A fit did not converge, an estimate lies on a bound, or the data left something open.

    The model is fitted all the same, and its `summary` repeats the warning. A bound is often the
    right answer: a range near zero says that smoothing gains nothing.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from spridge_exp import FitWarning, SpatialRidge
    >>> X = np.random.default_rng(0).normal(size=(50, 5))
    >>> with warnings.catch_warnings(action="ignore", category=FitWarning):
    ...     model = SpatialRidge("diagonal").fit(X, np.ones(50))
    >>> "variance" in model.at_bounds_
    True
    """


class FittedAttribute:
    """A public attribute such as `coef_` shows the field of the `FitResult` that has its name.

    Assigning to it replaces the result, so that predictions and files follow the new value.
    """

    def __init__(self, convert: Callable[[Any], Any] = np.asarray) -> None:
        self._convert = convert

    def __set_name__(self, owner: type, name: str) -> None:
        self._field = name.removesuffix("_")

    def __get__(self, model: "SpatialModel | None", owner: type) -> Any:
        return self if model is None else model._fitted.public(self._field)

    def __set__(self, model: "SpatialModel", value: Any) -> None:
        value = internal(self._field, value, model._fitted.has_many_targets, self._convert)
        model._result = replace(model._result, **{self._field: value})


@dataclass(eq=False, repr=False)
class HasPrior(Estimator):
    """These are the settings of every estimator that is given one prior."""

    prior: str | Prior = DEFAULT_PRIOR
    sites: Sites | None = None
    fit_intercept: bool = True
    _: KW_ONLY
    terms: Sequence[Term] | None = None
    unpenalized: Sequence[int | str] | None = None
    prior_mean: str | ArrayLike | None = None
    prior_mean_coef: ArrayLike | None = None
    nonlinear: bool = False
    max_iter: int | None = None
    tol: float = 1e-6
    verbose: bool | str = "auto"


@dataclass(eq=False, repr=False)
class SpatialModel(HasPrior):
    """A spatial model has a linear predictor with a Gaussian prior, and a Gaussian posterior."""

    _result: FitResult = field(init=False)
    _is_compact: bool = field(init=False, default=False)  # as one of many, it keeps no d x d array

    coef_ = FittedAttribute()
    intercept_ = FittedAttribute()
    prior_params_ = FittedAttribute()
    part_dof_ = FittedAttribute()
    prior_variance_ = FittedAttribute()
    prior_mean_ = FittedAttribute()
    prior_mean_coef_ = FittedAttribute()
    log_evidence_ = FittedAttribute()
    effective_dof_ = FittedAttribute()
    trace_ = FittedAttribute()
    trace_seconds_ = FittedAttribute()
    n_iter_ = FittedAttribute(int)
    evidence_comparable_ = FittedAttribute(bool)
    notes_ = FittedAttribute(tuple)

    @property
    def converged_(self) -> bool:
        """This says whether the optimiser reached a maximum for every target."""
        return bool(self._fitted.converged.all())

    @converged_.setter
    def converged_(self, converged: bool) -> None:
        self._result = replace(self._fitted, converged=np.full(len(self._fitted.coef), converged))

    @property
    def at_bounds_(self) -> Names:
        """These are the names of the estimates that lie on a bound for any target."""
        return union(self._fitted.at_bounds)

    @at_bounds_.setter
    def at_bounds_(self, names: Iterable[str]) -> None:
        self._result = replace(
            self._fitted, at_bounds=name_tuples([names] * len(self._fitted.coef))
        )

    @property
    def coef_std_(self) -> np.ndarray:
        """These are the posterior standard deviations of `coef_`, in its shape.

        They are computed when they are asked for, at the fitted hyperparameters.
        """
        return self._fitted.squeezed(np.sqrt(self._result.coef_variances().T))

    @property
    def param_std_(self) -> Parameters:
        """These are the standard errors of the estimated hyperparameters, for one target.

        They are computed on first use. That of an estimate on a bound is NaN.
        """
        if self._fitted.has_many_targets:
            raise AttributeError(
                "param_std_ is for one target. Fit the target that you need alone."
            )
        errors = dict(self._result.only_batch.posterior.standard_errors)
        if self._result.nonlinear_share is None:
            return errors
        return errors | {VARIANCE: errors.get(VARIANCE, np.nan), LENGTH: np.nan}

    @property
    def nonlinear_share_(self) -> Any:
        """This is the share of the variance of the fitted values beyond a straight fit to them."""
        share = self._fitted.nonlinear_share
        return self._result.squeezed(np.zeros(len(self._result.coef)) if share is None else share)

    def coef_interval(
        self, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a band for the coefficients that allows for the unknown hyperparameters.

        `coef_std_` takes the hyperparameters as known, so a band from it is far too narrow where
        the data says little of them. This one averages the posterior over them. It is computed
        when it is asked for, is the same at every call, and always holds `coef_`.

        Parameters
        ----------
        level : float, default=0.95
            The posterior probability that the band holds the truth.
        simultaneous : bool, default=False
            Whether that probability is for all coefficients of a target at once, or for each alone.

        Returns
        -------
        lower, upper : ndarray in the shape of `coef_`

        Warns
        -----
        FitWarning
            If the band takes some hyperparameters as known, as it does for a very large fit.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng, coef = np.random.default_rng(0), np.sin(np.arange(20) / 3)
        >>> X = rng.normal(size=(100, 20))
        >>> model = SpatialRidge().fit(X, X @ coef + rng.normal(size=100))
        >>> lower, upper = model.coef_interval(simultaneous=True)
        >>> bool(np.all((lower < coef) & (coef < upper)))
        True
        """
        result = self._fitted
        if not 0 < level < 1:
            raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
        (lower, upper), caution = bands.coef_interval(self._resolved(), result, level, simultaneous)
        if caution:
            warnings.warn(caution, FitWarning, stacklevel=2)
        return result.squeezed(lower), result.squeezed(upper)

    def sample_coef(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw coefficients from their posterior, at the fitted hyperparameters.

        Parameters
        ----------
        size : int, default=1
            The number of draws.
        random_state : int or numpy.random.Generator, optional
            The seed, or the generator to draw from.

        Returns
        -------
        ndarray of shape (size, d), or (size, q, d) for q targets

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> SpatialRidge().fit(X, y).sample_coef(500, random_state=0).shape
        (500, 20)
        """
        draws = self._fitted.sample_coef(np.random.default_rng(random_state), size)
        return self._result.squeezed(draws, axis=1)

    def summary(self) -> str:
        """Describe the fit in a few lines.

        Returns
        -------
        str
            The estimates with their standard errors, and anything to beware of. For many targets
            it gives the least, the median and the largest value of each estimate.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import SpatialRidge
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(100, 20))
        >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
        >>> SpatialRidge().fit(X, y).summary().splitlines()[0]
        'SpatialRidge with prior matern: 100 rows, 20 sites'
        """
        return summarise(self._as_fitted(), self._result)

    @property
    def _fitted(self) -> FitResult:
        """Return the result of the fit, or raise scikit-learn's NotFittedError."""
        check_is_fitted(self)
        return self._result

    def _resolved(self) -> ResolvedSettings:
        """Return the settings of the fit, as those of a Gaussian problem."""
        return resolve(self._as_fitted(), 1, self.n_features_in_)

    def _begin_fit(self, n: int, d: int) -> tuple[ResolvedSettings, Log]:
        """Forget any earlier fit, and return the checked settings and a way to report progress."""
        self._reset(d)
        return resolve(self, n, d), progress_of(self)

    def _end_fit(self, result: FitResult) -> Self:
        """Keep the result. Any warning points at the line that called the caller of this method."""
        self._result = result
        messages = [*cautions(self, result), *result.warnings]
        if messages:
            warnings.warn(" ".join(messages), FitWarning, stacklevel=3)
        return self

    def _linear_predictor(self, X: Any, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean (n, q) of the linear predictor, and its variance if asked."""
        return self._in_blocks(X, partial(self._fitted.moments, with_variance=with_variance))

    def _describe(self) -> tuple[str, Section]:
        kind = self._KINDS[self._result.has_many_targets]
        return kind, persistence.describe_model(self, self._result, kind)

    def _read(self, kind: str, section: Section) -> None:
        self._result = persistence.read_model(section, kind, self)


def band_with_notes(model: SpatialModel) -> tuple[np.ndarray, list[str]]:
    """Return the ends of the pointwise 95% band, and what `coef_interval` would warn of."""
    ends, caution = bands.coef_interval(model._resolved(), model._result, 0.95, simultaneous=False)
    return model._result.squeezed(ends, axis=1), [caution] if caution else []


def target_names(model: object) -> Names:
    """Return the names of the targets that a model fitted together. Any other model has none."""
    return getattr(model._result, "target_names", ()) if isinstance(model, HasPrior) else ()


def of_target(model: SpatialModel, target: int) -> SpatialModel:
    """Return a model that has the estimates of one of the targets, without their uncertainty."""
    own = copy(model)
    own._result, own._stored = model._result.of_targets([target]), None
    return own
