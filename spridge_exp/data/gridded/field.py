"""`data=field`: any series from any gridded variable at the same time."""

from pathlib import Path

from spridge_exp.data.dataset import Dataset
from spridge_exp.data.gridded.features import Features
from spridge_exp.data.gridded.grid import GridFiles
from spridge_exp.data.gridded.options import Options
from spridge_exp.data.gridded.plan import Recipe
from spridge_exp.data.gridded.predictor import Signal
from spridge_exp.data.readers import read_series
from spridge_exp.data.settings import Settings, blaming


class FieldSource:
    replicated = False
    has_truth = False

    def __init__(self, settings: Settings) -> None:
        self._options = Options.read(settings)
        self._field = settings.text("field", "a gridded file or a glob")
        self._variable = settings.optional_text("variable", "the name of a variable")
        self._series = settings.text("series", "the file of the series to predict")
        self._series_variable = settings.optional_text("series_variable", "a column or a variable")
        self._wave_height = settings.flag("wave_height")
        self.label = f"{Path(self._series).name} from {Path(self._field).name}"

    def check(self) -> tuple[int, int]:
        return self._features().check()

    def load(self, seed: int, replicate: int) -> Dataset:
        features = self._features()
        quantity = "Significant wave height" if self._wave_height else features.series.name
        return features.load(self.label, str(quantity or "Target"), self._wave_height)

    def _features(self) -> Features:
        options = self._options
        with blaming("field"):
            files = GridFiles.find(self._field, False, self._variable, options.box, options.names)
        with blaming("series"):
            series = read_series(
                self._series,
                variable=self._series_variable,
                wave_height=self._wave_height,
                **options.series,
            )
        recipe = Recipe(Signal(options.target, exponent=None), options.test_from)
        return Features(files, series, recipe, options.cache, options.scheduler)
