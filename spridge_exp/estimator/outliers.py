"""Each training row is tested against the others, and a robust fit sets aside those that fail."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spridge_exp.em.newton import ignore
from spridge_exp.estimator.fitting import fit_target
from spridge_exp.estimator.nonlinear import with_kernel_terms
from spridge_exp.estimator.problem import ResolvedSettings, TrainingRows
from spridge_exp.estimator.result import FitResult
from spridge_exp.inference.kernel import ExpandedRows
from spridge_exp.inference.leave_out import LEVEL, LeftOut, bonferroni, leave_out
from spridge_exp.inference.statistics import read_rows
from spridge_exp.support import linalg, memory
from spridge_exp.support.types import Log

_MOST_SHARE = 0.1  # of the rows that a robust fit sets aside
_MOST_FITS = 20
# Outliers can hide one another, so the search goes on past a row that is only suspicious. A later
# row proves such rows to be outliers only at this stricter level, as a cluster may well be sound.
_UNMASKING_LEVEL = 1e-4


def find_outliers(
    settings: ResolvedSettings, rows: TrainingRows, samples: np.ndarray, report: Log
) -> tuple[int, ...]:
    """Return the ascending rows that a robust fit of one target sets aside.

    The rows with the largest errors are taken out, and the rest is fitted again, as in Rosner's
    test. An adaptive prior would bend to an outlier, so its pilot stands in for it. A row that only
    a kernel term can explain is no outlier of a model that has one.
    """
    settings = replace(settings, structure=settings.structure.as_pilot())
    most = int(_MOST_SHARE * len(rows.present))
    suspects: list[int] = []
    proven = 0  # so many of the suspects, from the first on, are outliers
    while len(suspects) < most:
        report(f"looking for outliers, with {len(suspects):,} rows set aside")
        kept = rows.without(suspects)
        found = left_out(settings, _fit(settings, kept), 0, kept, samples)
        count = min(math.ceil(most / _MOST_FITS), most - len(suspects))
        worst = np.argsort(-np.abs(found.studentized))[:count]
        chance = found.chances
        for place in worst[chance[worst] < 1]:
            level = LEVEL if proven == len(suspects) else _UNMASKING_LEVEL
            suspects.append(kept.present[place])
            if chance[place] < level:
                proven = len(suspects)
        if not chance[worst[-1]] < 1:
            break
    outliers = np.sort(suspects[:proven])
    if proven and settings.model.nonlinear:
        kept = rows.without(outliers)
        curved = with_kernel_terms(settings, _fit(settings, kept), kept, kept.y[:, None], ignore)
        if curved.expansions:
            found = errors_of_unseen(curved, 0, rows, outliers)
            outliers = outliers[bonferroni(found.studentized, found.dof, len(rows.present)) < LEVEL]
    return tuple(outliers.tolist())


def without_outliers(
    rows: TrainingRows, Y: np.ndarray, outliers: Any
) -> tuple[TrainingRows, np.ndarray]:
    """Take the weight from the outliers of a single target, or make gaps of those of several."""
    if len(outliers) == 1:
        return rows.without(outliers[0]), Y
    Y = Y.copy()
    for y, own in zip(Y.T, outliers, strict=True):
        y[list(own)] = np.nan
    return rows, Y


def _fit(settings: ResolvedSettings, rows: TrainingRows) -> FitResult:
    return fit_target(settings, settings.data_of(rows), ignore)


def errors_of_unseen(result: FitResult, target: int, rows: TrainingRows, at: np.ndarray) -> LeftOut:
    """Return the errors of some ascending rows that a fit has not seen."""
    mean, uncertainty = (each[:, target] for each in result.moments(read_rows(rows.X, at), True))
    variances, zeros = result.noise_variance[target] + uncertainty, np.zeros(len(at))
    return LeftOut(rows.y[at] - mean, variances, zeros + result.rows[target] - 1, zeros)


def left_out(
    settings: ResolvedSettings,
    result: FitResult,
    target: int,
    rows: TrainingRows,
    samples: np.ndarray,
) -> LeftOut:
    """Return the errors of the rows that have weight, at the hyperparameters of one target."""
    at, kernel, values = rows.present, result.kernel_of(target), result.values_of(target)
    settings = settings.with_kernel(len(kernel.pivots)) if kernel else settings
    structure, basis = settings.structure, settings.mean_basis
    memory.require(48 * len(at) * structure.size, "Leaving out each row", "Use fewer rows.")
    X, y, weight = read_rows(rows.X, at), rows.y[at], rows.weight[at]
    X = ExpandedRows(kernel, X)[:] if kernel else X
    intercept = np.ones((len(at), int(settings.model.fit_intercept)))
    if settings.model.fit_intercept:  # so that no digits are lost to the means
        X, y = X - X.mean(axis=0), y - y.mean()
    free, X = X[:, settings.unpenalized], np.delete(X, settings.unpenalized, axis=1)
    if settings.mean_coef is not None:
        y, basis = y - X @ basis @ settings.mean_coef, basis[:, :0]
    flat = np.hstack([intercept, free, X @ basis, X @ structure.null])

    links = np.zeros(len(at))
    if rows.steps is not None:
        links[1:] = result.autocorrelation[target] ** np.diff(rows.steps[at])
    scale = np.sqrt(weight / (1 - links**2))
    whitening = sparse.diags_array([scale, -(scale * links)[1:]], offsets=[0, -1], format="csr")
    prior = structure.proper(values), structure.scale(values) / values["noise_variance"]
    with linalg.threads_for(*X.shape):
        return leave_out(X, y, flat, *prior, whitening, weight, samples[at])
