"""What a user passes as X and y is turned here into a matrix, and paired with the targets.

X may hold images, or be a data frame with columns of words. y may have a mask or an index.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spridge_exp.estimator.preprocessing import is_frame
from spridge_exp.estimator.terms import column_indices
from spridge_exp.inference.statistics import is_lazy, loaded, unmasked
from spridge_exp.sites.coordinates import Sites, grid_shape
from spridge_exp.support.words import listing

Levels = dict[str, list[str]]  # of each column of words; the first is the reference
NO_LEVEL = ("", "nan", "NaN", "NA", "N/A", "#N/A")  # but "none" may well be a treatment


@dataclass(frozen=True)
class InputForm:
    """This is the form that X had at `fit`, as far as it was more than a matrix of numbers."""

    shape: list[int] = field(default_factory=list)  # of a row that is an image or a volume
    axes: dict[str, list[Any]] = field(default_factory=dict)  # the coordinates of an xarray row
    columns: list[str] = field(default_factory=list)  # of a data frame that has words
    levels: Levels = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any, unpenalized: Any) -> Self:
        """Return the form of the X of a fit."""
        if is_frame(X):
            names, words = list(map(str, X.columns)), _words_in(X)
            if not words:
                return cls()
            chosen = [] if unpenalized is None else unpenalized
            free = column_indices(chosen, len(names), names, "unpenalized")
            penalized = words.keys() - {names[column] for column in free}
            if penalized:
                name = min(penalized, key=names.index)
                raise ValueError(
                    f"The column {name!r} of X holds words. To have it coded, give it a flat "
                    f"prior with unpenalized=[{name!r}]."
                )
            levels = {name: find_levels(labels, name) for name, labels in words.items()}
            return cls(columns=names, levels=levels)
        shape = list(_row_shape(X))
        axes = {dim: X[dim].to_numpy() for dim in getattr(X, "dims", ())[1:]}
        labels = {
            str(dim): each.tolist() if each.dtype.kind in "iuf" else list(map(str, each))
            for dim, each in axes.items()
        }
        return cls(shape, labels) if len(shape) > 1 else cls(axes=labels)

    def matrix(self, X: Any, sites: Any) -> Any:
        """Return X with two axes and no words. A lazy array stays lazy, and labels are kept."""
        if self.levels and is_frame(X):
            return self._coded(X)
        shape = _row_shape(X)
        if len(shape) < 2:
            return X
        if hasattr(X, "dims"):  # its labels put the columns in order
            stacked = X.stack({str(X.dims): X.dims[1:]})
            if self.axes.keys() == set(X.dims[1:]):
                shape = tuple(X.sizes[dim] for dim in self.axes)
        else:
            X = X if is_lazy(X) and hasattr(X, "reshape") else np.ma.asanyarray(loaded(X))
            stacked = X.reshape(len(X), -1)
        for expected in tuple(self.shape), grid_shape(sites) if isinstance(sites, Sites) else ():
            is_alike = len(expected) == len(shape) and np.prod(expected) == np.prod(shape)
            if is_alike and expected != shape:
                raise ValueError(
                    f"Each row of X has the shape {shape}, and the model's grid has {expected}. "
                    "Put the axes of X in that order."
                )
        return stacked

    def _coded(self, X: Any) -> Any:
        """Return a frame that has a column for each level but the first, in place of the words."""
        columns: dict[str, np.ndarray] = {}
        for label, values in X.items():
            name = str(label)
            if name in self.levels:
                coded = indicators(_labels(values, name), self.levels[name], name)
                columns |= dict(zip(coded_names([name], self.levels), coded.T, strict=True))
            else:
                columns[name] = values.to_numpy()
        return type(X)(columns, X.index)


def find_levels(labels: Iterable[str], name: str) -> list[str]:
    """Return the distinct labels in order. Refuse two that are spellings of the same word."""
    levels = sorted(set(labels))
    folded = [each.casefold().rstrip(".") if len(each) > 2 else each for each in levels]
    counts = Counter(folded)  # Aa is not AA
    twins = [repr(each) for each, key in zip(levels, folded, strict=True) if counts[key] > 1]
    if twins:
        raise ValueError(f"{name} holds {listing(twins)}. Spell each level one way.")
    return levels


def indicators(labels: np.ndarray, levels: list[str], name: str) -> np.ndarray:
    """Return a column for each level but the first, which is true where `labels` has it."""
    new = sorted(set(labels) - set(levels))
    if new:
        raise ValueError(
            f"{name} holds {listing(new)}, which no training row has, so its effect is unknown. "
            f"They have {listing(levels)}."
        )
    return labels[:, None] == np.array(levels[1:], object)


def coded_names(columns: Sequence[str], levels: Levels) -> list[str]:
    """Return the names of some columns once they are coded, such as "batch=b"."""
    coded = {name: [f"{name}={each}" for each in known[1:]] for name, known in levels.items()}
    return [label for name in columns for label in coded.get(name, [name])]


def _row_shape(X: Any) -> tuple[int, ...]:
    """Return the shape of a row, without reading a lazy array."""
    return (X if hasattr(X, "shape") else np.asarray(X)).shape[1:]


def _words_in(frame: Any) -> dict[str, np.ndarray]:
    """Return each column in which most cells are words. A word among numbers is a slip."""
    words = {}
    for name, values in frame.select_dtypes(exclude=["number", "bool", "datetime"]).items():
        if np.mean([is_word(cell) for cell in values.dropna()] or 0) >= 0.5:
            words[str(name)] = _labels(values, str(name))
    return words


def is_word(cell: object) -> bool:
    """Return whether a cell is text that is no number."""
    try:
        float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return isinstance(cell, str)
    return False


def _labels(column: Any, name: str) -> np.ndarray:
    """Return a column of words as text, and refuse a cell that has none."""
    labels = np.array([str(cell).strip() for cell in column], object)
    is_missing = column.isna().to_numpy() | np.isin(labels, NO_LEVEL)
    if is_missing.any():
        raise ValueError(f"X has no {name} in row {is_missing.argmax()}, counting from 0.")
    return labels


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
