"""The rows of X are paired here with those of y, which may have a mask or an index of its own."""

import warnings
from typing import Any

import numpy as np

from spridge_exp.inference.statistics import loaded, unmasked


def paired_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Return X, y and the weights, such that a row where a single target is masked has no weight.

    Rows are paired by position. If the indexes of X and y differ, a warning points at the line that
    called the caller of this function.
    """
    refuse_dataset(X)
    _warn_of_different_indexes(X, y)
    y, weight = _without_masked_rows(loaded(y), sample_weight)
    if np.ma.is_masked(X) and np.shape(weight) == X.shape[:1]:
        X = X.copy()
        X[np.asarray(weight) == 0] = 0  # a row without weight may have gaps
    return X, y, weight


def refuse_dataset(X: Any) -> None:
    """Refuse an xarray Dataset, which has no rows and columns until `FieldModel` makes them."""
    if hasattr(X, "data_vars"):
        raise TypeError(
            "X is an xarray Dataset. Give it to FieldModel(estimator), or pick a variable."
        )


def row_index(X: Any) -> Any:
    """Return the pandas index of the rows of a data frame, a series or an xarray array, or None."""
    index = X.indexes.get(X.dims[0]) if hasattr(X, "indexes") else getattr(X, "index", None)
    return index if hasattr(index, "equals") else None


def shared_index(X: Any, y: Any) -> Any:
    """Return the index of the rows of X, or else that of y, or None."""
    return next((each for each in map(row_index, (X, y)) if each is not None), None)


def _warn_of_different_indexes(X: Any, y: Any) -> None:
    """Warn if X and y label their rows with different dates or names. Row numbers do not count."""
    of_X, of_y = row_index(X), row_index(y)
    if of_X is None or of_y is None or len(of_X) != len(of_y):
        return
    if of_X.dtype.kind in "iu" or of_y.dtype.kind in "iu" or of_X.equals(of_y):
        return
    differ = of_X.to_numpy(object) != of_y.to_numpy(object)
    if differ.any():
        row = differ.argmax()
        warnings.warn(
            f"X and y have different indexes: row {row} is {of_X[row]} in X, and {of_y[row]} in "
            "y. Rows are paired by position. Align them first or, if you mean to shift y, pass "
            "y.to_numpy().",
            stacklevel=4,
        )


def _without_masked_rows(y: Any, sample_weight: Any) -> tuple[Any, Any]:
    """Return a single target without its mask, and weights that are zero where it was masked."""
    if not (np.ma.isMaskedArray(y) and y.mask.any()) or y.size != len(y):
        return y, sample_weight
    if y.mask.all():
        raise ValueError("Every value of y is masked.")
    weight = unmasked("sample_weight", 1.0 if sample_weight is None else sample_weight)
    return y.filled(y.compressed()[0]), np.where(y.mask.ravel(), 0, weight)
