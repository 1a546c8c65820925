"""SpatialRidge: the estimator for one or many targets with Gaussian noise."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from spridge_exp.estimator import held_out
from spridge_exp.estimator.base import SpatialModel, draw
from spridge_exp.estimator.many_fits import fit_targets
from spridge_exp.estimator.rows import Rows, times_of
from spridge_exp.estimator.summary import flags_of_targets, summarise_targets
from spridge_exp.estimator.targets import Targets, each_target
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term
from spridge_exp.inference.statistics import Statistics, accumulate, stored_shape
from spridge_exp.priors.base import Prior
from spridge_exp.sites import Sites
from spridge_exp.support import linalg


class SpatialRidge(RegressorMixin, SpatialModel):
    """Linear regression with a spatial Gaussian prior whose parameters maximise the evidence.

    Parameters
    ----------
    prior : a registered name, a sum of them such as "matern+diagonal", or a `Prior`, which can fix
        parameters or give starts.
    sites : where the penalised columns lie. By default, on a line at unit spacing.
    fit_intercept : whether to fit an unpenalised intercept.
    terms : a list of `Term`, which between them hold each penalised column once.
    unpenalized : indices or names of columns that get a flat prior, and need no site.
    prior_mean : None for zero, "constant", "linear" in the coordinates, or site attributes (d, q).
    prior_mean_coef : holds the prior mean's coefficients fixed, the constant first.
    noise_variance : holds the noise variance fixed.
    noise_start : a starting value for the noise variance.
    noise : None for independent noise, or "ar1" for autocorrelated noise on rows in time order.
    calibration : a number of contiguous blocks, or a scikit-learn splitter. `return_std` then
        follows the errors on held-out rows.
    shared_shape : whether several targets share the prior's shape, and the proportions of its
        parts. If False, each is fitted alone.
    accelerate : Newton steps and a global search. If False, the paper's plain EM from one start.
    max_iter : the most steps of one climb. By default 200, or 5000 for plain EM.
    tol : stop once a Newton step promises less than this in log evidence.
    verbose : progress on standard error: True, False, or "auto" for fits longer than 10 seconds.

    Attributes
    ----------
    coef_, coef_std_ : posterior mean and standard deviation, for every column of X.
    intercept_, noise_variance_ : floats.
    autocorrelation_ : of the noise from one step to the next, which is 0 unless `noise` is "ar1".
    prior_params_ : the prior's parameters by name, as PART.NAME in a sum or a model of terms.
    part_dof_ : the effective degrees of freedom of each such part.
    prior_variance_ : the prior's variance at each site, if it learns one for each, or else None.
    param_std_ : standard errors of the estimated ones and of the noise variance.
    prior_mean_, prior_mean_coef_ : the prior mean at each site, and its coefficients.
    log_evidence_ : the log density of y with all constants, flat priors integrated out.
    evidence_comparable_, notes_ : whether that can rank priors, and what else to know of the fit.
    effective_dof_ : the trace of the map from y to the fitted values.
    converged_, at_bounds_ : whether a maximum was reached, and which estimates lie on a bound.
    n_iter_, trace_, trace_seconds_ : steps taken, and the log evidence and time along the way.

    With q targets, an attribute gains a first axis of q, and so does each value of a dictionary.
    `converged_`, `at_bounds_`, the notes and the trace are of all together, and there is no
    `param_std_`.
    """

    _SECTIONS = ("model", "targets")
    noise_variance_: Any

    def __init__(
        self,
        prior: str | Prior = DEFAULT_PRIOR,
        sites: Sites | None = None,
        fit_intercept: bool = True,
        *,
        terms: Sequence[Term] | None = None,
        unpenalized: Sequence[int | str] | None = None,
        prior_mean: str | ArrayLike | None = None,
        prior_mean_coef: ArrayLike | None = None,
        noise_variance: float | None = None,
        noise_start: float | None = None,
        noise: str | None = None,
        calibration: Any = None,
        shared_shape: bool = True,
        accelerate: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-6,
        verbose: bool | str = "auto",
    ) -> None:
        self.prior = prior
        self.sites = sites
        self.fit_intercept = fit_intercept
        self.terms = terms
        self.unpenalized = unpenalized
        self.prior_mean = prior_mean
        self.prior_mean_coef = prior_mean_coef
        self.noise_variance = noise_variance
        self.noise_start = noise_start
        self.noise = noise
        self.calibration = calibration
        self.shared_shape = shared_shape
        self.accelerate = accelerate
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit to X, which is read in row blocks. A weight of 2 means the row twice.

        y has shape (n,), or (n, q) for several targets, where NaN marks a gap.
        `times` tells `noise="ar1"` where the gaps are. By default it is the dates that index X or
        y, or else the rows follow one another. `calibration` keeps each of `groups` whole.
        """
        dates = [each for each in (times, times_of(X), times_of(y)) if each is not None]
        X, names = self._checked(X, reset=True), getattr(y, "columns", None)
        self._require_target(y)
        Y = _several(y, X.shape[0])
        y = column_or_1d(y, warn=True) if Y is None else np.zeros(len(Y))
        resolved, report = self._prepare(*X.shape)
        with linalg.threads_for(X.shape[1], max(X.shape)):
            statistics = accumulate(Statistics, [(X, y, sample_weight)], report)
        rows = Rows.of(X, y, sample_weight, bool(self.noise), dates[0] if dates else None)
        folds = held_out.split(self.calibration, rows, groups)
        if Y is not None:
            named = list(map(str, range(Y.shape[1]) if names is None else names))
            attributes = fit_targets(self, resolved, report, rows, statistics, Y, named)
            doubts = attributes.pop("_doubts")
            self.__dict__.update(attributes)
            self._warn([*flags_of_targets(each_target(self)), *doubts], depth=3)
        else:
            posed = None if self.noise else resolved.problem(statistics)
            del statistics  # a d x d array that the climb has no use for
            solution = (
                resolved.solve(report, *posed) if posed else resolved.solve_serial(report, rows)
            )
            self._adopt(solution, solution.attributes())
        if self.calibration is not None:
            try:
                held_out.calibrate_on(self, rows, Y, folds, report)
            except BaseException:
                del self._posterior  # or it would pass for a calibrated model
                raise
        return self

    def fit_statistics(self, statistics: Statistics) -> Self:
        """Fit to `Statistics`, which several models can share, and which may come from a stream."""
        self.__dict__.pop("feature_names_in_", None)
        self._labels = None
        resolved, report = self._prepare(stored_shape(statistics)[0], statistics.n_features)
        for name in ("noise", "calibration"):
            if (value := getattr(self, name)) is not None:
                raise ValueError(f"{name}={value!r} needs the rows themselves, not their sums.")
        solution = resolved.solve(report, *resolved.problem(statistics))
        self._adopt(solution, solution.attributes())
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predicted mean and, on request, the standard deviation of a new observation.

        That includes the noise and the uncertainty of all coefficients and of the intercept, and
        is scaled by any calibration. Labelled columns in another order than at `fit` are put in
        order, or refused.
        """
        mean, doubts = self._linear(X, return_std)
        if not return_std:
            return mean
        if self._calibration:
            return mean, np.sqrt(self._calibration.variances(mean, self.noise_variance_, doubts))
        return mean, np.sqrt(self.noise_variance_ + doubts)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R^2. For several targets it is their mean, each over the rows that it has."""
        predicted = self.predict(X)
        if (Y := _several(y, len(predicted))) is None or not np.isnan(Y).any():
            return sklearn.metrics.r2_score(y, predicted, sample_weight=sample_weight)
        weight = np.ones(len(Y)) if sample_weight is None else np.asarray(sample_weight)
        columns = zip(Y.T, predicted.T, ~np.isnan(Y.T), strict=True)
        scores = [
            sklearn.metrics.r2_score(a[k], b[k], sample_weight=weight[k])
            for a, b, k in columns
            if k.sum() > 1
        ]
        return float(np.mean(scores))

    @property
    def _targets(self) -> Targets | None:
        check_is_fitted(self)
        return self._posterior if isinstance(self._posterior, Targets) else None

    def _uncertainty(self, X: np.ndarray | None) -> np.ndarray:
        return self._targets.uncertainty(X) if self._targets else super()._uncertainty(X)

    def sample_coef(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Posterior draws of `coef_`, along a new first axis."""
        if not self._targets:
            return super().sample_coef(size, random_state)
        rng, draws = np.random.default_rng(random_state), np.empty((size, *self.coef_.shape))
        for j, posterior, flat in self._targets.batches(one_by_one=True):
            spread: Any = posterior.spread
            draws[:, j] = draw(self.coef_[j], flat, spread, self.noise_variance_[j], rng, size)
        return draws

    def summary(self) -> str:
        """The fit in a few lines: estimates with standard errors, and anything to beware of."""
        return summarise_targets(self, each_target(self)) if self._targets else super().summary()


def _several(y: Any, rows: int) -> np.ndarray | None:
    """y as floats, if it has several columns."""
    if len(shape := getattr(y, "shape", None) or np.asarray(y).shape) != 2 or shape[1] < 2:
        return None
    Y = check_array(y, dtype=float, ensure_all_finite=False, input_name="y")
    if len(Y) != rows:
        raise ValueError(f"X has {rows:,} rows, and y has {len(Y):,}.")
    if np.ma.isMaskedArray(y):  # as netCDF4 gives gaps, with their fill values beneath
        Y = np.where(np.ma.getmaskarray(y), np.nan, Y)
    if len(places := np.argwhere(np.isinf(Y))):
        row, column = places[0]
        raise ValueError(f"y holds infinity in row {row}, column {column}, counting from 0.")
    return Y
