"""Rows with AR(1) noise are whitened here, and summarised at any autocorrelation.

Let c be the correlation of a row with the one before it. Then (row - c before) / sqrt(1 - c^2) has
independent noise. With the pair's midpoint m, half of its difference h, and a = (1 - c) / (1 + c),
the squares of those whitened rows add up to

    sum over the pairs of (a m m' + h h' / a) + (first first' + last last') / 2.

All pairs that are equally far apart have the same a. So two sums for each length of gap serve every
autocorrelation, and the search for it need not read X again.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spridge_exp.inference.statistics import Statistics, chosen_rows, pooled, read_rows
from spridge_exp.support import memory

_MOST_GAPS = 50  # lengths of gap, beyond which reading X again is as quick


class SerialRows:
    """These are some ascending rows of X and y, whose times are `steps`."""

    def __init__(self, X: Any, y: np.ndarray, steps: np.ndarray, rows: np.ndarray) -> None:
        self.X, self.y, self.rows, self.gaps = X, y, rows, np.diff(steps[rows])
        self._sums: dict[float, list[Statistics]] = {}  # of midpoints and half differences, by gap

    def prepare_for_search(self) -> None:
        """Keep the sums of each length of gap, if they are far smaller than the rows themselves."""
        lengths, counts = np.unique(self.gaps, return_counts=True)
        width = self.X.shape[1] + 1
        kept = np.minimum(counts, width).sum()
        has_room = 4 * 8 * kept * width < memory.available() / 2
        if len(lengths) > _MOST_GAPS or 2 * kept > len(self.gaps) or not has_room:
            return
        for pairs, block, before in self._pairs():
            for gap in np.unique(self.gaps[pairs[pairs >= 0]]):
                own = (pairs >= 0) & (self.gaps[pairs] == gap)
                half = (block[own] - before[own]) / 2
                sums = [Statistics.from_arrays(*_split(each)) for each in (block[own] - half, half)]
                if gap in self._sums:
                    sums = [old + new for old, new in zip(self._sums[gap], sums, strict=True)]
                self._sums[gap] = sums

    def whitened(self, autocorrelation: float) -> tuple[Statistics, float]:
        """Return the statistics after whitening, and ln |C| of the noise's correlation C."""
        links = autocorrelation**self.gaps
        log_determinant = float(np.log1p(-(links**2)).sum())
        if not self._sums:
            return Statistics.from_blocks(self._whitened_blocks(links)), log_determinant
        ends = self.rows[[0, -1]]
        levels = [(0.5, Statistics.from_arrays(read_rows(self.X, ends), self.y[ends]))]
        differences = []
        for gap, (midpoints, halves) in self._sums.items():
            weight = (1 - autocorrelation**gap) / (1 + autocorrelation**gap)
            levels.append((weight, midpoints))
            differences.append((1 / weight, halves))
        return pooled(levels, differences), log_determinant

    def _whitened_blocks(self, links: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield (row - c before) / (1 - c), which keeps an intercept of 1, with its weight a."""
        for pairs, block, before in self._pairs():
            c = np.append(links, 0)[pairs]
            # As a sum with a difference, a constant column stays exactly constant.
            white = block + (block - before) * (c / (1 - c))[:, None]
            yield *_split(white), (1 - c) / (1 + c)

    def _pairs(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield blocks of [X y], with the index of each row's gap, and the row before each.

        The very first row has the index -1, and zeros before it.
        """
        last = np.zeros(self.X.shape[1] + 1)
        for at, X in chosen_rows(self.X, self.rows):
            both = np.empty((len(at) + 1, len(last)))
            both[0], both[1:, :-1], both[1:, -1] = last, X, self.y[at]
            last = both[-1]
            yield np.searchsorted(self.rows, at) - 1, both[1:], both[:-1]


def _split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y of some rows of [X y]."""
    return rows[:, :-1], rows[:, -1]
