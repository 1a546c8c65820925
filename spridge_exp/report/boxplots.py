"""Boxplots of the estimates and of the errors, arranged by what was swept."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spridge_exp.priors.base import PRIOR_FREE, RIDGE
from spridge_exp.report.boxes import FEWEST_FOR_A_BOX, FILL_OPACITY, Box, draw_boxes
from spridge_exp.report.design import RIDGE_PRIOR, Design, Levels, is_numeric, numbers, true_value
from spridge_exp.report.sheet import CHARACTER, Drawing, Sheet, name_of, paginate
from spridge_exp.report.style import COLOURS, INK, literal

_PANELS_A_ROW = 4
_MOST_TICKS = 20
_Rows = list[tuple[str, pd.DataFrame, list[str]]]  # each with its heading, fits and columns


@dataclass(frozen=True)
class Arrangement:
    """The factor along the x axis, the one shown by colour, and those that make the rows."""

    x: str | None
    colour: str | None
    rows: tuple[str, ...]


def arrange(design: Design, *, priors_apart: bool) -> Arrangement:
    """Put a numeric setting on the x axis if there is one, and fitters side by side.

    With `priors_apart`, priors are not told apart by colour, as each has its own parameters.
    """

    def rank(factor: str) -> tuple[bool, ...]:
        text = not is_numeric(design.labels(factor))
        return factor == "fitter", factor == "prior", text, factor in design.method_factors

    x = min(design.factors, key=rank, default=None)
    candidates = [
        factor
        for factor in design.factors
        if factor != x and len(design.labels(factor)) <= len(COLOURS)
        if not (priors_apart and factor == "prior")
    ]
    colour = max(
        candidates, key=lambda f: (f == "fitter", f in design.method_factors), default=None
    )
    return Arrangement(x, colour, tuple(f for f in design.factors if f not in (x, colour)))


def parameter_figures(design: Design) -> Iterator[Drawing]:
    arrangement = arrange(design, priors_apart=True)
    rows = [
        (_heading(design, levels), fits, design.estimated(fits))
        for levels, fits in design.groups(arrangement.rows)
    ]
    caption = "Parameters that were held fixed are left out."
    if design.has("truth"):
        caption += " The true value is dashed; under a wrong prior only the noise has one."
    return _figures(design, arrangement, rows, "parameters", "Estimated parameters", caption)


def error_figures(design: Design) -> Iterator[Drawing]:
    arrangement = arrange(design, priors_apart=False)
    columns = ["nrmse_beta", "nrmse_y"] if design.is_simulated else ["nrmse_y", "r", "bias"]
    columns = ["rmse", "bias"] if design.has_folds else columns  # a fold's own spread is too noisy
    columns = columns if design.is_simulated else ["log_loss", "brier", "deviance", *columns]
    rows = [
        (_heading(design, levels), fits, [c for c in columns if len(numbers(fits, c))])
        for levels, fits in design.groups(arrangement.rows)
    ]
    caption = (
        "NRMSE is the root mean square error over the standard deviation of the true values, so "
        "lower is better. Predictions are of held-out rows."
    )
    if not design.has("nrmse_y"):
        caption = "Lower is better. Predictions are of held-out rows."
    if design.has_folds:
        caption = (
            "The errors of each fold. Much of their spread comes from the rows that a fold holds, "
            "and is shared by every model: the paired comparisons remove it."
        )
    return _figures(design, arrangement, rows, "nrmse", "Errors", caption)


def _heading(design: Design, levels: Levels) -> str:
    """A figure is also seen away from its page, so it names its prior even if there is only one."""
    if "prior" in design.factors or len(set(design.fits["prior"]) - set(PRIOR_FREE)) > 1:
        return design.heading(levels)
    prior = min(design.fits["prior"], key=lambda name: name in PRIOR_FREE)
    return ", ".join(filter(None, [f"prior={prior}", design.heading(levels)]))


def _figures(
    design: Design, arrangement: Arrangement, rows: _Rows, stem: str, subject: str, caption: str
) -> Iterator[Drawing]:
    wrapped = [
        (text, fits, columns[start : start + _PANELS_A_ROW])
        for text, fits, columns in rows
        for start in range(0, len(columns), _PANELS_A_ROW)
    ]
    x, colour = arrangement.x, arrangement.colour
    ticks = [design.short(x, label) for label in design.labels(x)] if x else [""]
    slots = len(ticks) * (len(design.labels(colour)) if colour else 1)
    width = min(max(2.3, 0.17 * slots, 0.3 * len(ticks)), 6.0)
    longest = CHARACTER * max(map(len, ticks))
    slanted = longest > 0.95 * width / min(len(ticks), _MOST_TICKS)
    if design.fits["replicate"].nunique() >= FEWEST_FOR_A_BOX:
        caption += (
            f" Boxes show the median and quartiles over {design.unit}s, and whiskers reach 1.5 box"
            " heights. A triangle counts the values beyond a log axis."
        )
    else:
        caption += " Each dot is one fit."

    for name, title, page in paginate(stem, subject, wrapped):
        truth = any(design.has(f"true_{column}") for _, _, columns in page for column in columns)
        sheet = Sheet(
            [text for text, _, _ in page],
            max(len(columns) for _, _, columns in page),
            (width, 1.9),
            left=max(0.85, 0.75 * longest - 0.2) if slanted else 0.85,
            below=0.52 + (0.65 * longest if slanted else 0) if x else 0.15,
            legend=_legend(design, colour, truth),
        )
        for row, (_, fits, columns) in enumerate(page):
            for position, column in enumerate(columns):
                axes = sheet.axes(row, position)
                _panel(axes, design, arrangement, fits, column)
                _label_x(axes, x, ticks, slanted)
        yield Drawing(name, title, caption, sheet.figure)


def _panel(
    axes: Axes, design: Design, arrangement: Arrangement, fits: pd.DataFrame, column: str
) -> None:
    x, colour = arrangement.x, arrangement.colour
    step = 0.8 / len(design.labels(colour)) if colour else 0.6 if x else 0.4
    boxes, truths = [], {}
    for levels, slot in design.groups([x] if x else [], fits):
        place = design.labels(x).index(levels[x]) if x else 0
        spatial = slot[~slot["prior"].isin([*PRIOR_FREE, RIDGE_PRIOR])]
        if column == "variance" and len(numbers(spatial, column)):
            slot = slot[slot["prior"] != RIDGE]  # its variance is another quantity
        present = [
            (design.labels(colour).index(shade[colour]) if colour else 0, values)
            for shade, group in design.groups([colour] if colour else [], slot)
            if len(values := numbers(group, column))
        ]
        for i, (index, values) in enumerate(present):
            shift = step * (i - (len(present) - 1) / 2)
            boxes.append(Box(place + shift, 0.75 * step, COLOURS[index], values))
        if present and (truth := true_value(slot, column)) is not None:
            truths[place] = truth
    log = draw_boxes(axes, boxes, truths)
    axes.set_ylabel(literal(name_of(column)) + (" (log scale)" if log else ""))


def _label_x(axes: Axes, factor: str | None, ticks: list[str], slanted: bool) -> None:
    shown = range(0, len(ticks) if factor else 0, -(-len(ticks) // _MOST_TICKS))
    slant: dict[str, Any] = (
        {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    )
    axes.set_xticks(shown, [literal(ticks[i]) for i in shown], **slant)
    axes.set_xlim(-0.5, len(ticks) - 0.5)
    axes.set_xlabel(literal(name_of(factor or "")))


def _legend(design: Design, colour: str | None, truth: bool) -> list[Artist]:
    entries: list[Artist] = []
    for label, shade in zip(design.labels(colour) if colour else [], COLOURS, strict=False):
        text = literal(f"{colour}={design.short(str(colour), label)}")
        entries.append(Patch(facecolor=(shade, FILL_OPACITY), edgecolor=shade, label=text))
    if truth:
        entries.append(Line2D([], [], color=INK, linewidth=0.9, linestyle="--", label="true value"))
    return entries
