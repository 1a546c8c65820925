"""The features of a grid and a series, computed once and kept in the cache."""

import hashlib
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np

from spridge_exp.estimator.terms import Term
from spridge_exp.features import cache
from spridge_exp.features.blocks import DiskMatrix
from spridge_exp.features.executors import check_cluster, start_workers
from spridge_exp.features.grid_files import GridFiles
from spridge_exp.features.passes import sum_statistics, write_features
from spridge_exp.features.pipeline import Origin, Snapshot, read_predictor
from spridge_exp.features.plan import Plan, Recipe, make_plan
from spridge_exp.features.swell_passes import write_swell
from spridge_exp.inference.routes import require_memory
from spridge_exp.inference.statistics import Statistics, pack, unpack
from spridge_exp.readers import waves
from spridge_exp.readers.calendars import to_index
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Record, read_archive, write_archive

_FORMAT = 3  # raised whenever the same files give other features
_MATRIX = "X.float32"
_ARCHIVE = "features.zip"
_SMALLER = "Choose a smaller area with data.box, or a coarser grid{}."


@dataclass(frozen=True)
class Rows:
    """In time order, so the training rows come first. Columns beyond the sites are unpenalised."""

    X: np.ndarray
    y: np.ndarray
    training_rows: int
    sites: Sites
    statistics: Statistics | None
    origin: Origin
    notes: list[str]
    seconds: np.ndarray
    weight: np.ndarray  # of the training rows
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Features:
    """What to compute, and where. The scheduler does not change the result, so it is in no key."""

    files: GridFiles
    series: waves.Record
    notes: list[str]  # on the series
    recipe: Recipe
    cache: Path
    scheduler: str | None

    def check(self) -> tuple[int, int]:
        plan = self._plan()
        check_cluster(self.scheduler, self.files.paths)
        return plan.training_rows, plan.columns

    def load(self, wave_height: bool) -> Rows:
        sections, X = cache.cached(self._entry(), self._build, _read)
        predictor = read_predictor(sections["predictor"])
        values, arrays = sections["rows"].values, sections["rows"].arrays
        train = values["training_rows"]
        statistics = unpack(sections["statistics"].arrays) if "statistics" in sections else None
        (moment,) = to_index(np.array([values["snapshot"]]), values["calendar"])
        snapshot = Snapshot(moment, arrays["snapshot"])
        times = to_index(arrays["seconds"], values["calendar"], "UTC")
        origin = Origin(predictor, times, train, wave_height, snapshot)
        notes = [*self.notes, *values["notes"]]
        own = arrays["seconds"], arrays["weight"], predictor.terms()
        return Rows(X, arrays["y"], train, predictor.sites(), statistics, origin, notes, *own)

    def _entry(self) -> Path:
        timing = self.series.timing
        parts = self.series.values, timing.seconds, timing.bounds
        digest = hashlib.sha256(b"".join(part.tobytes() for part in parts if part is not None))
        observations = digest.hexdigest(), timing.calendar, timing.method, timing.ahead
        inputs = asdict(self.files), observations, asdict(self.recipe)
        key = cache.digest(_FORMAT, version("spridge_exp"), *inputs)
        return self.cache / f"{self.recipe.noun}-{key}"

    @property
    def _way_out(self) -> str:
        return _SMALLER.format("" if self.recipe.swell else " with data.coarsen")

    def _plan(self) -> Plan:
        plan = make_plan(self.recipe, self.files.open(), self.files.reading.stamp, self.series)
        require_memory(plan.training_rows, plan.columns, self._way_out)
        return plan

    def _build(self, folder: Path) -> None:
        plan = self._plan()
        scratch_and_rows = len(plan.positions) + len(plan.pairs.rows)
        statistics_size = 8 * plan.columns**2 * (plan.training_rows >= plan.columns)
        cache.require_disk(
            folder, 4 * scratch_and_rows * plan.columns + statistics_size, self._way_out
        )

        with start_workers(self.scheduler, [*self.files.paths, folder]) as workers:
            write = write_swell if plan.swell else write_features
            predictor, plan = write(self.files, plan, folder / _MATRIX, workers)
            sections = {"predictor": predictor.to_record()}
            columns, y = plan.columns, plan.pairs.y[: plan.training_rows]
            # A fold is fitted from its rows, and so is a wide problem, with no d x d array.
            if len(y) >= columns and not any(self.recipe.unseen):
                X = DiskMatrix(folder / _MATRIX, columns)
                statistics = sum_statistics(X, y, plan.weight, workers)
                sections["statistics"] = Record({}, pack(statistics))

        # The snapshot shows the weather that raised the highest value of the training period.
        moment = plan.pairs.rows[y.argmax()] - int(np.percentile(predictor.lags, 25))
        grid = self.files.open()
        snapshot = grid.read(plan.positions[[moment]], np.arange(grid.axes.size))
        values = {
            "columns": columns,
            "training_rows": len(y),
            "snapshot": int(plan.seconds[moment]),
            "calendar": plan.calendar,
        }
        arrays = {"y": plan.pairs.y, "seconds": plan.seconds[plan.pairs.rows]}
        arrays["weight"] = plan.weight
        arrays["snapshot"] = np.reshape(snapshot, (-1, *grid.axes.shape))
        rows = Record(values | {"notes": plan.account()}, arrays)
        write_archive(folder / _ARCHIVE, sections | {"rows": rows})


def _read(entry: Path) -> tuple[dict[str, Record], np.ndarray]:
    sections = read_archive(entry / _ARCHIVE)
    rows = sections["rows"]
    return sections, DiskMatrix(entry / _MATRIX, rows.values["columns"]).map(len(rows.arrays["y"]))
