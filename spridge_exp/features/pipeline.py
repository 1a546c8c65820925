"""A pipeline holds all that turns a user's files into predictions, and is saved with a model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from spridge_exp.estimator.persistence import named_columns
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.features.axes import NamedAxes
from spridge_exp.features.cells import FieldCells, JoinedFields, WindCells
from spridge_exp.features.swell import SwellTransform
from spridge_exp.features.tables import TableTransform, UnnamedColumns
from spridge_exp.features.timeline import Cycle
from spridge_exp.features.transform import TRANSFORMS, Transform
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.readers.quantities import HEIGHT, NUMBER, Quantity
from spridge_exp.support.storage import Section, read_archive, reading, write_archive
from spridge_exp.support.types import MEANINGS, Arrays, FilePath, Names, Values
from spridge_exp.support.words import first_notes

# These kinds are part of the file format. Any other is the name of a plugin's entry point.
_BUILT_IN: dict[str, type[Transform]] = {
    "table": TableTransform,
    "wind": WindCells,
    "field": FieldCells,
    "fields": JoinedFields,
    "lagged field": FieldCells,
    "lagged fields": JoinedFields,
    "swell": SwellTransform,
}
RESERVED = "kind", "label", "quantity", "wave_height"  # stored beside a transform's own values
_MOST_DESCRIBED = 6


@dataclass(frozen=True)
class Predictands:
    """These are the names of the targets of a model, and perhaps where they lie."""

    names: Names
    latlon: np.ndarray | None = None  # (2, q)
    grid: tuple[NamedAxes, np.ndarray] | None = None  # a gridded variable's axes, and their cells
    attributes: dict[str, str] = field(default_factory=dict)  # of that variable, by CF
    cycle: Cycle | None = None  # the periods that its values stand for
    time_name: str = "time"  # what a target in memory called its axis of time
    quantities: tuple[Quantity, ...] = ()  # of each target, if they are known

    def quantity(self, target: int = 0) -> Quantity:
        return self.quantities[target] if self.quantities else NUMBER

    @property
    def is_sea_state(self) -> bool:
        """Return whether every target is a part of a sea state, and so cannot be negative."""
        return {each.is_sea_state for each in self.quantities} == {True}

    @property
    def are_unlike(self) -> bool:
        """Return whether the targets are different quantities, whose scores cannot be averaged."""
        return len({each.key for each in self.quantities}) > 1

    @property
    def may_share_a_model(self) -> bool:
        """Return whether the targets are several numbers of one kind."""
        return len(self.names) != 1 and not (self.are_unlike or self.quantity().is_direction)

    @property
    def meanings(self) -> Arrays:
        """Return columns that say what each target is, unless the targets are several of a kind."""
        if not (self.are_unlike or (len(self.names) == 1 and self.quantity().key)):
            return {}
        named = zip(self.names, self.quantities, strict=True)
        rows = [(each.title or name, each.units, each.statistic) for name, each in named]
        return dict(zip(MEANINGS, np.array(rows, object).T, strict=True))

    @classmethod
    def on_grid(cls, axes: NamedAxes, cells: np.ndarray, attributes: dict[str, str]) -> Self:
        """Return a target for each of some cells, named by its place or its label."""
        latlon = np.array(axes.locate(cells)) if axes.position else None
        is_listed = len(axes.dims) == 1  # as stations and columns are
        names = map(str, axes.along(axes.dims[0], cells)) if is_listed else axes.names(cells)
        return cls(tuple(names), latlon, (axes, cells), attributes)

    @property
    def columns(self) -> Arrays:
        """Return the columns by which a table tells the targets apart."""
        places = {} if self.latlon is None else {"lat": self.latlon[0], "lon": self.latlon[1]}
        return {"target": np.array(self.names, object)} | places | self.meanings

    @property
    def layout(self) -> tuple[NamedAxes, np.ndarray]:
        """Return the axes of the targets, and their cells. A single one may have no axis."""
        cells = np.arange(len(self.names))
        if self.grid:
            return self.grid
        if len(cells) == 1:
            return NamedAxes({}, {}), cells
        # A new y is matched to the targets by name. Plain lat and lon would match it by position.
        coords = {f"target_{k}" if k in ("lat", "lon") else k: v for k, v in self.columns.items()}
        return NamedAxes.single("target", coords), cells

    def to_section(self) -> Section:
        arrays = {} if self.latlon is None else {"latlon": self.latlon}
        if self.grid:
            arrays |= self.grid[0].to_arrays() | {"cells": self.grid[1]}
        cycle = self.cycle and asdict(self.cycle)
        values: Values = {"names": self.names, "attributes": self.attributes, "cycle": cycle}
        if self.time_name != "time":
            values["time_name"] = self.time_name
        if self.quantities:
            values["quantities"] = [each.to_data() for each in self.quantities]
        return Section(values, arrays)

    @classmethod
    def from_section(cls, section: Section) -> Self:
        values, arrays = section.values, section.arrays
        return cls(
            tuple(values["names"]),
            arrays.get("latlon"),
            (NamedAxes.from_arrays(arrays), arrays["cells"]) if "cells" in arrays else None,
            values["attributes"],
            Cycle(**values["cycle"]) if values.get("cycle") else None,
            values.get("time_name", "time"),
            tuple(map(Quantity.from_data, values.get("quantities", ()))),
        )


@dataclass(frozen=True)
class Pipeline:
    """A pipeline holds the step from files to X, and says what the model's outputs mean."""

    transform: Transform | None  # a plugin's source, or a model from Python, may have none
    label: str  # the name of the data
    quantity: str
    targets: Predictands | None = None  # if there are several
    nonnegative: Sequence[bool] = (False,)  # for each target, whether no training value was below 0
    target: Predictands | None = None  # the labels of a single target, if it had any

    @property
    def predictands(self) -> Predictands:
        """Return the labels of the targets, however many they are."""
        return self.targets or self.target or Predictands((self.quantity,))

    @property
    def is_sea_state(self) -> bool:
        return self.predictands.is_sea_state

    @property
    def description(self) -> str:
        """Return what the model predicts, with the units and what a value stands for."""
        targets = self.predictands
        if targets.are_unlike:
            each = [targets.quantity(j).described(name) for j, name in enumerate(targets.names)]
            return "; ".join(first_notes(each, _MOST_DESCRIBED))
        if len({each.units for each in targets.quantities}) > 1:
            return replace(targets.quantity(), units="").described(self.quantity)
        return targets.quantity().described(self.quantity)

    @property
    def wave_height(self) -> bool:
        """Return whether every target is a wave height in metres."""
        return {each.key for each in self.predictands.quantities} == {HEIGHT.key}

    @property
    def coef_units(self) -> str | None:
        """Return the units of the coefficients in the notation of UDUNITS, if they are known."""
        if self.transform and self.wave_height:
            return self.transform.column_labels().coef_units
        return None


@dataclass(frozen=True)
class Snapshot:
    """A snapshot is the grid at one time: u and v, or one field, on (variable, lat, lon)."""

    time: Any  # a date of pandas or of cftime
    values: np.ndarray


@dataclass(frozen=True)
class Origin:
    """This says where the rows of a data set came from, for its saved model and its figures."""

    index: pd.Index  # the times of the training and then the test rows, or their lines
    training_rows: int
    snapshot: Snapshot | None = None
    preprocessing: Preprocessing | None = None  # that X has been through
    targets: Predictands | None = None
    target: Predictands | None = None  # the labels of a single target, if it has any

    @property
    def predictands(self) -> Predictands:
        return self.targets or self.target or Predictands(())

    @property
    def test_index(self) -> pd.Index:
        return self.index[self.training_rows :]


def save_pipeline(
    path: FilePath,
    pipeline: Pipeline,
    fitted: Fitted,
    preprocessing: Preprocessing | None,
) -> None:
    """Write a model file with more sections, so that `SpatialRidge.load` opens it too."""
    sections, transform = fitted.to_sections(preprocessing), pipeline.transform
    if transform:
        values, arrays = transform.to_data()
        if values.keys() & RESERVED:
            raise ValueError(f"A transform's to_data must not use the keys {', '.join(RESERVED)}.")
        own = transform.stored_kind(), pipeline.label, pipeline.quantity, pipeline.wave_height
        sections["pipeline"] = Section(values | dict(zip(RESERVED, own, strict=True)), arrays)
    if pipeline.targets:
        sections["predictands"] = pipeline.targets.to_section()
    if pipeline.target:
        sections["predictand"] = pipeline.target.to_section()
    sections["training"] = Section({"nonnegative": pipeline.nonnegative})
    write_archive(path, sections)


def load_pipeline(path: FilePath, inputs: Sequence[str] = ()) -> tuple[Pipeline, Transform, Fitted]:
    """Return the pipeline of a model file, the transform for the files `inputs`, and the model.

    If the model has no transform that takes those files, they are read as a table of its columns.
    """
    sections = read_archive(path)
    with reading(path):
        fitted = Fitted.from_sections(sections)
        target, targets = (
            Predictands.from_section(sections[key]) if key in sections else None
            for key in ("predictand", "predictands")
        )
        if fitted.target_names and not targets:
            targets = Predictands(fitted.target_names)
        nonnegative = [False]
        if "training" in sections:
            nonnegative = sections["training"].values["nonnegative"]
        if "pipeline" not in sections:
            pipeline = Pipeline(None, Path(path).name, "y", targets, nonnegative)
            return pipeline, _table_transform(fitted, sections), fitted
        saved = sections["pipeline"]
        kind, label, quantity, wave_height = map(saved.values.pop, RESERVED)
        cls = _BUILT_IN.get(kind) or TRANSFORMS.get(kind)
        transform = cls.from_data(saved.values, saved.arrays) if cls else None
    if not transform:
        problem = " ".join(TRANSFORMS.problems) or "Install the plugin of the run's data source."
        raise ValueError(
            f"{path} reads its files with the transform {kind!r}, which no working package has "
            f"in the entry-point group spridge_exp.transforms. {problem}"
        )
    pipeline = Pipeline(transform, label, quantity, targets, nonnegative, target)
    known = pipeline.predictands
    if wave_height and not known.quantities:  # an older file has only that flag
        known = replace(known, quantities=(HEIGHT,) * len(known.names))
        pipeline = replace(pipeline, targets=known) if targets else replace(pipeline, target=known)
    if not all(name.lower().endswith(transform.suffixes or "") for name in inputs):
        transform = _table_transform(fitted, {})
    return pipeline, transform, fitted


def _table_transform(fitted: Fitted, sections: dict[str, Section]) -> TableTransform:
    """Return the transform that finds a model's columns in a table, by any names in `sections`."""
    formats = dict.fromkeys(("decimal", "encoding"))
    if hasattr(fitted.model, "feature_names_in_"):
        del fitted.model.feature_names_in_  # the transform goes by them, and gives an array
    names, levels = named_columns(sections) if sections else ([], {})
    if names:
        return TableTransform(tuple(names), formats, levels)
    sites = fitted.get("sites")
    line = sites.coords[:, 0].tolist() if sites and sites.coords.shape[1] == 1 else []
    return UnnamedColumns((), formats, count=fitted.columns, places=tuple(line))
