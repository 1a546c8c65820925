"""Novelty says how unlike the training rows a new row is, whatever its target.

A row has Hotelling's T squared within the first principal components of the training rows, and a
squared distance Q from them. Each is divided by its 99% quantile over held-out rows, and the
novelty is the larger ratio.

Rows can each look ordinary while their mean has shifted. So the T squared of their mean is set
against that of stretches of as many training rows, which allows for seasons and for slow drifts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special
from sklearn.utils.extmath import randomized_svd

from spridge_exp.estimator.calibration import Split
from spridge_exp.estimator.problem import ResolvedSettings, TrainingRows
from spridge_exp.inference.statistics import chosen_rows, read_rows
from spridge_exp.support import linalg
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.linalg import row_squares

_COMPONENTS = 20
_QUANTILE = 0.99
_ROUNDING = 1e-12  # of the variance of a term, which is scaled to 1
_MANY = 0.1  # the share of novel rows that is worth a warning
_LENGTHS_PER_DOUBLING = 8  # so many that one is close to a whole year, whose mean has no season
_LEAST_SHIFT = 0.25  # the T squared of a mean that has moved by half a standard deviation


@dataclass(frozen=True, eq=False)
class Novelty:
    """This holds the principal components of the training rows, and the limits of each test."""

    scales: np.ndarray  # (d,): they give each term the same variance, and other columns none
    centre: np.ndarray  # (d,)
    components: np.ndarray  # (k, d)
    deviations: np.ndarray  # (k,)
    limits: np.ndarray  # of T squared and of Q
    shift_limits: np.ndarray  # of the T squared of the mean of as many rows as `_lengths` gives

    @classmethod
    def fit(cls, settings: ResolvedSettings, rows: TrainingRows, splits: list[Split]) -> Self:
        """Learn from some of the rows, at even steps. The splits are those of calibration."""
        present = rows.present
        at = present[:: -(-len(present) // LIMITS.novelty_rows)]
        X = read_rows(rows.X, at)
        penalized = np.delete(np.arange(X.shape[1]), settings.unpenalized)
        scales, variances = np.zeros(X.shape[1]), X.var(axis=0)
        for term in settings.terms:
            columns = penalized[term.columns]
            scales[columns] = (variances[columns].sum() or 1) ** -0.5
        count = max(1, min(_COMPONENTS, len(X) // 4, len(penalized) // 2))
        masks = [(train[at], test[at]) for train, test in splits]
        masks = [(train, test) for train, test in masks if train.sum() > 1 and test.any()]
        half = np.arange(len(X)) < len(X) / 2  # in case the sample has missed every test row
        masks = masks or [(half, ~half)]
        trains = [np.ones(len(X), bool), *(train for train, _ in masks)]
        # Each thread holds a copy of its rows, so large rows take turns.
        each = linalg.parallel_map if X.nbytes < LIMITS.statistics_block_bytes else map
        novelty, *others = each(lambda train: cls._of_rows(X[train], scales, count), trains)
        pairs = zip(others, masks, strict=True)
        held_out = np.vstack([other._distances(X[test])[0] for other, (_, test) in pairs])
        limits = np.quantile(held_out, _QUANTILE, axis=0).clip(_ROUNDING)
        loadings = novelty.components.T * scales[:, None] / novelty.deviations
        blocks = chosen_rows(rows.X, present)
        scores = np.vstack([X @ loadings for _, X in blocks]) - novelty.centre @ loadings
        return replace(novelty, limits=limits, shift_limits=np.array([*_shift_limits(scores)]))

    @classmethod
    def _of_rows(cls, X: np.ndarray, scales: np.ndarray, count: int) -> Self:
        """Return the first components of some rows, without any limits. X is overwritten."""
        centre = X.mean(axis=0)
        X -= centre
        X *= scales
        _, sizes, components = randomized_svd(X, count, n_iter=3, random_state=0)
        variances = sizes**2 / len(X)
        kept = variances > _ROUNDING
        return cls(scales, centre, components[kept], np.sqrt(variances[kept]), *np.zeros((2, 0)))

    def _distances(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return T squared and Q (n, 2), and the scores (n, k) in standard deviations."""
        centred = (X - self.centre) * self.scales
        along = centred @ self.components.T
        scores, left = along / self.deviations, centred - along @ self.components
        return np.column_stack([row_squares(scores), row_squares(left)]), scores

    def measure(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the novelty of each row, and its scores on the components."""
        distances, scores = self._distances(X)
        return np.max(distances / self.limits, axis=1), scores

    def cautions(self, novelty: np.ndarray, scores: np.ndarray) -> Iterator[str]:
        """Yield a sentence if many of the rows that were measured are novel, or if they shifted."""
        count, novel = len(novelty), np.count_nonzero(novelty > 1)
        shift = np.sum(scores.mean(axis=0) ** 2)
        usual = np.interp(count, _lengths(len(self.shift_limits)), self.shift_limits)
        if novel > _MANY * count:
            yield (
                f"{novel:,} of {count:,} rows are unlike the training rows: their novelty is above "
                "1, which should happen to about 1% of rows. Their predictions and intervals may "
                "be far off."
            )
        if shift > usual:
            yield (
                f"The mean of these rows has shifted by {shift**0.5:.3g} standard deviations from "
                f"that of the training rows, where up to {usual**0.5:.3g} is usual. The "
                "predictions may be biased. Check the units, and if the rows come from a climate "
                "model, adjust their bias first."
            )


def _lengths(count: int) -> np.ndarray:
    """Return lengths of stretches of rows. Stored models rely on them."""
    return np.rint(2 ** (np.arange(count) / _LENGTHS_PER_DOUBLING)).astype(int)


def _shift_limits(scores: np.ndarray) -> Iterator[float]:
    """Yield the limit for the mean of more and more rows, up to half of the training rows.

    It is twice the most that any stretch has, and never less than chance gives independent rows.
    """
    n, k = scores.shape
    sums = np.vstack([np.zeros(k), scores.cumsum(axis=0)])
    for length in _lengths(1 + int(_LENGTHS_PER_DOUBLING * np.log2(n / 2))):
        most = row_squares(sums[length:] - sums[:-length]).max() / length**2
        yield max(2 * most, special.chdtri(max(k, 1), 0.001) * (1 / length + 1 / n), _LEAST_SHIFT)
