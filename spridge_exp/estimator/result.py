"""A `FitResult` holds all that a fit has found, for one target or for many.

It always has an axis of targets, which has length 1 for a single target. Only `FitResult.public`
and `FitResult.squeezed` remove that axis, for the attributes and predictions that users see.

To save one more field, declare it here and give it a row in the table of `persistence.py`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np

from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.inference.kernel import VARIANCE, ExpandedRows, KernelTerm
from spridge_exp.inference.posterior import (
    Posterior,
    PosteriorCovariance,
    coef_variances,
    uncertainty,
)
from spridge_exp.inference.reduction import FixedEffects
from spridge_exp.inference.statistics import row_blocks
from spridge_exp.support import linalg
from spridge_exp.support.types import Arrays, Names, Parameters
from spridge_exp.support.words import distinct


@dataclass(frozen=True, eq=False)
class StoredPosterior:
    """This is what a file keeps of the posterior of one target."""

    # A text in place of the covariance is the message that names a missing prior.
    stored: PosteriorCovariance | str
    standard_errors: Parameters
    design: np.ndarray | None = None  # the reduced X, unless no band could be averaged with it

    @property
    def covariance(self) -> PosteriorCovariance:
        """Return the posterior covariance, or raise a ValueError if it needs a missing prior."""
        if isinstance(self.stored, str):
            raise ValueError(self.stored)
        return self.stored


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch is the posterior of one target, or of several that share a factorisation."""

    posterior: Posterior | StoredPosterior
    effects: FixedEffects
    targets: int | np.ndarray = 0  # their places along the axis of targets

    def one_by_one(self) -> Iterator["Batch"]:
        """Yield a batch for each of the targets alone."""
        if isinstance(self.targets, int):
            yield self
            return
        assert isinstance(self.posterior, Posterior)
        for place, target in enumerate(self.targets.tolist()):
            values = {name: each[place] for name, each in self.posterior.values.items()}
            yield Batch(replace(self.posterior, values=values), self.effects, target)


@dataclass(frozen=True, eq=False)
class Expansion:
    """An expansion is the fit of some targets to X with the columns of a kernel term after it."""

    kernel: KernelTerm
    result: "FitResult"
    targets: np.ndarray  # their places along the axis of targets

    @property
    def mean_slopes(self) -> np.ndarray:
        """Return the mean slopes (targets, columns of X) of the linear part and the term."""
        of_X, of_kernel = np.split(self.result.coef, [len(self.kernel.slopes)], axis=1)
        return of_X + of_kernel @ self.kernel.slopes.T

    def moments(self, X: np.ndarray, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return what the term adds to the line of the mean slope, and the whole variance."""
        kernel, result = self.kernel, self.result
        coef = result.coef[:, X.shape[1] :].T
        means, variances = np.zeros((2, len(X), len(self.targets)))
        for rows, expanded in row_blocks(ExpandedRows(kernel, X)):
            means[rows] = expanded[:, X.shape[1] :] @ coef
            if with_variance:
                left_out = np.outer(kernel.remainder(expanded), result.hyperparameters[VARIANCE])
                variances[rows] = result.variances(expanded) + left_out
        return means - X @ (kernel.slopes @ coef) - kernel.offsets @ coef, variances

    def draw_moves(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return posterior draws of the mean slopes less their means, as `sample_coef` needs."""
        kernel, result = self.kernel, self.result
        moves = result.sample_coef(rng, size) - result.coef
        of_X, of_kernel = np.split(moves, [len(kernel.slopes)], axis=2)
        left_out = kernel.draw_slope_remainder(rng, size * len(self.targets)).reshape(of_X.shape)
        left_out *= np.sqrt(result.hyperparameters[VARIANCE])[:, None]
        return of_X + of_kernel @ kernel.slopes.T + left_out


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """These fields differ between targets. Every array has a first axis of length q."""

    coef: np.ndarray  # (q, columns of X)
    intercept: np.ndarray
    hyperparameters: Arrays  # all of them, with any local variances
    prior_params: Arrays  # those that the prior declares
    part_dof: Arrays
    prior_variance: np.ndarray | None  # (q, sites)
    prior_mean: np.ndarray  # (q, sites)
    prior_mean_coef: np.ndarray  # (q, terms of the mean)
    log_evidence: np.ndarray
    effective_dof: np.ndarray
    rows: np.ndarray  # the sum of the weights of the rows that were fitted
    converged: np.ndarray
    at_bounds: np.ndarray  # of objects: a tuple of names for each target
    nonlinear_share: np.ndarray | None = None  # if a kernel term was tried
    outliers: np.ndarray | None = None  # of a robust fit: a tuple of row numbers for each target
    # These are X'y (q, sites) and y'y without the fixed effects. An older file lacks them.
    cross_products: np.ndarray | None = None
    sum_of_squares: np.ndarray | None = None
    # For classes and counts, these two are those of the Gaussian problem at the mode.
    noise_variance: np.ndarray = field(default_factory=lambda: np.ones(1))
    autocorrelation: np.ndarray = field(default_factory=lambda: np.zeros(1))


PER_TARGET = [each.name for each in fields(Estimates)]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(Estimates):
    """The result of a fit adds what is common to all targets to the `Estimates` of each."""

    n_iter: int
    trace: np.ndarray
    trace_seconds: np.ndarray
    evidence_comparable: bool
    notes: Names
    warnings: Names = ()  # the notes that `fit` also warns of
    target_names: Names = ()  # a single target has no name
    batches: Iterable[Batch] = ()  # between them they hold each target once, or none
    expansions: Sequence[Expansion] = ()  # for their targets, they take the place of the batches
    calibrations: Sequence[Calibration] = ()  # one for each target, or none
    novelty: Novelty | None = None  # of a calibrated fit, unless it comes from an older file

    # Classes have these. If they are more than two, each is a target, and has its own factor.
    classes: np.ndarray | None = None
    variance_factor: Any = 1.0  # on the variance of the log odds, before averaging over it
    odds_power: float = 1.0  # the probabilities are in proportion to the odds to this power
    # Counts have these.
    dispersion: float = 1.0
    log_rate_shift: float = 0.0  # which makes the fitted counts add up to the observed ones
    # Amounts have this.
    gamma_shape: float = 1.0

    @property
    def has_many_targets(self) -> bool:
        return len(self.coef) > 1

    @property
    def plural(self) -> str:
        """Return the word for what the axis of targets runs over."""
        return "targets" if self.classes is None else "classes"

    @property
    def only_batch(self) -> Batch:
        """Return the posterior of a single target, which includes any kernel term."""
        (batch,) = self.expansions[0].result.batches if self.expansions else self.batches
        return batch

    def each_batch(self) -> Iterator[Batch]:
        """Yield a batch for each target alone."""
        return chain.from_iterable(map(Batch.one_by_one, self.batches))

    def kernel_of(self, target: int) -> KernelTerm | None:
        """Return a target's kernel term, if it has one."""
        return next((each.kernel for each in self.expansions if target in each.targets), None)

    def outliers_of(self, target: int) -> tuple[int, ...]:
        """Return the rows that a robust fit has set aside for one target."""
        return () if self.outliers is None else self.outliers[target]

    def values_of(self, target: int) -> Parameters:
        """Return the values of all the hyperparameters of one target."""
        values = self.hyperparameters | {"noise_variance": self.noise_variance}
        return {name: float(each[target]) for name, each in values.items()}

    def squeezed(self, values: np.ndarray, axis: int = 0) -> Any:
        """Return an array without its axis of targets, if there is only one target."""
        if self.has_many_targets:
            return values
        values = values.squeeze(axis)
        return values if values.ndim else values.item()

    def public(self, name: str) -> Any:
        """Return a field in the shape that users see."""
        value = getattr(self, name)
        return map_arrays(self.squeezed, value) if name in PER_TARGET else value

    def map_targets(self, function: Callable[..., np.ndarray], *others: Self) -> Self:
        """Apply a function to each array of the `Estimates`, and to its peers in other results."""
        mapped = {
            name: map_arrays(function, *(getattr(result, name) for result in (self, *others)))
            for name in PER_TARGET
        }
        return replace(self, **mapped)

    def of_targets(self, targets: Any) -> Self:
        """Return the estimates of a list of targets, without their uncertainty."""
        own = self.map_targets(lambda values: values[targets])
        names = tuple(self.target_names[j] for j in targets) if own.has_many_targets else ()
        return replace(own, target_names=names, batches=(), expansions=(), calibrations=())

    def warning_of(self, message: str) -> Self:
        """Return the result with one more note, which `fit` also warns of."""
        return replace(self, notes=(*self.notes, message), warnings=(*self.warnings, message))

    def moments(self, X: np.ndarray, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean (n, q) of the predictor of X, and its variance if asked."""
        means = X @ self.coef.T + self.intercept
        variances = self.variances(X) if with_variance else np.zeros(means.shape)
        for expansion in self.expansions:
            added, variances[:, expansion.targets] = expansion.moments(X, with_variance)
            means[:, expansion.targets] += added
        return means, variances

    def variances(self, X: np.ndarray) -> np.ndarray:
        """Return the posterior variances (n, q) that the batches give the predictor of X."""
        return self._of_batches(partial(uncertainty, X=X), len(X))

    def coef_variances(self) -> np.ndarray:
        """Return the posterior variances (d, q) of the coefficients."""
        d = self.coef.shape[1]
        variances = self._of_batches(coef_variances, d)
        for expansion in self.expansions:
            kernel, whole = expansion.kernel, expansion.result
            of_slopes = whole._of_batches(partial(coef_variances, kernel_slopes=kernel.slopes), d)
            left_out = np.outer(kernel.slope_remainder, whole.hyperparameters[VARIANCE])
            variances[:, expansion.targets] = of_slopes + left_out
        return variances

    def _of_batches(self, compute: Callable[..., np.ndarray], length: int) -> np.ndarray:
        """Return a column for each target, from its fixed effects, covariance and noise."""
        count, d = self.coef.shape
        columns = np.full((length, count), np.nan)
        with linalg.threads_for(d, d) if self.has_many_targets else nullcontext():
            for batch in self.batches:
                noise = self.noise_variance[batch.targets]
                columns[:, batch.targets] = compute(
                    batch.effects, batch.posterior.covariance, noise
                )
        return columns

    def predictive_variances(self, mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the variances (n, q) of new observations, from the moments of their means."""
        if not self.calibrations:
            return self.noise_variance + variances
        columns = zip(self.calibrations, mean.T, self.noise_variance, variances.T, strict=True)
        return np.column_stack([calibration.variances(*own) for calibration, *own in columns])

    def sample_coef(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return posterior draws of the coefficients, with shape (size, q, columns of X)."""
        moves = np.zeros((size, *self.coef.shape))
        for batch in self.each_batch():
            effects, own = batch.effects, moves[:, batch.targets]
            covariance: Any = batch.posterior.covariance  # that of one target can be drawn from
            own[:, effects.penalized] = penalized = covariance.draw(rng, size)
            noise_std = self.noise_variance[batch.targets] ** 0.5
            free = rng.normal(0, noise_std, (size, len(effects.whitener))) @ effects.whitener
            own[:, effects.columns] = free - penalized @ effects.slopes[:, :-1].T
        for expansion in self.expansions:
            moves[:, expansion.targets] = expansion.draw_moves(rng, size)
        return self.coef + moves


def map_arrays(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function to some arrays, or key by key to dictionaries of them. None stays None."""
    if isinstance(values[0], dict):
        return {key: function(*(each[key] for each in values)) for key in values[0]}
    return None if values[0] is None else function(*values)


def internal(name: str, value: Any, has_many_targets: bool, convert: Callable[[Any], Any]) -> Any:
    """Return the field of this name from its public value. It undoes `FitResult.public`."""
    if name not in PER_TARGET:
        return convert(value)
    return map_arrays(lambda each: convert(each if has_many_targets else [each]), value)


def name_tuples(names: Iterable[Iterable[Any]]) -> np.ndarray:
    """Return an array that holds a tuple of names, or of row numbers, for each target."""
    return np.fromiter(map(tuple, names), dtype=object)


def union(lists: Iterable[Iterable[str]]) -> Names:
    """Return each item of some lists once, in the order in which they first appear."""
    return tuple(distinct(chain(*lists)))
