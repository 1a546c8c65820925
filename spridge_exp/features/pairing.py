"""Give each time of a grid its observation: by time for instants, and by period for means."""

from dataclasses import dataclass, replace

import numpy as np

from spridge_exp.features.grids import OpenGrid
from spridge_exp.features.timeline import (
    HOUR,
    Cycle,
    Periods,
    Stamp,
    duration,
    find_periods,
    may_end_months,
    spacing,
    usual_step,
)
from spridge_exp.readers.quantities import MAXIMUM, NUMBER, Quantity
from spridge_exp.readers.time.calendars import COUNTED, DAY, REAL, UNPLACED, Timing, translate
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.support.earth import as_vectors, direction_of

Stamps = tuple[Stamp | None, Stamp | None]

_GRACE = 1800  # buoys report at minute 40 or 50, which stands for the hour that follows
_ALIKE = 1.25  # steps within this ratio are the same, as those of a short and a long month are
# The longest step at which unplaced values pass for instants. Unmarked ones are instants by CF.
_AS_INSTANTS = {"mean": HOUR, UNPLACED: HOUR, "": _ALIKE * DAY, "point": np.inf}


@dataclass(frozen=True)
class Pairs:
    """The values `y` belong to the ascending positions `rows` of a grid's times."""

    rows: np.ndarray
    y: np.ndarray
    counts: np.ndarray  # of the observations in each value
    dropped: dict[str, int]  # how many observations were left out, by reason

    def keep(self, wanted: np.ndarray, reason: str) -> "Pairs":
        """Return the `wanted` pairs, and count the others as dropped for this reason."""
        lost = int(self.counts[~wanted].sum())
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + lost}
        return Pairs(self.rows[wanted], self.y[wanted], self.counts[wanted], dropped)

    def losses(self) -> str:
        """Return in words how many observations were dropped, and why."""
        return "; ".join(f"{count:,} {why}" for why, count in self.dropped.items() if count)


def pair(
    grid: Timing, step: int, series: TimeSeries, stamps: Stamps, noun: str
) -> tuple[Pairs, str]:
    """Return the pairs, and a note on how they were made.

    `stamps` are where the user says that the times of the grid and the series lie in their periods.
    """
    ours, theirs = _periods(grid, series.timing, stamps, noun)
    pairs = _paired(grid, step, series, ours, theirs, noun)
    is_maximum, are_several = series.quantity().method == MAXIMUM, (pairs.counts > 1).any()
    if is_maximum and len(pairs.rows) and not are_several:
        raise ValueError(
            f"data.statistic=max needs several observations in each period of the {noun}. Give a "
            f"finer record or, if the {noun} holds instants, make each step a period with "
            "data.stamp=start."
        )
    known = {f"the {noun}'s": ours, "the observations'": theirs}
    bases = [f"{whose} are known from {each.basis}" for whose, each in known.items() if each]
    if bases:
        note = f"Paired rows by period: {', and '.join(bases)}."
        if is_maximum:
            note += " Each takes the maximum of its observations."
        elif are_several:
            note += " The observations in each are averaged."
        return pairs, note
    note = f"Paired rows by time: each time of the {noun} takes the nearest observation."
    if step == DAY > spacing(series.timing.seconds) and not (stamps[0] or grid.method):
        note += f" If the {noun} holds daily means, set data.stamp=start to average each day's."
    return pairs, note


def pair_each(grid: Timing, step: int, series: TimeSeries, stamps: Stamps, noun: str) -> np.ndarray:
    """Return the value of each column of a record at each time of the grid, or NaN."""
    ours, theirs = _periods(grid, series.timing, stamps, noun)
    alike: dict[tuple[bytes, Quantity], list[int]] = {}
    for column, gaps in enumerate(np.isnan(series.values.T)):
        alike.setdefault((gaps.tobytes(), series.quantity(column)), []).append(column)
    paired = np.full((len(grid.seconds), series.values.shape[1]), np.nan)
    for (_, quantity), members in alike.items():
        columns = np.array(members)
        times = ~np.isnan(series.values[:, columns[0]])
        values = series.values[np.ix_(times, columns)]
        own = replace(series, values=values, timing=series.timing[times], quantities=(quantity,))
        pairs = _paired(grid, step, own, ours, theirs and theirs[times], noun)
        paired[np.ix_(pairs.rows, columns)] = pairs.y
    return paired


def periods_of_rows(
    grid: OpenGrid, series: TimeSeries, stamps: Stamps
) -> tuple[Periods | None, bool, Cycle | None]:
    """Return the periods that the rows' targets stand for, unless those are instants.

    Also return whether a period holds several observations, and the cycle of the periods if they
    are sure and regular.
    """
    timing, step = series.timing, usual_step(grid.seconds)
    ours, theirs = _periods(grid.timing, timing, stamps, "field")
    is_averaged = ours is not None and ours.length > _ALIKE * spacing(timing.seconds)
    own = theirs or find_periods(timing, stamps[1])
    periods, calendar = (ours, grid.timing.calendar) if is_averaged else (own, timing.calendar)
    cycle = Cycle.of(periods, calendar) if periods and periods.sure else None
    if not cycle or calendar == COUNTED:
        return periods, is_averaged, None
    # The observations' times are paired as their values are, which shows whose period a row has.
    middles = translate(own.middle if own else timing.seconds, timing.calendar, REAL)[0]
    times = replace(series, values=middles, quantities=(NUMBER,))
    pairs = _paired(grid.timing, step, times, ours, theirs, "field")
    rows = translate(grid.seconds[pairs.rows], grid.timing.calendar, REAL)[0]
    shift = np.median(cycle.numbers(pairs.y, REAL) - cycle.numbers(rows, REAL))
    return periods, is_averaged, replace(cycle, shift=int(shift))


def _paired(
    grid: Timing,
    step: int,
    series: TimeSeries,
    ours: Periods | None,
    theirs: Periods | None,
    noun: str,
) -> Pairs:
    """Pair by the periods of the grid (`ours`) and the series (`theirs`), or else by time."""
    timing = series.timing
    points = timing.seconds
    if theirs:  # a middle has its place in every calendar, where 31 March has none in some
        points = theirs.middle
    elif ours and spacing(points) == DAY:
        points = points + timing.ahead
    points, exist = translate(points, timing.calendar, grid.calendar)
    points, y = points[exist], series.values[exist]

    if theirs and (not ours or theirs.length > _ALIKE * ours.length):
        half = (theirs.end - theirs.start)[exist] / 2
        owners = Periods(points - half, points + half, "").holding(
            ours.middle if ours else grid.seconds
        )
        rows = np.full(len(y), -1)
        rows[owners[owners >= 0]] = np.flatnonzero(owners >= 0)
        pairs = _by_period(rows, y, series.quantity(), noun)
    elif ours:
        pairs = _by_period(ours.holding(points), y, series.quantity(), noun)
        parts = min(4, int(ours.length // spacing(timing.seconds)))
        if parts > 1:
            covered = _covered(ours, points, parts)[pairs.rows]
            pairs = pairs.keep(covered, "in periods that they do not cover")
    else:
        # Times that only count samples must agree exactly.
        pairs = nearest(grid.seconds, 1 if grid.calendar == COUNTED else step, points, y, noun)
    lost = {f"on dates that the {noun}'s calendar lacks": int((~exist).sum())}
    return replace(pairs, dropped=pairs.dropped | lost)


def _periods(
    grid: Timing, series: Timing, stamps: Stamps, noun: str
) -> tuple[Periods | None, Periods | None]:
    """Return the periods of grid and series to pair by. Refuse if they cannot be known."""
    if (grid.calendar == COUNTED) != (series.calendar == COUNTED):
        kinds = [
            "whole numbers" if each.calendar == COUNTED else "dates" for each in (grid, series)
        ]
        raise ValueError(
            f"The times of the {noun} are {kinds[0]}, and those of the observations are "
            f"{kinds[1]}, so rows cannot be paired. Give both the same kind."
        )
    our_step, their_step = spacing(grid.seconds), spacing(series.seconds)
    finer = _ALIKE * their_step < our_step
    alike = not finer and their_step <= _ALIKE * our_step
    observed = translate(series.seconds, series.calendar, grid.calendar)[0]
    shared = np.isin(observed, grid.seconds)
    same_span = (observed[[0, -1]] == grid.seconds[[0, -1]]).all()
    unplaced_days = [
        timing.method == UNPLACED and timing.bounds is None and step == DAY and not stamp
        for timing, step, stamp in zip((grid, series), (our_step, their_step), stamps, strict=True)
    ]
    if unplaced_days[0] != unplaced_days[1]:
        whose, key = (noun, "stamp") if unplaced_days[0] else ("series", "series_stamp")
        problem = f"The {whose} has daily accumulations or statistics that may end at their times"
        raise _unknown(f"{problem}, as ECMWF's do, or start there", key)
    if same_span and shared.all() and alike and not any(stamps) and series.bounds is None:
        return None, None  # stamped alike, wherever that is in the period

    if not stamps[0] and may_end_months(grid):
        problem = f"The {noun} runs from 1 February to 1 January, as if stamped at each month's end"
        raise _unknown(problem, "stamp")
    found = find_periods(grid, stamps[0]), find_periods(series, stamps[1])
    ours, theirs = (each if each and (each.sure or alike) else None for each in found)
    if theirs and theirs.length > _ALIKE * our_step:
        raise ValueError(
            f"The observations stand for periods of {duration(theirs.length)}, known from "
            f"{theirs.basis}, and the {noun} has steps of {duration(our_step)}. Average the {noun} "
            "over those periods, or set data.series_stamp=instant if they are single readings."
        )
    if not ours:
        unplaced = not stamps[0] and grid.bounds is None and our_step > _AS_INSTANTS[grid.method]
        if unplaced and (finer or not shared.any()):
            raise _unknown(
                f"The {noun} has steps of {duration(our_step)} and no time bounds", "stamp"
            )
        return None, theirs if alike and our_step >= DAY and not unplaced else None
    # On the edge of two periods, an observation is of the later one only if both are stamped so.
    points = theirs.middle if theirs else observed
    on_edges = 2 * np.isin(ours.start, points).sum() > (ours.holding(points) >= 0).sum()
    unlike = theirs or (ours.start != grid.seconds).any()
    if on_edges and unlike and alike and our_step > HOUR and not stamps[1]:
        raise _unknown(f"The observations fall between two periods of the {noun}", "series_stamp")
    return ours, theirs


def nearest(
    seconds: np.ndarray, step: int, observed: np.ndarray, y: np.ndarray, noun: str
) -> Pairs:
    """Give each of the times of the `noun` the nearest observation of the step that it opens.

    Nothing is interpolated. An observation is never paired with a time more than half an hour
    after it, so that a predictor does not come from the observation's future.
    """
    grace = min(_GRACE, (step - 1) // 2)
    rows = np.searchsorted(seconds, observed + grace, side="right") - 1
    offset = observed - seconds[rows]
    outside = (rows < 0) | (observed + grace >= seconds[-1] + step)
    in_gap = ~outside & (offset + grace >= step)

    (inside,) = np.nonzero(~outside & ~in_gap)
    by_nearness = inside[np.lexsort((np.abs(offset[inside]), rows[inside]))]
    taken = by_nearness[np.unique(rows[by_nearness], return_index=True)[1]]
    dropped = {
        f"outside the period of the {noun}": int(outside.sum()),
        f"in a gap of the {noun}": int(in_gap.sum()),
        f"not the nearest to a time of the {noun}": len(inside) - len(taken),
    }
    return Pairs(rows[taken], y[taken], np.ones(len(taken), int), dropped)


def _by_period(rows: np.ndarray, y: np.ndarray, quantity: Quantity, noun: str) -> Pairs:
    """Give each row the mean or the maximum of its observations. One of row -1 is dropped."""
    held = rows >= 0
    distinct, which, counts = np.unique(rows[held], return_inverse=True, return_counts=True)
    dropped = {f"in no period of the {noun}": int((~held).sum())}
    ordered, starts = y[held][np.argsort(which, kind="stable")], counts.cumsum() - counts
    if quantity.is_direction:
        values = direction_of(np.add.reduceat(as_vectors(ordered), starts))
    elif quantity.method == MAXIMUM:
        values = np.maximum.reduceat(ordered, starts)
    else:
        values = (np.add.reduceat(ordered, starts).T / counts).T
    return Pairs(distinct, values, counts, dropped)


def _covered(periods: Periods, points: np.ndarray, parts: int) -> np.ndarray:
    """Return whether most of each period's equal parts hold a time. A morning is no day."""
    rows = periods.holding(points)
    rows, points = rows[rows >= 0], points[rows >= 0]
    share = (points - periods.start[rows]) / (periods.end - periods.start)[rows]
    seen = np.zeros((len(periods.start), parts), bool)
    seen[rows, (parts * share).astype(int)] = True
    return 2 * seen.sum(axis=1) > parts


def _unknown(problem: str, key: str) -> ValueError:
    return ValueError(
        f"{problem}, so rows cannot be paired. Say where such times lie in their periods: set "
        f"data.{key} to start, middle or end, or to instant."
    )
