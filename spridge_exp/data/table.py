"""The source `data=table` reads spectra, images and other rows of numbers."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from spridge_exp.data.base import FEWEST_TO_TRAIN, Dataset
from spridge_exp.data.file_source import FileSource, read_sites, without_layout_hint
from spridge_exp.estimator.inputs import find_levels
from spridge_exp.estimator.preprocessing import DERIVATIVES, SNV, Preprocessing
from spridge_exp.estimator.terms import Term
from spridge_exp.features.pipeline import Origin, Predictands
from spridge_exp.features.tables import (
    TableTransform,
    categories,
    complete_rows,
    is_categorical,
)
from spridge_exp.inference.folds import group_weights, sample_numbers
from spridge_exp.inference.solvers import require_memory
from spridge_exp.readers.quantities import ANGLE, NUMBER
from spridge_exp.readers.tables.frames import find_columns, join_references, read_table
from spridge_exp.readers.text import as_number, numbered, split_units
from spridge_exp.readers.time.calendars import Timing
from spridge_exp.readers.waves import (
    TimeSeries,
    is_direction,
    note_doubtful_direction,
    valid_directions,
)
from spridge_exp.sites import Sites
from spridge_exp.support.types import Notes, Values
from spridge_exp.support.words import counted, listing

_TEST_SIZE = 0.2
_MIN_TEST_ROWS = 2
_MOST_CLASSES = 20  # more words than these are likelier to be names, or numbers written wrongly
_GIVE_SITES = "Give a file with the headers column,lat,lon or column,x,y, and a row for each site."
_STEPS = "snv, savgol (smoothing), savgol1 or savgol2 (derivatives), or several, as in savgol1+snv"
_REPLICATES = (
    "Some rows have the same name. If they are replicates of one sample, set data.groups, or the "
    "errors will be too small."
)


class Table(FileSource):
    """A CSV, xlsx or Parquet file with a target column and one column for each site."""

    path: str = Field(description="a CSV, xlsx or Parquet file")
    target: str | tuple[str, ...] = Field(
        description="the name of the column to predict; or a list"
    )
    references: str | None = Field(None, description="another file, which holds the target")
    test_size: float = Field(
        _TEST_SIZE, description="the last rows: a count, or a fraction below 1; 0 fits all rows"
    )
    groups: str | None = Field(None, description="the name of a column that replicates share")
    group_weights: bool = Field(True, description="false: each replicate counts in full in a fit")
    sites: str | None = Field(None, description="a CSV or xlsx file; null: numbers in column names")
    unpenalized: tuple[str, ...] = Field(
        (), description="names of columns; no site; words are coded"
    )
    time_ordered: bool = Field(False, description="true: cross-validation has contiguous folds")
    preprocess: tuple[str, ...] | None = Field(None, description=_STEPS)
    savgol_window: int = Field(11, ge=3, description="an odd number of columns")
    savgol_degree: int = Field(2, ge=0, le=6, description="of the polynomial")

    def model_post_init(self, context: Any) -> None:
        if set(self._steps) - {SNV, *DERIVATIVES}:
            raise ValueError(f"data.preprocess={'+'.join(self._steps)} must be {_STEPS}.")
        if not self.savgol_window % 2 or self.savgol_window <= self.savgol_degree:
            raise self.refusal("savgol_window", "must be odd, and above data.savgol_degree")
        if any(DERIVATIVES.get(step, 0) > self.savgol_degree for step in self._steps):
            raise self.refusal("savgol_degree", "must be at least the order of the derivative")
        if not self.target:
            raise self.refusal("target", "must name a column")
        if self.test_size < 0 or (self.test_size > 1 and not self.test_size.is_integer()):
            raise self.refusal("test_size", "must be a count of rows, or a fraction below 1")
        if self.folds and self.test_size not in (0, _TEST_SIZE):
            raise self.refusal("test_size", "has no use with data.folds, which tests every row")

    @property
    def _steps(self) -> list[str]:
        words = (word.strip().lower() for text in self.preprocess or () for word in text.split("+"))
        return [word for word in words if word != "none"]

    @property
    def has_groups(self) -> bool:
        return bool(self.groups)

    def describe(self) -> str:
        return Path(self.path).name

    def check(self) -> tuple[int, int]:
        rows, columns = super().check()
        require_memory(rows, columns, f"Use fewer columns of data.path={self.path}.")
        return rows, columns

    def load(self, seed: int, replicate: int) -> Dataset:
        wanted = (self.target,) if isinstance(self.target, str) else self.target
        text_format = self.model_dump(include={"decimal", "encoding"})
        frame = self._read(wanted, text_format)
        notes = list(frame.attrs["notes"])
        targets, unpenalized, grouping = self._named_columns(frame, wanted)
        others = frame.drop(columns=[*targets, *unpenalized, *grouping])
        with self.error_context("sites"):
            columns, sites, terms = self._find_sites(others, notes)
        unused = others.columns.difference(columns, sort=False)
        if len(unused):
            notes.append(f"Left out the columns that have no site: {listing(unused)}.")

        worded = [name for name in unpenalized if is_categorical(frame[name])]
        numeric = [name for name in (*columns, *unpenalized) if name not in worded]
        labels, numbers = (targets, []) if self._are_words(frame, targets) else ([], targets)
        values = complete_rows(
            frame, numeric + numbers, worded + grouping + labels, self.path, notes.append, numbers
        )
        index = values.index
        groups = self._samples(values[grouping[0]], notes) if grouping else None
        has_names = index.nlevels > 1
        if self.folds and not grouping and has_names and index.get_level_values(1).has_duplicates:
            notes.append(_REPLICATES)
        test = self._test_rows(len(values), groups, notes)

        levels = {}
        for name in worded:
            levels[name] = find_levels(np.delete(values[name].to_numpy(), test), name)
            notes.append(
                f"Coded {name} by its levels {listing(levels[name])}, with the first as the "
                "reference."
            )
        integers = tuple(compress(numeric, (values[numeric] % 1 == 0).all()))
        used, spellings = (*columns, *unpenalized), frame.attrs["spellings"]
        transform = TableTransform(used, text_format, levels, integers, spellings)
        X, y = transform.matrix(values, self.path), values[targets].to_numpy()
        classes = find_levels(y.ravel(), labels[0]) if labels else []
        if classes:
            y = np.searchsorted(classes, y.astype(str))
        y, named = (y, None) if self._has_classes else _with_directions(y, targets, notes)
        if len(targets) == 1 and not named:
            y = y[:, 0]
        preprocessing = self._preprocessing(sites, terms) if self._steps else None
        if preprocessing:
            with self.error_context("preprocess"):
                X = preprocessing.apply(X)

        weights = group_weights(groups) if groups is not None and self.group_weights else None
        whole = Dataset(
            X,
            y,
            X[:0],
            y[:0],
            sites,
            unpenalized=tuple(range(len(columns), X.shape[1])),
            time_ordered=self.time_ordered,
            quantity=listing(targets, 4),
            notes=self.reworded(notes),
            origin=Origin(index, len(y), preprocessing=preprocessing, targets=named),
            terms=terms,
            times=index.get_level_values(0).to_numpy(),
            sample_weight=weights,
            groups=groups,
            targets=tuple(targets) if y.ndim > 1 else (),
            classes=tuple(classes),
            transform=transform,
        )
        return self.hold_out(whole, test, seed) if len(test) else whole

    def _read(self, wanted: Sequence[str], text_format: Values) -> pd.DataFrame:
        """Return the table, joined with the `wanted` columns of any file of references."""
        with self.error_context("path"):
            frame = read_table(self.path, () if self.references else wanted, **self.table_format)
        if not self.references:
            return frame
        with self.error_context("references"), without_layout_hint():
            references = read_table(self.references, wanted, **text_format)
            return join_references(frame, references, wanted, [*self.unpenalized, self.groups])

    def _are_words(self, frame: pd.DataFrame, targets: list[str]) -> bool:
        """Return whether the target is to be read as the labels of classes."""
        column = frame[targets[0]]
        if len(targets) > 1 or not is_categorical(column):
            return False
        levels = set(categories(column).dropna())
        if 2 <= len(levels) <= _MOST_CLASSES and not self._has_classes:
            count, family = ("two", "binary") if len(levels) == 2 else ("several", "multiclass")
            raise ValueError(
                f"data.target={targets[0]} holds the words {listing(sorted(levels))}. For {count} "
                f"classes, set model.family={family}."
            )
        return self._has_classes

    def _named_columns(
        self, frame: pd.DataFrame, wanted: Sequence[str]
    ) -> tuple[list[str], list[str], list[str]]:
        """Return the targets, the unpenalised columns, and any column that names the samples."""
        with self.error_context("target"):
            try:
                targets = find_columns(frame, wanted)
            except ValueError as error:
                hint = "If it is in another file, name that with data.references."
                raise ValueError(f"{error} {hint}") from None
        if len(set(targets)) < len(targets):
            raise self.refusal("target", "must not repeat a column")
        with self.error_context("unpenalized"):
            free = find_columns(frame, self.unpenalized)
        with self.error_context("groups"):
            grouping = find_columns(frame, [self.groups] if self.groups else [])
        if len({*targets, *free}) < len(targets) + len(free):
            raise self.refusal("unpenalized", "must not repeat a column or the target")
        if set(grouping) & {*targets, *free}:
            raise self.refusal("groups", "must be neither the target nor in data.unpenalized")
        return targets, free, grouping

    def _samples(self, labels: pd.Series, notes: Notes) -> np.ndarray:
        """Return the number of each row's sample, and add a note on the samples."""
        with self.error_context("groups"):
            count = len(find_levels(labels, str(labels.name)))
        weighed = " In a fit, the rows of a sample count as one." if self.group_weights else ""
        notes.append(
            f"By {labels.name}, the {len(labels):,} rows are {counted(count, 'sample')}, which no "
            f"split divides.{weighed}"
        )
        return sample_numbers(len(labels), labels.to_numpy(str))

    def _test_rows(self, rows: int, groups: np.ndarray | None, notes: Notes) -> np.ndarray:
        """Return the rows to hold out: the last ones, or the last samples that have as many."""
        samples, size = sample_numbers(rows, groups), 0 if self.folds else self.test_size
        wanted = round(size * rows if size < 1 else size)
        sizes = np.bincount(samples)
        trained = np.count_nonzero(sizes.cumsum() <= rows - wanted)
        test = np.flatnonzero(samples >= trained)
        if not size:
            if trained < FEWEST_TO_TRAIN:
                have = counted(int(trained), "sample")
                raise ValueError(f"{self.path} has {have}, and a fit needs {FEWEST_TO_TRAIN}.")
            if not self.folds:
                notes.append(f"Used all {rows:,} rows to train, so there are no scores.")
            return test
        if len(test) < _MIN_TEST_ROWS or trained < FEWEST_TO_TRAIN:
            raise self.refusal(
                "test_size",
                f"holds out {max(len(test), wanted):,} of the {rows:,} complete rows, and must "
                f"leave at least {FEWEST_TO_TRAIN}{' samples' if self.groups else ''} to train and "
                f"{_MIN_TEST_ROWS} to test",
            )
        notes.append(
            f"Used the first {trained:,} {'samples' if self.groups else 'rows'} to train, and the "
            f"last {len(sizes) - trained:,} to test."
        )
        return test

    def _find_sites(
        self, candidates: pd.DataFrame, notes: Notes
    ) -> tuple[list[str], Sites, tuple[Term, ...]]:
        """Return the columns that have sites, those sites, and any terms."""
        if self.sites:
            return read_sites(self.sites, candidates)
        runs = numbered(candidates.columns)
        if not runs:
            raise ValueError(
                f"No column of {self.path} is named by a number, such as 900 nm. {_GIVE_SITES}"
            )
        if len(runs) > 1 and 4 * len(runs[1]) > len(runs[0]):
            examples = " and ".join(min(run) for run in runs[:2])
            raise ValueError(
                f"{self.path} has several runs of columns, as {examples}. {_GIVE_SITES}"
            )
        columns = list(runs[0])
        if as_number(columns[0]) is None:
            notes.append(f"Placed {listing(columns, 4)} on a line, by the numbers in their names.")
        return columns, Sites.from_coords(np.array(list(runs[0].values()))), ()

    def _preprocessing(self, sites: Sites, terms: Sequence[Term]) -> Preprocessing:
        """Return the steps of `preprocess`, for each term with coordinates as a spectrum."""
        setting = f"data.preprocess={'+'.join(self._steps)}"
        is_filtered = DERIVATIVES.keys() & self._steps
        least = self.savgol_window if is_filtered else 3
        spectra, positions = [], []
        for term in terms or [Term("all", range(len(sites)), sites=sites)]:
            if term.prior or not term.sites:  # only a term without coordinates brings a prior
                continue
            places, of = term.sites.coords, f" in the term {term.name}" if terms else ""
            if is_filtered and (places.shape[1] > 1 or len(np.unique(places)) < len(places)):
                raise ValueError(f"{setting} needs sites at distinct places on a line{of}.")
            if len(places) < least:
                hint = " Lower data.savgol_window." if is_filtered else ""
                raise ValueError(
                    f"{setting} needs {least} columns{of}, and there are {len(places)}.{hint}"
                )
            spectra.append(list(term.columns))
            positions.append(places[:, 0].tolist())
        if not spectra:
            raise ValueError(f"{setting} needs a term with coordinates in data.sites.")
        return Preprocessing(
            self._steps, self.savgol_window, self.savgol_degree, spectra, positions
        )


def _with_directions(
    y: np.ndarray, names: list[str], notes: Notes
) -> tuple[np.ndarray, Predictands | None]:
    """Return the targets (n, q), and their quantities if a heading says that any is a direction."""
    converted, quantities = np.array(y, float), []
    for name, column in zip(names, converted.T, strict=True):
        series = TimeSeries(name, column, Timing(np.zeros(0)), split_units(name)[1], "")
        quantities.append(ANGLE if is_direction(series) else NUMBER)
        notes += note_doubtful_direction(series)
        if quantities[-1].is_direction:
            column[:] = valid_directions(series, ANGLE, notes)
    if ANGLE not in quantities:
        return y, None
    return converted, Predictands(tuple(names), quantities=tuple(quantities))
