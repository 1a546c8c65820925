"""Classical ridge regression, with its penalty chosen by k-fold cross-validation."""

from collections.abc import Iterator, Sequence

import numpy as np

from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.reduction import Reduced, reduce
from spridge_exp.inference.statistics import Statistics
from spridge_exp.inference.tridiagonal import Tridiagonal


def penalty_grid(data: Reduced) -> np.ndarray:
    """Ten penalties a decade, descending from 1e4 to 1e-7 times the mean eigenvalue of X'X."""
    return data.size / len(data.root) * np.logspace(4, -7, 111)


def split(n: int, folds: int, contiguous: bool, seed: int) -> list[np.ndarray]:
    """The rows of each fold. Contiguous folds keep a time series' neighbours out of training."""
    if not (isinstance(folds, int | np.integer) and 2 <= folds <= n):
        raise ValueError(f"folds={folds} must be a whole number from 2 to the {n} training rows.")
    rows = np.arange(n) if contiguous else np.random.default_rng(seed).permutation(n)
    return [np.sort(fold) for fold in np.array_split(rows, folds)]


def squared_errors(
    X: np.ndarray,
    y: np.ndarray,
    folds: list[np.ndarray],
    penalties: np.ndarray,
    fit_intercept: bool,
    unpenalized: Sequence[int],
) -> np.ndarray:
    """For each penalty, the sum of squared errors of every row when its fold is held out."""
    errors = np.zeros(len(penalties))
    for fold, training in _training_sets(X, y, folds, None):
        data, flat = reduce(training, fit_intercept, unpenalized)
        held_X, held_y = flat.remove(X[fold]), y[fold] - flat.baseline(X[fold])
        # coef = A' (A A' + penalty I)^-1 response, for every penalty from one reduction of A A'.
        form = Tridiagonal(data.root @ data.root.T)
        rotated = form.rotate(np.column_stack([data.response, data.root @ held_X.T]))
        dual = form.solve(1 / penalties, rotated[:, :1])[1][:, :, 0] / penalties[:, None]
        errors += np.sum((held_y - dual @ rotated[:, 1:]) ** 2, axis=1)
    return errors


def noise_variance(evidence: Evidence, penalty: float) -> float:
    """The likeliest noise variance at a penalty: the penalised sum of squares, for each row."""
    data = evidence.data
    factored = evidence.routes.factor({"noise_variance": penalty, "variance": 1.0})
    squares = data.residual + float(data.response @ factored.solve(data.response))
    return max(squares, 1e-12 * evidence.total) / data.dof


def _training_sets(
    X: np.ndarray, y: np.ndarray, folds: list[np.ndarray], others: Statistics | None
) -> Iterator[tuple[np.ndarray, Statistics]]:
    """Each fold with the statistics of all the rest, by halving: sums only, and few in memory."""
    if len(folds) == 1:
        assert others is not None
        yield folds[0], others
        return
    halves = folds[: len(folds) // 2], folds[len(folds) // 2 :]
    for held, trained in (halves, halves[::-1]):
        added = Statistics.from_blocks((X[fold], y[fold]) for fold in trained)
        yield from _training_sets(X, y, held, added if others is None else others + added)
