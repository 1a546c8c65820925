"""These transforms give a column to each cell of a grid: of a field, or of the paper's wind.

The paper's predictor is the projected wind, averaged over a window one travel time ago.

    W_j(t) = U_j(t) cos((b_j - theta_j(t)) / 2) ** exponent
    X_j(t) = mean of W_j(i) ** 2 over i from t - lag_j - half_j to t - lag_j + half_j

`b_j` is the bearing from cell j to the target, and `theta_j` is where the wind goes. Arrays are
(time, cell), and times are counted in steps. `half <= lag`, so no window reaches past t.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from spridge_exp.estimator.terms import Term
from spridge_exp.features import land
from spridge_exp.features.axes import LAG, NamedAxes
from spridge_exp.features.gridded import (
    ChangeOptions,
    FieldTransform,
    GridTransform,
    NewData,
    Windows,
    name_of,
)
from spridge_exp.features.grids import OpenGrid
from spridge_exp.features.timeline import HOUR
from spridge_exp.features.transform import Blocks, ColumnLabels, stacked
from spridge_exp.readers.time.calendars import COUNTED, years_since_2000
from spridge_exp.sites import Sites
from spridge_exp.support.earth import course
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.types import Arrays, Log, Place, Values
from spridge_exp.support.words import listing, shown

LOCAL_TERMS = tuple(
    f"speed{power}{when}" for when in ("", " one step back") for power in ("", "^2", "^3")
)
_LOCAL_POWERS = 1, 2, 3, 1, 2, 3
_LOCAL_LAGS = np.repeat([0, 1], 3)
_AT_TARGET_KM = 1.0
_CHUNK = 512  # steps searched at once, so that their arrays stay in the processor's cache
_SMALLER = "Choose a smaller area with data.box, or a coarser grid with data.coarsen."


@dataclass(frozen=True)
class FieldCells(GridTransform):
    """Each cell of a field gives a column for each lag. Any seasonal cycle and trend follow."""

    history_hint = "Use shorter data.lags."
    size_hint = _SMALLER

    steps_back: tuple[int, ...]  # the lags; without any, there is no axis of lags
    harmonics: int  # of the year, each of which gives a cosine and a sine
    has_trend: bool
    own_axes: NamedAxes | None  # those of an array in memory, before the readers sorted them

    @classmethod
    def propose(cls, axes: NamedAxes, target: Any, step: int, note: Log, **settings: Any) -> Values:
        """Take the settings `lags`, `seasonal`, `trend` and `own_axes`."""
        lags, harmonics = settings.get("lags"), settings.get("seasonal", 0)
        if lags is not None and not _are_lags(lags):
            raise ValueError(
                f"data.lags={shown(lags)} must list distinct whole steps back in time, such as "
                "[0,1,2]. A negative lag would look ahead."
            )
        if lags is not None and LAG in axes.dims:
            raise ValueError(f"data.lags adds an axis {LAG!r}, and the field has one. Rename it.")
        if not isinstance(harmonics, Integral) or harmonics < 0:
            raise ValueError(f"data.seasonal={harmonics} must be a number of harmonics, such as 2.")
        return {
            "cells": np.arange(axes.size),
            "steps_back": () if lags is None else tuple(sorted(map(int, lags))),
            "harmonics": int(harmonics),
            "has_trend": bool(settings.get("trend")),
            "own_axes": settings.get("own_axes"),
        }

    @property
    def calendar_terms(self) -> list[str]:
        """Return the names of the unpenalised columns."""
        names = [
            f"seasonal {wave} {k + 1}" for k in range(self.harmonics) for wave in ("cosine", "sine")
        ]
        if self.has_trend:
            names.append("trend per year")
        return names

    def series(self, grid: OpenGrid, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values,) = grid.read(positions, self.cells)
        missing = ~np.isfinite(values)
        values[missing] = 0
        if not self.calendar_terms:
            return values, missing
        if grid.timing.calendar == COUNTED:
            raise ValueError("data.seasonal and data.trend need dates, and the times only count.")
        years = years_since_2000(grid.seconds[positions], grid.timing.calendar)
        angles = 2 * np.pi * np.outer(np.arange(1, self.harmonics + 1), years)
        columns = [wave(angle) for angle in angles for wave in (np.cos, np.sin)]
        if self.has_trend:
            columns.append(years)
        return np.column_stack([values, *columns]).astype(np.float32), missing

    def windows(self) -> Windows:
        lags, count, more = self.lags(), len(self.cells), len(self.calendar_terms)
        series = np.r_[np.arange(count).repeat(len(lags)), count + np.arange(more)]
        steps = np.r_[np.tile(lags, count), np.zeros(more, int)]
        return Windows(series, np.column_stack([steps, steps]), np.ones(len(series)))

    def lags(self) -> np.ndarray:
        return np.array(self.steps_back or [0])

    def keeping(self, kept: np.ndarray) -> Self:
        return replace(self, cells=self.cells[kept])

    def sites(self) -> Sites:
        axes, cells = self.axes.with_lags(self.cells, self.steps_back)
        return axes.sites(cells, self.target)

    def column_labels(self) -> ColumnLabels:
        axes, cells = self.axes, self.cells
        if self.own_axes:
            axes, cells = self.own_axes, axes.cells_in(self.own_axes, "X").ravel()[cells]
        return ColumnLabels(
            unpenalized=self.calendar_terms,
            grid=axes.with_lags(cells, self.steps_back),
            target=self.target,
            coef_units=f"m/({self.units})" if self.units else None,
        )

    def stored_kind(self) -> str:
        # A release that knows no lags refuses the second kind.
        return "lagged field" if self.steps_back else "field"

    def to_data(self) -> tuple[Values, Arrays]:
        values, arrays = super().to_data()
        # Earlier releases read a field as wind that has no exponent and no travel times.
        values |= {"exponent": None, "local": None}
        arrays |= dict.fromkeys(["lag", "half_window"], 0 * self.cells)
        optional = {"lags": self.steps_back, "seasonal": self.harmonics, "trend": self.has_trend}
        values |= {key: value for key, value in optional.items() if value}
        return values, arrays | (self.own_axes.to_arrays("own_") if self.own_axes else {})

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        return cls(
            **cls.shared_fields(values, arrays),
            steps_back=tuple(values.get("lags", ())),
            harmonics=values.get("seasonal", 0),
            has_trend=values.get("trend", False),
            own_axes=NamedAxes.from_arrays(arrays, "own_") if "own_axes" in arrays else None,
        )


def _are_lags(lags: Any) -> bool:
    """Return whether a setting lists one or more distinct whole numbers from 0."""
    values = np.asarray(lags)
    is_list = values.ndim == 1 and values.dtype.kind in "iu"
    return is_list and len(set(values)) == len(values) > 0 and values.min() >= 0


def term_name(variable: str) -> str:
    """Return the name of a variable's term, which becomes part of config keys and headers."""
    return re.sub(r"[\W_]+", "_", variable).strip("_")


def field_settings(count: int, lags: Any, seasonal: Any, trend: Any) -> list[Values]:
    """Return the settings of `count` fields. Only the last has the seasonal cycle and trend."""
    return [{"lags": lags}] * (count - 1) + [{"lags": lags, "seasonal": seasonal, "trend": trend}]


@dataclass(frozen=True)
class JoinedFields(FieldTransform):
    """The columns are those of each of `fields` in turn. Each field is a term of that name."""

    fields: dict[str, GridTransform]

    def grids(self) -> list[GridTransform]:
        return list(self.fields.values())

    def reread(self, change: ChangeOptions) -> Self:
        return type(self)({name: field.reread(change) for name, field in self.fields.items()})

    def terms(self) -> tuple[Term, ...]:
        terms, start = [], 0
        for name, field in self.fields.items():
            sites = field.sites()
            terms.append(Term(name, slice(start, start + len(sites)), sites=sites))
            start += len(sites)
        return tuple(terms)

    def sites(self) -> Sites:
        """Return sites for a fitter that knows no terms: on the Earth, or else on a line."""
        grids: Any = [field.column_labels().grid for field in self.grids()]
        if all(axes.position for axes, _ in grids):
            return Sites.from_latlon(*np.hstack([axes.locate(cells) for axes, cells in grids]))
        return Sites.grid(sum(len(cells) for _, cells in grids))

    def column_labels(self) -> ColumnLabels:
        return ColumnLabels(unpenalized=self.grids()[-1].column_labels().unpenalized)

    def read(self, paths: NewData, note: Log) -> Blocks:
        """Yield one block, of the times that every field has."""
        notes: dict[str, list[str]] = {name: [] for name in self.fields}
        each = [stacked(own.read(paths, notes[name].append)) for name, own in self.fields.items()]
        times = [index for index, _ in each]
        for line in merged_notes(notes):
            note(line)
        shared = reduce(pd.Index.intersection, times)
        if not len(shared):
            raise ValueError(f"{listing(self.fields)} share no time in {name_of(paths)}.")
        lost = max(map(len, times)) - len(shared)
        if lost:
            note(f"Skipped {lost:,} times that not every field has.")
        yield shared, np.hstack([X[index.get_indexer(shared)] for index, X in each])

    def stored_kind(self) -> str:
        return "fields" if self.grids()[0].stored_kind() == "field" else "lagged fields"

    def to_data(self) -> tuple[Values, Arrays]:
        fields = {}
        arrays: Arrays = {}
        for number, (name, field) in enumerate(self.fields.items()):
            values, own = field.to_data()
            fields[name] = values | {"kind": field.stored_kind()}
            arrays |= prefixed(f"field{number}.", own)
        return {"fields": fields}, arrays

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        return cls(
            {
                name: FieldCells.from_data(own, under(f"field{number}.", arrays))
                for number, (name, own) in enumerate(values["fields"].items())
            }
        )


def merged_notes(notes: dict[str, list[str]]) -> list[str]:
    """Return each note once. One that only some of the fields gave begins with their names."""
    merged = {}
    for lines in notes.values():
        for line in lines:
            names = [name for name in notes if line in notes[name]]
            merged[line] = f"{listing(names)}: {line}" if len(names) < len(notes) else line
    return list(merged.values())


@dataclass(frozen=True)
class WindCells(GridTransform):
    """Each cell gives one column, which is the paper's mean of the projected wind.

    If there is a local cell, the columns `LOCAL_TERMS` follow.
    """

    history_hint = "Lower data.max_travel_hours or data.max_window_hours."
    size_hint = _SMALLER

    target: Place
    exponent: float
    lag: np.ndarray  # each cell's travel time in steps
    half: np.ndarray  # the steps that its window has on either side of that
    local: int | None  # the position in `cells` of the one whose speed gives the local terms

    @classmethod
    def propose(cls, axes: NamedAxes, target: Any, step: int, note: Log, **settings: Any) -> Values:
        """Take the settings of `data=wind`."""
        cells = np.arange(axes.size)
        if settings.get("land_mask"):
            cells = land.cells_in_sight(axes, target, note)
        lag = int(settings.get("max_travel_hours", 0) * HOUR // step)
        half = min(lag, int(settings.get("max_window_hours", 0) * HOUR // (2 * step)))
        return {
            "cells": cells,
            "exponent": settings.get("exponent"),
            "lag": np.full(len(cells), lag),
            "half": np.full(len(cells), half),
            "local": _nearest(axes, cells, target) if settings.get("local_wind") else None,
        }

    def series(self, grid: OpenGrid, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, v = grid.read(positions, self.cells)
        bearing = bearings(*self.axes.locate(self.cells), self.target)
        with np.errstate(invalid="ignore", over="ignore"):
            values = projected_energy(u, v, bearing, self.exponent)
            if self.local is not None:
                speed = np.hypot(u[:, self.local], v[:, self.local])
                values = np.column_stack([values, *(speed**power for power in _LOCAL_POWERS)])
        missing = ~np.isfinite(values)
        values[missing] = 0
        return values, missing[:, : len(self.cells)]

    def windows(self) -> Windows:
        if self.local is None:
            return Windows.centred(self.lag, self.half)
        return Windows.centred(np.r_[self.lag, _LOCAL_LAGS], np.r_[self.half, 0 * _LOCAL_LAGS])

    def lags(self) -> np.ndarray:
        return self.lag

    def keeping(self, kept: np.ndarray) -> Self:
        cells = self.cells[kept]
        local = None if self.local is None else _nearest(self.axes, cells, self.target)
        return replace(self, cells=cells, lag=self.lag[kept], half=self.half[kept], local=local)

    def must_read_again(self, kept: np.ndarray) -> bool:
        return self.local is not None and not kept[self.local]

    def fit(self, map_series: Callable[..., np.ndarray], rows: np.ndarray, y: np.ndarray) -> Self:
        if not self.lag[0]:
            return self
        search = partial(choose_windows, rows=rows, y=y, max_lag=self.lag[0], max_half=self.half[0])
        lag, half = map_series(search)[:, : len(self.cells)]
        return replace(self, lag=lag, half=half)

    def column_labels(self) -> ColumnLabels:
        hours = self.step_seconds / HOUR
        return ColumnLabels(
            unpenalized=LOCAL_TERMS,
            extras={"travel_time": self.lag * hours, "window": 2 * self.half * hours},
            grid=(self.axes, self.cells),
            target=self.target,
            coef_units="s2 m-1",
        )

    def sites(self) -> Sites:
        return self.axes.sites(self.cells, self.target)

    def stored_kind(self) -> str:
        return "wind"

    def to_data(self) -> tuple[Values, Arrays]:
        values, arrays = super().to_data()
        values |= {"exponent": self.exponent, "local": self.local}
        return values, arrays | {"lag": self.lag, "half_window": self.half}

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        return cls(
            **cls.shared_fields(values, arrays),
            exponent=values["exponent"],
            lag=arrays["lag"],
            half=arrays["half_window"],
            local=values["local"],
        )


def _nearest(axes: NamedAxes, cells: np.ndarray, target: Any) -> int:
    """Return the position in `cells` of the one that is nearest to the target."""
    return int(course(*axes.locate(cells), target)[1].argmin())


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
