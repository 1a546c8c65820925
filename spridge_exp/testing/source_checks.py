"""A conformance test for authors of data sources."""

from collections.abc import Iterator

import numpy as np

from spridge_exp.data.base import SOURCES, Dataset, Source
from spridge_exp.inference.statistics import check_finite
from spridge_exp.testing.verdict import judge


def check_source(source: str | Source | type[Source]) -> None:
    """Raise an AssertionError that says what is wrong with a source, if anything is.

    It must load finite rows, the same each time, keep its test rows out of training, and be true
    to what it declares. Give an instance if it needs settings, such as the path of a small file.
    """
    judge(source, SOURCES, _problems)


def _problems(source: Source) -> Iterator[str]:
    def same(other: Dataset) -> bool:
        names = "X_train", "y_train", "X_test", "y_test"
        return all(
            np.array_equal(getattr(data, name), getattr(other, name), True) for name in names
        )

    size, data = source.check(), source.load(0, 0)
    if not isinstance(data, Dataset):
        yield f"load returns {type(data).__name__}, and must return a Dataset."
    check_finite("X_train", data.X_train, 0)
    check_finite("X_test", data.X_test, 0)
    if np.less(size, data.X_train.shape).any():
        yield f"check gives the size {size}, and X_train has {data.X_train.shape}."
    if not same(source.from_config(source.model_dump(mode="json")).load(0, 0)):
        yield "two loads with the same settings, seed and replicate differ."
    if source.replicated and same(source.load(0, 1)):
        yield "it says replicated = True, but replicates 0 and 1 are the same."
    if source.has_truth != bool(data.truth):
        yield f"its Dataset says otherwise than has_truth = {source.has_truth}."
    seen = {row.tobytes() for row in np.column_stack([data.X_train, data.y_train])}
    tested = {row.tobytes() for row in np.column_stack([data.X_test, data.y_test])}
    if tested and tested <= seen:
        yield "every test row is also a training row."
