"""Time steps and gaps, on times that are whole seconds since 1970."""

import numpy as np

from spridge_exp.readers.calendars import DAY, to_index

HOUR = 3600


def describe(seconds: np.ndarray, calendar: str) -> str:
    """The period that ascending times cover."""
    return " to ".join(to_index(seconds[[0, -1]], calendar).strftime("%Y-%m-%d %H:%M"))


def duration(seconds: float) -> str:
    """A step or a period in words."""
    for name, shortest, longest in ("a month", 28, 31), ("a year", 360, 366):
        if shortest <= seconds / DAY <= longest:
            return name
    return f"{seconds / DAY:g} days" if seconds > DAY else f"{seconds / HOUR:g} h"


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


def daily_weights(seconds: np.ndarray) -> np.ndarray:
    """Weights by which the ascending times of any one day count as one row together.

    The sea changes over about a day, and so do the errors of its prediction. Finer rows repeat
    one another, and the evidence would take their errors for signal.
    """
    return (
        1 / np.diff(np.searchsorted(seconds, [seconds - DAY // 2, seconds + DAY // 2]), axis=0)[0]
    )


def has_history(seconds: np.ndarray, step: int, reach: int, valid: np.ndarray) -> np.ndarray:
    """Whether each time, and the `reach` steps before it, are all present and `valid`."""
    position = np.arange(len(seconds))
    follows = np.append(False, (np.diff(seconds) == step) & valid[:-1])
    run_start = np.maximum.accumulate(np.where(follows, 0, position))
    return valid & (position - run_start >= reach)
