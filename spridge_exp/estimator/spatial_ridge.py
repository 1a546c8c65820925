"""SpatialRidge: the scikit-learn face of the library."""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from spridge_exp.em.autocorrelation import fit_serial
from spridge_exp.em.fit import Fit
from spridge_exp.estimator import held_out, persistence
from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.heartbeat import Heartbeat
from spridge_exp.estimator.labels import column_labels, in_fitted_order
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.problem import Resolved, resolve
from spridge_exp.estimator.rows import Rows, times_of
from spridge_exp.estimator.summary import flags, remarks, summarise
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term, term_params, with_params
from spridge_exp.inference.posterior import Posterior, uncertainty
from spridge_exp.inference.reduction import Flat
from spridge_exp.inference.statistics import (
    Statistics,
    accumulate,
    check_finite,
    is_lazy,
    row_blocks,
    stored_shape,
)
from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import prefixed, under
from spridge_exp.sites import Sites
from spridge_exp.support import linalg, storage


def _has_names(X: Any) -> bool:
    return all(isinstance(name, str) for name in getattr(X, "columns", [None]))


class FitWarning(ConvergenceWarning):
    """A fit did not converge, an estimate lies on a bound, or the prior left something open."""


class SpatialRidge(RegressorMixin, BaseEstimator):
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
    """

    _calibration: Calibration | None
    _preprocessing: Preprocessing | None = None  # of a model that a run saved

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
        self.accelerate = accelerate
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also keys such as prior__range and terms__pressure__prior__range."""
        return super().get_params(deep) | prefixed("terms__", term_params(deep and self.terms))

    def set_params(self, **params: Any) -> Self:
        """Change some of `get_params`."""
        super().set_params(**{k: v for k, v in params.items() if not k.startswith("terms__")})
        if nested := under("terms__", params):
            self.terms = with_params(self.terms, nested, self.prior)
        return self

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

        `times` tells `noise="ar1"` where the gaps are. By default it is the dates that index X or
        y, or else the rows follow one another. `calibration` keeps each of `groups` whole.
        """
        dates = [each for each in (times, times_of(X), times_of(y)) if each is not None]
        X = self._checked(X, reset=True)
        if y is None:
            raise ValueError("SpatialRidge requires y to be passed, but the target y is None.")
        y = column_or_1d(y, warn=True)
        resolved, report = self._prepare(*X.shape)
        with linalg.threads_for(X.shape[1], max(X.shape)):
            statistics = accumulate(Statistics, [(X, y, sample_weight)], report)
        rows = Rows.of(X, y, sample_weight, bool(self.noise), dates[0] if dates else None)
        folds = held_out.split(self.calibration, rows, groups)
        if self.noise:
            del statistics  # it has checked the rows, and each autocorrelation needs its own
            serial = fit_serial(
                lambda at: resolved.whitened(rows, at)[0],
                partial(resolved.fit, report),
                rows.has_whole_steps,
                report,
            )
            flat = resolved.whitened(rows, serial.autocorrelation)[1]
            self._adopt(serial.fit, flat, serial.autocorrelation, serial.shifts)
        else:
            problem, flat = resolved.problem(statistics)
            del statistics  # a d x d array that the climb has no use for
            self._adopt(resolved.fit(report, problem, {}), flat, 0.0, {})
        if self.calibration is not None:
            try:
                self._calibration = held_out.calibrated(self, rows, folds, report)
            except BaseException:
                del self._posterior  # or it would pass for a calibrated model
                raise
        return self

    def fit_statistics(self, statistics: Statistics) -> Self:
        """Fit to `Statistics`, which several models can share, and which may come from a stream."""
        self.__dict__.pop("feature_names_in_", None)
        self._labels: list[str] | None = None
        resolved, report = self._prepare(stored_shape(statistics)[0], statistics.n_features)
        for name in ("noise", "calibration"):
            if (value := getattr(self, name)) is not None:
                raise ValueError(f"{name}={value!r} needs the rows themselves, not their sums.")
        problem, flat = resolved.problem(statistics)
        self._adopt(resolved.fit(report, problem, {}), flat, 0.0, {})
        return self

    def _prepare(self, n: int, d: int) -> tuple[Resolved, Heartbeat]:
        self.__dict__.pop("_posterior", None)
        self.__dict__.pop("_preprocessing", None)
        self.n_features_in_ = d
        return resolve(self, n, d), Heartbeat(self.verbose)

    def _adopt(
        self, fit: Fit, flat: Flat, autocorrelation: float, shifts: dict[str, float]
    ) -> None:
        summit, problem, structure = fit.summit, fit.problem, fit.problem.structure
        self.autocorrelation_ = autocorrelation
        self._calibration = None
        # As they are now, for `save`, whatever is set later.
        self._given = {k: clone(getattr(self, k), safe=False) for k in ("prior", "sites", "terms")}
        self.coef_ = flat.complete(summit.coef)
        self.intercept_ = float(flat.centre[-1] - flat.centre[:-1] @ self.coef_)
        self.noise_variance_ = fit.values["noise_variance"]
        self.prior_params_ = {name: fit.values[name] for name in structure.names}
        self.part_dof_ = {
            part.prefix[:-1]: summit.slopes.shares[part.variance]
            for part in structure.parts
            if part.prefix
        }
        self.prior_variance_ = None
        if any(part.family.is_local for part in structure.parts):
            variances = structure.proper(fit.values).diagonal()
            self.prior_variance_ = structure.scale(fit.values) * variances
        self.prior_mean_coef_ = summit.mean_coef
        self.prior_mean_ = problem.mean_basis @ summit.mean_coef
        self.log_evidence_ = summit.value
        unshrunk = len(flat.whitener) + self.fit_intercept
        self.effective_dof_ = summit.effective_dof + unshrunk
        self.converged_, self.at_bounds_ = summit.converged, fit.at_bounds
        self.n_iter_ = max(len(fit.trace) - 1, 1)
        self.trace_, self.trace_seconds_ = fit.trace, fit.seconds
        self._rows = problem.data.dof + unshrunk
        self._flat = flat
        self._posterior: Posterior | persistence.Stored = Posterior(
            fit.problem, fit.values, fit.at_bounds, shifts
        )
        limits, doubts = remarks(fit)
        self.evidence_comparable_, self.notes_ = not limits, (*limits, *doubts)
        if messages := [*flags(self), *doubts]:
            warnings.warn(" ".join(messages), FitWarning, stacklevel=3)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_posterior")

    def _checked(self, X: Any, reset: bool) -> Any:
        if is_lazy(X) and len(X.shape) != 2:
            raise ValueError(f"X must have shape (n, d), not {X.shape}. Stack its spatial axes.")
        if reset:
            self._labels = column_labels(X)
        elif not (hasattr(self, "feature_names_in_") and _has_names(X)):  # or scikit-learn checks
            X = in_fitted_order(X, self._labels)
        return validate_data(
            self, X, reset=reset, skip_check_array=is_lazy(X), ensure_all_finite=False
        )

    def _blocks(self, X: Any) -> Iterator[np.ndarray]:
        for rows, block in row_blocks(self._checked(X, reset=False)):
            block = np.asarray(block, dtype=float)
            check_finite("X", block, rows.start)
            yield self._preprocessing.apply(block) if self._preprocessing else block

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predicted mean and, on request, the standard deviation of a new observation.

        That includes the noise and the uncertainty of all coefficients and of the intercept, and
        is scaled by any calibration. Labelled columns in another order than at `fit` are put in
        order, or refused.
        """
        check_is_fitted(self)
        noise, means, doubts = self.noise_variance_, [], []
        for block in self._blocks(X):
            means.append(block @ self.coef_ + self.intercept_)
            if return_std:
                doubts.append(uncertainty(self._flat, self._posterior.spread, noise, block))
        mean = np.concatenate(means)
        if not return_std:
            return mean
        if self._calibration:
            return mean, np.sqrt(self._calibration.variances(mean, noise, np.concatenate(doubts)))
        return mean, np.sqrt(noise + np.concatenate(doubts))

    @property
    def coef_std_(self) -> np.ndarray:
        """The posterior standard deviation of each coefficient, computed on first use."""
        check_is_fitted(self)
        flat, spread = self._flat, self._posterior.spread
        variances = np.empty(self.n_features_in_)
        variances[flat.penalized] = spread.variances()
        if len(flat.columns):
            own = self.noise_variance_ * np.sum(flat.whitener**2, axis=0)
            variances[flat.columns] = own + spread.variances(flat.slopes[:, :-1])
        return np.sqrt(variances)

    @property
    def param_std_(self) -> dict[str, float]:
        """Standard errors of the estimated hyperparameters, computed on first use."""
        check_is_fitted(self)
        return dict(self._posterior.standard_errors)

    def sample_coef(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Posterior draws of `coef_`, one a row."""
        check_is_fitted(self)
        flat, rng = self._flat, np.random.default_rng(random_state)
        draws = flat.complete(self.coef_[flat.penalized] + self._posterior.spread.draw(rng, size))
        own = rng.normal(0, self.noise_variance_**0.5, (size, len(flat.whitener)))
        draws[:, flat.columns] += own @ flat.whitener
        return draws

    def summary(self) -> str:
        """The fit in a few lines: estimates with standard errors, and anything to beware of."""
        check_is_fitted(self)
        return summarise(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model atomically, in a versioned format without pickle."""
        check_is_fitted(self)
        storage.write_archive(path, persistence.to_sections(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote. Its predictions are identical."""
        sections = storage.read_archive(path)
        with storage.reading(path):
            model = persistence.from_sections(sections, cls())
        if not isinstance(model, cls):
            raise ValueError(
                f"{path} holds a linear model without a prior. Apply it with the command "
                "`predict`, or through MLflow."
            )
        return model
