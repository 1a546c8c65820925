"""The paper's predictor is the projected wind, averaged over a window one travel time ago.

    W_j(t) = U_j(t) cos((b_j - theta_j(t)) / 2) ** exponent
    X_j(t) = mean of W_j(i) ** 2 over i from t - lag_j - half_j to t - lag_j + half_j

`b_j` is the bearing from cell j to the target, and `theta_j` is where the wind goes. Arrays are
(time, cell), and times are counted in steps. `half <= lag`, so no window reaches past t.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spridge_exp.support.earth import course
from spridge_exp.support.memory import spans
from spridge_exp.support.types import Place

_AT_TARGET_KM = 1.0
_CHUNK = 512  # steps searched at once, so that their arrays stay in the processor's cache
_COLUMNS = 128  # averaged at once, for the same reason


@dataclass(frozen=True)
class Windows:
    """Each column of X is the mean of one series over a window of earlier steps, times a scale."""

    series: np.ndarray  # the number of each column's series, in ascending order
    steps: np.ndarray  # (columns, 2): the first and the last step back
    scale: np.ndarray

    @staticmethod
    def centred(lag: np.ndarray, half: np.ndarray) -> "Windows":
        """Return a window for each series, with `half` steps on either side of its `lag`."""
        steps = np.column_stack([lag - half, lag + half])
        return Windows(np.arange(len(lag)), steps, np.ones(len(lag)))

    @property
    def reach(self) -> int:
        """Return how many steps back the earliest window begins."""
        return int(self.steps.max())

    @property
    def series_count(self) -> int:
        return int(self.series.max()) + 1

    def means(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return X at the ascending steps `rows` of `values`, none of them before `reach`."""
        if not self.reach:
            X = values[rows].take(self.series, axis=1)
            X *= self.scale
            return X
        X, start = np.empty((len(rows), len(self.series)), np.float32), rows[0]
        for part in spans(len(self.series), _COLUMNS):
            series, (first, last) = self.series[part], self.steps[part].T
            used = values[:, series[0] : series[-1] + 1].T
            totals = np.zeros((len(used), len(values) + 1))
            np.cumsum(used, axis=1, dtype=float, out=totals[:, 1:])
            runs = sliding_window_view(totals, rows[-1] - start + 1, axis=1)
            sums = runs[series - series[0], start + 1 - first]
            sums -= runs[series - series[0], start - last]
            sums /= ((last - first + 1) / self.scale[part])[:, None]
            X[:, part] = sums.astype(np.float32).T[rows - start]
        return X


def projected_energy(
    u: np.ndarray, v: np.ndarray, bearing: np.ndarray, exponent: float
) -> np.ndarray:
    """Return W squared. By cos(x / 2) ** 2 = (1 + cos x) / 2, the wind needs no trigonometry.

    A cell at the target has a bearing of NaN, and its wind counts from every direction.
    """
    at_target = np.isnan(bearing)
    angle = np.radians(np.where(at_target, 0, bearing))
    squared_speed = u * u + v * v
    share = u * (np.sin(angle) / 2).astype(u.dtype) + v * (np.cos(angle) / 2).astype(u.dtype)
    share /= np.maximum(np.sqrt(squared_speed), 1e-15)
    share += 0.5
    share.clip(0, 1, out=share)
    share[:, at_target] = 1
    if exponent != 1:
        share **= exponent
    share *= squared_speed
    return share


def bearings(lat: np.ndarray, lon: np.ndarray, target: Place) -> np.ndarray:
    """Return the bearing in degrees from each point to the target, or NaN for a point at it."""
    bearing, distance = course(lat, lon, target)
    return np.where(distance < _AT_TARGET_KM, np.nan, bearing)


def choose_windows(
    energy: np.ndarray, rows: np.ndarray, y: np.ndarray, max_lag: int, max_half: int
) -> np.ndarray:
    """Return on (2, cells) the lag and half window whose X has the highest correlation with y.

    `y` belongs to the ascending steps `rows`, none earlier than `max_lag + max_half`. Every
    candidate is scored, on the same rows. Of equals, the shortest window and lag win.
    """
    reach, count = max_lag + max_half, len(rows)
    products, sums, squares = _lagged_sums(energy, rows, y - y.mean(), max_lag, max_half)
    cell = np.arange(energy.shape[1])
    best = np.full(len(cell), -np.inf)
    chosen = np.zeros((2, len(cell)), int)
    # Sums that are linear in X follow from those of the single lags.
    totals = np.zeros((2, reach + 2, len(cell)))
    np.cumsum([products, sums], axis=1, out=totals[:, 1:])
    for half, square in enumerate(squares):
        lag = np.arange(half, max_lag + 1)
        covariance, total = totals[:, lag + half + 1] - totals[:, lag - half]
        variance = square - total**2 / count
        varies = variance > 1e-5 * square  # less is the rounding of float32 sums
        score = np.where(varies, covariance / np.sqrt(np.where(varies, variance, 1)), -np.inf)
        top = score.argmax(axis=0)
        better = score[top, cell] > best
        best[better] = score[top, cell][better]
        chosen[0, better], chosen[1, better] = lag[top[better]], half
    return chosen


def _lagged_sums(
    energy: np.ndarray, rows: np.ndarray, y: np.ndarray, max_lag: int, max_half: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return sums over t in `rows`, for the centred energy e and its sums s over 2 half + 1 steps.

    They sum y(t) e(t - k) and e(t - k) for k up to the reach, and for each half s(t - lag) ** 2
    for lag from half to max_lag. A sum over shifted rows is a product with a matrix of shifted
    weights, so all lags are one BLAS call, whatever gaps the rows have.
    """
    reach, cells, end = max_lag + max_half, energy.shape[1], rows[-1] + 1
    weights = np.zeros((2, end + reach), np.float32)
    weights[0, rows], weights[1, rows] = y / (np.abs(y).max() or 1), 1
    centre = energy[rows[:: max(1, len(rows) // 1000)]].mean(axis=0, dtype=float)

    linear = np.zeros((2, reach + 1, cells))
    squares = [np.zeros((max_lag - half + 1, cells)) for half in range(max_half + 1)]
    lead = 2 * max_half
    for start in range(0, end, _CHUNK):
        size = min(_CHUNK, end - start)
        shifted = sliding_window_view(weights[:, start : start + size + reach], size, axis=1).copy()
        if not shifted[1].any():
            continue
        chunk = np.zeros((lead + size, cells), np.float32)
        known = energy[max(0, start - lead) : start + size]
        np.subtract(known, centre.astype(np.float32), out=chunk[-len(known) :])
        linear += shifted @ chunk[lead:]

        # Windows are indexed by their last step, so a wider one adds two earlier steps.
        pairs = chunk[1:] + chunk[:-1]
        window, squared = chunk[lead:].copy(), np.empty((size, cells), np.float32)
        unbroken = shifted[1].all()
        for half, square in enumerate(squares):
            if half:
                window += pairs[lead - 2 * half :][:size]
            if unbroken:  # every lag sums the same steps
                square += np.einsum("tc,tc->c", window, window)
            else:
                square += shifted[1, : len(square)] @ np.square(window, out=squared)
    return linear[0], linear[1], squares
