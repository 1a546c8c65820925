"""`data=field`: statistical downscaling."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from spridge_exp.data.base import Dataset
from spridge_exp.data.gridded_source import GriddedSource
from spridge_exp.features.build import Features
from spridge_exp.features.grid_predictor import Signal


class GriddedField(GriddedSource):
    """Any series from any gridded variable at the same time."""

    keywords: ClassVar = {**GriddedSource.keywords, "variable": "data.variable"}

    field: str = Field(description="a gridded file or a glob")
    variable: str | None = Field(None, description="the name of a variable")
    series: str = Field(description="the file of the series to predict")
    series_variable: str | None = Field(None, description="a column or a variable")
    wave_height: bool = Field(False, description="true: drop buoys' missing codes, and clip at 0")

    def describe(self) -> str:
        return f"{Path(self.series).name} from {Path(self.field).name}"

    def check(self) -> tuple[int, int]:
        with self.blaming():
            return self._features().check()

    def load(self, seed: int, replicate: int) -> Dataset:
        return self.dataset(self._features(), self.wave_height)

    def _features(self) -> Features:
        files = self.find("field", self.field, self.variable, wind=False)
        series = self.read("series", self.series, "series_variable", self.wave_height)
        recipe = self.recipe(Signal(self.target, exponent=None))
        return Features(files, *series, recipe, self.cache_folder, self.scheduler)
