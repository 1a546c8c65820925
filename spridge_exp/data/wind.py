"""`data=wind`: the paper's predictor."""

from pydantic import Field

from spridge_exp.data.wind_source import WindSource
from spridge_exp.features.grid_predictor import LOCAL_TERMS, Signal
from spridge_exp.features.plan import Recipe


class Wind(WindSource):
    """Wave height from gridded wind by the paper's predictor. With no files, a synthetic ocean."""

    exponent: float = Field(1, ge=0, le=100, description="of the cosine in the projected wind")
    max_travel_hours: float = Field(168, ge=0, le=8760)
    max_window_hours: float = Field(144, ge=0, le=8760, description="from first to last time")
    local_wind: bool = Field(False, description="unpenalised powers of the speed at the target")

    def _recipe(self, target: tuple[float, float], land_mask: bool) -> Recipe:
        signal = Signal(target, self.exponent)
        hours = self.max_travel_hours, self.max_window_hours
        return Recipe(signal, self.split(), self.series_stamp, *hours, self.local_wind, land_mask)

    def _synthetic_columns(self) -> int:
        return self.synthetic_cells + len(LOCAL_TERMS) * self.local_wind
