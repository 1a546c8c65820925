"""`data=wind`: the paper's predictor."""

from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import Field

from spridge_exp.data import ocean
from spridge_exp.data.base import Dataset
from spridge_exp.data.gridded_source import GriddedSource
from spridge_exp.features.build import Features
from spridge_exp.features.executors import check_cluster
from spridge_exp.features.grid_predictor import LOCAL_TERMS, Signal
from spridge_exp.features.plan import Recipe
from spridge_exp.inference.routes import require_memory


class Wind(GriddedSource):
    """Wave height at one point from gridded wind. With no files, a synthetic ocean."""

    keywords: ClassVar = {**GriddedSource.keywords, "wave_height": "data=field data.wave_height"}

    wind: str | None = Field(None, description="the wind's file or glob")
    waves: str | None = Field(None, description="the file of wave heights")
    wave_variable: str | None = Field(None, description="a column or a variable")
    direction: Literal["from", "to"] | None = Field(None, description="overrules the wind's file")
    exponent: float = Field(1, ge=0, le=100, description="of the cosine in the projected wind")
    max_travel_hours: float = Field(168, ge=0, le=8760)
    max_window_hours: float = Field(144, ge=0, le=8760, description="from first to last time")
    local_wind: bool = Field(False, description="unpenalised powers of the speed at the target")
    land_mask: bool = Field(True, description="false: use every cell that has wind, as on a lake")
    synthetic_steps: int = Field(5840, ge=200, description="3-hourly; the paper has 67088")
    synthetic_cells: int = Field(200, ge=4, description="the paper has 5651")

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        if bool(self.wind) != bool(self.waves):
            absent, given = ("waves", "wind") if self.wind else ("wind", "waves")
            meaning = Wind.model_fields[absent].description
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
        return self.synthetic_steps, self.synthetic_cells + len(LOCAL_TERMS) * self.local_wind

    def load(self, seed: int, replicate: int) -> Dataset:
        if self.wind and self.waves:
            return self.dataset(self._features(self.wind, self.waves), True)
        paths = ocean.files(self.cache_folder, self.synthetic_steps, self.synthetic_cells, seed)
        note = f"The wind and waves are synthetic. Their files are in {paths[0].parent}."
        return self.dataset(self._features(*paths), True, note)

    def _features(self, wind: str | Path, waves: str | Path) -> Features:
        signal = Signal(self.target or ocean.TARGET, self.exponent)
        hours = self.max_travel_hours, self.max_window_hours
        land_mask = self.land_mask and bool(self.wind)
        recipe = Recipe(signal, self.split(), self.series_stamp, *hours, self.local_wind, land_mask)
        files = self.find("wind", wind, None, wind=True)
        series = self.read("waves", waves, "wave_variable", True)
        return Features(files, *series, recipe, self.cache_folder, self.scheduler)
