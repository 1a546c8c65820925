"""The paper's wind predictor: projected wind, averaged over a window one travel time ago.

    W_j(t) = U_j(t) cos((b_j - theta_j(t)) / 2) ** exponent
    X_j(t) = mean of W_j(i) ** 2 over i from t - lag_j - half_j to t - lag_j + half_j

`b_j` is the bearing from cell j to the target, and `theta_j` is where the wind goes. Arrays are
(time, cell), and times are counted in steps. `half <= lag`, so no window reaches past t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spridge_exp.support.earth import course

_AT_TARGET_KM = 1.0
_CHUNK = 512  # steps searched at once, so that their arrays stay in the processor's cache


@dataclass(frozen=True)
class Windows:
    """Each cell's travel time and half window, in steps."""

    lag: np.ndarray
    half: np.ndarray

    @property
    def reach(self) -> int:
        """How many steps back the earliest window begins."""
        return int((self.lag + self.half).max(initial=0))

    def __getitem__(self, cells: np.ndarray | slice) -> "Windows":
        return Windows(self.lag[cells], self.half[cells])


def projected_energy(
    u: np.ndarray, v: np.ndarray, bearing: np.ndarray, exponent: float
) -> np.ndarray:
    """W squared, by cos(x / 2) ** 2 = (1 + cos x) / 2, which spares all trigonometry on the wind.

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


def energy_toward(
    lat: np.ndarray, lon: np.ndarray, target: tuple[float, float], exponent: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """`projected_energy` as a function of u and v at these points."""
    bearing, distance = course(lat, lon, target)
    bearing[distance < _AT_TARGET_KM] = np.nan
    return partial(projected_energy, bearing=bearing, exponent=exponent)


def window_means(energy: np.ndarray, windows: Windows, rows: np.ndarray) -> np.ndarray:
    """X at the steps `rows` of `energy`, none of which is earlier than `windows.reach`."""
    if windows.reach == 0:
        return energy[rows]
    steps, cells = energy.shape
    totals = np.zeros((cells, steps + 1))
    np.cumsum(energy.T, axis=1, dtype=float, out=totals[:, 1:])
    first = rows.min()
    spans = sliding_window_view(totals, rows.max() - first + 1, axis=1)
    cell, centre = np.arange(cells), first - windows.lag
    sums = spans[cell, centre + windows.half + 1]
    sums -= spans[cell, centre - windows.half]
    sums /= 2 * windows.half[:, None] + 1
    return sums.astype(np.float32).T[rows - first]


def choose_windows(
    energy: np.ndarray, rows: np.ndarray, y: np.ndarray, max_lag: int, max_half: int
) -> Windows:
    """For each cell, the lag and half window whose X has the highest correlation with y.

    `y` belongs to the ascending steps `rows`, none earlier than `max_lag + max_half`. Every
    candidate is scored, on the same rows. Of equals, the shortest window and lag win.
    """
    reach, count = max_lag + max_half, len(rows)
    products, sums, squares = _lagged_sums(energy, rows, y - y.mean(), max_lag, max_half)
    cell = np.arange(energy.shape[1])
    best = np.full(len(cell), -np.inf)
    chosen = Windows(np.zeros(len(cell), int), np.zeros(len(cell), int))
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
        chosen.lag[better], chosen.half[better] = lag[top[better]], half
    return chosen


def _lagged_sums(
    energy: np.ndarray, rows: np.ndarray, y: np.ndarray, max_lag: int, max_half: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Sums over t in `rows`, for the centred energy e and its sums s over 2 half + 1 steps.

    Returns y(t) e(t - k) and e(t - k) for k up to the reach, and for each half s(t - lag) ** 2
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
