"""`data.folds`: every row is tested once, by a fit to the other folds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from spridge_exp.data.base import FEWEST_TO_TRAIN, Dataset, Source
from spridge_exp.inference.folds import count_samples, split


@dataclass(frozen=True)
class Fold:
    """`rows` are the test rows, among all."""

    repeat: int
    number: int
    rows: np.ndarray


class FoldedSource(Source):
    """With `folds`, `load` gives every row as a training row, and the job takes folds from it."""

    folds: int | None = Field(None, ge=2, description="cross-validate, then fit all rows")

    @property
    def shuffles(self) -> int:
        """How many times the rows are divided."""
        return 1

    def divide(self, whole: Dataset, seed: int) -> Iterator[Fold]:
        """The folds depend on the seed and the samples alone, so every model meets the same."""
        assert self.folds
        n = len(whole.y_train)
        for repeat in range(self.shuffles):
            parts = split(n, self.folds, whole.time_ordered, [seed, repeat], whole.groups)
            yield from (Fold(repeat, number, rows) for number, rows in enumerate(parts))

    def hold_out(self, whole: Dataset, rows: np.ndarray, seed: int) -> Dataset:
        """With those rows to test, and the others to train."""
        return holding_out(whole, rows)

    def fewest_samples(self, rows: int) -> int:
        """The fewest that any fit has, of `rows` to train. Refuse folds that leave too few."""
        fewest = rows - -(-rows // self.folds) if self.folds else rows
        if self.folds and (self.folds > rows or fewest < FEWEST_TO_TRAIN):
            reason = f"must be at most the {rows:,} samples, and leave {FEWEST_TO_TRAIN} to train"
            raise self.refusal("folds", reason)
        return fewest


def holding_out(whole: Dataset, rows: np.ndarray) -> Dataset:
    X, y, origin = whole.X_train, whole.y_train, whole.origin
    assert origin
    kept = np.delete(np.arange(len(y)), rows)
    return replace(
        whole,
        X_train=X[kept],
        y_train=y[kept],
        X_test=X[rows],
        y_test=y[rows],
        origin=replace(origin, index=origin.index[np.r_[kept, rows]], training_rows=len(kept)),
        **_of_rows(whole, kept),
    )


def of_target(dataset: Dataset, target: int) -> Dataset:
    """For fitting one of several targets alone. Its test rows are not for scoring."""
    y = dataset.y_train[:, target]
    kept = slice(None) if not np.isnan(y).any() else ~np.isnan(y)
    rows: dict[str, Any] = {
        "X_train": dataset.X_train[kept],
        "y_train": y[kept],
        "y_test": np.zeros(len(dataset.y_test)),
    }
    return replace(dataset, targets=(), **rows | _of_rows(dataset, kept))


def _of_rows(whole: Dataset, kept: Any) -> dict[str, Any]:
    known = {name: getattr(whole, name) for name in ("times", "sample_weight", "groups")}
    return {k: each[kept] for k, each in known.items() if each is not None} | {"statistics": None}


def samples_of(dataset: Dataset) -> int:
    return count_samples(len(dataset.y_train), dataset.groups)
