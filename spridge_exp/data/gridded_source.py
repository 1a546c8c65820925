"""What the sources that pair gridded files with a series share."""

from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
from pydantic import Field

from spridge_exp.data.base import Dataset
from spridge_exp.data.file_source import FileSource
from spridge_exp.features.build import Features
from spridge_exp.features.grid_files import GridFiles
from spridge_exp.readers.series import read_series

_DATE = "a date with the year first, such as 2009-01-01"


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

    def model_post_init(self, context: Any) -> None:
        if (self.lat is None) != (self.lon is None):
            absent, given = ("lat", "lon") if self.lat is None else ("lon", "lat")
            raise self.refusal(absent, f"must be a number, as data.{given} is set")
        self.split()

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

    def find(self, key: str, path: str | Path, variable: str | None, wind: bool) -> GridFiles:
        with self.blaming(key):
            return GridFiles.find(path, wind, variable, self.box, self.names)

    def read(self, key: str, path: str | Path, column_key: str, wave_height: bool) -> pd.Series:
        options = self.model_dump(include={"lat", "lon", "dayfirst"}) | self.table_format()
        options |= {"variable": getattr(self, column_key), "time": self.time_column}
        with self.blaming(key, variable=f"data.{column_key}"):
            return read_series(path, wave_height=wave_height, **options)

    def dataset(self, features: Features, wave_height: bool, *notes: str) -> Dataset:
        with self.blaming():
            rows = features.load(wave_height)
        train, name = rows.training_rows, str(features.series.name or "Target")
        return Dataset(
            *(rows.X[:train], rows.y[:train], rows.X[train:], rows.y[train:], rows.sites),
            unpenalized=tuple(range(len(rows.sites), rows.X.shape[1])),
            time_ordered=True,
            quantity="Significant wave height" if wave_height else name,
            notes=self.reworded([*notes, *rows.notes]),
            statistics=rows.statistics,
            origin=rows.origin,
        )
