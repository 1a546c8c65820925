"""What the sources that pair gridded files with a series share."""

from contextlib import AbstractContextManager
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field, StrictBool

from spridge_exp.data.base import Dataset
from spridge_exp.data.file_source import FileSource
from spridge_exp.features.build import Rows
from spridge_exp.features.grid_files import GridFiles, Reading
from spridge_exp.features.grid_predictor import Signal
from spridge_exp.features.periods import Stamp
from spridge_exp.features.plan import Recipe
from spridge_exp.readers.selection import check_select
from spridge_exp.readers.table_files import decimal_mark
from spridge_exp.readers.waves import Request

_DATE = "a date with the year first, such as 2009-01-01"
_Labels = dict[str, str | StrictBool | list[str | StrictBool]]


class GriddedSource(FileSource):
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

    def model_post_init(self, context: Any) -> None:
        if (self.lat is None) != (self.lon is None):
            absent, given = ("lat", "lon") if self.lat is None else ("lon", "lat")
            raise self.refusal(absent, f"must be a number, as data.{given} is set")
        if self.split() and self.folds:
            raise self.refusal("test_from", "has no use with data.folds, which tests every row")

    @property
    def target(self) -> tuple[float, float] | None:
        return None if self.lat is None or self.lon is None else (self.lat, self.lon)

    @property
    def cache_folder(self) -> Path:
        return Path(self.cache).expanduser().absolute()

    def split(self) -> str | None:
        """The start of the test period. A year, or a year and a month, means its first day."""
        if (text := self.test_from) is None:
            return None
        text += {4: "-01-01", 7: "-01"}.get(len(text), "")
        try:
            return datetime.fromisoformat(text).isoformat()
        except ValueError:
            raise self.refusal("test_from", f"must be {_DATE}") from None

    def recipe(self, signal: Signal, **settings: Any) -> Recipe:
        return Recipe(signal, self.split(), self.series_stamp, has_test=not self.folds, **settings)

    def find(self, key: str, path: str | Path, variable: str | None, wind: bool) -> GridFiles:
        reading = Reading(**self.model_dump(include={"names", "select", "direction", "stamp"}))
        with self.blaming(key):
            return GridFiles.find(path, wind, variable, self.box, reading)

    def request(self, variable: str | None, wave_height: bool) -> Request:
        return Request(
            **self.model_dump(include={"dayfirst", "encoding", "timezone"}),
            variable=variable,
            time=self.time_column,
            target=self.target,
            decimal=decimal_mark(self.decimal),
            select=check_select(self.series_select),
            wave_height=wave_height,
        )

    def reading(self, key: str, column_key: str, **more: str) -> AbstractContextManager[None]:
        """`blaming` for the file of observations."""
        return self.blaming(key, variable=f"data.{column_key}", select="data.series_select", **more)

    def dataset(self, rows: Rows, name: str, *notes: str) -> Dataset:
        train, wave_height, targets = (
            rows.training_rows,
            rows.origin.wave_height,
            rows.origin.targets,
        )
        return Dataset(
            *(rows.X[:train], rows.y[:train], rows.X[train:], rows.y[train:], rows.sites),
            unpenalized=tuple(range(len(rows.sites), rows.X.shape[1])),
            time_ordered=True,
            quantity="Significant wave height" if wave_height else name,
            notes=self.reworded([*notes, *rows.notes]),
            statistics=rows.statistics,
            origin=rows.origin,
            terms=rows.terms,
            times=rows.seconds[:train],
            sample_weight=rows.weight if (rows.weight != 1).any() else None,
            targets=targets.names if targets else (),
        )
