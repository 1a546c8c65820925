"""The sources that read files share these settings and steps, and these files of places."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, StrictBool

from spridge_exp.data.base import Dataset, Source
from spridge_exp.estimator.terms import Term
from spridge_exp.features.build import (
    Features,
    affordable_plan,
    load_features,
    mean_target,
)
from spridge_exp.features.executors import check_cluster
from spridge_exp.features.gridded import GridTransform
from spridge_exp.features.grids import GridFiles, ReadOptions
from spridge_exp.features.pipeline import Origin, Predictands
from spridge_exp.features.plan import Recipe
from spridge_exp.features.targets import with_meanings
from spridge_exp.features.timeline import Stamp
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.readers.files import reword
from spridge_exp.readers.quantities import ANY_TARGET, HEIGHT, NUMBER, Quantity
from spridge_exp.readers.selection import Request, TableFormat, check_select, spell
from spridge_exp.readers.tables.frames import find_columns, read_table
from spridge_exp.readers.tables.layout import SAY_WHERE
from spridge_exp.readers.time.calendars import to_index
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.sites import Sites
from spridge_exp.support.types import Names, Notes, Place, Values
from spridge_exp.support.words import listing

_REFUSALS = FileNotFoundError, MemoryError, ValueError
_SAME_NAME = ["box", "dayfirst", "decimal", "direction", "encoding", "lat", "lon", "names"]
_SAME_NAME += ["select", "timezone", "wave_height", "first_line", "columns"]

_DATE = "a date with the year first, such as 2009-01-01"
Coarsen = Annotated[int, Field(ge=1, description="average squares of this many cells a side")]
# The observations come with their notes, and with their targets if those have an axis.
Observed = tuple[TimeSeries, Notes, Predictands | None]
_Labels = dict[str, str | StrictBool | list[str | StrictBool]]

_COORDINATES = ["lat", "lon"], ["latitude", "longitude"], ["x", "y", "z"], ["x", "y"], ["x"]
_AXES = {axis for axes in _COORDINATES for axis in axes}
_TERM = re.compile(r"(?!.*__)\w[\w-]*", re.ASCII)  # it becomes part of config keys and headers


class FileSource(Source):
    """A source that uses the readers names its own settings where they name their keywords."""

    keywords: ClassVar[Mapping[str, str]] = {key: f"data.{key}" for key in _SAME_NAME}

    decimal: Literal["comma", "point", ",", "."] | None = Field(None, description="comma or point")
    encoding: str | None = Field(None, description="the name of an encoding")
    first_line: int | None = Field(None, ge=1, description="the line at which a table starts")
    columns: tuple[str, ...] | None = Field(None, description="a table's names, for its header")
    _has_classes: bool = False

    def with_classes(self) -> Self:
        source = self.model_copy()
        source._has_classes = True
        return source

    @property
    def any_target(self) -> Quantity:
        """Return what to read a target as. The labels of classes are never taken for directions."""
        return NUMBER if self._has_classes else ANY_TARGET

    @property
    def table_format(self) -> Values:
        """Return the settings that are the keywords of a `TableFormat`."""
        return self.model_dump(include={"decimal", "encoding", "first_line", "columns"})

    def reworded(self, notes: Notes) -> Names:
        """Return a reader's notes with settings in place of its keywords."""
        return tuple(reword(note, self.keywords) for note in notes)

    @contextmanager
    def error_context(self, key: str | None = None, **keywords: str) -> Iterator[None]:
        """Name the setting whose file or column a reader refuses, and any that would settle it."""
        try:
            yield
        except _REFUSALS as error:
            kind = next(kind for kind in _REFUSALS if isinstance(error, kind))
            message = reword(str(error), {**self.keywords, **keywords})
            raise kind(f"data.{key}: {message}" if key else message) from error


class GriddedSource(FileSource):
    """This source predicts observations from a grid, with a row for each time."""

    is_time_series: ClassVar = True
    keywords: ClassVar = {**FileSource.keywords, "time": "data.time_column"}

    lat: float | None = Field(None, ge=-90, le=90, description="the target's, in degrees north")
    lon: float | None = Field(None, ge=-180, le=360, description="the target's, in degrees east")
    test_from: str | None = Field(None, description=f"{_DATE}; null: test on the last fifth")
    box: tuple[float, float, float, float] | None = Field(
        None, description="[south, north, west, east] in degrees"
    )
    cache: str = Field("outputs/cache", description="a folder; it keeps features, safe to delete")
    scheduler: str | None = Field(None, description="the address of a Dask scheduler")
    names: dict[str, str] = Field({}, description="of variables and axes, as in data.names.u=U10")
    time_column: str | None = Field(None, description="the name of a column")
    dayfirst: bool | None = Field(None, description="whether 01/02 is in February")
    timezone: str | None = Field(None, description="a zone such as UTC+10 or Europe/Paris")
    select: _Labels = Field({}, description="a level or member, as in data.select.level=850")
    series_select: _Labels = Field({}, description="the observations' station, level or flags")
    stamp: Stamp | None = Field(None, description="instant, or a mean's start, middle or end")
    series_stamp: Stamp | None = Field(None, description="the same for the observations")
    statistic: Literal["mean", "max"] = Field("mean", description="of the observations in a period")

    def model_post_init(self, context: Any) -> None:
        if (self.lat is None) != (self.lon is None):
            absent, given = ("lat", "lon") if self.lat is None else ("lon", "lat")
            raise self.refusal(absent, f"must be a number, as data.{given} is set")
        if self.split() and self.folds:
            raise self.refusal("test_from", "has no use with data.folds, which tests every row")

    @property
    def target(self) -> Place | None:
        return None if self.lat is None or self.lon is None else (self.lat, self.lon)

    @property
    def cache_folder(self) -> Path:
        return Path(self.cache).expanduser().absolute()

    def split(self) -> str | None:
        """Return the start of the test period. A year or a month means its first day."""
        text = self.test_from
        if text is None:
            return None
        text += {4: "-01-01", 7: "-01"}.get(len(text), "")
        try:
            return datetime.fromisoformat(text).isoformat()
        except ValueError:
            raise self.refusal("test_from", f"must be {_DATE}") from None

    def find(self, noun: str, path: str | Path, variable: str | None = None) -> GridFiles:
        """Return the files of the setting `noun`, which is "wind" or "field"."""
        options = ReadOptions(self.names, self.select, getattr(self, "direction", None), self.stamp)
        with self.error_context(noun):
            return GridFiles.find(
                path, noun, variable, options, self.box, getattr(self, "coarsen", 1)
            )

    def recipe(
        self, files: GridFiles, series: TimeSeries, kind: type[GridTransform], settings: Values
    ) -> Recipe:
        """Return the recipe for features of this kind, with its own `settings`."""
        return Recipe(
            files,
            mean_target(series),
            self.target,
            kind,
            settings,
            test_from=self.split(),
            series_stamp=self.series_stamp,
            has_test=not self.folds,
        )

    def check_recipe(self, recipe: Recipe) -> tuple[int, int]:
        """Raise what can be foreseen of the features, and return their training shape."""
        with self.error_context():
            plan = affordable_plan(recipe)
            check_cluster(self.scheduler, recipe.files.paths)
        return plan.shape

    def features(self, recipe: Recipe) -> Features:
        with self.error_context():
            return load_features(recipe, self.cache_folder, self.scheduler)

    def request(self, variable: str | None, quantity: Quantity) -> Request:
        """Return what the readers need to know to find the observations in their file."""
        return Request(
            variable=variable,
            time=self.time_column,
            target=self.target,
            dayfirst=self.dayfirst,
            format=TableFormat(**self.table_format),
            timezone=self.timezone,
            select=check_select(self.series_select),
            quantity=quantity,
        )

    def with_targets(self, features: Features, series: TimeSeries) -> Features:
        """Return the features with a column of y for each of the targets in a series."""
        with self.error_context():
            return replace(features, y=features.paired(series), statistics=None)

    def dataset(
        self, features: Features, series: TimeSeries, notes: Notes, targets: Predictands | None
    ) -> Dataset:
        """Return the features as a data set of a series. `notes` go before theirs.

        A single number or wave height needs no `targets`. Any other quantity gets an axis of
        targets, so that the tables of the results name it.
        """
        quantity = series.quantity()
        if not targets and quantity.key not in (NUMBER.key, HEIGHT.key):
            targets = Predictands((quantity.key if quantity.is_sea_state else series.name,))
        if targets and features.y.ndim == 1:
            features = self.with_targets(features, series)
        name = quantity.title or series.name
        with self.error_context():
            known = with_meanings(targets or Predictands((name,)), series, features.recipe)
        if known.are_unlike:
            name = "Sea state" if known.is_sea_state else series.name
        X, y, train, transform = features.X, features.y, features.training_rows, features.transform
        sites, times = transform.sites(), features.seconds[:train]
        weights = transform.weights(times)
        return Dataset(
            X[:train],
            y[:train],
            X[train:],
            y[train:],
            sites,
            unpenalized=tuple(range(len(sites), X.shape[1])),
            time_ordered=True,
            quantity=name,
            notes=self.reworded(notes + features.notes),
            statistics=features.statistics,
            origin=Origin(
                index=to_index(features.seconds, features.calendar, "UTC"),
                training_rows=train,
                snapshot=features.snapshot,
                targets=known if targets else None,
                target=None if targets else known,
            ),
            terms=transform.terms(),
            times=times,
            sample_weight=weights if (weights != 1).any() else None,
            targets=targets.names if targets else (),
            transform=transform,
        )


def read_sites(path: str, candidates: pd.DataFrame) -> tuple[list[str], Sites, tuple[Term, ...]]:
    """Return the table's columns in the order of a file of sites, their sites, and any terms."""
    frame, axes, labels = _read_places(path, is_header=_names_terms)
    # Without the header `column`, the first that is no coordinate names the table's columns.
    label = "column" if "column" in labels else next(iter(labels), "")
    has_terms = "term" in labels and label != "term"
    if not label or not (axes or has_terms):
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have "
            "column,lat,lon or column,x,y or column,x."
        )
    columns = find_columns(candidates, [str(name) for name in frame[label]])
    repeated = pd.Index(columns)[pd.Index(columns).duplicated()]
    if len(repeated):
        raise ValueError(f"{path} lists {listing(repeated)} more than once.")
    terms = _terms(path, frame) if has_terms else ()
    # Terms in different spaces share none, so a fitter that knows no terms gets a line.
    if terms and _is_blank(frame[axes]).any(axis=None):
        axes = []
    return columns, _sites(path, frame, axes), terms


def read_stations(path: str, names: Sequence[str]) -> np.ndarray:
    """Return the latitudes and longitudes of q named series from a file, with shape (2, q)."""
    frame, axes, labels = _read_places(path)
    if not (labels and axes) or axes[0] == "x":
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have station,lat,lon."
        )
    # The names are in the column that holds most of them, whatever its header.
    wanted = [name.casefold() for name in names]
    spelled = [frame[label].map(spell).str.casefold() for label in labels]
    known = pd.Index(max(spelled, key=lambda column: column.isin(wanted).sum()))
    lacking = [name for name in names if np.sum(known == name.casefold()) != 1]
    if lacking:
        raise ValueError(f"{path} must have one row for each of {listing(lacking)}.")
    rows = frame.iloc[known.get_indexer_for(wanted)]
    _sites(path, rows, axes)  # which checks them
    return rows[axes].to_numpy(float).T


@contextmanager
def without_layout_hint() -> Iterator[None]:
    """Keep errors from naming `first_line` and `columns`, which apply to the main table alone."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace(SAY_WHERE, "").strip()) from None


def _read_places(path: str, **options: Any) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return a file of places, the headers of its coordinates, and its other headers."""
    with without_layout_hint():
        frame = read_table(path, **options).rename(columns=lambda header: header.strip().lower())
    axes = _axes(frame)
    return frame, axes, [header for header in frame if header not in axes]


def _names_terms(row: list[str]) -> bool:
    """Return whether a row is a header with `term`. The short rows below are then no footnotes."""
    return {cell.strip().lower() for cell in row} - _AXES - {""} > {"term"}


def _terms(path: str, frame: pd.DataFrame) -> tuple[Term, ...]:
    """Return the terms of a file of sites. Each has the coordinates that its rows fill in."""
    blank = _is_blank(frame)
    names = np.array([str(name).strip().removesuffix(".0") for name in frame["term"]])
    lines = frame.index.get_level_values(0)
    for line, name, is_blank in zip(lines, names.tolist(), blank["term"], strict=True):
        if is_blank or not _TERM.fullmatch(name):
            raise ValueError(
                f"{path}, line {line}: term is {'empty' if is_blank else repr(name)}, and "
                "must be a name of unaccented letters, digits, - and single _."
            )
    terms: dict[str, Term] = {}
    for name in dict.fromkeys(names.tolist()):
        if name.lower() in terms:
            other = terms[name.lower()].name
            raise ValueError(
                f"{path} has the terms {other} and {name}. Spell them alike, or apart."
            )
        own = names == name
        filled = [axis for axis in frame if axis in _AXES and not blank[axis][own].all()]
        axes = _axes(filled)
        if set(filled) - set(axes) and not (axes and axes[0] != "x"):
            raise ValueError(
                f"{path}: the term {name} fills in {', '.join(filled)}, and must have lat,lon or "
                "x,y,z or x,y or x, or none."
            )
        prior = None if axes else Diagonal()  # without coordinates, a column has no neighbours
        sites = _sites(path, frame[own], axes)
        terms[name.lower()] = Term(name, np.flatnonzero(own).tolist(), prior, sites)
    return tuple(terms.values())


def _axes(headers: Iterable[str]) -> list[str]:
    """Return the first whole set of coordinates among some headers, if there is one."""
    return next((axes for axes in _COORDINATES if set(axes) <= set(headers)), [])


def _is_blank(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.map(lambda cell: pd.isna(cell) or not str(cell).strip())


def _sites(path: str, rows: pd.DataFrame, axes: list[str]) -> Sites:
    """Return the sites that these rows give. Without coordinates they lie on a line."""
    if not axes:
        return Sites.grid(len(rows))
    coordinates = rows[axes].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    lines = rows.index.get_level_values(0)[~np.isfinite(coordinates).all(axis=1)]
    if len(lines):
        raise ValueError(f"{path}, line {lines[0]}: {', '.join(axes)} must be numbers.")
    return Sites.from_coords(coordinates) if axes[0] == "x" else Sites.from_latlon(*coordinates.T)
