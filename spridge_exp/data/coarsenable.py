"""What the sources share whose X has a column for each cell of a grid."""

from dataclasses import replace
from pathlib import Path

from pydantic import Field

from spridge_exp.data.gridded_source import GriddedSource
from spridge_exp.features.grid_files import GridFiles


class CoarsenableSource(GriddedSource):
    coarsen: int = Field(1, ge=1, description="average squares of this many cells a side")

    def find(self, key: str, path: str | Path, variable: str | None, wind: bool) -> GridFiles:
        return replace(super().find(key, path, variable, wind), coarsen=self.coarsen)
