"""What the sources that predict waves from wind share."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import Field

from spridge_exp.data import ocean
from spridge_exp.data.base import Dataset
from spridge_exp.data.gridded_source import GriddedSource
from spridge_exp.features.build import Features
from spridge_exp.features.executors import check_cluster
from spridge_exp.features.plan import Recipe
from spridge_exp.inference.routes import require_memory
from spridge_exp.readers.series import read_record


class WindSource(GriddedSource):
    keywords: ClassVar = {**GriddedSource.keywords, "wave_height": "data=field data.wave_height"}

    wind: str | None = Field(None, description="the wind's file or glob")
    waves: str | None = Field(None, description="the file of wave heights")
    wave_variable: str | None = Field(None, description="a column or a variable")
    direction: Literal["from", "to"] | None = Field(None, description="overrules the wind's file")
    land_mask: bool = Field(True, description="false: use every cell that has wind, as on a lake")
    synthetic_steps: int = Field(5840, ge=200, description="3-hourly; the paper has 67088")
    synthetic_cells: int = Field(200, ge=4, description="the paper has 5651")

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        if bool(self.wind) != bool(self.waves):
            absent, given = ("waves", "wind") if self.wind else ("wind", "waves")
            meaning = WindSource.model_fields[absent].description
            raise self.refusal(absent, f"must be {meaning}, as data.{given} is set")
        if self.wind and not self.target:
            raise ValueError("data.lat and data.lon must give the position of data.waves.")
        if self.target and not self.wind:
            reason = "needs data.wind and data.waves: the synthetic ocean has its own target"
            raise self.refusal("lat", reason)

    def describe(self) -> str:
        if self.wind and self.waves:
            return f"{Path(self.waves).name} from the wind in {Path(self.wind).name}"
        return "synthetic ocean"

    def check(self) -> tuple[int, int]:
        if self.wind and self.waves:
            with self.blaming():
                return self._features(self.wind, self.waves).check()
        require_memory(self.synthetic_steps, self.synthetic_cells, "Lower data.synthetic_cells.")
        check_cluster(self.scheduler)
        return self.synthetic_steps, self._synthetic_columns()

    def load(self, seed: int, replicate: int) -> Dataset:
        wind, waves = self._files(seed)
        note = f"The wind and waves are synthetic. Their files are in {Path(wind).parent}."
        return self._dataset(self._features(wind, waves), *([] if self.wind else [note]))

    def _dataset(self, features: Features, *notes: str) -> Dataset:
        with self.blaming():
            return self.dataset(features.load(wave_height=True), features.series.name, *notes)

    def _files(self, seed: int) -> tuple[str | Path, str | Path]:
        if self.wind and self.waves:
            return self.wind, self.waves
        return ocean.files(self.cache_folder, self.synthetic_steps, self.synthetic_cells, seed)

    def _features(self, wind: str | Path, waves: str | Path) -> Features:
        recipe = self._recipe(self.target or ocean.TARGET, self.land_mask and bool(self.wind))
        files = self.find("wind", wind, None, wind=True)
        with self.reading("waves", "wave_variable"):
            series = read_record(waves, self.request(self.wave_variable, wave_height=True))
        return Features(files, *series, recipe, self.cache_folder, self.scheduler)

    @abstractmethod
    def _recipe(self, target: tuple[float, float], land_mask: bool) -> Recipe: ...

    @abstractmethod
    def _synthetic_columns(self) -> int: ...
