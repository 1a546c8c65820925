"""The regressions that cross-validation solves, one for each fold."""

from collections.abc import Iterator, Sequence

import numpy as np

from spridge_exp.estimator.rows import Rows
from spridge_exp.inference.folds import training_sets
from spridge_exp.inference.reduction import Reduced, reduce


def held_out(
    rows: Rows, folds: list[np.ndarray], fit_intercept: bool, unpenalized: Sequence[int]
) -> Iterator[tuple[Reduced, np.ndarray, np.ndarray]]:
    """The reduced problem of the other rows, then the fold's own X and y in the same terms.

    Those are scaled by the root of their weights, so that their squared errors just add up.
    """
    masks = [~np.isin(np.arange(len(rows.y)), fold) for fold in folds]
    for fold, training in zip(folds, training_sets(rows.summarise, masks), strict=True):
        data, flat = reduce(training, fit_intercept, unpenalized)
        X, scale = rows.X[fold], np.sqrt(rows.weight[fold])
        yield data, flat.remove(X) * scale[:, None], (rows.y[fold] - flat.baseline(X)) * scale
