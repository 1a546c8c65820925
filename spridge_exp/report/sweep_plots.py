"""These figures compare the fits of a sweep: boxplots, coefficients and traces of the evidence.

Each function that the catalogue names returns a caption and its figures. A figure has rows of equal
panels, and there are several figures if one would be too tall.
"""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import boxplot_stats
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from spridge_exp.priors.base import NO_PRIOR, PRIOR_FREE, RIDGE
from spridge_exp.report.design import (
    RIDGE_PRIOR,
    Design,
    Levels,
    explain_scores,
    finite_values,
    is_number,
    label_of,
    read_traces,
    true_value,
    units_of_target,
    with_values,
)
from spridge_exp.report.site_plots import Layer, Places, coefficient_layers, draw_layer
from spridge_exp.report.style import CHARACTER_WIDTH, COLOURS, INK, add_legend, literal
from spridge_exp.results.reading import by_term, read_coefficients
from spridge_exp.support.types import Place
from spridge_exp.support.words import distinct, with_units

_ROWS_IN_A_FIGURE = 6
_MAPS_IN_A_ROW = 5
_EARTH_MAPS_IN_A_ROW = 3  # They need room for their coastlines.
_MOST_TICKS = 20
_FEWEST_FOR_A_BOX = 5
_LOG_FROM_RATIO = 12  # An axis is logarithmic if its top is this many times the lowest quartile.
_LOG_REACH = 300  # A log axis follows values up to this ratio from the tops of the boxes.
_SMALLEST_GAP = 1e-4
_MOST_TRACES = 20

Captioned = tuple[str, list[Figure]]
_PanelRow = tuple[str, Sequence[Callable[[Axes], None]]]  # It has a heading, and draws each panel.
_Estimates = list[tuple[str, pd.DataFrame]]  # Each has a title, and a table like coefficients.csv.


def _arrange_rows(rows: list[_PanelRow], size: tuple[float, float], columns: int) -> list[Figure]:
    """Return figures of the rows, wrapped at `columns`. A panel and its labels take `size`."""
    rows = [
        (heading, panels[start : start + columns])
        for heading, panels in rows
        for start in range(0, len(panels), columns)
    ]
    count = math.ceil(len(rows) / _ROWS_IN_A_FIGURE)
    length = math.ceil(len(rows) / max(count, 1))
    return [_figure_of(rows[i * length : (i + 1) * length], size) for i in range(count)]


def _figure_of(rows: list[_PanelRow], size: tuple[float, float]) -> Figure:
    columns = max(len(panels) for _, panels in rows)
    figure = Figure((columns * size[0] + 0.5, len(rows) * size[1] + 0.3))
    grid = figure.add_gridspec(len(rows), columns)
    for row, (heading, panels) in enumerate(rows):
        axes = [figure.add_subplot(grid[row, column]) for column in range(len(panels))]
        for ax, draw in zip(axes, panels, strict=True):
            draw(ax)
        lines = max(len(ax.get_title().splitlines()) for ax in axes)
        above = 0, 8 + 12 * lines  # in points, to clear the panels' own titles
        axes[0].annotate(literal(heading), (0, 1), above, "axes fraction", "offset points", size=11)
    add_legend(figure, "outside upper center")
    return figure


def _set_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Put a few plain numbers on a log axis. The default ticks are many, and slow to typeset."""
    locator = LogLocator(subs=(1, 2, 5) if high / low < 150 else (1,), numticks=7)
    ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


# Boxplots


@dataclass(frozen=True)
class Box:
    """A box sums up some values at a position of the x axis. Its label goes in the legend."""

    position: float
    width: float
    colour: str
    values: np.ndarray
    label: str = ""


def draw_boxes(ax: Axes, boxes: Sequence[Box], truths: dict[int, float], label: str) -> None:
    """Draw the boxes, and the true value at some whole positions, on a scale that suits them.

    A variance that is estimated at zero would stretch a log axis over many empty decades, so values
    far from every box are counted at the edge instead.
    """
    samples: list[Any] = [*(box.values for box in boxes), *([truth] for truth in truths.values())]
    lower, upper = np.transpose([np.percentile(sample, [25, 75]) for sample in samples])
    low, high = min(map(min, samples)), max(map(max, samples))
    is_log = low > 0 and high > _LOG_FROM_RATIO * lower.min()
    if is_log:
        low, high = max(low, upper.min() / _LOG_REACH), min(high, upper.max() * _LOG_REACH)
        margin = (high / low) ** 0.07
        low, high = low / margin, high * margin
        ax.set_yscale("log")
        _set_log_ticks(ax.yaxis, low, high)
        label += " (log scale)"
    else:
        margin = 0.1 * abs(high) or 1 if np.isclose(low, high, atol=0) else 0.07 * (high - low)
        low, high = low - margin, high + margin
        ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.set(ylim=(low, high), ylabel=label)
    ax.grid(axis="y")
    for box in boxes:
        _draw_box(ax, box, is_log)
        _mark_count(ax, box, (box.values < low).sum(), low, "v", 6)
        _mark_count(ax, box, (box.values > high).sum(), high, "^", -6)
    if truths:
        left = np.array(list(truths)) - 0.5
        values = list(truths.values())
        ax.hlines(values, left, left + 1, INK, "dashed", label="true value", lw=0.9, zorder=3)


def _draw_box(ax: Axes, box: Box, is_log: bool) -> None:
    """Draw whiskers of up to 1.5 box heights on the scale shown, or else a few values as dots."""
    dots: Any = {"marker": "o", "markerfacecolor": box.colour, "markeredgewidth": 0, "ls": ""}
    if len(box.values) < _FEWEST_FOR_A_BOX:
        ax.plot([box.position] * len(box.values), box.values, label=box.label, **dots)
        return
    (summary,) = boxplot_stats(np.log(box.values) if is_log else box.values)
    ax.bxp(
        [{key: np.exp(value) for key, value in summary.items()} if is_log else summary],
        [box.position],
        widths=box.width,
        label=box.label,
        patch_artist=True,
        showcaps=False,
        manage_ticks=False,
        # A pale fill lets the median show. A flat box is all outline, which has the full colour.
        boxprops={"facecolor": (box.colour, 0.55), "edgecolor": box.colour},
        medianprops={"color": INK},
        flierprops=dots | {"markersize": 2.5},
    )


def _mark_count(ax: Axes, box: Box, count: int, edge: float, marker: str, offset: int) -> None:
    """Mark with a triangle how many values of a box lie beyond an `edge` of the axis, if any do."""
    if count:
        at = box.position, edge
        ax.plot(*at, marker, color=box.colour, markersize=5, clip_on=False)
        ax.annotate(str(count), at, (3, offset), textcoords="offset points", va="center", size=7)


class _BoxLayout:
    """The layout puts one factor along the x axis, shows one by colour, and gives the rest rows.

    A numeric setting goes on the x axis if there is one, and fitters stand side by side. The factor
    `never_coloured` is not shown by colour. `x` and `colour` are lists of at most one factor.
    Quantities differ in their units, so each has a row.
    """

    def __init__(self, design: Design, never_coloured: str = "") -> None:
        def rank(factor: str) -> tuple[bool, ...]:
            is_text = not all(
                label == "null" or is_number(label) for label in design.labels(factor)
            )
            return factor == "fitter", factor == "prior", is_text, factor in design.method_factors

        self.design = design
        self.x = sorted(design.factors_but("target"), key=rank)[:1]
        others = design.factors_but(*self.x, never_coloured, "target")
        others.sort(key=lambda factor: (factor != "fitter", factor in design.data_factors))
        colourable = [factor for factor in others if len(design.labels(factor)) <= len(COLOURS)]
        self.colour = colourable[:1]
        self.positions = design.combinations(self.x)
        self.shades = design.combinations(self.colour)
        self.ticks = ["".join(design.shortened(levels).values()) for levels in self.positions]
        self.width = np.clip(len(self.ticks) * max(0.17 * len(self.shades), 0.3), 2.3, 6)
        longest = CHARACTER_WIDTH * max(map(len, self.ticks))
        is_crowded = longest > 0.95 * self.width / min(len(self.ticks), _MOST_TICKS)
        self.slant_height = 0.65 * longest if is_crowded else 0  # in inches, for slanted labels

    def figures(self, columns_of: Callable[[pd.DataFrame], list[str]], caption: str) -> Captioned:
        """Return a row of panels for each group of fits, with the columns that it should show."""
        design = self.design
        rows: list[_PanelRow] = [
            (
                with_units(self._heading(levels, fits), units_of_target(levels, fits)),
                [partial(self._draw, fits, each) for each in columns_of(fits)],
            )
            for levels, fits in design.groups(design.factors_but(*self.x, *self.colour))
        ]
        figures = _arrange_rows(rows, (self.width + 0.7, 2.6 + self.slant_height), 4)
        if design.replicates >= _FEWEST_FOR_A_BOX:
            caption += (
                f" Boxes show the median and quartiles over {design.replicates} {design.unit}s, and"
                " whiskers reach 1.5 box heights."
            )
        else:
            caption += " Each dot is one fit."
        lines = (line for figure in figures for ax in figure.axes for line in ax.lines)
        if any(line.get_marker() in ("v", "^") for line in lines):
            caption += " A triangle counts the values beyond a log axis."
        return caption, figures

    def _heading(self, levels: Levels, fits: pd.DataFrame) -> str:
        """Name the prior or the fitter even if there is only one: a figure may be seen alone."""
        heading, factors = self.design.heading(levels), self.design.factors
        priors = sorted(set(fits["prior"]) - {NO_PRIOR}, key=PRIOR_FREE.__contains__)
        if not priors and "fitter" not in factors:
            return _joined(f"fitter={fits['fitter'].iloc[0]}", heading)
        if not priors or "prior" in factors or len(set(priors) - {RIDGE}) > 1:
            return heading
        return _joined(f"prior={priors[0]}", heading)

    def _draw(self, fits: pd.DataFrame, column: str, ax: Axes) -> None:
        design = self.design
        step = 0.8 / len(self.shades) if self.colour else 0.6 if self.x else 0.4
        boxes, truths = [], {}
        for levels, slot in design.groups(self.x, fits):
            position = self.positions.index(levels)
            spatial = slot[~slot["prior"].isin([*PRIOR_FREE, RIDGE_PRIOR])]
            if column == "variance" and with_values(spatial, [column]):
                slot = slot[slot["prior"] != RIDGE]  # Its variance is another quantity.
            present = [
                (shade, finite_values(group, column))
                for shade, group in design.groups(self.colour, slot)
                if with_values(group, [column])
            ]
            for i, (shade, values) in enumerate(present):
                centre = position + step * (i - (len(present) - 1) / 2)
                colour, label = COLOURS[self.shades.index(shade)], literal(design.heading(shade))
                boxes.append(Box(centre, 0.75 * step, colour, values, label))
            truth = true_value(slot, column)
            if present and truth is not None:
                truths[position] = truth
        draw_boxes(ax, boxes, truths, literal(label_of(column)))

        count = len(self.ticks)
        shown = range(0, count, math.ceil(count / _MOST_TICKS))
        slant: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        labels = [literal(self.ticks[i]) for i in shown]
        ax.set_xticks(shown, labels, **(slant if self.slant_height else {}))
        # Among the values of a prior or of its setting may stand a fitter that ignores it.
        factors = distinct(factor for levels in self.positions for factor in levels)
        ax.set(xlim=(-0.5, count - 0.5), xlabel=literal(" or ".join(map(label_of, factors))))


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def parameters(design: Design) -> Captioned:
    """Draw boxplots of the estimates. Priors differ in their parameters, so they get no colours."""
    caption = "The parameters that each fit estimated. Those that were fixed are left out."
    if design.has("truth"):
        caption += " The true value is dashed, where the model is the one that drew the data."
    return _BoxLayout(design, never_coloured="prior").figures(design.estimated, caption)


def errors(design: Design) -> Captioned:
    """Draw boxplots of the errors."""
    columns = ["log_loss", "brier", "deviance", "rmse", "r2", "scatter_index", "bias"]
    caption = "The scores of each fit on the held-out rows."
    if design.has("wet_share"):
        columns.insert(0, "crps")
    if design.has_folds:
        columns.remove("r2")  # One fold's own variance is too noisy to divide by.
        caption = (
            "The errors of each fold. Much of their spread comes from the rows that a fold holds, "
            "and is shared by every model: the paired comparisons remove it."
        )
    columns = [column for column in columns if column in design.scores]
    if design.is_simulated:
        columns = with_values(design.fits, ["nrmse_beta", "nrmse_y"])
        caption = "The errors of the coefficients, and of the predictions of held-out rows."
    if design.has_many_targets:
        caption += " Scores are means over the targets."
    caption += f" {explain_scores(columns)}"
    return _BoxLayout(design).figures(partial(with_values, columns=columns), caption)


# Coefficients


def coefficients(design: Design) -> Captioned:
    """Draw the true and the estimated coefficients of the first replicate side by side."""
    groups = _read_estimates(design, "coef")
    tables = [sites for group in groups for _, sites in group.estimates]
    has_std = [sites["coef_std"].notna().any() for sites in tables]
    caption = "The estimated coefficients" + (" (posterior means)" if all(has_std) else "")
    if design.has("truth"):
        caption += " of the first replicate, beside the true ones"
    elif design.has_folds:
        caption += " of the fit to all rows"
    caption += "."
    if len(tables) > 1 or design.has("truth"):
        caption += " The panels of a row share a scale."
    if any(has_std) and not all({"y", "lat"} & set(sites) for sites in tables):
        caption += " Bands are pointwise 95% posterior intervals."
    for group in groups:
        first = group.estimates[0][1]
        if "true_coef" in first:
            true = first.assign(coef=first["true_coef"], coef_lower=np.nan, coef_upper=np.nan)
            group.estimates.insert(0, ("true", true))
    return caption, _site_figures(groups, _coefficient_layers)


def _coefficient_layers(estimates: _Estimates) -> list[Layer]:
    """Return a layer for each estimate, all on one scale."""
    is_curve = Places.of_sites(estimates[0][1]).y is None
    return coefficient_layers(estimates, "coefficient", is_curve)


def prior_spread(design: Design) -> Captioned:
    """Draw the standard deviation at each site, for the priors that learn one."""
    caption = "The standard deviation that the prior learned for each site's coefficient."
    return caption, _site_figures(_read_estimates(design, "prior_variance"), _spread_layers)


def _spread_layers(estimates: _Estimates) -> list[Layer]:
    limits = 0, np.sqrt(max(sites["prior_variance"].max() for _, sites in estimates)) or 1
    return [
        Layer(title, "prior std. deviation", np.sqrt(sites["prior_variance"]), limits)
        for title, sites in estimates
    ]


@dataclass(frozen=True)
class _Group:
    """A group is the estimates of one thing. `target` is the place of what they predict."""

    heading: str
    target: Place | None
    estimates: _Estimates


def _read_estimates(design: Design, column: str) -> list[_Group]:
    """Return the tables that have `column`, in a group for each setting of the data and each term.

    Where one method meets the same true coefficients at several sample sizes, those are one group.
    """
    varied = design.method_factors
    if design.has("truth") and not varied:
        varied = [factor for factor in design.factors if factor in ("n", "data.n")]
    groups: dict[object, _Group] = {}
    for setting, fits in design.groups(design.factors_but(*varied)):
        for method, own in design.groups(varied, fits):
            folder = design.job_of(own).folder
            table = read_coefficients(folder, setting.get("target"))
            if table is None:
                continue
            name, place = _read_target(folder, table)
            named = "" if "target" in setting or not name else f"target {name}"
            title = design.heading(method).replace(", ", "\n") or "estimated"
            for term, sites in _by_part_and_term(table):
                # A flat map would pile up sites that have a height or a lag.
                if column in sites and not {"z", "lag"} & set(sites):
                    heading = _joined(design.heading(setting), named, term)
                    truth = () if design.method_factors else tuple(sites.get("true_coef", ()))
                    key = *setting.values(), heading, truth
                    group = groups.setdefault(key, _Group(heading, place, []))
                    group.estimates.append((title, sites))
    return list(groups.values())


def _read_target(folder: Path, table: pd.DataFrame) -> tuple[str, Place | None]:
    """Return the name of what a job's coefficients predict, and its place, where they are known."""
    name = table["target"].iloc[0] if "target" in table else ""
    path = folder / "coefficients.nc"
    if not path.is_file():
        return name, None
    from spridge_exp.results.netcdf import read_target  # A simulation does without xarray.

    return read_target(path, name)


def _by_part_and_term(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a heading and the rows of each term, in each regression of a model that has two."""
    parts = table["part"].fillna("") if "part" in table else [""] * len(table)
    for part, rows in table.groupby(np.asarray(parts), sort=False):
        for term, sites in by_term(rows):
            yield _joined(str(part), term and f"term {term}"), sites


def _site_figures(
    groups: Sequence[_Group], layers_of: Callable[[_Estimates], list[Layer]]
) -> list[Figure]:
    """Return a row of panels for each group, with a colour bar at its end."""
    is_of_earth = any("lat" in group.estimates[0][1] for group in groups)
    columns, height = (_EARTH_MAPS_IN_A_ROW, 2.7) if is_of_earth else (_MAPS_IN_A_ROW, 1.7)
    rows: list[_PanelRow] = []
    shape = 1.0
    for group in groups:
        panels, estimates = [], group.estimates
        for i, layer in enumerate(layers_of(estimates)):
            places = Places.of_sites(estimates[i][1], group.target).as_cells()
            has_bar = (i + 1) % columns == 0 or i + 1 == len(estimates)
            panels.append(partial(draw_layer, places=places, layer=layer, has_bar=has_bar))
            shape = min(shape, places.shape)
        # A heading that is much wider than its panel would squeeze the maps.
        rows.append((textwrap.fill(group.heading, int(14 * height / max(shape, 0.55))), panels))
    return _arrange_rows(rows, (height / max(shape, 0.55) + 0.75, height + 1), columns)


# Traces of the evidence


def evidence(design: Design) -> Captioned:
    """Draw how fast the log evidence nears its maximum, by iteration and by time."""
    steps = read_traces(design)
    if steps.empty:
        return "", []
    traced = design.fits.loc[steps.index.unique()].query(f"replicate < {_MOST_TRACES}")
    # As many settings are told apart by colour as there are colours. The others make rows.
    coloured = design.optimiser_factors
    apart = design.factors_but(*coloured)
    while len(design.combinations(coloured, traced)) > len(COLOURS):
        apart.append(coloured.pop())
    shades = design.combinations(coloured, traced)

    def draw(fits: pd.DataFrame, x: str, ax: Axes) -> None:
        shown = steps.loc[fits.index]
        y = "gap" if shown["gap"].notna().all() else "gain"
        for levels, group in design.groups(coloured, fits):
            points = steps.loc[group.index, [x, y]].dropna().clip(lower=[0, _SMALLEST_GAP / 2])
            lines = [line.to_numpy() for _, line in points.groupby(level=0)]
            collection = LineCollection(
                lines,
                colors=COLOURS[shades.index(levels)],
                linewidths=1,
                alpha=0.55 if len(lines) > 3 else 1,
                label=literal(design.heading(levels)),
            )
            ax.add_collection(collection, autolim=False)
        _set_trace_axes(ax, shown, x, y)

    caption = (
        "How far each iteration lies below the highest log evidence that any fit of the same model "
        f"reached on the same data, down to {_SMALLEST_GAP:g}. Each line is one fit, and at most "
        f"{_MOST_TRACES} of a job are drawn."
    )
    if steps["gap"].isna().any():
        caption += " Where no such fit converged, a row shows what each iteration gained instead."
    rows: list[_PanelRow] = [
        (design.heading(levels), [partial(draw, fits, x) for x in ("iteration", "seconds")])
        for levels, fits in design.groups(apart, traced)
    ]
    return caption, _arrange_rows(rows, (3.5, 2.3), 2)


def _set_trace_axes(ax: Axes, steps: pd.DataFrame, x: str, y: str) -> None:
    """Give the y axis a log scale, and the x axis too if some fits are much longer than a step."""
    top, end = 3 * max(1, steps[y].max()), steps[x].max() or 1
    label = "log evidence to gain" if y == "gap" else "gain of each step"
    ax.set(yscale="log", ylim=(_SMALLEST_GAP, top), xlabel=x, ylabel=label)
    _set_log_ticks(ax.yaxis, _SMALLEST_GAP, top)
    first = steps.loc[steps["iteration"] > 0, x].min()
    if first > 0 and end > 50 * first:
        ax.set_xscale("symlog", linthresh=first, linscale=0.3)  # It has room for the start, at 0.
        _set_log_ticks(ax.xaxis, first, end)
    else:
        ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10], integer=x == "iteration")
    ax.set_xlim(0, 1.03 * end)
    ax.grid()
