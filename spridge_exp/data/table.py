"""`data=table`: spectra, images and other rows of numbers."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field

from spridge_exp.data.base import FEWEST_TO_TRAIN, Dataset
from spridge_exp.data.file_source import FileSource
from spridge_exp.data.folding import holding_out, samples_of
from spridge_exp.data.site_files import read_sites
from spridge_exp.data.spectra import SpectraSource
from spridge_exp.estimator.terms import Term
from spridge_exp.features.pipeline import Origin
from spridge_exp.features.table_predictor import (
    TablePredictor,
    categories,
    complete_rows,
    find_levels,
    is_categorical,
)
from spridge_exp.inference.folds import group_weights, sample_numbers
from spridge_exp.inference.routes import require_memory
from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.numbers import as_number, numbered
from spridge_exp.readers.table_files import find_columns, read_table
from spridge_exp.sites import Sites

_TEST_SIZE = 0.2
_MIN_TEST_ROWS = 2
_GIVE_SITES = "Give a file with the headers column,lat,lon or column,x,y, and a row for each site."
_REPLICATES = (
    "Some rows have the same name. If they are replicates of one sample, set data.groups, or the "
    "errors will be too small."
)


class Table(SpectraSource, FileSource):
    """A CSV, xlsx or Parquet file with a target column and one column for each site."""

    path: str = Field(description="a CSV, xlsx or Parquet file")
    target: str | tuple[str, ...] = Field(
        description="the name of the column to predict; or a list"
    )
    test_size: float = Field(
        _TEST_SIZE, description="the last rows: a count, or a fraction below 1; 0 fits all rows"
    )
    repeats: int = Field(1, ge=1, description="of the folds, each with a new shuffle")
    groups: str | None = Field(None, description="the name of a column that replicates share")
    group_weights: bool = Field(True, description="false: each replicate counts in full in a fit")
    sites: str | None = Field(None, description="a CSV or xlsx file; null: numbers in column names")
    unpenalized: tuple[str, ...] = Field(
        (), description="names of columns; no site; words are coded"
    )
    time_ordered: bool = Field(False, description="true: cross-validation has contiguous folds")
    _takes_words: bool = False

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        if not self.target:
            raise self.refusal("target", "must name a column")
        if self.test_size < 0 or (self.test_size > 1 and not self.test_size.is_integer()):
            raise self.refusal("test_size", "must be a count of rows, or a fraction below 1")
        if self.folds and self.test_size not in (0, _TEST_SIZE):
            raise self.refusal("test_size", "has no use with data.folds, which tests every row")
        if self.repeats > 1 and not self.folds:
            raise self.refusal("repeats", "needs data.folds too, such as data.folds=10")
        if self.repeats > 1 and self.time_ordered:
            raise self.refusal(
                "repeats", "must be 1 for rows in time order, which are not shuffled"
            )

    @property
    def shuffles(self) -> int:
        return self.repeats

    @property
    def _wanted(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target

    def with_classes(self) -> Self:
        (source := self.model_copy())._takes_words = True
        return source

    def describe(self) -> str:
        return Path(self.path).name

    def check(self) -> tuple[int, int]:
        rows, columns = super().check()
        require_memory(rows, columns, f"Use fewer columns of data.path={self.path}.")
        return rows, columns

    def fewest_samples(self, rows: int) -> int:
        return super().fewest_samples(samples_of(self.load(0, 0)) if self.groups else rows)

    def load(self, seed: int, replicate: int) -> Dataset:
        with self.blaming("path"):
            frame = read_table(self.path, self._wanted, **self.table_format())
        notes = list(frame.attrs["notes"])
        targets, free, grouping = self._named_columns(frame)
        others = [column for column in frame.columns if column not in (*targets, *free, *grouping)]
        with self.blaming("sites"):
            columns, sites, terms = self._find_sites(frame[others], notes)

        if unused := sorted(set(others) - set(columns), key=others.index):
            notes.append(f"Left out the columns that have no site: {listing(unused)}.")
        worded = [name for name in free if is_categorical(frame[name])]
        numeric = [name for name in (*columns, *free) if name not in worded]
        labels, numbers = (targets, []) if self._are_words(frame, targets) else ([], targets)
        kinds = [*numeric, *numbers], [*worded, *grouping, *labels]
        values = complete_rows(frame, *kinds, self.path, notes.append, numbers)
        groups = self._samples(values[grouping[0]], notes) if grouping else None
        if self.folds and not grouping and _repeats_names(values.index):
            notes.append(_REPLICATES)
        test = self._test_rows(len(values), groups, notes)
        levels = {
            name: find_levels(np.delete(values[name].to_numpy(), test), name) for name in worded
        }
        notes += [
            f"Coded {name} by its levels {listing(known)}, with the first as the reference."
            for name, known in levels.items()
        ]
        integers = tuple(values[numeric].mod(1).eq(0).all().loc[lambda whole: whole].index)
        predictor = TablePredictor((*columns, *free), self.table_format(), levels, integers)
        X, y = predictor.matrix(values, self.path), values[targets].to_numpy()
        classes = find_levels(y.ravel(), labels[0]) if labels else []
        y = np.searchsorted(classes, y.astype(str)) if labels else y
        several = tuple(targets) if len(targets) > 1 else ()
        y = y if several else y[:, 0]
        if preprocessing := self.preprocessing(sites, terms):
            with self.blaming("preprocess"):
                X = preprocessing.apply(X)
        whole = Dataset(
            *(X, y, X[:0], y[:0], sites),
            unpenalized=tuple(range(len(columns), X.shape[1])),
            time_ordered=self.time_ordered,
            quantity=listing(targets, 4),
            notes=self.reworded(notes),
            origin=Origin(predictor, values.index, len(y), preprocessing=preprocessing),
            terms=terms,
            times=values.index.get_level_values(0).to_numpy(),
            groups=groups,
            targets=several,
            classes=tuple(classes),
        )
        if groups is not None and self.group_weights:
            whole = replace(whole, sample_weight=group_weights(groups))
        return holding_out(whole, test) if len(test) else whole

    def _are_words(self, frame: pd.DataFrame, targets: list[str]) -> bool:
        if len(targets) > 1 or not is_categorical(column := frame[targets[0]]):
            return False
        if not self._takes_words and len(levels := set(categories(column).dropna())) == 2:
            raise ValueError(
                f"data.target={targets[0]} holds the words {listing(sorted(levels))}. For two "
                "classes, set model.family=binary."
            )
        return self._takes_words

    def _named_columns(self, frame: pd.DataFrame) -> tuple[list[str], list[str], list[str]]:
        """The targets, the unpenalised columns, and the one that names the samples, if any."""
        with self.blaming("target"):
            targets = find_columns(frame, self._wanted)
        if len(set(targets)) < len(targets):
            raise self.refusal("target", "must not repeat a column")
        with self.blaming("unpenalized"):
            free = find_columns(frame, self.unpenalized)
        with self.blaming("groups"):
            grouping = find_columns(frame, [self.groups] if self.groups else [])
        if len({*targets, *free}) < len(targets) + len(free):
            raise self.refusal("unpenalized", "must not repeat a column or the target")
        if set(grouping) & {*targets, *free}:
            raise self.refusal("groups", "must be neither the target nor in data.unpenalized")
        return targets, free, grouping

    def _samples(self, labels: pd.Series, notes: list[str]) -> np.ndarray:
        with self.blaming("groups"):
            count = len(find_levels(labels, str(labels.name)))
        weighed = " In a fit, the rows of a sample count as one." * self.group_weights
        notes.append(
            f"By {labels.name}, the {len(labels):,} rows are {counted(count, 'sample')}, which no "
            f"split divides.{weighed}"
        )
        return sample_numbers(len(labels), labels.to_numpy(str))

    def _test_rows(self, rows: int, groups: np.ndarray | None, notes: list[str]) -> np.ndarray:
        """The last rows, or the last samples that have as many."""
        samples, size = sample_numbers(rows, groups), 0 if self.folds else self.test_size
        wanted = round(size * rows) if size < 1 else int(size)
        sizes = np.bincount(samples)
        trained = int(np.sum(sizes.cumsum() <= rows - wanted))
        test = np.flatnonzero(samples >= trained)
        if not size and trained < FEWEST_TO_TRAIN:
            raise ValueError(
                f"{self.path} has {counted(trained, 'sample')}, and a fit needs {FEWEST_TO_TRAIN}."
            )
        if size and (len(test) < _MIN_TEST_ROWS or trained < FEWEST_TO_TRAIN):
            raise self.refusal(
                "test_size",
                f"holds out {max(len(test), wanted):,} of the {rows:,} complete rows, and must "
                f"leave at least {FEWEST_TO_TRAIN}{' samples' * (groups is not None)} to train and "
                f"{_MIN_TEST_ROWS} to test",
            )
        if size:
            unit = "rows" if groups is None else "samples"
            tested = len(sizes) - trained
            notes.append(
                f"Used the first {trained:,} {unit} to train, and the last {tested:,} to test."
            )
        elif not self.folds:
            notes.append(f"Used all {rows:,} rows to train, so there are no scores.")
        return test

    def _find_sites(
        self, candidates: pd.DataFrame, notes: list[str]
    ) -> tuple[list[str], Sites, tuple[Term, ...]]:
        if self.sites:
            return read_sites(self.sites, candidates)
        if not (families := numbered(candidates.columns)):
            raise ValueError(
                f"No column of {self.path} is named by a number, such as 900 nm. {_GIVE_SITES}"
            )
        if len(families) > 1 and 4 * len(families[1]) > len(families[0]):
            examples = " and ".join(min(family) for family in families[:2])
            raise ValueError(
                f"{self.path} has several runs of columns, as {examples}. {_GIVE_SITES}"
            )
        columns = list(families[0])
        if as_number(columns[0]) is None:
            notes.append(f"Placed {listing(columns, 4)} on a line, by the numbers in their names.")
        return columns, Sites.from_coords(np.array(list(families[0].values()))), ()


def _repeats_names(index: pd.Index) -> bool:
    return index.nlevels > 1 and index.get_level_values(1).has_duplicates
