"""`data=swell`: swell over place and lag, and the local sea."""

from spridge_exp.data import ocean
from spridge_exp.data.wind_source import WindSource
from spridge_exp.features.grid_predictor import Signal
from spridge_exp.features.plan import Recipe
from spridge_exp.features.swell_plan import SwellPlan
from spridge_exp.features.timeline import HOUR


class SwellSource(WindSource):
    """Wave height at one point from gridded wind. With no files, a synthetic ocean."""

    default_prior = "swell"

    def _recipe(self, target: tuple[float, float], land_mask: bool) -> Recipe:
        signal = Signal(target, exponent=1)  # it says only that the files hold wind
        return self.recipe(signal, land_mask=land_mask, swell=True)

    def _synthetic_columns(self) -> int:
        axes, step = ocean.axes_of(self.synthetic_cells), ocean.STEP_HOURS * HOUR
        return len(SwellPlan.of(axes, ocean.TARGET, step, land_mask=False).layout.series)
