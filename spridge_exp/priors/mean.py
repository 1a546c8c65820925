"""The basis of a prior mean that is constant, or linear in attributes of the sites."""

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.sites import Sites


def mean_basis(sites: Sites, kind: str | ArrayLike | None) -> np.ndarray:
    """M of shape (d, q), such that the prior mean is M @ coefficients. Its first column is 1."""
    d = len(sites)
    if kind is None:
        return np.zeros((d, 0))
    if isinstance(kind, str):
        if kind not in ("constant", "linear"):
            raise ValueError(
                f"prior_mean={kind} must be constant, linear, or an array of site attributes."
            )
        attributes = sites.axes if kind == "linear" else np.zeros((d, 0))
    else:
        attributes = np.asarray(kind, dtype=float)
        if attributes.ndim not in (1, 2) or len(attributes) != d:
            raise ValueError(
                f"prior_mean has shape {attributes.shape}, and needs one row for each of {d} sites."
            )
    basis = np.column_stack([np.ones(d), attributes])
    if not (finite := np.isfinite(basis).all(axis=1)).all():
        raise ValueError(f"prior_mean holds NaN or infinity at site {finite.argmin()}.")
    return basis
