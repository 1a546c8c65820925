"""The statistics of the rows that each fold trains on."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from spridge_exp.inference.statistics import Statistics


def training_sets(
    summarise: Callable[[np.ndarray], Statistics],
    masks: Sequence[np.ndarray],
    summed: tuple[np.ndarray, Statistics] | None = None,
) -> Iterator[Statistics]:
    """`summarise` of the rows of each mask, in turn. What several masks share is summed once.

    The masks are halved until one is left. So nothing is subtracted, and few sums are in memory.
    """
    shared = np.logical_and.reduce(masks)
    if len(rows := np.flatnonzero(shared & ~summed[0] if summed else shared)):
        summed = shared, (summed[1] + summarise(rows) if summed else summarise(rows))
    if len(masks) > 1:
        yield from training_sets(summarise, masks[: len(masks) // 2], summed)
        yield from training_sets(summarise, masks[len(masks) // 2 :], summed)
    else:
        assert summed
        yield summed[1]
