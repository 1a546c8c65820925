"""Cross-validation, for any source: every row is tested by a fit to the other folds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spridge_exp.data.base import FEWEST_TO_TRAIN, ROW_FIELDS, Dataset, Source
from spridge_exp.inference.folds import split


def all_rows(dataset: Dataset) -> Dataset:
    """Return the data with no test rows, and with every row that folds can use as a training row.

    The sources that have an `origin` hold out nothing when they see `folds`.
    """
    if dataset.origin:
        return dataset
    import pandas as pd  # a simulation without folds does without it

    from spridge_exp.features.pipeline import Origin

    X, y, tested = dataset.X_train, dataset.y_train, len(dataset.y_test)
    statistics, notes = dataset.statistics, list(dataset.notes)
    known = [name for name in ROW_FIELDS if getattr(dataset, name) is not None]
    if tested and known:  # without their groups, say, test rows could leak from fold to fold
        notes.append(f"Left out the {tested:,} test rows, which have no {' or '.join(known)}.")
    elif tested:
        notes.append(f"The folds divide the {len(y):,} training and {tested:,} test rows together.")
        X, y = np.concatenate([X, dataset.X_test]), np.concatenate([y, dataset.y_test])
        statistics = None
    return replace(
        dataset,
        X_train=X,
        y_train=y,
        X_test=X[:0],
        y_test=y[:0],
        statistics=statistics,
        notes=tuple(notes),
        origin=Origin(index=pd.RangeIndex(len(y), name="row"), training_rows=len(y)),
    )


def divide(
    whole: Dataset, folds: int, repeats: int, seed: int, is_stratified: bool = False
) -> Iterator[tuple[dict[str, int], np.ndarray]]:
    """Yield the `repeat` and `fold` numbers of each fold, and its test rows.

    The folds depend on the seed and the data alone, so every model meets the same ones.
    """
    n, classes = len(whole.y_train), whole.y_train if is_stratified else None
    for repeat in range(repeats):
        parts = split(n, folds, whole.time_ordered, [seed, repeat], whole.groups, classes)
        for fold, rows in enumerate(parts):
            yield {"repeat": repeat, "fold": fold}, rows


def fewest_to_train(source: Source, samples: int, time_ordered: bool) -> int:
    """Return the fewest samples that any fit trains on. Refuse folds that the data cannot have."""
    if not source.cross_validation:
        return samples
    folds, repeats = source.cross_validation
    fewest = samples * (folds - 1) // folds
    if folds > samples or fewest < FEWEST_TO_TRAIN:
        reason = f"must be at most the {samples:,} samples, and leave {FEWEST_TO_TRAIN} to train"
        raise source.refusal("folds", reason)
    if repeats > 1 and time_ordered:
        raise source.refusal("repeats", "must be 1 for rows in time order, which are not shuffled")
    return fewest
