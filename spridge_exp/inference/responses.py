"""Reduce many targets at once, where `Statistics` would hold a q x q array that no fit needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lstsq

from spridge_exp.inference.reduction import Flat, Reduced
from spridge_exp.support import linalg


@dataclass(frozen=True, eq=False)
class Responses:
    """`data` has a column of `response` and a `residual` for each target."""

    data: Reduced
    flat: Flat  # of X
    centre: np.ndarray  # (q,)
    slopes: np.ndarray  # (p, q): of the targets on the unpenalised columns

    def complete(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of all columns and the intercepts, from the penalised ones (q, d)."""
        full = self.flat.complete(coef)
        full[:, self.flat.columns] += self.slopes.T - self.flat.slopes[:, -1]
        return full, self.centre - full @ self.flat.centre[:-1]


def reduce_targets(
    data: Reduced,
    flat: Flat,
    blocks: Iterable[tuple[Any, np.ndarray]],
    Y: np.ndarray,
    weight: np.ndarray,
) -> Responses:
    """Put Y on the rows of `data`. `blocks` are the indices and the rows that X was reduced from.

    The responses solve root' response = X'Y. Other rows have no weight, and may hold NaN.
    """
    used = weight > 0
    centre = np.zeros(Y.shape[1])
    if flat.intercept_variance:  # from the first row, so that a constant centres to exact zeros
        first = Y[used.argmax()]
        centre = first + weight[used] @ (Y[used] - first) / weight.sum()
    cross, own = (np.zeros((k, len(centre))) for k in (data.root.shape[1], len(flat.columns)))
    total = np.zeros(len(centre))
    for at, X in blocks:
        deviation = Y[at] - centre
        weighted = weight[at, None] * deviation
        cross += flat.remove(X).T @ weighted
        own += flat.centred(X).T @ weighted
        total += np.einsum("ij,ij->j", deviation, weighted)
    if data.invertible:
        response = linalg.solve_triangular(data.root.T, cross)
    else:
        units = np.sqrt(np.where(data.column_sizes > 0, data.column_sizes, 1))[:, None]
        response = lstsq(data.root.T / units, cross / units, 1e-13, lapack_driver="gelsy")[0]
    explained = flat.whitener @ own
    residual = total - np.sum(explained**2, axis=0) - np.sum(response**2, axis=0)
    reduced = replace(data, response=response, residual=residual * (residual > 1e-13 * total))
    return Responses(reduced, flat, centre, flat.whitener.T @ explained)
