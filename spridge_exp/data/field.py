"""`data=field` is statistical downscaling: it predicts series, or a grid, from gridded fields."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from spridge_exp.data.base import Dataset
from spridge_exp.data.file_source import Coarsen, GriddedSource, Observed, read_stations
from spridge_exp.features.axes import axes_of
from spridge_exp.features.build import Features, join_features
from spridge_exp.features.cells import FieldCells, field_settings, term_name
from spridge_exp.features.grids import GridFiles
from spridge_exp.features.pipeline import Predictands
from spridge_exp.features.plan import MIN_TRAINING_ROWS, Recipe
from spridge_exp.inference.folds import split
from spridge_exp.readers.files import open_files
from spridge_exp.readers.grids.datasets import NoAxis
from spridge_exp.readers.grids.fields import Gridded, open_field
from spridge_exp.readers.grids.points import CHOOSE_A_POINT
from spridge_exp.readers.quality import note_far_repeats
from spridge_exp.readers.quantities import ANY_WAVES
from spridge_exp.readers.selection import Request
from spridge_exp.readers.series import read_columns, read_grid, read_record
from spridge_exp.readers.tables.columns import ALL

_SCREENED_VALUES = 2_000_000  # of a field, which are searched for unknown missing codes


class GriddedField(GriddedSource):
    """Series, or a grid of them, from gridded variables at the same or earlier times."""

    keywords: ClassVar = {**GriddedSource.keywords, "variable": "data.variable"}

    field: str = Field(description="a gridded file or a glob")
    variable: str | tuple[str, ...] | None = Field(
        None, description="the name of a variable; or a list, which gives each a term"
    )
    series: str = Field(description="the file of the series to predict")
    series_variable: str | tuple[str, ...] | None = Field(
        None, description="a column or a variable; or a list, or all"
    )
    series_box: tuple[float, float, float, float] | None = Field(
        None, description="[south, north, west, east] in degrees; of a gridded target"
    )
    stations: str | None = Field(
        None, description="a file of station,lat,lon; to map several columns"
    )
    wave_height: bool = Field(False, description="true: drop buoys' missing codes, and clip at 0")
    lags: tuple[int, ...] | None = Field(None, description="steps back in time, such as [0,1,2]")
    seasonal: int = Field(0, ge=0, description="harmonics of the year to add, unpenalised")
    trend: bool = Field(False, description="true: add a straight trend in time, unpenalised")
    coarsen: Coarsen = 1

    def describe(self) -> str:
        return f"{Path(self.series).name} from {Path(self.field).name}"

    def check(self) -> tuple[int, int]:
        rows, columns = zip(*map(self.check_recipe, self._prepare()[0].values()), strict=True)
        return max(rows), sum(columns)

    def load(self, seed: int, replicate: int) -> Dataset:
        recipes, (series, notes, targets) = self._prepare()
        each = {name: self.features(recipe) for name, recipe in recipes.items()}
        features = join_features(each)
        for own in each.values():
            sample = own.X[:: own.X.size // _SCREENED_VALUES + 1, : len(own.transform.sites())]
            notes += note_far_repeats({str(own.transform.grids()[0].variable): sample})
        if not targets:
            return self.dataset(features, series, notes, None)
        features = self.with_targets(features, series)
        if targets.grid:  # cells, unlike columns, were not asked for by name
            axes, cells = targets.grid
            kept = self._learnable(features)
            features = replace(features, y=features.y[:, kept])
            targets = Predictands.on_grid(axes, cells[kept], targets.attributes)
        else:
            series = replace(series, name=Path(self.series).stem)
        features.notes.append(f"There are {len(targets.names):,} targets.")
        return self.dataset(features, series, notes, targets)

    def _prepare(self) -> tuple[dict[str, Recipe], Observed]:
        """Return the recipe of each variable by the name of its term, and the observations."""
        files, observations = self._files(), self._observations()
        settings = field_settings(len(files), self.lags, self.seasonal, self.trend)
        recipes = {
            name: self.recipe(files[name], observations[0], FieldCells, own)
            for name, own in zip(files, settings, strict=True)
        }
        return recipes, observations

    def _files(self) -> dict[str, GridFiles]:
        """Return the files of each variable by its term's name, which is "" unless in a list."""
        if not isinstance(self.variable, tuple):
            return {"": self.find("field", self.field, self.variable)}
        terms = list(map(term_name, self.variable))
        if not terms or not all(terms) or len(set(map(str.lower, terms))) < len(terms):
            raise self.refusal("variable", "must list variables, each of them once")
        files = [self._selected(name) for name in self.variable]
        unused = self.select.keys() - {key for each in files for key in each.options.select}
        if unused:
            raise ValueError(f"data.select.{min(unused)} is no axis of any of data.variable.")
        return dict(zip(terms, files, strict=True))

    def _selected(self, variable: str) -> GridFiles:
        """Return a variable's files with the part of `select` that it has axes for."""
        files = self.find("field", self.field, variable)
        with self.error_context("field"):
            while True:
                try:
                    files.open()
                    return files
                except NoAxis as error:
                    select = {k: v for k, v in files.options.select.items() if k != error.key}
                    files = replace(files, options=replace(files.options, select=select))

    def _observations(self) -> Observed:
        """Read the observations, with the places of their stations if those are given."""
        with self.error_context(
            "series",
            variable="data.series_variable",
            select="data.series_select",
            box="data.series_box",
        ):
            series, notes, targets = self._read()
        if self.series_box and not (targets and targets.grid):
            raise self.refusal("series_box", "needs a gridded target, and no data.lat or data.lon")
        if self.stations:
            if not targets or targets.grid:
                reason = "needs several columns, as with data.series_variable=all"
                raise self.refusal("stations", reason)
            with self.error_context("stations"):
                targets = replace(targets, latlon=read_stations(self.stations, targets.names))
        return series.with_statistic(self.statistic), notes, targets

    def _read(self) -> Observed:
        """Read data.series as a grid, as several columns or as one series."""
        given = self.series_variable
        names = given if isinstance(given, tuple) else ()
        if isinstance(given, str) and given != ALL:
            names = (given,)
        wanted = ANY_WAVES if self.wave_height else self.any_target
        request = self.request(names[0] if len(names) == 1 else None, wanted)
        opened = self._grid(request) if len(names) < 2 else None
        if opened:
            series, cells, notes = read_grid(opened, wanted)
            if len(cells) < 2:
                return replace(series, values=series.values[:, 0]), notes, None
            attributes = opened.data[series.name].attrs | {"units": series.units}
            attributes = {key: value for key, value in attributes.items() if value}
            return series, notes, Predictands.on_grid(axes_of(opened.data), cells, attributes)
        if given != ALL and len(names) < 2:
            return *read_record(self.series, request), None
        series, found, notes = read_columns(self.series, request, names or None)
        return series, notes, Predictands(tuple(found)) if len(found) > 1 else None

    def _grid(self, request: Request) -> Gridded | None:
        """Return the series as a grid, if it is one and no point of it is asked for."""
        if self.target or not all(file.is_array for file in open_files(self.series)):
            return None
        axes = {"time": self.time_column} if self.time_column else {}
        try:
            opened = open_field(
                self.series,
                request.variable,
                self.series_box,
                axes,
                self.series_select,
                self.timezone,
            )
        except ValueError as as_a_grid:
            try:
                read_record(self.series, request)
            except ValueError as error:
                if CHOOSE_A_POINT in str(error):
                    raise ValueError(f"{error} To predict them all: {as_a_grid}") from None
            return None
        return opened if axes_of(opened.data).size > 1 else None

    def _learnable(self, features: Features) -> np.ndarray:
        """Return which targets have enough training values for every fit, and note the others."""
        present = ~np.isnan(features.y[: features.training_rows])
        counts = present.sum(axis=0)
        if self.folds and self.folds <= len(present):
            folds = split(len(present), self.folds, True, 0)
            counts -= np.max([present[rows].sum(axis=0) for rows in folds], axis=0)
        kept = counts >= MIN_TRAINING_ROWS
        if kept.sum() < 2:
            raise ValueError(
                f"data.series has {kept.sum()} cells with {MIN_TRAINING_ROWS} valid training rows, "
                "and a gridded target needs 2. Choose a point with data.lat and data.lon."
            )
        if not kept.all():
            features.notes.append(
                f"Left out {np.sum(~kept):,} cells of the target that have too few training values."
            )
        return kept
