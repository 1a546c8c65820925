"""These functions fit one target or many, and return a `FitResult`.

Many targets first agree on the shape of the prior, unless the user says otherwise. They are then
fitted together if they differ only in their noise and in the scale of their prior, and otherwise
one by one. A model of many targets keeps no d x d array for each of them. It keeps what X gives
every target, and computes a posterior again whenever one is needed.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from spridge_exp.em.fit import (
    Fit,
    Trace,
    fit_evidence,
    fit_scaled,
    fit_serial,
    fit_shared,
    with_shared_shape,
)
from spridge_exp.estimator.calibration import HeldOut, Split, TooFewRows
from spridge_exp.estimator.held_out import predict_held_out
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.problem import ResolvedSettings, TrainingRows
from spridge_exp.estimator.result import Batch, FitResult, map_arrays, name_tuples, union
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.kernel import VARIANCE, ExpandedRows
from spridge_exp.inference.posterior import Posterior
from spridge_exp.inference.reduction import FixedEffects, Responses, reduce_targets
from spridge_exp.inference.statistics import (
    Statistics,
    chosen_rows,
    read_rows,
    remainder,
    row_blocks,
)
from spridge_exp.priors.structure import Structure
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Arrays, Log, Names, Values


def fit_target(
    settings: ResolvedSettings,
    data: tuple[Problem, FixedEffects] | TrainingRows,
    report: Log,
    shared: Fit | None = None,
) -> FitResult:
    """Fit one target, from its reduced problem or, if its noise is autocorrelated, from its rows.

    `shared` is the fit that has fixed the shape of the prior for this target and for others.
    """
    options = settings.options(report)
    if isinstance(data, TrainingRows):
        rows = data.serial()
        rows.prepare_for_search()
        serial = fit_serial(
            lambda at: settings.whitened_problem(rows, at)[0], options, data.has_whole_steps
        )
        fit, autocorrelation, shifts = serial.fit, serial.autocorrelation, serial.shifts
        effects = settings.whitened_problem(rows, autocorrelation)[1]
    else:
        problem, effects = data
        fit, autocorrelation, shifts = fit_evidence(problem, options), 0.0, {}
    fit = with_shared_shape(fit, shared) if shared else fit
    posterior = Posterior(fit.problem, fit.values, fit.at_bounds, shifts, mean=fit.coef)
    return replace(result_of(fit, effects, posterior), autocorrelation=np.array([autocorrelation]))


def result_of(fit: Fit, effects: FixedEffects, posterior: Posterior) -> FitResult:
    """Return the result of the fit of one target."""
    coef = effects.complete(fit.coef)
    result = _result_of_scaled([fit], effects, coef[None], np.array([effects.intercept(coef)]))
    return replace(result, batches=[Batch(posterior, effects)])


def _result_of_scaled(
    fits: Sequence[Fit], effects: FixedEffects, coef: np.ndarray, intercept: np.ndarray
) -> FitResult:
    """Return the estimates of targets that have the same rows and the same shape of the prior."""
    first, problem = fits[0], fits[0].problem
    structure = problem.structure
    values = map_arrays(lambda *each: np.array(each), *(fit.values for fit in fits))
    mean_coef = np.array([fit.mean_coef for fit in fits])
    prior_variance = None
    if any(part.on_sites.has_local_variance for part in structure.parts):
        scales = values[structure.variances[0]]
        diagonal = structure.scale(first.values) * structure.proper(first.values).diagonal()
        prior_variance = np.outer(scales / scales[0], diagonal)
    responses = np.atleast_2d(problem.data.response.T)
    limits, warnings = _evidence_limits(structure), _warnings(structure, first.unseen)
    return FitResult(
        coef=coef,
        intercept=intercept,
        hyperparameters=values,
        noise_variance=values["noise_variance"],
        autocorrelation=np.zeros(len(fits)),
        prior_params={name: values[name] for name in structure.names},
        part_dof={
            part.prefix.removesuffix("."): np.array([fit.part_dof[part.variance] for fit in fits])
            for part in structure.parts
            if part.prefix
        },
        prior_variance=prior_variance,
        prior_mean=mean_coef @ problem.mean_basis.T,
        prior_mean_coef=mean_coef,
        log_evidence=np.array([fit.log_evidence for fit in fits]),
        effective_dof=np.array([fit.effective_dof for fit in fits]) + effects.rank,
        rows=np.full(len(fits), problem.data.dof + effects.rank),
        cross_products=responses @ problem.data.root,
        sum_of_squares=problem.data.residual + linalg.row_squares(responses),
        converged=np.array([fit.converged for fit in fits]),
        at_bounds=name_tuples(fit.at_bounds for fit in fits),
        n_iter=max(len(first.trace) - 1, 1),
        trace=first.trace,
        trace_seconds=first.seconds,
        evidence_comparable=not limits,
        notes=(*limits, *warnings),
        warnings=tuple(warnings),
    )


def _evidence_limits(structure: Structure) -> list[str]:
    """Return the reasons why the log evidence cannot rank this prior among others."""
    limits = []
    if structure.null.size:
        limits.append(
            f"The prior is intrinsic, and flat in {structure.null.shape[1]} direction(s), so its "
            "log evidence is not comparable with that of another prior. Compare them by their "
            "held-out errors."
        )
    levels = len(structure.levels)
    if levels:
        limits.append(
            f"The log evidence is maximised over {levels} local variances, which flatters this "
            "prior. Compare it with others by their held-out errors."
        )
    return limits


def _warnings(structure: Structure, unseen: int) -> list[str]:
    """Return the faults of the prior, and say if X leaves some of its flat directions open."""
    warnings = [
        f"{fault} The search left out such values."
        for part in structure.parts
        for fault in part.on_sites.faults
    ]
    if unseen:
        warnings.append(
            f"X says nothing of {unseen} of the prior's flat direction(s). The coefficients "
            "are zero along them, and the standard deviations leave them out."
        )
    return warnings


@dataclass(frozen=True, eq=False)
class KeptRows:
    """This is what a model of many targets keeps of X. Targets with the same gaps form a group."""

    common: Statistics | None  # of the rows that every target has
    others: TrainingRows  # the rest, or all rows if the noise is autocorrelated
    present: np.ndarray  # (groups, other rows)
    group: np.ndarray  # of each target

    @classmethod
    def of(cls, rows: TrainingRows, statistics: Statistics, present: np.ndarray) -> Self:
        """Take all rows, their statistics, and a mask (n, q) of the rows that each target has."""
        is_common = np.logical_and(present.all(axis=1), rows.steps is None)
        at = np.flatnonzero(present.any(axis=1) & ~is_common)
        common: Statistics | None = statistics
        if not is_common[rows.present].all():
            common = rows.summarise(np.flatnonzero(is_common)) if is_common.any() else None
        d, hint = rows.X.shape[1], "Fit the targets one by one."
        memory.require(16 * len(at) * d, f"Keeping the {len(at):,} rows that have gaps", hint)
        X = read_rows(rows.X, at) if len(at) else np.zeros((0, d))
        steps = None if rows.steps is None else rows.steps[at]
        others = TrainingRows(X, np.zeros(len(at)), rows.weight[at], steps)
        seen: dict[bytes, int] = {}
        group = np.array([seen.setdefault(each.tobytes(), len(seen)) for each in present[at].T])
        return cls(common, others, present[at].T[np.unique(group, return_index=True)[1]], group)

    def members(self) -> list[np.ndarray]:
        """Return the targets of each group."""
        order = np.argsort(self.group, kind="stable")
        return np.split(order, np.bincount(self.group).cumsum()[:-1])

    def problem(
        self, settings: ResolvedSettings, group: int, autocorrelation: float = 0
    ) -> tuple[Problem, FixedEffects]:
        """Return the reduced problem of a group's X, with a response of zero."""
        rows = self.others.only(self.present[group])
        if autocorrelation:
            return settings.whitened_problem(rows.serial(), autocorrelation)
        absent = np.flatnonzero(~self.present[group])
        d, statistics = rows.X.shape[1], None
        if 0 < len(absent) < d and 2 * d < len(rows.present):  # taking rows out is then far quicker
            statistics = remainder(self._whole, self.others.summarise(absent))
        return settings.problem(statistics or self._with_common(rows))

    @cached_property
    def _whole(self) -> Statistics:
        return self._with_common(self.others)

    def _with_common(self, rows: TrainingRows) -> Statistics:
        """Return the statistics of some of the other rows, together with the common ones."""
        parts = [self.common] if self.common else []
        parts += [rows.summarise(rows.present)] if len(rows.present) else []
        return sum(parts[1:], parts[0])


@dataclass(eq=False)
class RecomputedBatches:
    """Iterating over this computes the posteriors of many targets, one batch at a time."""

    settings: ResolvedSettings | str  # or else the message that says which prior is missing
    rows: KeptRows
    hyperparameters: Arrays
    autocorrelation: np.ndarray
    are_scaled: bool  # whether the targets of a group can share a batch
    _only: Batch | None = field(default=None, repr=False)  # kept, if one serves all targets

    def __getstate__(self) -> Values:
        return vars(self) | {"_only": None}

    def __iter__(self) -> Iterator[Batch]:
        if isinstance(self.settings, str):
            raise ValueError(self.settings)
        if self._only:
            yield self._only
            return
        for group, members in enumerate(self.rows.members()):
            independent = self.rows.problem(self.settings, group)
            for targets in [members] if self.are_scaled else members.tolist():
                link = np.max(self.autocorrelation[targets])
                problem, effects = (
                    self.rows.problem(self.settings, group, link) if link else independent
                )
                values = {name: each[targets] for name, each in self.hyperparameters.items()}
                batch = Batch(Posterior(problem, values), effects, targets)
                if np.size(targets) == len(self.autocorrelation):
                    self._only = batch
                yield batch


def fit_targets(
    settings: ResolvedSettings,
    rows: TrainingRows,
    statistics: Statistics,
    Y: np.ndarray,
    names: Names,
    report: Log,
) -> FitResult:
    """Fit the columns of Y, in which NaN marks a gap. `rows` and `statistics` have a y of zero."""
    present = ~np.isnan(Y) & (rows.weight > 0)[:, None]
    empty = np.flatnonzero(~present.any(axis=0))
    if len(empty):
        more = f", nor have {len(empty) - 1:,} more" if len(empty) > 1 else ""
        raise ValueError(
            f"The target {names[empty[0]]} has no valid rows{more}: each of its values is NaN or "
            "has no weight. Leave it out."
        )
    kept = KeptRows.of(rows, statistics, present)
    members, trace, shared, notes = kept.members(), Trace(report), None, []
    are_scaled = settings.model.shared_shape and _differ_in_scale_alone(settings)

    def reduced(group: int) -> tuple[Problem, Responses]:
        """Return the problem of a group, which has a column of responses for each target."""
        first = members[group][0]
        with naming_target(names, first):
            problem, effects = kept.problem(settings, group)
        own = rows.with_target(Y[:, first])
        blocks, values = chosen_rows(own.X, own.present), Y[:, members[group]]
        responses = reduce_targets(problem.data, effects, blocks, values, own.weight)
        return replace(problem, data=responses.data), responses

    with linalg.threads_for(*rows.X.shape):
        if settings.model.shared_shape:
            counts = np.bincount(kept.group, rows.weight @ present)
            largest = np.argsort(-counts, kind="stable")[: LIMITS.shape_groups].tolist()
            chosen = {group: reduced(group) for group in largest}
            groups = [problem.data for problem, _ in chosen.values()]
            shared = fit_shared(chosen[largest[0]][0], groups, settings.options(report), len(names))
            trace.steps += zip(shared.trace, shared.seconds, strict=True)
            if len(chosen) < len(members):
                notes.append(
                    f"The targets have {len(members):,} patterns of gaps. The shape comes from the "
                    f"{len(chosen)} patterns with the most values, which "
                    f"{np.isin(kept.group, largest).sum():,} targets have."
                )
        if shared and are_scaled:
            parts = []
            for group in range(len(members)):
                report(f"fitting group {group + 1:,} of {len(members):,}")
                problem, responses = chosen.get(group) or reduced(group)
                fits = fit_scaled(problem, shared)
                coef, intercept = responses.complete(np.array([fit.coef for fit in fits]))
                parts.append(_result_of_scaled(fits, responses.fixed_effects, coef, intercept))
            result = joined(parts, np.concatenate(members).argsort())
        else:
            parts = list(_fit_one_by_one(settings, rows, Y, names, report, shared))
            result = joined(parts, np.arange(len(names)))
            if not shared:
                trace(sum(part.trace[0] for part in parts))
            trace(sum(result.log_evidence))
    log_evidences, seconds = np.transpose(trace.steps)
    state = result.hyperparameters, result.autocorrelation, are_scaled
    return replace(
        result,
        n_iter=max(len(seconds) - 1, result.n_iter),
        trace=log_evidences,
        trace_seconds=seconds,
        notes=(*result.notes, *notes),
        target_names=names,
        batches=RecomputedBatches(settings, kept, *state),
    )


def _differ_in_scale_alone(settings: ResolvedSettings) -> bool:
    """Return whether targets that share a shape differ only in their noise and prior scale."""
    structure = settings.structure
    has_fixed_part = not structure.is_single and structure.fixed.keys() & structure.variances
    has_more = structure.null.size or settings.mean_basis.size or settings.model.is_autocorrelated
    return settings.search.accelerate and not (has_fixed_part or has_more)


def _fit_one_by_one(
    settings: ResolvedSettings,
    rows: TrainingRows,
    Y: np.ndarray,
    names: Names,
    report: Log,
    shared: Fit | None,
) -> Iterator[FitResult]:
    """Yield the fit that each target would have alone, but at any shape that the targets share."""
    if shared:
        variances = *settings.structure.variances, "noise_variance"
        shape = {name: value for name, value in shared.values.items() if name not in variances}
        settings = replace(settings, fixed=shape, known_start=None)  # none suits every target
    for target, y in enumerate(Y.T):

        def report_target(message: str, number: int = target + 1) -> None:
            report(f"target {number:,} of {len(names):,}: {message}")

        own = rows.with_target(y)
        with naming_target(names, target):
            data = settings.data_of(own)
            yield replace(fit_target(settings, data, report_target, shared), batches=())


def joined(parts: Sequence[FitResult], order: np.ndarray) -> FitResult:
    """Return one result that has the targets of all the parts, rearranged in this order."""
    return replace(
        parts[0].map_targets(lambda *arrays: np.concatenate(arrays)[order], *parts[1:]),
        n_iter=max(part.n_iter for part in parts),
        notes=union(part.notes for part in parts),
        warnings=union(part.warnings for part in parts),
    )


def held_out_predictions(
    result: FitResult, rows: TrainingRows, Y: np.ndarray, splits: list[Split], report: Log
) -> list[HeldOut]:
    """Return the held-out predictions of each column of Y (n, q), the result's training targets."""
    found: dict[int, HeldOut] = {}
    for expansion in result.expansions:
        kernel, whole, targets = expansion.kernel, expansion.result, expansion.targets
        X = ExpandedRows(kernel, rows.X).held()
        shares = np.concatenate([kernel.remainder(block) for _, block in row_blocks(X)])
        each = held_out_predictions(whole, replace(rows, X=X), Y[:, targets], splits, report)
        left_out = np.outer(whole.hyperparameters[VARIANCE], shares)
        for target, one, more in zip(targets, each, left_out, strict=True):
            found[target] = replace(one, variances=one.variances + more[one.rows])
    for batch in result.batches:
        assert isinstance(batch.posterior, Posterior)
        targets = np.atleast_1d(batch.targets)
        first = targets[0]
        if found.keys() >= set(targets):
            continue
        fitted = batch.posterior, batch.effects, result.autocorrelation[first]
        with naming_target(result.target_names, first, TooFewRows):
            own = predict_held_out(
                *fitted, rows.with_target(Y[:, first]), Y[:, targets], splits, report
            )
        found = dict(zip(targets, own, strict=True)) | found
    return [found[target] for target in sorted(found)]


def calibrated(
    settings: ResolvedSettings,
    result: FitResult,
    rows: TrainingRows,
    Y: np.ndarray,
    splits: list[Split],
    report: Log,
) -> FitResult:
    """Return the result with its novelty, and a calibration for each column of Y (n, q)."""
    held_out = held_out_predictions(result, rows, Y, splits, report)
    targets = zip(held_out, Y.T, result.noise_variance, strict=True)
    calibrations = [own.calibration(y, rows.weight, noise) for own, y, noise in targets]
    return replace(result, calibrations=calibrations, novelty=Novelty.fit(settings, rows, splits))


@contextmanager
def naming_target(names: Names, target: int, kind: type[ValueError] = ValueError) -> Iterator[None]:
    """Begin the message of an error with the name of the target, if the targets have names."""
    try:
        yield
    except kind as error:
        if not names:
            raise
        raise kind(f"The target {names[target]}: {error}") from None
