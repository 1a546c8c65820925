"""Gaussian targets get their kernel terms here: one term that they share, or one for each."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from spridge_exp.estimator.fitting import fit_target, fit_targets, joined
from spridge_exp.estimator.nonlinear import KernelFit, without_kernel
from spridge_exp.estimator.problem import ResolvedSettings, TrainingRows
from spridge_exp.estimator.result import FitResult
from spridge_exp.support import memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Log, Names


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
