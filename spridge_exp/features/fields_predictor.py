"""The step from several gridded variables to X, each with its own grid and a term of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd

from spridge_exp.estimator.terms import Term
from spridge_exp.features.grid_files import Reading
from spridge_exp.features.grid_predictor import GridPredictor
from spridge_exp.priors.family import gathered, under
from spridge_exp.readers.files import listing
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Record


@dataclass(frozen=True)
class FieldsPredictor:
    """The columns of each of `fields` in turn. Their keys name the terms."""

    fields: dict[str, GridPredictor]

    def terms(self) -> tuple[Term, ...]:
        ends = np.cumsum([len(field.cells) for field in self.fields.values()]).tolist()
        return tuple(
            Term(name, slice(end - len(field.cells), end), sites=field.sites())
            for (name, field), end in zip(self.fields.items(), ends, strict=True)
        )

    def sites(self) -> Sites:
        places = [field.axes.locate(field.cells) for field in self.fields.values()]
        return Sites.from_latlon(*np.hstack(places))

    def reread(self, change: Callable[[Reading], Reading]) -> Self:
        return type(self)({name: field.reread(change) for name, field in self.fields.items()})

    def read(
        self, paths: list[str], note: Callable[[str], None]
    ) -> Iterator[tuple[pd.Index, np.ndarray]]:
        """One block of (times, X) from new files, for the times that every field has."""
        parts, notes = [], {}
        for name, field in self.fields.items():
            notes[name] = list[str]()
            indices, blocks = zip(*field.read(paths, notes[name].append), strict=True)
            parts.append((indices[0].append(list(indices[1:])), np.vstack(blocks)))
        for line in merged_notes(notes):
            note(line)
        shared = reduce(pd.Index.intersection, (index for index, _ in parts))
        if not len(shared):
            raise ValueError(f"{listing(self.fields)} share no time in {listing(paths, 3)}.")
        if lost := max(len(index) for index, _ in parts) - len(shared):
            note(f"Skipped {lost:,} times that not every field has.")
        yield shared, np.hstack([X[index.get_indexer(shared)] for index, X in parts])

    def to_record(self) -> Record:
        records = [field.to_record() for field in self.fields.values()]
        fields = dict(zip(self.fields, (record.values for record in records), strict=True))
        arrays = gathered((f"field{k}.", record.arrays) for k, record in enumerate(records))
        return Record({"kind": "fields", "fields": fields}, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(
            {
                name: GridPredictor.from_record(Record(values, under(f"field{k}.", record.arrays)))
                for k, (name, values) in enumerate(record.values["fields"].items())
            }
        )


def merged_notes(notes: dict[str, list[str]]) -> list[str]:
    """Each note once, after the names of the fields that gave it, unless all did."""
    owners: dict[str, list[str]] = {}
    for name, lines in notes.items():
        for line in lines:
            owners.setdefault(line, []).append(name)
    return [
        f"{listing(names)}: " * (len(set(names)) < len(notes)) + line
        for line, names in owners.items()
    ]
