"""A kernel term is added here to a linear fit, of any family and any number of targets.

The linear fit gives the metric, and the shapes of its prior then stay fixed. Two more fits follow,
both by the estimator's own method. The first learns the length from some rows, with the exact
Gaussian process. The second learns the variances from all rows, with the columns of the pivots.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, ClassVar

import numpy as np

from spridge_exp.estimator.fitting import fit_target, fit_targets, joined
from spridge_exp.estimator.problem import ResolvedSettings, TrainingRows
from spridge_exp.estimator.result import Expansion, FitResult, map_arrays, name_tuples
from spridge_exp.inference import kernel
from spridge_exp.inference.kernel import KERNEL, LENGTH, VARIANCE, ExpandedRows, KernelTerm, Metric
from spridge_exp.inference.solvers import require_memory
from spridge_exp.inference.statistics import read_rows
from spridge_exp.priors.base import Prior
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.priors.matrices import Explicit, Independent, Matrix
from spridge_exp.priors.parameter import Parameter
from spridge_exp.priors.structure import SecondMoment, Structure, parts_of
from spridge_exp.sites import Sites
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Log, Names, Parameters

# It fits some of the training rows, given by their indices, with another X in place of theirs.
Refit = Callable[[ResolvedSettings, Any, np.ndarray], FitResult]

# Lengths are in median distances. At a long one the kernel acts as a polynomial of low degree.
_LENGTHS = 0.15, 50
# Steps from a short length reach a long one. From a long one, fine detail would pass for noise.
_FIRST_LENGTH = 0.5
# The term has two parameters, so by chance alone it gains a little log evidence. It must gain this.
_LEAST_GAIN = 2.0
# A part of the prior with fewer degrees of freedom may have taken its shape from the noise.
_CLEAR_DOF = 5.0
_LINEAR = "linear.variance"


class _RowPrior(Prior):
    """This prior is the Gaussian process itself, with a coefficient for each distinct row."""

    length = Parameter(1.0, search=_LENGTHS)
    options: ClassVar[Mapping[str, Any]] = {"distances": None}
    distances: np.ndarray  # h at a length of 1, between all the rows

    def __repr__(self) -> str:
        return "the kernel term"

    def covariance(self, a: Sites, b: Sites, length: float) -> np.ndarray:
        return kernel.correlation(self.distances / length)

    def derivative(self, name: str, a: Sites, b: Sites, length: float) -> np.ndarray:
        h = self.distances / length
        return h * h * kernel.steepness(h) / length


def _strongest(result: FitResult) -> FitResult:
    """Return the fit of the target that says most, which stands for all that share its shape."""
    return result.of_targets([result.effective_dof.argmax()])


def _gains(result: FitResult, simpler: FitResult) -> bool:
    return bool(np.sum(result.log_evidence - simpler.log_evidence) > _LEAST_GAIN)


def without_kernel(linear: FitResult, length: float = 1.0) -> FitResult:
    """Return a linear fit, with the estimates of a kernel term that has vanished."""
    zeros = np.zeros(len(linear.coef))
    estimates = {VARIANCE: zeros, LENGTH: zeros + length}
    return replace(
        linear,
        hyperparameters=linear.hyperparameters | estimates,
        prior_params=linear.prior_params | estimates,
        part_dof=linear.part_dof | {KERNEL: zeros},
        at_bounds=name_tuples((*names, VARIANCE) for names in linear.at_bounds),
        nonlinear_share=zeros,
    )


@dataclass(frozen=True, eq=False)
class KernelFit:
    """This holds what the two further fits need: the linear fit, and a way to fit again."""

    settings: ResolvedSettings
    linear: FitResult
    X: Any
    y: np.ndarray  # one of the targets
    weight: np.ndarray
    refit: Refit
    sharing: int = 1  # the number of targets that the linear fit's shapes came from

    def run(self) -> FitResult:
        """Return the result with the kernel term, or the linear one if the term does not help."""
        at, sample = self._sample(LIMITS.length_rows)
        with linalg.threads_for(*sample.shape):
            metric = self._metric(np.average(sample, 0, self.weight[at]))
            found, unit = self._search(metric, at, sample)
            if found and self._has_unknown_shape:
                plain = self._plain_metric(metric, sample, self.weight[at])
                other, its_unit = self._search(plain, at, sample)
                if other and _gains(other, found):
                    metric, found, unit = plain, other, its_unit
        if not found:
            return without_kernel(self.linear)
        length = float(found.hyperparameters[LENGTH][0])

        at, sample = self._sample(2 * LIMITS.pivots)
        shape = len(self.y), sample.shape[1] + min(len(sample), LIMITS.pivots)
        require_memory(*shape, "Use fewer columns, or no kernel term.")
        with linalg.threads_for(*shape):
            rows = ExpandedRows(KernelTerm.on_pivots(metric, unit * length, sample), self.X)
            whole = self._fit_all_rows(rows, found)
            if not _gains(whole, self.linear):
                return without_kernel(self.linear, length)
            is_averaged = np.isin(np.arange(len(self.y)), self._spread_rows(LIMITS.slope_rows))
            term = rows.averaged(self.weight * is_averaged)
            term = term.with_slope_remainder(sample, self.weight[at])
            if not self.settings.model.fit_intercept:
                term = replace(term, offsets=0 * term.offsets)
            result = self._with_kernel(Expansion(term, whole, np.arange(len(whole.coef))), length)
            return replace(result, nonlinear_share=self._share(result, sample, self.weight[at]))

    @property
    def _linear_values(self) -> Parameters:
        return _strongest(self.linear).public("hyperparameters")

    @property
    def _variances(self) -> list[str]:
        return ["noise_variance", *self.settings.structure.variances]

    def _metric(self, centre: np.ndarray) -> Metric:
        """Return the metric of the prior's second moment, at the linear fit's parameters.

        Its mean is any prior mean, plus what was fitted in the directions that have a flat prior.
        """
        settings, structure, values = self.settings, self.settings.structure, self._linear_values
        linear = _strongest(self.linear)
        coef, mean = np.delete(linear.coef[0], settings.unpenalized), linear.prior_mean[0]
        mean = mean + structure.null @ ((coef - mean) @ structure.null)
        matrix: Matrix = SecondMoment(structure, values, mean / np.sqrt(structure.scale(values)))
        if matrix.size <= LIMITS.dense_sites and not settings.is_compact:
            matrix = Explicit(matrix.dense)  # a file then holds it, and predicts without the prior
        return Metric.of(matrix, settings.unpenalized, np.delete(centre, settings.unpenalized))

    @property
    def _has_unknown_shape(self) -> bool:
        """Return whether the linear fit says too little of the metric, as if y were even in X."""
        structure, linear = self.settings.structure, _strongest(self.linear)
        dofs = linear.part_dof.values() or [linear.effective_dof - len(self.settings.unpenalized)]
        has_shape = structure.axes or not structure.is_single
        return bool(has_shape and min(dofs) < _CLEAR_DOF)

    def _plain_metric(self, metric: Metric, X: np.ndarray, weight: np.ndarray) -> Metric:
        """Return the Euclidean metric in which all terms count alike, at the size of another."""
        centred, parts = metric.centred(X), self.settings.structure.parts
        squares, variances = weight @ centred**2, np.zeros(metric.matrix.size)
        size = weight @ metric.matrix.squared_norms(centred) / len(parts)
        for part in parts:
            variances[part.columns] += size / (squares[part.columns].sum() or np.inf)
        return replace(metric, matrix=Independent(variances))

    def _spread_rows(self, most: int) -> np.ndarray:
        """Return the indices of at most so many rows, at even steps.

        Neighbours in time repeat each other's errors, which would pass for a short length. The
        highest and the lowest y are added, so that the sample has both of two classes.
        """
        at = np.flatnonzero(self.weight)
        if len(at) <= most:
            return at
        steps = np.linspace(0, len(at) - 1, most - 2).round().astype(int)
        return at[np.union1d(steps, [self.y[at].argmin(), self.y[at].argmax()])]

    def _sample(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and the values of those rows."""
        at = self._spread_rows(most)
        return at, read_rows(self.X, at)

    def _search(
        self, metric: Metric, at: np.ndarray, X: np.ndarray
    ) -> tuple[FitResult | None, float]:
        """Return the exact fit to some rows, and the distance at which h is 1 for a length of 1.

        Equal rows share a coefficient. There is no fit if the metric cannot tell any rows apart.
        """
        settings, structure = self.settings, self.settings.structure
        centred = metric.centred(X)
        _, distinct, which = np.unique(centred, axis=0, return_index=True, return_inverse=True)
        applied, apart = metric.among(X[distinct])
        weight = np.bincount(which.ravel(), self.weight[at])
        pairs = np.nonzero(np.triu(apart, 1))
        if not len(pairs[0]):
            return None, 0.0
        pair_weight = weight[pairs[0]] * weight[pairs[1]]
        median = np.quantile(apart[pairs], 0.5, method="inverted_cdf", weights=pair_weight)
        unit = float(median / np.sqrt(5))

        # A root of the products stands for the penalised columns, however many they are.
        root = linalg.square_root(applied @ centred[distinct].T)[0]
        columns = np.hstack([root, np.eye(len(root))])[which.ravel()]
        design = np.hstack([columns, X[:, settings.unpenalized]])
        rank, size = root.shape[1], columns.shape[1]
        scale, noise = structure.scale(self._linear_values), self._linear_values["noise_variance"]
        is_fixed = set(structure.variances) <= structure.fixed.keys()
        linear = Diagonal(variance=scale if is_fixed else None)
        process = _RowPrior(distances=apart / unit)
        parts = parts_of(linear, Sites.grid(rank), slice(0, rank), "linear")
        parts += parts_of(process, Sites.grid(size - rank), slice(rank, size), KERNEL)
        search = replace(
            settings,
            structure=Structure(parts, size),
            unpenalized=list(range(size, design.shape[1])),
            mean_basis=np.zeros((size, 0)),
            mean_coef=None,
            search=settings.search.for_kernel(),
            known_start={
                "noise_variance": noise,
                _LINEAR: scale,
                VARIANCE: noise,
                LENGTH: _FIRST_LENGTH,
            },
        )
        return self.refit(search, design, at), unit

    def _fit_all_rows(self, rows: ExpandedRows, found: FitResult) -> FitResult:
        """Fit the variances at the linear fit's shapes, from those that the search has found."""
        structure, values = self.settings.structure, self._linear_values
        start = _strongest(found).public("hyperparameters")
        factor = start[_LINEAR] / structure.scale(values)
        if np.count_nonzero(self.weight) > LIMITS.length_rows and not found.has_many_targets:
            factor = max(factor, 1)  # all rows may show a linear part that the sample did not
        start |= {name: values[name] * factor for name in structure.variances}
        shapes = values.keys() - self._variances - structure.fixed.keys()
        fixed = {name: values[name] for name in sorted(shapes)}
        settings = self.settings.with_kernel(len(rows.kernel.pivots))
        settings = replace(settings, fixed=fixed, known_start=start)
        whole = self.refit(settings, rows.held(), np.arange(len(self.y)))
        # The shapes are fixed now, and still owe what their hyperpriors took from the linear fit.
        penalty = structure.penalty(values) / self.sharing
        return replace(whole, log_evidence=whole.log_evidence - penalty)

    def _with_kernel(self, expansion: Expansion, length: float) -> FitResult:
        """Return the fit to the expanded rows as one to X, whose coefficients are mean slopes."""
        linear, whole, term = self.linear, expansion.result, expansion.kernel
        own, size = whole.coef[:, len(term.slopes) :], linear.prior_mean.shape[1]
        lengths = {LENGTH: np.full(len(own), length)}
        # The shapes were fixed in the last fit, so only the linear one knows of their bounds.
        bounds = [
            [*(name for name in before if name not in self._variances), *after]
            for before, after in zip(linear.at_bounds, whole.at_bounds, strict=True)
        ]
        return replace(
            whole,
            coef=expansion.mean_slopes,
            intercept=whole.intercept + own @ term.offsets,
            hyperparameters=whole.hyperparameters | lengths,
            prior_params=whole.prior_params | lengths,
            cross_products=linear.cross_products,
            sum_of_squares=linear.sum_of_squares,
            prior_variance=map_arrays(lambda values: values[:, :size], whole.prior_variance),
            prior_mean=whole.prior_mean[:, :size],
            converged=whole.converged & linear.converged,
            at_bounds=name_tuples(bounds),
            batches=(),
            expansions=[expansion],
        )

    def _share(self, result: FitResult, X: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return the share of the variance of the fitted values that a straight fit leaves.

        With as many columns as rows, least squares on X would leave nothing. So the straight fit is
        to two directions, the mean slope and the linear model's coefficients.
        """
        shares, root = [], np.sqrt(weight)[:, None]
        fitted = result.moments(X, with_variance=False)[0]
        for slope, linear, values in zip(result.coef, self.linear.coef, fitted.T, strict=True):
            columns = np.column_stack([X @ slope, X @ linear, values])
            columns = root * (columns - np.average(columns, 0, weight))
            basis, values = linalg.orthonormal(columns[:, :2]), columns[:, 2]
            left = values - basis @ (values @ basis)
            shares.append(left @ left / (values @ values or 1))
        return np.array(shares)


def with_kernel_terms(
    settings: ResolvedSettings, linear: FitResult, rows: TrainingRows, Y: np.ndarray, report: Log
) -> FitResult:
    """Add a kernel term to a linear fit of Y (n, q).

    Targets that share a shape share the term. Any that it does not help stay linear, and the others
    are then fitted again without them.
    """
    (n, d), every = rows.X.shape, np.arange(Y.shape[1])
    sharing = len(every) if settings.model.shared_shape else 1

    def fit(linear: FitResult, Y: np.ndarray) -> FitResult:
        own = rows.only(~np.isnan(Y).all(axis=1))
        refit = partial(_refit, own, Y, linear.target_names, report)
        return KernelFit(settings, linear, own.X, Y[:, 0], own.weight, refit, sharing).run()

    if sharing == len(every):
        result = fit(linear, Y)
        groups = [every[result.log_evidence >= linear.log_evidence]]
        if len(groups[0]) == len(every):
            return result
    else:
        width, groups = d + min(n, LIMITS.pivots), list(every[:, None])
        hint = "Use fewer targets, or let them share the term with shared_shape=True."
        memory.require(32 * len(every) * min(n, width) * width, "A kernel for each target", hint)
    parts, expansions = [], []
    for targets in groups:
        parts.append(fit(linear.of_targets(targets), Y[:, targets]))
        expansions += [replace(each, targets=targets) for each in parts[-1].expansions]
    others = np.setdiff1d(every, groups)
    parts.append(without_kernel(linear.of_targets(others)))
    result = joined(parts, np.concatenate([*groups, others]).argsort())
    kept = {
        name: getattr(linear, name)
        for name in ("target_names", "batches", "trace", "trace_seconds")
    }
    return replace(result, expansions=expansions, **kept)


def _refit(
    rows: TrainingRows,
    Y: np.ndarray,
    names: Names,
    report: Log,
    settings: ResolvedSettings,
    X: Any,
    at: np.ndarray,
) -> FitResult:
    """Fit the rows `at` of Y (n, q), with another X in place of theirs."""
    own = rows.at(at, X)
    if len(at) < len(Y):  # a row of the sample also has the weight of those that were passed over
        own = own.with_capped_weight(Y[at], total=rows.weight.sum())
    if not names:
        own = own.with_target(Y[at, 0])
        return fit_target(settings, settings.data_of(own), report)
    # A sample of the rows may leave too little of a target that has many gaps.
    counts = np.sum(~np.isnan(Y[at]), axis=0)
    is_kept = counts >= (0 if len(at) == len(Y) else counts.max() / 4)
    targets = Y[at][:, is_kept], tuple(compress(names, is_kept))
    return fit_targets(settings, own, own.summarise(own.present), *targets, report)
