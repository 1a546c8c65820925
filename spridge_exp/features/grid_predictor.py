"""The fitted step from gridded files to X, with a column for each cell."""

from dataclasses import asdict, dataclass

import numpy as np

from spridge_exp.features import timeline
from spridge_exp.features.grid_files import Grid
from spridge_exp.features.grid_step import GridStep
from spridge_exp.features.travel import Windows, energy_toward, window_means
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Record

LOCAL_TERMS = tuple(
    f"speed{power}{when}" for when in ("", " one step back") for power in ("", "^2", "^3")
)


@dataclass(frozen=True)
class Signal:
    """What is taken from each cell: the projected wind's energy, or a field's own value."""

    target: tuple[float, float] | None
    exponent: float | None  # None for a field

    def read(
        self, grid: Grid, positions: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signal on (time, cell), zero where it is missing, and where that is."""
        values, *other = grid.read(positions, cells)
        if self.target is not None and self.exponent is not None:
            toward = energy_toward(*grid.axes.locate(cells), self.target, self.exponent)
            with np.errstate(invalid="ignore", over="ignore"):
                values = toward(values, other[0])
        missing = ~np.isfinite(values)
        values[missing] = 0
        return values, missing


def local_terms(speed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The columns `LOCAL_TERMS` at the steps `rows`."""
    return np.column_stack([speed[rows - back] ** power for back in (0, 1) for power in (1, 2, 3)])


def read_speed(grid: Grid, positions: np.ndarray, cell: int) -> np.ndarray:
    u, v = grid.read(positions, np.array([cell]))
    return np.hypot(u, v)[:, 0]


@dataclass(frozen=True)
class GridPredictor(GridStep):
    """One column for each of `cells`, then `LOCAL_TERMS` if there is a local cell."""

    signal: Signal
    windows: Windows
    local: int | None  # the position in `cells` of the one whose speed gives the local terms

    @property
    def target(self) -> tuple[float, float] | None:
        return self.signal.target

    @property
    def reach(self) -> int:
        return max(self.windows.reach, int(self.local is not None))

    @property
    def lags(self) -> np.ndarray:
        return self.windows.lag

    def sites(self) -> Sites:
        return Sites.from_latlon(*self.axes.locate(self.cells), focus=self.target)

    def hours(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's travel time, and the span of its window."""
        hours = self.step_seconds / timeline.HOUR
        return self.windows.lag * hours, 2 * self.windows.half * hours

    def series(
        self, grid: Grid, positions: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, missing = self.signal.read(grid, positions, cells)
        if self.local is not None:
            values = np.column_stack([values, read_speed(grid, positions, cells[self.local])])
        return values, missing

    def matrix(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        X = window_means(series[:, : len(self.cells)], self.windows, rows)
        return X if self.local is None else np.hstack([X, local_terms(series[:, -1], rows)])

    def to_record(self) -> Record:
        values = {"kind": "wind" if self.is_wind else "field", "local": self.local}
        arrays = {"lag": self.windows.lag, "half_window": self.windows.half}
        return self._record(values | asdict(self.signal), arrays)

    @classmethod
    def from_record(cls, record: Record) -> "GridPredictor":
        values, arrays = record.values, record.arrays
        signal = Signal(values["target"] and tuple(values["target"]), values["exponent"])
        windows = Windows(arrays["lag"], arrays["half_window"])
        return cls(**cls._shared(record), signal=signal, windows=windows, local=values["local"])
