"""What is done to each spectrum before a model sees it. These formulas are part of the file format.

No step learns from other rows, so none can carry a test row into a fit.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

SNV = "snv"
DERIVATIVES = {"savgol": 0, "savgol1": 1, "savgol2": 2}


@dataclass(frozen=True)
class Preprocessing:
    """Each of `spectra` holds some columns of X, which go through the `steps` together.

    `positions` are those of each spectrum's columns along its axis. Only the filters use them.
    """

    steps: list[str]
    window: int
    degree: int
    spectra: list[list[int]]
    positions: list[list[float]]

    def apply(self, X: np.ndarray) -> np.ndarray:
        X = np.array(X, dtype=float)
        for columns, positions in zip(self.spectra, self.positions, strict=True):
            for step in self.steps:
                if step == SNV:
                    X[:, columns] = standard_normal_variate(X[:, columns])
                else:
                    shape = self.window, self.degree, DERIVATIVES[step]
                    X[:, columns] = savitzky_golay(X[:, columns], np.array(positions), *shape)
        return X


def standard_normal_variate(X: np.ndarray) -> np.ndarray:
    """Each row less its own mean, over its own sample standard deviation."""
    spread = X.std(axis=1, ddof=1, keepdims=True)
    if (flat := spread[:, 0] <= 1e-12 * np.abs(X).max(axis=1)).any():
        raise ValueError(
            f"Spectrum {flat.argmax() + 1} of {len(X)} is flat, so SNV cannot scale it. Remove it."
        )
    return (X - X.mean(axis=1, keepdims=True)) / spread


def savitzky_golay(
    X: np.ndarray, positions: np.ndarray, window: int, degree: int, derivative: int
) -> np.ndarray:
    """At each position, a derivative of the least-squares polynomial through the window around it.

    SciPy's filter would take the positions for evenly spaced. Where they are, the two agree.
    """
    order = positions.argsort()
    first = np.clip(order.argsort() - window // 2, 0, len(order) - window)
    near = order[first[:, None] + np.arange(window)]
    offsets = positions[near] - positions[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / reach)[:, :, None] ** np.arange(degree + 1)
    weights = np.linalg.pinv(powers)[:, derivative] * factorial(derivative) / reach**derivative
    filtered = np.zeros(X.shape)
    for columns, weight in zip(near.T, weights.T, strict=True):
        filtered += X[:, columns] * weight
    return filtered
