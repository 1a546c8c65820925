"""This module gives the difference of two models' errors an interval that suits their test.

A difference of two RMSEs is not a mean. To first order it varies as the mean of
a^2 / (2 RMSE_a) - b^2 / (2 RMSE_b) over the errors a and b, and the intervals are of that mean.
A log loss or a deviance is a mean as it stands, and is not `rooted`. With several targets, the
errors have a column for each, and the difference is the mean of theirs.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import stdtrit

_BLOCK_MEMORIES = 6  # A block is at least this many autocorrelation times long.


@dataclass(frozen=True)
class Difference:
    """A difference has Student's interval, which is NaN where nothing shows how it varies."""

    mean: float
    pairs: int = 1
    error: float = np.nan
    dof: float = np.nan

    def margin(self, risk: float = 0.05) -> float:
        """Return the half width of the interval that misses with the chance `risk`."""
        return float(stdtrit(self.dof, 1 - risk / 2) * self.error)

    @property
    def low(self) -> float:
        return self.mean - self.margin()

    @property
    def high(self) -> float:
        return self.mean + self.margin()

    @property
    def clear(self) -> bool:
        """Return whether the 95% interval excludes zero."""
        return abs(self.mean) > self.margin()


def paired_difference(first: pd.Series, second: pd.Series) -> Difference | None:
    """Return the mean of `first - second` over independent replicates, where both are finite."""
    values = (first - second).to_numpy(float, na_value=np.nan)
    values = values[np.isfinite(values)]
    count = len(values)
    if count < 2:
        return Difference(float(values[0])) if count else None
    return Difference(float(values.mean()), count, values.std(ddof=1) / np.sqrt(count), count - 1)


def between_folds(
    first: np.ndarray, second: np.ndarray, sizes: np.ndarray, folds: int, rooted: bool = True
) -> Difference:
    """Return the difference of two RMSEs under repeated cross-validation.

    `first` and `second` hold the mean squared error of each fold of each repeat, and `sizes` holds
    its number of test rows.

    Folds share their training rows, and repeats their test rows. So the variance of the mean is
    not s^2 / count, but s^2 (1 / count + test rows / training rows), after Nadeau and Bengio.
    """
    mean, deviations = _linearised(first, second, sizes, rooted)
    count = len(sizes)
    variance = deviations @ deviations / (count - 1) * (1 / count + 1 / (folds - 1))
    return Difference(mean, count, float(np.sqrt(variance)), count - 1)


def over_time(first: np.ndarray, second: np.ndarray, rooted: bool = True) -> Difference:
    """Return the difference of two RMSEs, from the squared errors of rows in time order.

    The interval is that of the circular block bootstrap. The variance of a mean over all resamples
    is that of the blocks' means over their number, so none is drawn. Few blocks give few degrees of
    freedom.
    """
    n = len(first)
    mean, deviations = _linearised(first, second, ~np.isnan(first), rooted)
    memory = _autocorrelation_time(deviations)
    length = int(min(np.ceil(max(np.sqrt(n), _BLOCK_MEMORIES * memory)), n // 2))
    totals = np.cumsum(np.r_[0, deviations, deviations[: length - 1]])
    variance = np.mean((totals[length:] - totals[:-length]) ** 2) / length / (n - length)
    variance *= 1 + (memory - 1) / length  # for the correlation that the ends of the blocks cut
    return Difference(mean, n, float(np.sqrt(variance)), n / length - 1)


def _autocorrelation_time(deviations: np.ndarray) -> float:
    """Return how many rows are worth one, from the correlations as long as they are positive."""
    n = len(deviations)
    covariances = fft.irfft(np.abs(fft.rfft(deviations, 2 * n)) ** 2)[:n]
    lasting = covariances[: np.argmax(covariances <= 0)]
    return float(2 * lasting.sum() / lasting[0] - 1) if len(lasting) else 1.0


def _linearised(
    first: np.ndarray, second: np.ndarray, sizes: np.ndarray, rooted: bool
) -> tuple[float, np.ndarray]:
    """Return the difference of the scores, and the influence of each fold or row on it."""
    sizes = sizes.reshape(len(sizes), -1)
    tested, scores, pulls = sizes.any(axis=0), [], []
    weights = sizes[:, tested] / sizes[:, tested].mean(axis=0)
    for losses in (first, second):
        losses = np.where(sizes, losses.reshape(sizes.shape), 0)[:, tested]
        mean = np.mean(weights * losses, axis=0)
        slope = 0.5 / np.sqrt(np.where(mean > 0, mean, np.inf)) if rooted else 1
        scores.append(np.mean(np.sqrt(mean) if rooted else mean))
        pulls.append(np.mean(weights * (losses - mean) * slope, axis=1))
    return float(scores[0] - scores[1]), pulls[0] - pulls[1]
