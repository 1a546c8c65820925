"""`data=field`: statistical downscaling."""

import re
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from spridge_exp.data.base import Dataset
from spridge_exp.data.coarsenable import CoarsenableSource
from spridge_exp.data.series_source import Observations, SeriesSource
from spridge_exp.features.build import Features, Rows
from spridge_exp.features.grid_files import GridFiles
from spridge_exp.features.grid_predictor import Signal
from spridge_exp.features.joining import join_fields, values_at
from spridge_exp.features.predictands import Predictands
from spridge_exp.readers.extra_axes import NoAxis


class GriddedField(CoarsenableSource, SeriesSource):
    """Series, or a grid of them, from gridded variables at the same time."""

    keywords: ClassVar = {**SeriesSource.keywords, "variable": "data.variable"}

    field: str = Field(description="a gridded file or a glob")
    variable: str | tuple[str, ...] | None = Field(
        None, description="the name of a variable; or a list, which gives each a term"
    )

    def describe(self) -> str:
        return f"{Path(self.series).name} from {Path(self.field).name}"

    def check(self) -> tuple[int, int]:
        features = self._features()[0]
        with self.blaming():
            rows, columns = zip(*(each.check() for each in features.values()), strict=True)
        return max(rows), sum(columns)

    def load(self, seed: int, replicate: int) -> Dataset:
        features, seen = self._features()
        with self.blaming():
            each = {name: one.load(self.wave_height) for name, one in features.items()}
            rows = each[""] if "" in each else join_fields(each)
            if seen.targets:
                rows = self._with_targets(rows, next(iter(features.values())), seen, seen.targets)
        name = seen.record.name
        if rows.origin.targets and not rows.origin.targets.grid:
            name = Path(self.series).stem
        return self.dataset(rows, name)

    def _with_targets(
        self, rows: Rows, features: Features, seen: Observations, targets: Predictands
    ) -> Rows:
        y = values_at(rows.seconds, features, seen.record)
        kept, notes = self.learnable(targets, y, rows.training_rows)
        if targets.grid:
            targets = Predictands.on_grid(
                targets.grid[0], targets.grid[1][kept], targets.attributes
            )
        notes = [*rows.notes, *notes, f"There are {len(targets.names):,} targets."]
        origin = replace(rows.origin, targets=targets)
        return replace(rows, y=y[:, kept], statistics=None, origin=origin, notes=notes)

    def _features(self) -> tuple[dict[str, Features], Observations]:
        """By the name of their term, which a variable that is in no list does not have."""
        files, seen = self._files(), self.observations()
        shared = seen.mean, seen.notes, self.recipe(Signal(self.target, exponent=None))
        where = self.cache_folder, self.scheduler
        return {name: Features(each, *shared, *where) for name, each in files.items()}, seen

    def _files(self) -> dict[str, GridFiles]:
        if not isinstance(self.variable, tuple):
            return {"": self.find("field", self.field, self.variable, wind=False)}
        terms = [re.sub(r"[\W_]+", "_", name).strip("_") for name in self.variable]
        if not terms or not all(terms) or len(set(map(str.lower, terms))) < len(terms):
            raise self.refusal("variable", "must list variables, each of them once")
        files = [self._selected(name) for name in self.variable]
        if unused := self.select.keys() - {key for each in files for key in each.reading.select}:
            raise ValueError(f"data.select.{min(unused)} is no axis of any of data.variable.")
        return dict(zip(terms, files, strict=True))

    def _selected(self, variable: str) -> GridFiles:
        """With what of `select` applies to it, as pressure at the surface has no level."""
        files = self.find("field", self.field, variable, wind=False)
        with self.blaming("field"):
            while True:
                try:
                    files.open()
                    return files
                except NoAxis as error:
                    select = {k: v for k, v in files.reading.select.items() if k != error.key}
                    files = replace(files, reading=replace(files.reading, select=select))
