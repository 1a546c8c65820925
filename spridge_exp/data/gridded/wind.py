"""`data=wind`: wave height at one point from gridded wind, or from the synthetic ocean."""

from dataclasses import replace
from pathlib import Path

from spridge_exp.data.dataset import Dataset
from spridge_exp.data.gridded import ocean
from spridge_exp.data.gridded.features import Features, require_memory
from spridge_exp.data.gridded.grid import GridFiles
from spridge_exp.data.gridded.options import Options
from spridge_exp.data.gridded.plan import Recipe
from spridge_exp.data.gridded.predictor import LOCAL_TERMS, Signal
from spridge_exp.data.gridded.workers import check_cluster
from spridge_exp.data.readers import read_series
from spridge_exp.data.settings import Settings, blaming

_YEAR_HOURS = 8760


class WindSource:
    replicated = False
    has_truth = False

    def __init__(self, settings: Settings) -> None:
        self._options = options = Options.read(settings)
        self._wave_variable = settings.optional_text("wave_variable", "a column or a variable")
        self._synthetic_size = (
            settings.integer("synthetic_steps", 200),
            settings.integer("synthetic_cells", 4),
        )
        self._paths = None
        if settings.given("wind") or settings.given("waves"):
            self._paths = (
                settings.text("wind", "the wind's file or glob, as data.waves is set"),
                settings.text("waves", "the file of wave heights, as data.wind is set"),
            )
            if options.target is None:
                raise ValueError("data.lat and data.lon must give the position of data.waves.")
            self.label = f"{Path(self._paths[1]).name} from the wind in {Path(self._paths[0]).name}"
        elif options.target is not None:
            raise settings.refusal(
                "lat", "needs data.wind and data.waves: the synthetic ocean has its own target"
            )
        else:
            self.label = "synthetic ocean"
        self._recipe = Recipe(
            Signal(options.target or ocean.TARGET, settings.number("exponent", 0, 100)),
            options.test_from,
            settings.number("max_travel_hours", 0, _YEAR_HOURS),
            settings.number("max_window_hours", 0, _YEAR_HOURS),
            settings.flag("local_wind"),
            settings.flag("land_mask") and self._paths is not None,
        )

    def check(self) -> tuple[int, int]:
        if self._paths:
            return self._features(*self._paths).check()
        steps, cells = self._synthetic_size
        require_memory(steps, cells, "Lower data.synthetic_cells.")
        check_cluster(self._options.scheduler)
        return steps, cells + len(LOCAL_TERMS) * self._recipe.local_wind

    def load(self, seed: int, replicate: int) -> Dataset:
        paths = self._paths or ocean.files(self._options.cache, *self._synthetic_size, seed)
        dataset = self._features(*paths).load(self.label, "Significant wave height", True)
        if self._paths:
            return dataset
        note = f"The wind and waves are synthetic. Their files are in {Path(paths[0]).parent}."
        return replace(dataset, notes=(note, *dataset.notes))

    def _features(self, wind: str | Path, waves: str | Path) -> Features:
        options = self._options
        with blaming("wind"):
            files = GridFiles.find(wind, wind=True, box=options.box, names=options.names)
        with blaming("waves"):
            series = read_series(waves, variable=self._wave_variable, **options.series)
        return Features(files, series, self._recipe, options.cache, options.scheduler)
