"""The rows of a fit, which calibration and autocorrelated noise read more than once."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.inference.statistics import Statistics, chosen_rows

_WHOLE = 0.15  # of a step: months count as one step each


@dataclass(frozen=True, eq=False)
class Rows:
    """`steps` holds each row's time, counted in usual steps, if the noise is autocorrelated."""

    X: Any
    y: np.ndarray
    weight: np.ndarray
    steps: np.ndarray | None

    @classmethod
    def of(
        cls,
        X: Any,
        y: ArrayLike,
        weight: ArrayLike | None = None,
        is_serial: bool = False,
        times: Any = None,
    ) -> Self:
        """From arrays that `Statistics` has accepted. Without `times`, rows follow one another."""
        y = np.asarray(y, dtype=float)
        weight = np.broadcast_to(np.asarray(1 if weight is None else weight, dtype=float), y.shape)
        if is_serial and not np.isin(weight, (0, 1)).all():
            raise ValueError(
                "With noise='ar1', a sample_weight must be 1, or 0 for a gap: a row cannot be "
                "there twice at one time."
            )
        return cls(X, y, weight, _steps(times, len(y)) if is_serial else None)

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(self.weight)

    @property
    def has_whole_steps(self) -> bool:
        """Whether a negative autocorrelation has a meaning."""
        return self.steps is not None and not (self.steps % 1).any()

    def only(self, present: np.ndarray, y: np.ndarray | None = None) -> Self:
        """For a target that lacks the other rows, which lose their weight."""
        own = self.y if y is None else np.where(present, y, 0)
        return replace(self, y=own, weight=self.weight * present)

    def summarise(self, rows: np.ndarray) -> Statistics:
        """Of some ascending rows, taken as independent."""
        blocks = chosen_rows(self.X, rows)
        return Statistics.from_blocks((X, self.y[at], self.weight[at]) for at, X in blocks)

    def whitened(self, rows: np.ndarray, autocorrelation: float) -> tuple[Statistics, float]:
        """The same with AR(1) noise made independent, and ln |C| of the noise's correlation C.

        With c the correlation of a row with the one before, (row - c before) / sqrt(1 - c^2) has
        independent noise. Written as (row - c before) / (1 - c) with the weight (1 - c) / (1 + c),
        it keeps an intercept of 1.
        """
        assert self.steps is not None
        links = np.append(0, autocorrelation ** np.diff(self.steps[rows]))

        def blocks() -> Iterator[tuple[np.ndarray, ...]]:
            before = np.zeros(self.X.shape[1] + 1)
            for at, X in chosen_rows(self.X, rows):
                block, c = np.column_stack([X, self.y[at]]), links[np.searchsorted(rows, at)]
                # As a sum with a difference, a constant column stays exactly constant.
                white = np.diff(block, axis=0, prepend=before[None]) * (c / (1 - c))[:, None]
                white += block
                before = block[-1]
                yield white[:, :-1], white[:, -1], (1 - c) / (1 + c)

        return Statistics.from_blocks(blocks()), float(np.log1p(-(links**2)).sum())


def times_of(X: Any) -> Any:
    """The dates that label the rows of a data frame or of an xarray array, or None."""
    index = X.indexes.get(X.dims[0]) if hasattr(X, "indexes") else getattr(X, "index", None)
    return index if hasattr(index, "asi8") else None


def _steps(times: Any, count: int) -> np.ndarray:
    times = np.arange(count) if times is None else times
    times = getattr(times, "array", times) if hasattr(times, "dt") else times  # of a Series
    if hasattr(times, "asi8"):  # dates of any calendar, periods and durations
        times = times.asi8.astype("m8")
    if (times := np.asarray(times)).dtype == object:  # such as a list of dates
        with suppress(ValueError, TypeError):
            times = times.astype("M8[us]")
    if times.dtype.kind in "mM":
        times = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    if times.shape != (count,) or times.dtype.kind not in "iuf":
        raise ValueError(f"times must hold a number or a date for each of the {count} rows.")
    gaps = np.diff(times.astype(float))
    if (wrong := ~(np.isfinite(gaps) & (gaps > 0))).any():
        raise ValueError(
            f"noise='ar1' needs rows in time order, and the time of row {wrong.argmax() + 1} is "
            "not after that of the row before, counting from 0."
        )
    if len(gaps):
        gaps /= gaps[np.abs(gaps / np.quantile(gaps, 0.25, method="lower") - 1) < _WHOLE].mean()
    whole = np.maximum(np.rint(gaps), 1)
    return np.append(0, np.cumsum(whole if np.allclose(gaps, whole, 0.01, _WHOLE) else gaps))
