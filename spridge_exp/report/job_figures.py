"""This module draws the figures of one job on real data, and defines its maps and curves.

The figures of its predictions are in `prediction_plots`, and those of waves in `wave_plots`.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from spridge_exp.data.base import Dataset
from spridge_exp.features.cells import JoinedFields
from spridge_exp.features.gridded import GridTransform
from spridge_exp.features.pipeline import Pipeline
from spridge_exp.features.swell import SwellTransform
from spridge_exp.features.transform import ColumnLabels
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.readers.quantities import Quantity
from spridge_exp.report.catalogue import FigureKind, applicable
from spridge_exp.report.design import label_of, shorten
from spridge_exp.report.site_plots import Layer, Places, band_of, coefficient_layer, site_figure
from spridge_exp.report.style import INK, add_legend, label_values, literal, save, styled, subplots
from spridge_exp.results.coefficients import coefficient_columns
from spridge_exp.results.reading import by_term, read_csv, shown_target
from spridge_exp.results.scores import ERRORS
from spridge_exp.sites.coordinates import unwrapped
from spridge_exp.support.earth import mean_direction, turn
from spridge_exp.support.types import Place
from spridge_exp.support.words import with_units

ROWS_IN_A_BIN = 20  # A share or a mean of fewer rows would say little.
_MOST_ARROWS = 28  # along the longer side of a map
_MOST_NAMED_TARGETS = 40
_MOST_QUANTITIES = 6


@dataclass(frozen=True)
class TermView:
    """A term's figures are drawn from its rows of coefficients.csv, and from where they lie."""

    name: str
    sites: pd.DataFrame
    places: Places
    units: str  # of the coefficients, as the end of a label
    band_notes: Sequence[str] = ()  # on what their band leaves out


@dataclass(frozen=True)
class JobView:
    """A job's figures are drawn from this view of its fit. Of several targets it shows one.

    `columns` hold what was observed and predicted in the rows `index`. They are the test rows, or
    with folds all rows. A fit without either has no such rows.
    """

    folder: Path
    pipeline: Pipeline
    dataset: Dataset
    fitted: Fitted
    index: pd.Index
    columns: Mapping[str, np.ndarray]
    residuals: pd.DataFrame | None = None  # of all targets, as `check_rows` gives them
    shown: int = 0  # the position of the target that is shown

    def views(self) -> list["JobView"]:
        """Return a view of each target that has figures: each quantity, or one of many alike."""
        count = len(self.dataset.targets)
        if not self.pipeline.predictands.are_unlike:
            return [replace(self, shown=shown_target(count))]
        return [replace(self, shown=target) for target in range(min(count, _MOST_QUANTITIES))]

    @property
    def quantity_keys(self) -> list[str]:
        """Return the words of `data.quantities` for the parts of one sea state that have rows."""
        keys = [each.key for each in self.pipeline.predictands.quantities]
        is_one_place = len(set(keys)) == len(keys)
        return keys if is_one_place and len(self.index) else []

    def of_quantity(self, key: str) -> "JobView":
        return replace(self, shown=self.quantity_keys.index(key))

    @property
    def one(self) -> Fitted:
        """Return the model of the target that is shown."""
        return self.fitted.each[self.shown]

    @property
    def known(self) -> Quantity:
        """Return what is known of the quantity of the target that is shown."""
        return self.pipeline.predictands.quantity(self.shown)

    @property
    def quantity(self) -> str:
        """Return the name of the target that is shown."""
        targets = self.pipeline.targets
        name = self.dataset.targets[self.shown] if targets else self.pipeline.quantity
        if targets and targets.grid:
            return f"{self.pipeline.quantity} at {name}"
        return self.known.title if name == self.known.key else name

    @property
    def subject(self) -> str:
        """Return `quantity` with its unit, and with what a value stands for."""
        return with_units(self.quantity, self.known.units, self.known.statistic)

    @property
    def axis_label(self) -> str:
        """Return a name of the target with its unit, which is short enough for an axis."""
        name = "Hs" if self.known.key == "height" else self.known.title or self.quantity
        return literal(with_units(textwrap.shorten(name, 40), self.known.units))

    def label(self, axis: Axis, prefix: str = "") -> None:
        """Label an axis that has the values of the target."""
        text = f"{prefix}{self.axis_label}"
        is_in_words = self.known.title and self.known.key != "height"
        label_values(axis, text.capitalize() if is_in_words else text, self.known.is_direction)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Return the rows that were both observed and predicted. Of repeats, the first is shown."""
        own = {k: v[:, self.shown] if v.ndim == 2 else v for k, v in self.columns.items()}
        rows = pd.DataFrame(own, self.index.get_level_values(0)).dropna(subset="observed")
        if "repeat" in rows:
            rows = rows[rows["repeat"] == 0]
        if self.known.is_direction:
            rows = unwrapped_directions(rows)
        if rows.index.name != "time":
            return rows
        times = pd.to_datetime(rows.index.map(str), format="ISO8601", errors="coerce", utc=True)
        # A climate model's calendar may have days that an axis of dates has not.
        return rows.set_axis(times) if (times.year >= 1000).all() else rows.reset_index(drop=True)

    def terms(self) -> Iterator[TermView]:
        """Yield each term that has figures. The patches of swell overlap, so it has its own."""
        if self.is_swell or not self.fitted.has_coef:
            return
        columns = coefficient_columns(self.dataset, self.fitted)
        columns = {k: v for k, v in columns.items() if k not in ("target", "part")}
        titles = {k: f"class {name}" for k, name in enumerate(self.fitted.class_names)}
        titles = titles or self.fitted.parts_of_target(self.shown)
        tables = [
            pd.DataFrame({k: v[target] if v.ndim == 2 else v for k, v in columns.items()})
            for target in titles
        ]
        fields = self.transform.fields if isinstance(self.transform, JoinedFields) else {}
        units = self.pipeline.coef_units
        units = f" ({units})".replace("s2 m-1", "m per m²/s²") if units else ""
        for name, sites in by_term(pd.concat(tables)):
            count, own = len(sites) // len(tables), fields.get(name, self.transform)
            labels = own.column_labels() if own else ColumnLabels()
            target = target_place(self.pipeline, labels, self.shown)
            places = Places.of_sites(sites[:count], target)
            if labels.grid:
                places = Places.of_grid(labels.grid[0], labels.grid[1], target)
            if len(titles) > 1:
                places = places.as_cells().for_each(list(titles.values()), count)
            yield TermView(name, sites, places, units, self.fitted.coef_band[1])

    @property
    def transform(self) -> Any:
        """Return the step from files to X. The catalogue knows which kind each figure needs."""
        return self.pipeline.transform

    @property
    def snapshot(self) -> Any:
        """Return the `Snapshot` of the predictors, if they lie on one grid."""
        origin = self.dataset.origin
        return origin and isinstance(self.transform, GridTransform) and origin.snapshot

    @property
    def skill_file(self) -> Path:
        return self.folder / "skill.csv"

    @property
    def is_wind(self) -> bool:
        return isinstance(self.transform, GridTransform) and self.transform.is_wind

    @property
    def is_swell(self) -> bool:
        return isinstance(self.transform, SwellTransform)

    @property
    def has_numbers(self) -> bool:
        """Return whether any rows were predicted, and as numbers rather than classes."""
        return len(self.rows) > 0 and not self.fitted.family.has_classes

    @property
    def has_coverage(self) -> bool:
        """Return whether enough rows have intervals for their coverage to be drawn."""
        return self.has_numbers and self.rows["lower"].count() >= 2 * ROWS_IN_A_BIN

    @property
    def has_swell_fit(self) -> bool:
        """Return whether predictions add up from the coefficients of swell."""
        is_linear = self.one.has_coef and not self.one.parts and self.one.family.is_gaussian
        return self.is_swell and self.has_numbers and is_linear

    @property
    def has_seasons(self) -> bool:
        """Return whether waves were predicted at real dates."""
        is_dated = isinstance(self.rows.index, pd.DatetimeIndex)
        return self.has_numbers and is_dated and "climatology" in self.rows


def target_place(pipeline: Pipeline, labels: ColumnLabels, target: int) -> Place | None:
    """Return the latitude and the longitude of one of a model's targets, if they are known."""
    latlon = pipeline.predictands.latlon
    return labels.target if latlon is None else tuple(latlon[:, target])


def unwrapped_directions(rows: pd.DataFrame) -> pd.DataFrame:
    """Return directions with whole turns added, so that a straight axis shows their errors.

    Each prediction lies within half a turn of their mean, and the other values of its row lie
    within half a turn of it.
    """
    centre = mean_direction(rows["predicted"])
    predicted = centre + turn(rows["predicted"], centre)
    others = {k: predicted + turn(rows[k], predicted) for k in ("observed", "lower", "upper")}
    return rows.assign(predicted=predicted, **others)


@styled()
def write_job_figures(job: JobView) -> None:
    """Write each figure that applies to the job in `figures/` of its folder."""
    written: Counter[str] = Counter()

    def write(figure: Figure, kind: FigureKind, view: JobView, number: int = 0) -> None:
        if not figure.get_suptitle():  # so it is of one target
            figure.set_label(f"{figure.get_label()} {_about_target(view, kind)}".strip())
        # Each figure names its data, so that a copy of it still says what is synthetic.
        title = f"{figure.get_suptitle() or view.subject}: {job.pipeline.label}"
        figure.suptitle(literal(textwrap.fill(title, int(11 * figure.get_figwidth()))), size=10)
        add_legend(figure, "outside lower center")
        written[kind.name] += 1
        number = number or written[kind.name]
        save(figure, job.folder / "figures", f"{kind.name}_{number}" if number > 1 else kind.name)

    views = job.views()
    for kind in applicable("job", views[0]):
        write(kind.draw(views[0]), kind, views[0])
    for view in views:
        for kind in applicable("target", view):
            write(kind.draw(view), kind, view)
    terms = [(view, term) for view in views for term in view.terms()]
    for number, (view, term) in enumerate(terms, 1):
        for kind in applicable("term", term):
            figure = kind.draw(term)
            if term.name:
                figure.set_label(f"{figure.get_label()} The term is {term.name}.")
                for ax in figure.axes:
                    ax.set_title(f"{literal(term.name)}: {ax.get_title()}")
            write(figure, kind, view, number)


def _about_target(view: JobView, kind: FigureKind) -> str:
    """Return the end of a caption, which names the target and counts the rows that are shown."""
    words, count = f"Target: {view.subject}", len(view.dataset.targets)
    if count > 1 and not view.pipeline.predictands.are_unlike:
        words += f", one of {count:,} targets"
    if kind.scope != "target":
        return f"{words}."
    if "fold" in view.rows:
        return f"{words}. Each of {len(view.rows):,} rows was predicted from the other folds."
    return f"{words}. There are {len(view.rows):,} test rows."


def coefficients(term: TermView) -> Figure:
    """Draw the coefficients with their uncertainty: as a band on a curve, or as a second map."""
    std = term.sites["coef_std"]
    title = "Coefficients (posterior mean)" if std.count() else "Coefficients"
    layers = [coefficient_layer(title, term.sites, term.places, term.units)]
    if term.places.y is not None and std.count():
        lower, upper = band_of(term.sites)
        title = "Their uncertainty (half the width of the 95% band)"
        layers.append(Layer(title, f"Half width{term.units}", (upper - lower) / 2))
    notes = [textwrap.fill(note, 95) for note in term.band_notes]
    layers[-1] = replace(layers[-1], title="\n".join([layers[-1].title, *notes]))
    figure = site_figure(term.places, *layers)
    if len(layers) > 1:
        figure.set_label("The lower map gives half the width of each coefficient's 95% interval.")
    elif std.count():
        figure.set_label("The band is their pointwise 95% posterior interval.")
    return figure


def prior_variance(term: TermView) -> Figure:
    """Draw the variance that the prior learned for each site, over at most eight decades."""
    title = "Where the signal is: the variance that the prior learned"
    variances = term.sites["prior_variance"]
    shown = variances.clip(1e-8 * variances.max() or 1e-300)
    return site_figure(term.places, Layer(title, "Prior variance (log scale)", shown, scale="log"))


def field_snapshot(job: JobView) -> Figure:
    """Draw the field at one time."""
    field, snapshot = job.transform, job.snapshot
    title = f"{field.variable} on {snapshot.time:%Y-%m-%d at %H:%M} UTC"
    layer = Layer(title, field.units, snapshot.values.flat[field.cells])
    return site_figure(Places.of_grid(field.axes, field.cells, field.target), layer)


def wind_snapshot(job: JobView) -> Figure:
    """Draw the wind's speed at one time, with arrows for its direction."""
    grid = job.transform.axes
    cells = np.arange(grid.size) if job.is_swell else job.transform.cells
    wind = grid.spread(cells, np.ones(len(cells))) * job.snapshot.values
    speed = np.hypot(*wind).flat[cells]
    title = f"Wind on {job.snapshot.time:%Y-%m-%d at %H:%M} UTC"
    label = "Speed (m/s) in the cells used" if len(cells) < grid.size else "Speed (m/s)"
    fastest = max(np.nanmax(speed), 1)
    layer = Layer(title, label, speed, (0, 1.2 * fastest), "YlGnBu")
    figure = site_figure(Places.of_grid(grid, cells, job.transform.target), layer)
    figure.suptitle(job.pipeline.quantity)
    every = slice(None, None, math.ceil(max(grid.shape) / _MOST_ARROWS))
    lat, lon = grid.locate(slice(None))
    arrows = np.reshape([unwrapped(lon), lat, *wind.reshape(2, -1)], (4, *grid.shape))
    arrows = arrows[:, every, every]
    scale = 20 * fastest
    figure.axes[0].quiver(*arrows, color=INK, scale=scale, width=0.0025, pivot="middle", zorder=4)
    return figure


def travel_times(job: JobView) -> Figure:
    """Draw each cell's travel time to the target, and the span over which its wind is averaged."""
    wind, titles = job.transform, ["Travel time to the target", "Averaging window"]
    layers = [
        Layer(title, "Hours", hours, (0, max(hours.max(), 1)))
        for title, hours in zip(titles, wind.column_labels().extras.values(), strict=True)
    ]
    return site_figure(Places.of_grid(wind.axes, wind.cells, wind.target), *layers)


def skill(job: JobView) -> Figure:
    """Draw the skill and the error of each of several targets, on maps if they have places."""
    scores = read_csv(job.skill_file)
    scores = scores if "lat" in scores else scores.sort_values("skill", na_position="first")
    targets, error = job.pipeline.targets, next(name for name in ERRORS if name in scores)
    assert targets
    label = label_of(error)
    units = (
        (targets.quantity().units or targets.attributes.get("units")) if error == "rmse" else None
    )
    layers = [
        Layer("Skill: 0 is that of the training mean, and 1 is perfect", "skill", scores["skill"]),
        Layer(
            f"Test {label}",
            f"{label} ({units})" if units else label,
            scores[error],
            colours="magma_r",
        ),
    ]
    if "lat" in scores:
        places = Places.of_grid(*targets.grid) if targets.grid else Places.of_sites(scores)
        figure = site_figure(places, *layers)
    else:
        figure = _figure_by_name(scores["target"].tolist(), layers)
    figure.suptitle(job.pipeline.quantity)  # This figure alone is of all targets.
    return figure


def _figure_by_name(names: list[str], layers: list[Layer]) -> Figure:
    """Return a figure of two layers side by side, with a dot in a row for each target."""
    count = len(names)
    is_named = count <= _MOST_NAMED_TARGETS
    figure, panels = subplots((8.8, 1.6 + 0.2 * min(count, _MOST_NAMED_TARGETS)), 1, 2, sharey=True)
    for ax, layer in zip(panels, layers, strict=True):
        ax.plot(layer.values, range(count), "o", markersize=5 if is_named else 2)
        ax.axvline(0, color=INK, linewidth=0.6)
        ax.set(title=layer.title, xlabel=literal(layer.label), ylim=(-0.7, count - 0.3))
        ax.grid()
    if is_named:
        panels[0].set_yticks(range(count), map(literal, shorten(names)))
    else:
        panels[0].set_ylabel("Targets, in the order of their skill")
    return figure
