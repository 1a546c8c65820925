"""The sources that pair gridded files with a series share these settings and steps."""

from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import Field, StrictBool

from spridge_exp.data.base import Dataset
from spridge_exp.data.file_source import FileSource
from spridge_exp.features.build import (
    Features,
    check_features,
    load_features,
    mean_target,
    targets_at,
)
from spridge_exp.features.gridded import GridTransform
from spridge_exp.features.grids import GridFiles, ReadOptions
from spridge_exp.features.pipeline import Origin, Predictands
from spridge_exp.features.plan import Recipe
from spridge_exp.features.targets import with_meanings
from spridge_exp.features.timeline import Stamp
from spridge_exp.readers.quantities import HEIGHT, NUMBER, Quantity
from spridge_exp.readers.selection import Request, TableFormat, check_select
from spridge_exp.readers.time.calendars import to_index
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.support.types import Notes, Place

_DATE = "a date with the year first, such as 2009-01-01"
_Labels = dict[str, str | StrictBool | list[str | StrictBool]]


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
        self, files: GridFiles, series: TimeSeries, kind: type[GridTransform], **settings: Any
    ) -> Recipe:
        """Return the recipe for features of this kind, with its own `settings`."""
        split = self.split(), self.series_stamp, not self.folds
        return Recipe(files, mean_target(series), self.target, kind, settings, *split)

    def check_recipe(self, recipe: Recipe) -> tuple[int, int]:
        with self.error_context():
            return check_features(recipe, self.scheduler)

    def features(self, recipe: Recipe) -> Features:
        with self.error_context():
            return load_features(recipe, self.cache_folder, self.scheduler)

    def request(self, variable: str | None, quantity: Quantity) -> Request:
        """Return what the readers need to know to find the observations in their file."""
        return Request(
            **self.model_dump(include={"dayfirst", "timezone"}),
            variable=variable,
            time=self.time_column,
            target=self.target,
            format=TableFormat(**self.table_format),
            select=check_select(self.series_select),
            quantity=quantity,
        )

    def series_errors(self, key: str, column_key: str, **more: str) -> AbstractContextManager[None]:
        """Return the context in which errors name the settings of the observations."""
        return self.error_context(
            key, variable=f"data.{column_key}", select="data.series_select", **more
        )

    def with_targets(self, features: Features, recipe: Recipe, series: TimeSeries) -> Features:
        """Return the features with a column of y for each of the targets in a series."""
        with self.error_context():
            y = targets_at(features.seconds, recipe.files.open(), series, recipe.stamps)
        return replace(features, y=y, statistics=None)

    def dataset(
        self,
        features: Features,
        recipe: Recipe,
        series: TimeSeries,
        notes: Notes,
        targets: Predictands | None = None,
    ) -> Dataset:
        """Return the features as a data set of a series. `notes` go before theirs.

        A single number or wave height needs no `targets`. Any other quantity gets an axis of
        targets, so that the tables of the results name it.
        """
        quantity = series.quantity()
        if not targets and quantity.key not in (NUMBER.key, HEIGHT.key):
            targets = Predictands((quantity.key if quantity.is_sea_state else series.name,))
        if targets and features.y.ndim == 1:
            features = self.with_targets(features, recipe, series)
        name = quantity.title or series.name
        with self.error_context():
            known = with_meanings(targets or Predictands((name,)), series, recipe)
        if known.are_unlike:
            name = "Sea state" if known.is_sea_state else series.name
        X, y, train, transform = features.X, features.y, features.training_rows, features.transform
        sites, times = transform.sites(), features.seconds[:train]
        weights = transform.weights(times)
        return Dataset(
            *(X[:train], y[:train], X[train:], y[train:], sites),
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


class CoarsenableSource(GriddedSource):
    """This source has a column for each cell of its grid, so a coarser grid gives fewer."""

    coarsen: int = Field(1, ge=1, description="average squares of this many cells a side")
