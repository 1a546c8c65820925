"""One panel of boxplots, drawn as a few collections: `Axes.boxplot` makes seven artists a box."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from spridge_exp.report.sheet import log_ticks
from spridge_exp.report.style import INK

FEWEST_FOR_A_BOX = 5
FILL_OPACITY = 0.55
_LOG_FROM_RATIO = 12
_REACH = 300  # how far a log axis follows values from the tops of the boxes, as a ratio


@dataclass(frozen=True)
class Box:
    position: float
    width: float
    colour: str
    values: np.ndarray


def draw_boxes(axes: Axes, boxes: Sequence[Box], truths: dict[int, float]) -> bool:
    """Draw the boxes, and the true value at each whole position. Say if the scale is logarithmic.

    A variance estimated at zero would stretch a log axis over many empty decades, so values far
    from every box are counted at the edge instead.
    """
    values = np.concatenate([*(box.values for box in boxes), list(truths.values())])
    quartiles = np.array(
        [np.percentile(box.values, [25, 75]) for box in boxes] + [[t, t] for t in truths.values()]
    )
    low, high = values.min(), values.max()
    log = bool(low > 0 and high > _LOG_FROM_RATIO * quartiles.min())
    if log:
        low = max(low, quartiles[:, 1].min() / _REACH)
        high = min(high, quartiles[:, 1].max() * _REACH)
        margin = (high / low) ** 0.07
        low, high = low / margin, high * margin
        axes.set_yscale("log")
        log_ticks(axes.yaxis, low, high)
    else:
        margin = 0.07 * (high - low) if not np.isclose(low, high, atol=0) else 0.1 * abs(high) or 1
        low, high = low - margin, high + margin
        axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.set_ylim(low, high)
    axes.grid(axis="y")
    _draw_shapes(axes, boxes, log)
    for box in boxes:
        _count_beyond(axes, box, low, high)
    _draw_truths(axes, truths)
    return log


def _draw_shapes(axes: Axes, boxes: Sequence[Box], log: bool) -> None:
    """Quartiles, medians, and whiskers of up to 1.5 box heights on the scale that is drawn."""
    bodies, fills, lines = [], [], []
    dots: list[tuple[float, float, str, float]] = []
    for box in boxes:
        x, left, right = box.position, box.position - box.width / 2, box.position + box.width / 2
        if len(box.values) < FEWEST_FOR_A_BOX:
            dots += [(x, value, box.colour, 30) for value in box.values]
            continue
        (summary,) = boxplot_stats(np.log(box.values) if log else box.values)
        bottom, q1, median, q3, top, outliers = (
            np.exp(summary[key]) if log else summary[key]
            for key in ("whislo", "q1", "med", "q3", "whishi", "fliers")
        )
        bodies.append([(left, q1), (right, q1), (right, q3), (left, q3)])
        fills.append(box.colour)
        lines += [[(x, bottom), (x, q1)], [(x, q3), (x, top)], [(left, median), (right, median)]]
        dots += [(x, value, box.colour, 6) for value in outliers]
    # A pale fill lets the median show. A flat box is all outline, which has the full colour.
    pale = [(colour, FILL_OPACITY) for colour in fills]
    shapes = PolyCollection(bodies, facecolors=pale, edgecolors=fills, linewidths=1.1)
    axes.add_collection(shapes, autolim=False)
    axes.add_collection(LineCollection(lines, colors=INK, linewidths=0.8), autolim=False)
    if dots:
        xs, ys, colours, sizes = zip(*dots, strict=True)
        axes.scatter(xs, ys, sizes, colours, linewidths=0, zorder=2)


def _count_beyond(axes: Axes, box: Box, low: float, high: float) -> None:
    for count, edge, marker, side in (
        ((box.values < low).sum(), low, "v", 1),
        ((box.values > high).sum(), high, "^", -1),
    ):
        if count:
            axes.plot(box.position, edge, marker, color=box.colour, markersize=5, clip_on=False)
            at, offset = (box.position, edge), (3, 6 * side)
            axes.annotate(str(count), at, offset, textcoords="offset points", va="center", size=7)


def _draw_truths(axes: Axes, truths: dict[int, float]) -> None:
    segments: list[list[tuple[float, float]]] = []
    for position, value in sorted(truths.items()):
        if truths.get(position - 1) == value:  # one run of dashes, not one for each box
            segments[-1][1] = (position + 0.5, value)
        else:
            segments.append([(position - 0.5, value), (position + 0.5, value)])
    lines = LineCollection(segments, colors=INK, linewidths=0.9, linestyles="--", zorder=3)
    axes.add_collection(lines, autolim=False)
