"""An estimator's settings and its training rows are checked here, and turned into a `Problem`."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat

from spridge_exp.em.multistart import OptimiserOptions
from spridge_exp.estimator.inputs import coded_names, row_index
from spridge_exp.estimator.serial import SerialRows
from spridge_exp.estimator.terms import (
    ResolvedTerm,
    checked_sites,
    column_indices,
    resolve_terms,
    structure_of,
)
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.kernel import KERNEL
from spridge_exp.inference.reduction import FixedEffects, Reduced, reduce
from spridge_exp.inference.solvers import require_memory
from spridge_exp.inference.statistics import Statistics, chosen_rows, stored_shape, unmasked
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.priors.structure import Structure, mean_basis, parts_of
from spridge_exp.sites import Sites
from spridge_exp.support import linalg
from spridge_exp.support.settings import Settings
from spridge_exp.support.types import Log, Parameters

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


AUTO_BLOCKS = 8  # on which a run and a FieldModel calibrate by default
_KERNEL_TOL = 0.01  # in log evidence
_STEP_TOLERANCE = 0.15  # as a share of a step, so that months count as one step each


class ModelSettings(Settings):
    """These are the arguments of SpatialRidge that a config has under `model`."""

    fit_intercept: bool = True
    noise_variance: PositiveFloat | None = None
    noise_start: PositiveFloat | None = None
    noise: Literal["ar1", "robust"] | None = None
    shared_shape: bool = True
    nonlinear: bool = False

    @property
    def is_autocorrelated(self) -> bool:
        return self.noise == "ar1"

    def model_post_init(self, context: Any) -> None:
        if self.noise_variance and self.noise_start:
            reason = f"has no use while {self.config_prefix}noise_variance is fixed"
            raise self.refusal("noise_start", reason)


class SearchSettings(Settings):
    """These are the arguments of SpatialRidge that a config has under `fitter`."""

    accelerate: bool = Field(True, description="false: the paper's plain iteration")
    max_iter: int | None = Field(None, ge=1, description="null: 200, or 5000 for plain EM")
    tol: float = Field(1e-6, gt=0, description="stop once a step promises less log evidence")

    def for_kernel(self) -> Self:
        """Return the settings of a fit with a kernel term, whose steps are too dear to waste."""
        return self.model_copy(update={"accelerate": True, "tol": max(self.tol, _KERNEL_TOL)})


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """These are the rows of a fit, which calibration and autocorrelated noise read repeatedly."""

    X: Any
    y: np.ndarray
    weight: np.ndarray
    steps: np.ndarray | None  # each row's time in usual steps, if the noise is autocorrelated

    @classmethod
    def of(
        cls,
        X: Any,
        y: ArrayLike,
        weight: ArrayLike | None = None,
        is_autocorrelated: bool = False,
        times: Any = None,
    ) -> Self:
        """Take arrays that `Statistics` has accepted. Without `times`, rows follow one another."""
        y = np.asarray(y, dtype=float)
        weight = np.broadcast_to(np.asarray(1 if weight is None else weight, dtype=float), y.shape)
        if is_autocorrelated and not np.isin(weight, (0, 1)).all():
            raise ValueError(
                "With noise='ar1', a sample_weight must be 1, or 0 for a gap: a row cannot be "
                "there twice at one time."
            )
        return cls(X, y, weight, _steps(times, len(y)) if is_autocorrelated else None)

    @property
    def present(self) -> np.ndarray:
        """Return the indices of the rows that have any weight."""
        return np.flatnonzero(self.weight)

    @property
    def has_whole_steps(self) -> bool:
        """Return whether all gaps are whole steps, so that an autocorrelation may be negative."""
        return self.steps is not None and not (self.steps % 1).any()

    def only(self, mask: np.ndarray) -> Self:
        """Return the same rows, where those outside the mask have lost their weight."""
        return replace(self, weight=self.weight * mask)

    def without(self, rows: ArrayLike) -> Self:
        """Return the same rows, where those with these indices have lost their weight."""
        return self.only(~np.isin(np.arange(len(self.y)), rows))

    def with_target(self, y: np.ndarray) -> Self:
        """Return the same X with another target. Rows where that is NaN lose their weight."""
        return replace(self, y=np.nan_to_num(y)).only(~np.isnan(y))

    def at(self, rows: np.ndarray, X: Any) -> Self:
        """Return some of the rows, with another X in place of theirs."""
        steps = None if self.steps is None else self.steps[rows]
        return type(self)(X, self.y[rows], self.weight[rows], steps)

    def with_capped_weight(self, Y: np.ndarray, total: float | None = None) -> Self:
        """Return the rows with weights that add up to at most the number of distinct rows.

        Copies of a row agree exactly, and a weight above 1 stands for copies. A model that can pass
        through every row would take that as proof that there is no noise. Below the cap, the
        weights add up to `total`, which is by default their own sum.
        """
        if self.steps is not None:  # autocorrelated noise allows no weights but 0 and 1
            return self
        distinct: set[int] = set()
        for at, X in chosen_rows(self.X, self.present):
            distinct.update(hash(row.tobytes()) for row in np.column_stack([X, Y[at]]))
        factor = min(total or self.weight.sum(), len(distinct)) / self.weight.sum()
        return self if factor == 1 else replace(self, weight=self.weight * factor)

    def summarise(self, rows: np.ndarray) -> Statistics:
        """Return the statistics of some ascending rows, whose noise is taken as independent."""
        blocks = chosen_rows(self.X, rows)
        return Statistics.from_blocks((X, self.y[at], self.weight[at]) for at, X in blocks)

    def serial(self) -> SerialRows:
        """Return the rows that have weight, as AR(1) noise needs them."""
        assert self.steps is not None
        return SerialRows(self.X, self.y, self.steps, self.present)


def dates_of(times: Any, X: Any, y: Any) -> Any:
    """Return the given times, or else the dates that label the rows of X or of y, or None."""
    if times is not None:
        return times
    return next((index for index in map(row_index, (X, y)) if hasattr(index, "asi8")), None)


def _steps(times: Any, count: int) -> np.ndarray:
    """Return the time of each row since the first, in units of the usual gap between rows."""
    times = np.arange(count) if times is None else times
    times = getattr(times, "array", times) if hasattr(times, "dt") else times  # of a Series
    if hasattr(times, "asi8"):  # dates of any calendar, periods and durations
        times = times.asi8.astype("m8")
    times = unmasked("times", times)
    if times.dtype == object:  # such as a list of dates
        with suppress(ValueError, TypeError):
            times = times.astype("M8[us]")
    if times.dtype.kind in "mM":
        times = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    if times.shape != (count,) or times.dtype.kind not in "iuf":
        raise ValueError(f"times must hold a number or a date for each of the {count} rows.")
    gaps = np.diff(times.astype(float))
    wrong = ~(np.isfinite(gaps) & (gaps > 0))
    if wrong.any():
        raise ValueError(
            f"noise='ar1' needs rows in time order, and the time of row {wrong.argmax() + 1} is "
            "not after that of the row before, counting from 0."
        )
    if len(gaps):
        usual = np.quantile(gaps, 0.25, method="lower")
        gaps /= gaps[np.abs(gaps / usual - 1) < _STEP_TOLERANCE].mean()
    whole = np.maximum(np.rint(gaps), 1)
    are_whole = np.allclose(gaps, whole, 0.01, _STEP_TOLERANCE)
    return np.append(0, np.cumsum(whole if are_whole else gaps))


@dataclass(frozen=True, eq=False)
class ResolvedSettings:
    """These are an estimator's settings, with names looked up and defaults filled in."""

    terms: list[ResolvedTerm]
    structure: Structure
    unpenalized: list[int]
    mean_basis: np.ndarray
    mean_coef: np.ndarray | None
    model: ModelSettings
    search: SearchSettings
    fixed: Parameters = field(default_factory=dict)  # a shape that an earlier fit has found
    known_start: Parameters | None = None  # from an earlier fit, in place of the user's starts
    is_compact: bool = False  # whether to compute from the prior what a d x d array would hold
    is_working: bool = False  # whether the problem stands for classes or counts, near one mode

    def with_kernel(self, count: int) -> Self:
        """Return the settings for an X that has so many columns of a kernel term after its own."""
        d = self.structure.size
        parts = parts_of(Diagonal(), checked_sites(None, count), slice(d, d + count), KERNEL)
        return replace(
            self,
            structure=self.structure.followed_by(parts, count),
            mean_basis=np.pad(self.mean_basis, [(0, count), (0, 0)]),
            search=self.search.for_kernel(),
        )

    def problem(
        self, statistics: Statistics, rows: float | None = None
    ) -> tuple[Problem, FixedEffects]:
        """Return the reduced problem for some data, and the fixed effects that were taken out."""
        with linalg.threads_for(*stored_shape(statistics)):
            data, effects = reduce(statistics, self.model.fit_intercept, self.unpenalized, rows)
        return self.problem_of(data), effects

    def problem_of(self, data: Reduced) -> Problem:
        """Return the problem for data that is already reduced."""
        assumed = self.mean_basis, self.mean_coef, self.model.noise_variance, self.fixed
        return Problem(data, self.structure, *assumed, self.is_compact)

    def data_of(self, rows: TrainingRows) -> tuple[Problem, FixedEffects] | TrainingRows:
        """Return what a fit needs of some rows, which with AR(1) noise is the rows themselves."""
        if self.model.is_autocorrelated:
            return rows
        with linalg.threads_for(rows.X.shape[1], max(rows.X.shape)):
            statistics = rows.summarise(rows.present)
        return self.problem(statistics)

    def whitened_problem(
        self, serial: SerialRows, autocorrelation: float
    ) -> tuple[Problem, FixedEffects]:
        """Return the same as `problem`, for rows whose noise is AR(1)."""
        statistics, log_determinant = serial.whitened(autocorrelation)
        problem, effects = self.problem(statistics, len(serial.rows))
        log_determinant += problem.data.flat_log_determinant
        data = replace(problem.data, flat_log_determinant=log_determinant)
        return replace(problem, data=data), effects

    def options(self, report: Log) -> OptimiserOptions:
        """Return the options of the optimiser, with the starting values that the user gave."""
        start = dict(self.structure.start)
        if self.model.noise_start:
            start["noise_variance"] = self.model.noise_start
        max_iter = self.search.max_iter or (200 if self.search.accelerate else 5000)
        options = OptimiserOptions(start, self.search.accelerate, max_iter, self.search.tol, report)
        if self.known_start:
            return replace(options, start={}, known_start=self.known_start)
        return options


def resolve(model: "BaseEstimator", rows: int, columns: int) -> ResolvedSettings:
    """Return a model's settings for data of this size, or refuse them before the data is read."""
    hint = ", or fewer rows" if rows < columns else ""
    require_memory(rows, columns, f"Use a coarser grid or a smaller region{hint}.")
    given = vars(model)  # `get_params` would inspect the signature at every fit
    own, search = ModelSettings.from_config(given), SearchSettings.from_config(given)
    unpenalized = unpenalized_columns(model, columns)
    d = columns - len(unpenalized)
    if d < 1:
        raise ValueError("Every column of X is unpenalized, so there is no prior to learn.")
    terms = terms_of(model, columns)
    basis = _mean_basis(terms, d, model.prior_mean)
    coef = model.prior_mean_coef
    if coef is not None:
        coef = np.array(coef, dtype=float, ndmin=1)
        if coef.shape != basis.shape[1:] or not np.isfinite(coef).all():
            raise ValueError(
                f"prior_mean_coef={coef.tolist()} must hold {basis.shape[1]} finite numbers: one "
                "for each term of prior_mean, the constant first."
            )
    structure = structure_of(terms)
    if own.nonlinear and any(name.startswith(f"{KERNEL}.") for name in structure.variances):
        raise ValueError(
            f"nonlinear=True adds the term {KERNEL!r}, so no other can have that name."
        )
    assumed = terms, structure, unpenalized, basis, coef
    return ResolvedSettings(*assumed, own, search, is_compact=model._is_compact)


def unpenalized_columns(model: "BaseEstimator", columns: int) -> list[int]:
    """Return the ascending indices of the columns that a model leaves unpenalised."""
    form, chosen = model._form, _given_columns(model, columns)[1]
    if not form.levels:
        return chosen
    coded = coded_names([form.columns[column] for column in chosen], form.levels)
    return column_indices(coded, columns, feature_names(model), "unpenalized")


def terms_of(model: "BaseEstimator", columns: int) -> list[ResolvedTerm]:
    """Return the terms of a model for an X with so many columns."""
    columns, unpenalized, names = _given_columns(model, columns)
    sites, shape = model.sites, model._form.shape
    if sites is None and shape:
        sites = Sites.grid(*shape)[np.delete(np.arange(columns), unpenalized)]
    return resolve_terms(model.terms, model.prior, sites, columns, unpenalized, names)


def _given_columns(model: "BaseEstimator", columns: int) -> tuple[int, list[int], list[str]]:
    """Return the number of columns before any are coded, which are unpenalised, and the names."""
    names = model._form.columns or feature_names(model)
    columns, chosen = len(names) or columns, [] if model.unpenalized is None else model.unpenalized
    return columns, sorted(set(column_indices(chosen, columns, names, "unpenalized"))), names


def feature_names(model: "BaseEstimator") -> list[str]:
    """Return the names that the columns of X had at `fit`, or none."""
    return list(getattr(model, "feature_names_in_", ()))


def _mean_basis(terms: list[ResolvedTerm], d: int, kind: Any) -> np.ndarray:
    """Return the basis of the prior mean, in which each term has a mean of its own.

    An array of site attributes has a row for each of the d penalised columns of all terms.
    """
    if not (kind is None or isinstance(kind, str)):
        kind = mean_basis(checked_sites(None, d), kind)[:, 1:]
    bases = []
    for term in terms:
        own = mean_basis(term.sites, kind[term.columns] if isinstance(kind, np.ndarray) else kind)
        bases.append(np.zeros((d, own.shape[1])))
        bases[-1][term.columns] = own
    return np.hstack(bases)
