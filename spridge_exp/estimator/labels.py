"""Columns by their labels, where scikit-learn checks none: xarray's, and a frame's numbers."""

from contextlib import suppress
from typing import Any

import numpy as np


def column_labels(X: Any) -> list[str] | None:
    """A label for each column, the same whichever way a grid was stacked or its numbers stored."""
    axes = {}
    if hasattr(X, "dims") and hasattr(X, "coords") and len(X.dims) == 2:
        dim = X.dims[1]
        if dim in X.indexes:
            axes = _levels(X.indexes[dim])
        else:
            axes = {name: c.to_numpy() for name, c in X.coords.items() if c.dims == (dim,)}
    elif hasattr(X, "iloc") and hasattr(X, "columns"):
        axes = _levels(X.columns)
    spelled = [_spell(axes[name]) for name in sorted(axes, key=str)]
    return [", ".join(parts) for parts in zip(*spelled, strict=True)] or None


def in_fitted_order(X: Any, fitted: list[str] | None) -> Any:
    """X with its columns as they were at `fit`. Without labels, they are taken by position."""
    if fitted is None or (given := column_labels(X)) in (None, fitted):
        return X
    assert given
    position = {label: column for column, label in enumerate(given)}
    if len(position) == len(given) == len(fitted) and position.keys() == set(fitted):
        order = [position[label] for label in fitted]
        return X.iloc[:, order] if hasattr(X, "iloc") else X[:, order]
    counted = list(map(str, range(len(fitted))))  # what pandas gives a frame without labels
    if len(given) != len(fitted) or counted in (given, fitted):
        return X
    column = next(i for i, pair in enumerate(zip(given, fitted, strict=True)) if len(set(pair)) > 1)
    raise ValueError(
        f"The columns of X have other labels than at fit: column {column} is {given[column]!r}, "
        f"and was {fitted[column]!r}. Relabel them, or pass X.to_numpy() to go by position."
    )


def _levels(index: Any) -> dict[Any, np.ndarray]:
    names = index.names if len(set(index.names)) == index.nlevels else range(index.nlevels)
    return {name: index.get_level_values(level).to_numpy() for level, name in enumerate(names)}


def _spell(values: np.ndarray) -> list[str]:
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[ms]").astype(str).tolist()
    with suppress(ValueError, TypeError):
        numbers = values.astype(float)
        # Through single precision, in which many files keep their coordinates.
        pairs = zip(numbers.tolist(), numbers.astype(np.float32).astype(str).tolist(), strict=True)
        return [str(int(exact)) if exact.is_integer() else near for exact, near in pairs]
    return list(map(str, values.tolist()))
