"""How fast the evidence climbs to its maximum, by iteration and by time."""

import re
from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from spridge_exp.report.design import Design
from spridge_exp.report.sheet import Drawing, Sheet, log_ticks, paginate
from spridge_exp.report.style import COLOURS, literal

_SMALLEST_GAP = 1e-4
_MOST_REPLICATES = 20
_LABELS = {"gap": "log evidence to gain", "gain": "gain of each step"}
# These change the way to the maximum, and not the maximum itself.
_SEARCH_SETTING = re.compile(r"fitter\.|model\.noise_start|(prior|model\.terms)\b.*\.start\b")


def read_traces(design: Design) -> pd.DataFrame:
    """Every iteration of every fit, with `gap`: how far it lies below the best log evidence that
    any fit of the same model reached on the same data. The index is that of the fit in `design`.

    If none of those converged, the best is no maximum and `gap` is NaN. `gain` needs no maximum:
    it is what the iteration added.
    """
    paths = {job: design.jobs[job].folder / "trace.csv" for job in design.fits["job"].unique()}
    tables = [pd.read_csv(path).assign(job=job) for job, path in paths.items() if path.is_file()]
    if not tables:
        return pd.DataFrame()
    fits = design.fits[["job", "replicate", "converged"]].reset_index(names="fit")
    steps = pd.concat(tables).merge(fits).set_index("fit")
    problem = [design.levels[key].loc[steps.index].array for key in _problem_factors(design)]
    heights = steps["log_evidence"]
    alike = steps.assign(converged=steps["converged"].eq(True)).groupby(
        [*problem, "replicate"], observed=True
    )
    best = alike["log_evidence"].transform("max").where(alike["converged"].transform("max"))
    return steps.assign(gap=best - heights, gain=heights.groupby(level=0).diff())


def trace_figures(design: Design) -> Iterator[Drawing]:
    """Drawn for a single job, and for a sweep over the settings of the search."""
    problem = _problem_factors(design)
    search = [factor for factor in design.factors if factor not in problem]
    if problem and not search:
        return
    steps = read_traces(design)
    if steps.empty:
        return
    traced = design.fits.loc[steps.index.unique()]
    traced = traced[traced["replicate"] < _MOST_REPLICATES]
    # As many settings are told apart by colour as there are colours. The others make rows.
    while len(list(design.groups(search, traced))) > len(COLOURS):
        problem.append(search.pop())
    names = [design.heading(levels) for levels, _ in design.groups(search, traced)]
    legend = [
        Line2D([], [], color=c, label=literal(n)) for n, c in zip(names, COLOURS, strict=False)
    ]
    caption = (
        "Distance from the highest log evidence that any fit of the same model reached on the same "
        f"data, down to {_SMALLEST_GAP:g}. One line a {design.unit}, for up to {_MOST_REPLICATES}."
    )
    if steps["gap"].isna().any():
        caption += " Where no such fit converged, a row shows what each iteration gained instead."
    rows = list(design.groups(problem, traced))
    for name, title, page in paginate("evidence", "Evidence during the fit", rows):
        headings = [design.heading(levels) for levels, _ in page]
        sheet = Sheet(headings, 2, (2.9, 1.7), legend=legend if search else ())
        for row, (_, fits) in enumerate(page):
            groups = {
                COLOURS[names.index(design.heading(levels))]: steps.loc[group.index]
                for levels, group in design.groups(search, fits)
            }
            _panel(sheet.axes(row, 0), groups, "iteration")
            _panel(sheet.axes(row, 1), groups, "seconds")
        yield Drawing(name, title, caption, sheet.figure)


def _problem_factors(design: Design) -> list[str]:
    return [factor for factor in design.factors if not _SEARCH_SETTING.match(factor)]


def _panel(axes: Axes, groups: dict[str, pd.DataFrame], column: str) -> None:
    shown = pd.concat(groups.values())
    height = "gap" if shown["gap"].notna().all() else "gain"
    for colour, steps in groups.items():
        clipped = steps[[column, height]].dropna().clip(lower=[0, _SMALLEST_GAP / 2])
        lines = [line.to_numpy() for _, line in clipped.groupby(level=0)]
        alpha = 0.55 if len(lines) > 3 else 1
        collection = LineCollection(lines, colors=colour, linewidths=1, alpha=alpha)
        axes.add_collection(collection, autolim=False)
    top, end = 3 * max(1, shown[height].max()), shown[column].max() or 1
    axes.set(yscale="log", ylim=(_SMALLEST_GAP, top), xlabel=column, ylabel=_LABELS[height])
    log_ticks(axes.yaxis, _SMALLEST_GAP, top)
    first = shown.loc[shown["iteration"] > 0, column].min()
    if first > 0 and end > 50 * first:
        axes.set_xscale("symlog", linthresh=first, linscale=0.3)  # which has room for the start
        log_ticks(axes.xaxis, first, end)
        axes.set_xticks(
            [x for x in axes.xaxis.get_major_locator().tick_values(first, end) if first <= x <= end]
        )
    else:
        axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10], integer=column == "iteration")
    axes.set_xlim(0, 1.03 * end)
    axes.grid()
