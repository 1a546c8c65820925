"""Before a model sees X, its columns are put in order by their labels, and its spectra filtered.

scikit-learn checks only the names of a data frame's columns. The labels here also cover xarray's
coordinates, and columns that are named by numbers or tuples.

The filters and the spelling of the labels are part of the file format. No filter learns from
other rows, so none can carry a test row into a fit.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import factorial
from typing import Any

import numpy as np

SNV = "snv"
DERIVATIVES = {"savgol": 0, "savgol1": 1, "savgol2": 2}


@dataclass(frozen=True)
class Preprocessing:
    """A preprocessing applies its `steps` in turn to each spectrum of each row.

    Each of `spectra` lists some columns of X, and `positions` gives their places along the
    spectrum's axis. Only the Savitzky-Golay filters use the positions, `window` and `degree`.
    """

    steps: list[str]
    window: int
    degree: int
    spectra: list[list[int]]
    positions: list[list[float]]

    def apply(self, X: np.ndarray) -> np.ndarray:
        """Return a preprocessed copy of X."""
        X = np.array(X, dtype=float)
        for columns, positions in zip(self.spectra, self.positions, strict=True):
            for step in self.steps:
                if step == SNV:
                    X[:, columns] = standard_normal_variate(X[:, columns])
                else:
                    shape = self.window, self.degree, DERIVATIVES[step]
                    X[:, columns] = savitzky_golay(X[:, columns], np.array(positions), *shape)
        return X

    def raw_slopes(self, X: np.ndarray, weight: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the slopes in the columns of X, given those in the preprocessed columns.

        Each step is taken as linear, with its mean derivative over the weighted rows of X.
        """
        slopes = slopes.copy()
        for count, step in reversed(list(enumerate(self.steps))):
            before = replace(self, steps=self.steps[:count]).apply(X)
            for columns, positions in zip(self.spectra, self.positions, strict=True):
                own = slopes[columns]
                if step == SNV:
                    spectra = before[:, columns]
                    scaled = standard_normal_variate(spectra)
                    gains = weight / weight.sum() / spectra.std(axis=1, ddof=1)
                    along = gains * (scaled @ own) @ scaled / (len(own) - 1)
                    slopes[columns] = gains.sum() * (own - own.mean()) - along
                else:
                    shape = self.window, self.degree, DERIVATIVES[step]
                    near, weights = _windows(np.array(positions), *shape)
                    slopes[columns] = np.bincount(near.ravel(), (weights * own[:, None]).ravel())
        return slopes


def standard_normal_variate(X: np.ndarray) -> np.ndarray:
    """Subtract each row's own mean, and divide by its own sample standard deviation."""
    spread = X.std(axis=1, ddof=1, keepdims=True)
    flat = spread[:, 0] <= 1e-12 * np.abs(X).max(axis=1)
    if flat.any():
        raise ValueError(
            f"Spectrum {flat.argmax() + 1} of {len(X)} is flat, so SNV cannot scale it. Remove it."
        )
    return (X - X.mean(axis=1, keepdims=True)) / spread


def savitzky_golay(
    X: np.ndarray, positions: np.ndarray, window: int, degree: int, derivative: int
) -> np.ndarray:
    """Return at each position a derivative of the least-squares polynomial through its window.

    SciPy's filter would take the positions for evenly spaced. Where they are, the two agree.
    """
    near, weights = _windows(positions, window, degree, derivative)
    filtered = np.zeros(X.shape)
    for columns, weight in zip(near.T, weights.T, strict=True):
        filtered += X[:, columns] * weight
    return filtered


def _windows(
    positions: np.ndarray, window: int, degree: int, derivative: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns in the window of each position, and the filter's weights on them."""
    order = positions.argsort()
    first = np.clip(order.argsort() - window // 2, 0, len(order) - window)
    near = order[first[:, None] + np.arange(window)]
    offsets = positions[near] - positions[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / reach)[:, :, None] ** np.arange(degree + 1)
    return near, np.linalg.pinv(powers)[:, derivative] * factorial(derivative) / reach**derivative


def is_frame(X: Any) -> bool:
    """Return whether X is a pandas data frame, without importing pandas."""
    return hasattr(X, "iloc") and hasattr(X, "columns")


def column_labels(X: Any) -> list[str] | None:
    """Return a label for each column, or None if X has no labels.

    The labels do not depend on the order in which a grid was stacked, or on its numbers' type.
    """
    axes = {}
    if hasattr(X, "dims") and hasattr(X, "coords") and len(X.dims) == 2:
        dim = X.dims[1]
        if dim in X.indexes:
            axes = _levels(X.indexes[dim])
        else:
            axes = {name: c.to_numpy() for name, c in X.coords.items() if c.dims == (dim,)}
    elif is_frame(X):
        axes = _levels(X.columns)
    labels = [spelled(axes[name]) for name in sorted(axes, key=str)]
    return [", ".join(parts) for parts in zip(*labels, strict=True)] or None


def in_fitted_order(X: Any, fitted: list[str] | None) -> Any:
    """Return X with its columns as they were at `fit`. Without labels, they go by position."""
    given = fitted and column_labels(X)
    if not fitted or not given or given == fitted:
        return X
    position = {label: column for column, label in enumerate(given)}
    if len(position) == len(given) == len(fitted) and position.keys() == set(fitted):
        order = [position[label] for label in fitted]
        return X.iloc[:, order] if hasattr(X, "iloc") else X[:, order]
    counted = list(map(str, range(len(fitted))))  # what pandas gives a frame without labels
    if len(given) != len(fitted) or counted in (given, fitted):
        return X
    column = np.not_equal(given, fitted).argmax()
    raise ValueError(
        f"The columns of X have other labels than at fit: column {column} is {given[column]!r}, "
        f"and was {fitted[column]!r}. Relabel them, or pass X.to_numpy() to go by position."
    )


def _levels(index: Any) -> dict[Any, np.ndarray]:
    """Return the values of each level of a pandas index, by the level's name."""
    names = index.names if len(set(index.names)) == index.nlevels else range(index.nlevels)
    return {name: index.get_level_values(level).to_numpy() for level, name in enumerate(names)}


def spelled(values: np.ndarray) -> list[str]:
    """Return each value as text, such that equal times and numbers of any type read alike."""
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[ms]").astype(str).tolist()
    with suppress(ValueError, TypeError):
        numbers = values.astype(float)
        # Through single precision, in which many files keep their coordinates.
        pairs = zip(numbers.tolist(), numbers.astype(np.float32).astype(str).tolist(), strict=True)
        return [str(int(exact)) if exact.is_integer() else near for exact, near in pairs]
    return list(map(str, values.tolist()))
