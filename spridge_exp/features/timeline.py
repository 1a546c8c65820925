"""Time steps, gaps, and the pairing of observations with a grid's times."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

HOUR = 3600
_GRACE = 1800  # buoys report at minute 40 or 50, which stands for the hour that follows


def to_seconds(times: pd.DatetimeIndex | np.ndarray) -> np.ndarray:
    """Whole seconds since 1970 in UTC. Rounding mends times that were stored as floats."""
    return pd.DatetimeIndex(times).round("s").as_unit("s").asi8


def to_times(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(seconds, unit="s", utc=True), name="time")


def describe(seconds: np.ndarray) -> str:
    """The period that ascending times cover."""
    return " to ".join(to_times(seconds[[0, -1]]).strftime("%Y-%m-%d %H:%M"))


def usual_step(seconds: np.ndarray) -> int:
    """The step that covers most time, among the frequent ones: a gap is long, but rare."""
    steps, counts = np.unique(np.diff(seconds), return_counts=True)
    frequent = counts >= counts.max() / 4
    return int(steps[frequent][(steps * counts)[frequent].argmax()])


def on_step(seconds: np.ndarray, step: int, phase: int = 0) -> np.ndarray:
    """Positions of the most times that lie whole steps apart; of equals, those at `phase`."""
    offsets = (seconds - phase) % step
    values, counts = np.unique(offsets, return_counts=True)
    # A finer record has about as many times at every offset, and one more must not decide.
    return np.flatnonzero(offsets == values[(counts >= 0.9 * counts.max() - 1).argmax()])


def has_history(seconds: np.ndarray, step: int, reach: int, valid: np.ndarray) -> np.ndarray:
    """Whether each time, and the `reach` steps before it, are all present and `valid`."""
    position = np.arange(len(seconds))
    follows = np.append(False, (np.diff(seconds) == step) & valid[:-1])
    run_start = np.maximum.accumulate(np.where(follows, 0, position))
    return valid & (position - run_start >= reach)


@dataclass(frozen=True)
class Pairs:
    """Observations `y` at the ascending positions `rows` of a grid's times."""

    rows: np.ndarray
    y: np.ndarray
    dropped: dict[str, int]  # how many observations were left out, by reason

    def keep(self, wanted: np.ndarray, reason: str) -> "Pairs":
        dropped = {**self.dropped, reason: int((~wanted).sum())}
        return Pairs(self.rows[wanted], self.y[wanted], dropped)

    def losses(self) -> str:
        return "; ".join(f"{count:,} {why}" for why, count in self.dropped.items() if count)


def pair(seconds: np.ndarray, step: int, series: pd.Series, noun: str) -> Pairs:
    """Give each of the times of the `noun` the nearest observation of the step that it opens.

    Nothing is interpolated. An observation is never paired with a time more than half an hour
    after it, so that a predictor does not come from the observation's future.
    """
    observed = to_seconds(series.index)
    grace = min(_GRACE, (step - 1) // 2)
    rows = np.searchsorted(seconds, observed + grace, side="right") - 1
    offset = observed - seconds[rows]
    outside = (rows < 0) | (observed + grace >= seconds[-1] + step)
    in_gap = ~outside & (offset + grace >= step)

    (inside,) = np.nonzero(~outside & ~in_gap)
    by_nearness = inside[np.lexsort((np.abs(offset[inside]), rows[inside]))]
    nearest = by_nearness[np.unique(rows[by_nearness], return_index=True)[1]]
    dropped = {
        f"outside the period of the {noun}": int(outside.sum()),
        f"in a gap of the {noun}": int(in_gap.sum()),
        f"not the nearest to a time of the {noun}": len(inside) - len(nearest),
    }
    return Pairs(rows[nearest], series.to_numpy(float)[nearest], dropped)
