"""Singular precisions: find the null space, and pin it so that the precision can be factored.

Adding to the diagonal of Q at as many sites as it has null directions gives a proper prior that
differs from the intrinsic one along those directions alone. Once they have a flat prior, the two
have the same posterior and the same evidence, whatever was added.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from spridge_exp.priors.precision import Precision, entries
from spridge_exp.support.linalg import EPSILON

# Eigenvalues of Q with a unit diagonal. Rounding its entries once moves them less than the first,
# and the second is clear of that. Entries that took many steps to compute may reach the third.
_ZERO, _CLEAR, _SUSPECT = 4 * EPSILON, 100 * EPSILON, 1e-13


def find_null_space(precision: Any) -> np.ndarray:
    """Orthonormal columns N with Q N = 0. There are none unless Q is singular and semidefinite."""
    d, (rows, columns, values) = precision.shape[0], entries(precision)
    diagonal = np.bincount(rows, np.where(rows == columns, values, 0), d)
    none = np.zeros((d, 0))
    if (np.bincount(rows, np.abs(values), d) < (2 - 1e-9) * diagonal).all():
        return none  # diagonally dominant, which spares most priors a factorisation
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = sparse.csr_array((scale[rows] * values * scale[columns], (rows, columns)), (d, d))
    if _shifted(unit, -_SUSPECT):
        return none
    if not (inverse := _shifted(unit, _CLEAR / 4) or _shifted(unit, _SUSPECT)):
        return none
    count, rng = 4, np.random.default_rng(0)
    while True:  # inverse iteration, on more vectors until some are left over
        vectors = rng.standard_normal((d, min(count, d)))
        for _ in range(8):
            vectors = np.linalg.qr(inverse.apply(vectors.T).T)[0]
        sizes, rotation = np.linalg.eigh(vectors.T @ (unit @ vectors))
        if count >= d or np.sum(sizes > _SUSPECT) >= count / 2:
            break
        count *= 4
    stands_apart = not ((sizes > _SUSPECT) & (sizes < 1e4 * _SUSPECT)).any()
    is_null = sizes < (_SUSPECT if stands_apart else _ZERO)
    if is_null.any() and (sizes[~is_null] < _CLEAR).any():
        raise ValueError(
            f"is singular, and on {d:,} sites rounding hides how many of its eigenvalues are zero. "
            "Use fewer sites, or differences of a lower order"
        )
    return orthonormal(scale[:, None] * (vectors @ rotation[:, is_null]))


def _shifted(matrix: sparse.csr_array, shift: float) -> Precision | None:
    try:
        return Precision(matrix + shift * sparse.eye_array(matrix.shape[0]), matrix.shape[0])
    except np.linalg.LinAlgError:
        return None


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span, whatever their units."""
    if not columns.size:
        return columns
    lengths = np.linalg.norm(columns, axis=0)
    return linalg.orth(columns / np.where(lengths > 0, lengths, 1), rcond=1e-9)


def annuls(precision: Any, null: np.ndarray) -> bool:
    """Whether Q N = 0."""
    return bool(np.abs(precision @ null).max() <= 1e-9 * (abs(precision) @ np.abs(null)).max())


def pins(precision: Any, null: np.ndarray) -> sparse.csr_array:
    """What to add to Q: its diagonal again, at the sites that best tell the directions apart."""
    at = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    diagonal = precision.diagonal()
    weights = np.where(diagonal[at] > 0, diagonal[at], diagonal.max() or 1)
    return sparse.csr_array((weights, (at, at)), precision.shape)
