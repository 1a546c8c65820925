"""`data=wind`: the paper's predictor."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from spridge_exp.data.base import Dataset
from spridge_exp.data.coarsenable import CoarsenableSource
from spridge_exp.data.wind_source import WindSource
from spridge_exp.features.grid_predictor import LOCAL_TERMS, Signal
from spridge_exp.features.plan import Recipe


class Wind(CoarsenableSource, WindSource):
    """Wave height from gridded wind by the paper's predictor. With no files, a synthetic ocean."""

    exponent: float = Field(1, ge=0, le=100, description="of the cosine in the projected wind")
    max_travel_hours: float = Field(168, ge=0, le=8760)
    max_window_hours: float = Field(144, ge=0, le=8760, description="from first to last time")
    local_wind: bool = Field(False, description="unpenalised powers of the speed at the target")

    def hold_out(self, whole: Dataset, rows: np.ndarray, seed: int) -> Dataset:
        """Travel times are learned from the waves, so each fold needs columns of its own."""
        if self.max_travel_hours:
            features = self._features(*self._files(seed))
            recipe = replace(features.recipe, unseen=(int(rows[0]), int(rows[-1]) + 1))
            whole = self._dataset(replace(features, recipe=recipe))
        return super().hold_out(whole, rows, seed)

    def _recipe(self, target: tuple[float, float], land_mask: bool) -> Recipe:
        own = self.model_dump(include={"max_travel_hours", "max_window_hours", "local_wind"})
        return self.recipe(Signal(target, self.exponent), land_mask=land_mask, **own)

    def _synthetic_columns(self) -> int:
        return -(-self.synthetic_cells // self.coarsen**2) + len(LOCAL_TERMS) * self.local_wind
