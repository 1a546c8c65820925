"""The targets of a model that has several: their names, and where they lie if that is known."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from spridge_exp.features.grid_files import Axes
from spridge_exp.support.earth import place_name
from spridge_exp.support.storage import Record


@dataclass(frozen=True)
class Predictands:
    """`grid` holds the axes of a gridded variable and each target's cell. `attributes` are CF's."""

    names: tuple[str, ...]
    latlon: np.ndarray | None = None  # (2, q)
    grid: tuple[Axes, np.ndarray] | None = None
    attributes: dict[str, str] = field(default_factory=dict)

    @classmethod
    def on_grid(cls, axes: Axes, cells: np.ndarray, attributes: dict[str, str]) -> Self:
        latlon = np.array(axes.locate(cells), dtype=float)
        names = tuple(place_name(lat, lon) for lat, lon in latlon.T.tolist())
        return cls(names, latlon, (axes, cells), attributes)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """What a table says of each target."""
        places = {} if self.latlon is None else dict(zip(("lat", "lon"), self.latlon, strict=True))
        return {"target": np.array(self.names, object)} | places

    def to_record(self) -> Record:
        arrays = {} if self.latlon is None else {"latlon": self.latlon}
        if self.grid:
            arrays |= vars(self.grid[0]) | {"cells": self.grid[1]}
        return Record({"names": self.names, "attributes": self.attributes}, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        grid = (Axes(arrays["lat"], arrays["lon"]), arrays["cells"]) if "cells" in arrays else None
        return cls(tuple(values["names"]), arrays.get("latlon"), grid, values["attributes"])
