"""Integrate out the directions of the coefficients to which an intrinsic prior gives a flat prior.

With N orthonormal and M = A N, this is REML once more: rotate the rows so that M touches only the
first few, and drop those. The evidence loses that many rows and gains the term ln |M'M|.
"""

from dataclasses import dataclass

import numpy as np

from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.intrinsic import orthonormal

_UNSEEN = 1e-6  # what X makes of a direction, as a share of what it makes of its columns


@dataclass(frozen=True, eq=False)
class FlatDirections:
    """The directions that X sees, scaled so that A @ seen is orthonormal, and the others."""

    seen: np.ndarray
    unseen: np.ndarray
    whole: Reduced

    def complete(self, coef: np.ndarray) -> np.ndarray:
        """Fit the seen directions to what `coef` leaves, and put the unseen ones at zero."""
        if not (self.seen.size or self.unseen.size):
            return coef
        root, coef = self.whole.root, coef - self.unseen @ (coef @ self.unseen)
        return coef + self.seen @ ((self.whole.response - root @ coef) @ root @ self.seen)


def integrate_out(data: Reduced, null: np.ndarray) -> tuple[Reduced, FlatDirections]:
    """The regression that is left, and what was taken out of it."""
    if not null.size:
        return data, FlatDirections(null, null, data)
    units = np.sqrt(data.column_sizes @ null**2)
    scaled = null / np.where(units > 0, units, 1)
    rotation, sizes, directions = np.linalg.svd(data.root @ scaled)
    count = int(np.sum(sizes > _UNSEEN))
    if data.dof - count <= 1e-9:
        raise ValueError(
            f"The rows leave nothing to fit after the {null.shape[1]} direction(s) to which the "
            "intrinsic prior gives a flat prior. Use more rows, or a proper prior."
        )
    unseen = orthonormal(scaled @ directions[count:].T)
    seen = scaled @ directions[:count].T / sizes[:count]
    seen -= unseen @ (unseen.T @ seen)
    log_determinant = -2 * np.log(np.abs(np.linalg.qr(seen)[1].diagonal())).sum()
    # A row of zeros changes nothing, and spares LAPACK an empty matrix.
    kept = rotation[:, count:].T if count < len(rotation) else np.zeros((1, count))
    left = Reduced(
        *(kept @ data.root, kept @ data.response, data.residual, data.dof - count),
        data.flat_log_determinant + float(log_determinant),
        pivots=np.zeros(0, int),
    )
    return left, FlatDirections(seen, unseen, data)
