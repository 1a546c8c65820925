"""Split rows into folds, and sum the statistics of the rows that each fold trains on.

Throughout, `groups` gives the same label to rows that are replicates of one sample.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.inference.statistics import Statistics


def sample_numbers(n: int, groups: ArrayLike | None) -> np.ndarray:
    """Return the sample of each row, numbered in the order in which the samples first appear."""
    if groups is None:
        return np.arange(n)
    if np.shape(groups) != (n,):
        raise ValueError(f"groups has shape {np.shape(groups)}, and must label each of {n} rows.")
    _, first, which = np.unique(groups, return_index=True, return_inverse=True)
    return first.argsort().argsort()[which]


def count_samples(n: int, groups: np.ndarray | None) -> int:
    """Return the number of distinct samples among n rows."""
    return n if groups is None else len(np.unique(groups))


def group_weights(groups: np.ndarray) -> np.ndarray:
    """Return the weights by which the rows of each sample count as one row together."""
    _, which, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return 1 / sizes[which]


def split(
    n: int,
    folds: int,
    contiguous: bool,
    seed: int | list[int],
    groups: np.ndarray | None = None,
    classes: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the rows of each fold. Contiguous folds keep neighbours in time out of training.

    Other folds are stratified by any `classes`, where a sample has the class of its first row.
    """
    samples, count = sample_numbers(n, groups), count_samples(n, groups)
    order = np.arange(count) if contiguous else np.random.default_rng(seed).permutation(count)
    parts = np.array_split(order, folds)
    if classes is not None and not contiguous:
        of_sample = classes[np.unique(samples, return_index=True)[1]]
        order = order[np.argsort(of_sample[order], kind="stable")]
        parts = [order[fold::folds] for fold in range(folds)]
    return [np.flatnonzero(np.isin(samples, part)) for part in parts]


def training_sets(
    summarise: Callable[[np.ndarray], Statistics],
    masks: Sequence[np.ndarray],
    summed: tuple[np.ndarray, Statistics] | None = None,
) -> Iterator[Statistics]:
    """Yield `summarise` of the rows of each mask, and sum only once what several masks share.

    The list of masks is halved until one is left. So nothing is subtracted, and few sums are in
    memory. `summed` holds the mask and the statistics of the rows that are already summed.
    """
    shared = np.logical_and.reduce(masks)
    rows = np.flatnonzero(shared & ~summed[0] if summed else shared)
    if len(rows):
        summed = shared, (summed[1] + summarise(rows) if summed else summarise(rows))
    if len(masks) > 1:
        yield from training_sets(summarise, masks[: len(masks) // 2], summed)
        yield from training_sets(summarise, masks[len(masks) // 2 :], summed)
    else:
        assert summed
        yield summed[1]
