"""`data=wind` and `data=swell` predict the waves at one point from gridded wind."""

from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from spridge_exp.data import ocean
from spridge_exp.data.base import Dataset
from spridge_exp.data.file_source import Coarsen, GriddedSource, Observed
from spridge_exp.features.cells import LOCAL_TERMS, WindCells
from spridge_exp.features.executors import check_cluster
from spridge_exp.features.gridded import GridTransform
from spridge_exp.features.pipeline import Predictands
from spridge_exp.features.plan import Recipe
from spridge_exp.features.swell import SwellTransform
from spridge_exp.features.timeline import HOUR
from spridge_exp.inference.solvers import require_memory
from spridge_exp.readers.quantities import ANY_WAVES, HEIGHT, SEA_STATE
from spridge_exp.readers.series import as_columns, read_record
from spridge_exp.readers.waves import NAME_IT
from spridge_exp.support.earth import place_name
from spridge_exp.support.words import distinct, one_of

_TRANSFORM_SETTINGS = {
    "land_mask",
    "exponent",
    "max_travel_hours",
    "max_window_hours",
    "local_wind",
}


class WindSource(GriddedSource):
    """This source reads wind and waves from files, or else from the synthetic ocean."""

    transform_class: ClassVar[type[GridTransform]]
    keywords: ClassVar = {**GriddedSource.keywords, "wave_height": "data=field data.wave_height"}

    wind: str | None = Field(None, description="the wind's file or glob")
    waves: str | None = Field(None, description="the file of the waves")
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

    def headline(self) -> str:
        kind = "Waves" if self.wind else "Synthetic waves"
        return f"{kind} at {place_name(*self.target or ocean.TARGET)}"

    def check(self) -> tuple[int, int]:
        if self.wind:
            return self.check_recipe(self._prepare(seed=0)[0])
        require_memory(self.synthetic_steps, self.synthetic_cells, "Lower data.synthetic_cells.")
        check_cluster(self.scheduler)
        return self.synthetic_steps, self._synthetic_columns()

    def load(self, seed: int, replicate: int) -> Dataset:
        recipe, waves = self._prepare(seed)
        return self.dataset(self.features(recipe), *waves)

    def _prepare(self, seed: int) -> tuple[Recipe, Observed]:
        """Return the recipe and the waves. Synthetic files are written first."""
        wind: Any = self.wind
        waves: Any = self.waves
        notes = []
        if not wind:
            wind, waves = ocean.files(
                self.cache_folder, self.synthetic_steps, self.synthetic_cells, seed
            )
            notes.append(f"The wind and waves are synthetic. Their files are in {wind.parent}.")
        files = self.find("wind", wind)
        with self.error_context(
            "waves", variable="data.wave_variable", select="data.series_select"
        ):
            series, more, targets = self._read_waves(waves)
        series = series.with_statistic(self.statistic)
        settings = self.model_dump(include=_TRANSFORM_SETTINGS)
        settings["land_mask"] &= bool(self.wind)
        recipe = self.recipe(files, series, self.transform_class, settings)
        return replace(recipe, target=self.target or ocean.TARGET), (series, notes + more, targets)

    def _read_waves(self, path: Any) -> Observed:
        return *read_record(path, self.request(self.wave_variable, ANY_WAVES)), None

    @abstractmethod
    def _synthetic_columns(self) -> int:
        """Return the columns that the synthetic ocean will give, without writing its files."""


class SwellSource(WindSource):
    """A sea state at one point from gridded wind. With no files, a synthetic ocean."""

    default_prior = "swell"
    transform_class = SwellTransform

    quantities: tuple[str, ...] | None = Field(
        None, description="any of height, period, peak_period and direction, as a list"
    )
    wave_variables: dict[str, str] = Field(
        {}, description="a quantity's column or variable, as in data.wave_variables.period=Tz"
    )

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        words = self.quantities or ()
        for word in words:
            if word not in SEA_STATE:
                raise ValueError(f"data.quantities has {word}, and takes {one_of(word, SEA_STATE)}")
        if self.quantities is not None and not 0 < len(words) == len(set(words)):
            raise self.refusal("quantities", "must list quantities, each of them once")
        for word in self.wave_variables:
            if word not in words:
                raise ValueError(f"data.wave_variables.{word} needs {word} in data.quantities.")
        if self.wave_variable and len(words) > 1 and HEIGHT.key not in words:
            raise self.refusal("wave_variable", "names one quantity: use data.wave_variables")

    def _read_waves(self, path: Any) -> Observed:
        """Read each quantity by itself, since each has its own name, unit and gaps."""
        if not self.quantities:
            return super()._read_waves(path)
        if not self.waves:
            path = path.with_name(ocean.SEA_STATE)
        parts, notes = [], []
        for word in self.quantities:
            is_main = word == HEIGHT.key or len(self.quantities) == 1
            variable = self.wave_variables.get(word, self.wave_variable if is_main else None)
            try:
                part, more = read_record(path, self.request(variable, SEA_STATE[word]))
            except ValueError as error:
                hint = f"Name it with data.wave_variables.{word}=NAME."
                raise ValueError(str(error).replace(NAME_IT, hint)) from None
            parts.append(part)
            notes += [*more, f"The {word.replace('_', ' ')} is {part.name}."]
        return as_columns(parts), distinct(notes), Predictands(self.quantities)

    def _synthetic_columns(self) -> int:
        axes, step = ocean.axes_of(self.synthetic_cells), ocean.STEP_HOURS * HOUR
        fields = SwellTransform.propose(axes, ocean.TARGET, step, print, land_mask=False)
        return len(fields["layout"].series)


class Wind(WindSource):
    """Wave height from gridded wind by the paper's predictor. With no files, a synthetic ocean."""

    transform_class = WindCells

    exponent: float = Field(1, ge=0, le=100, description="of the cosine in the projected wind")
    max_travel_hours: float = Field(168, ge=0, le=8760)
    max_window_hours: float = Field(144, ge=0, le=8760, description="from first to last time")
    local_wind: bool = Field(False, description="unpenalised powers of the speed at the target")
    coarsen: Coarsen = 1

    def hold_out(self, whole: Dataset, rows: np.ndarray, seed: int) -> Dataset:
        """Travel times are learned from the waves, so each fold needs columns of its own."""
        if self.max_travel_hours:
            recipe, waves = self._prepare(seed)
            recipe = replace(recipe, unseen=(int(rows[0]), int(rows[-1]) + 1))
            whole = self.dataset(self.features(recipe), *waves)
        return super().hold_out(whole, rows, seed)

    def _synthetic_columns(self) -> int:
        return -(-self.synthetic_cells // self.coarsen**2) + len(LOCAL_TERMS) * self.local_wind
