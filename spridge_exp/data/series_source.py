"""The settings that say what `data=field` predicts: a series, several, or a grid of them."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from spridge_exp.data.gridded_source import GriddedSource
from spridge_exp.data.site_files import read_stations
from spridge_exp.features.grid_files import Axes
from spridge_exp.features.plan import MIN_TRAINING_ROWS
from spridge_exp.features.predictands import Predictands
from spridge_exp.inference.folds import split
from spridge_exp.readers.columns import ALL
from spridge_exp.readers.field_files import open_field
from spridge_exp.readers.files import open_files
from spridge_exp.readers.many_series import read_columns, read_grid
from spridge_exp.readers.points import CHOOSE_A_POINT
from spridge_exp.readers.series import read_record
from spridge_exp.readers.stack import Gridded
from spridge_exp.readers.waves import Record


@dataclass(frozen=True)
class Observations:
    record: Record
    notes: list[str]
    targets: Predictands | None = None

    @property
    def mean(self) -> Record:
        """One series that has a value at each time that any has, and so settles the rows."""
        values = self.record.values
        return (
            replace(self.record, values=np.nanmean(values, axis=1)) if self.targets else self.record
        )


class SeriesSource(GriddedSource):
    series: str = Field(description="the file of the series to predict")
    series_variable: str | tuple[str, ...] | None = Field(
        None, description="a column or a variable; or a list, or all"
    )
    series_box: tuple[float, float, float, float] | None = Field(
        None, description="[south, north, west, east] in degrees; of a gridded target"
    )
    stations: str | None = Field(
        None, description="a file of station,lat,lon; to map several columns"
    )
    wave_height: bool = Field(False, description="true: drop buoys' missing codes, and clip at 0")

    def observations(self) -> Observations:
        with self.reading("series", "series_variable", box="data.series_box"):
            found = self._read()
        targets = found.targets
        if self.series_box and not (targets and targets.grid):
            raise self.refusal("series_box", "needs a gridded target, and no data.lat or data.lon")
        if not self.stations:
            return found
        if not targets or targets.grid:
            raise self.refusal(
                "stations", "needs several columns, as with data.series_variable=all"
            )
        with self.blaming("stations"):
            latlon = read_stations(self.stations, targets.names)
        return replace(found, targets=replace(targets, latlon=latlon))

    def _read(self) -> Observations:
        given = self.series_variable
        names = [given] if isinstance(given, str) else list(given or ())
        names, first = ([], None) if given == ALL else (names, names[0] if names else None)
        if len(names) < 2 and (opened := self._grid(first)):
            record, cells, notes = read_grid(opened, self.wave_height)
            if len(cells) < 2:
                return Observations(replace(record, values=record.values[:, 0]), notes)
            axes = Axes(*(opened.data[name].to_numpy().astype(float) for name in ("lat", "lon")))
            attributes = opened.data[record.name].attrs | {"units": record.units}
            attributes = {key: value for key, value in attributes.items() if value}
            return Observations(record, notes, Predictands.on_grid(axes, cells, attributes))
        if given != ALL and len(names) < 2:
            return Observations(*read_record(self.series, self.request(first, self.wave_height)))
        record, found, notes = read_columns(
            self.series, self.request(None, self.wave_height), names or None
        )
        return Observations(record, notes, Predictands(tuple(found)) if len(found) > 1 else None)

    def _grid(self, variable: str | None) -> Gridded | None:
        """The series as a grid, if it is one and no point of it is asked for."""
        if self.target or not all(file.is_array for file in open_files(self.series)):
            return None
        axes = {"time": self.time_column} if self.time_column else {}
        try:
            opened = open_field(self.series, variable, self.series_box, axes, self.series_select)
        except ValueError as as_a_grid:
            try:
                read_record(self.series, self.request(variable, self.wave_height))
            except ValueError as error:
                if CHOOSE_A_POINT in str(error):
                    raise ValueError(f"{error} To predict them all: {as_a_grid}") from None
            return None
        return opened if opened.data.sizes["lat"] * opened.data.sizes["lon"] > 1 else None

    def learnable(
        self, targets: Predictands, y: np.ndarray, train: int
    ) -> tuple[np.ndarray, list[str]]:
        """Which targets to keep, with a note. Cells, unlike columns, were not asked for by name."""
        present = ~np.isnan(y[:train])
        counts = present.sum(axis=0)
        if self.folds and self.folds <= train:
            counts -= np.max(
                [present[f].sum(axis=0) for f in split(train, self.folds, True, 0)], axis=0
            )
        kept = (counts >= MIN_TRAINING_ROWS) | (not targets.grid)
        if kept.sum() < 2:
            raise ValueError(
                f"data.series has {kept.sum()} cells with {MIN_TRAINING_ROWS} valid training rows, "
                "and a gridded target needs 2. Choose a point with data.lat and data.lon."
            )
        lost = f"Left out {np.sum(~kept):,} cells of the target that have too few training values."
        return kept, [lost] * (not kept.all())
