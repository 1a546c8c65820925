"""The conditional autoregressive prior."""

from copy import copy
from functools import lru_cache

import numpy as np
from scipy import sparse

from spridge_exp.priors.base import Prior
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites


class CAR(Prior):
    """Each coefficient is near alpha times the mean of its neighbours.

    precision = (D - alpha A) / variance, with A the adjacency and D its row sums. A site without
    neighbours has D = 1, so it is independent of the rest with the prior variance `variance`.
    Separate components are independent, and share the two parameters.
    """

    alpha = Parameter(0.9, (-1.0, 1.0), "logit")

    def precision(self, sites: Sites, alpha: float) -> sparse.csr_array:
        both, on_diagonal = _pattern(sites)
        matrix = copy(both)  # shares the pattern, which a constructor would check again
        matrix.data = np.where(on_diagonal, both.data, -alpha * both.data)
        return matrix

    def derivative(self, name: str, sites: Sites, alpha: float) -> sparse.csr_array:
        return -sites.adjacency


@lru_cache(maxsize=4)
def _pattern(sites: Sites) -> tuple[sparse.csr_array, np.ndarray]:
    """D + A and which of its entries are D's, since sparse sums would dominate a small fit."""
    degree = sites.adjacency.sum(axis=1)
    both = sparse.csr_array(sparse.diags_array(np.where(degree > 0, degree, 1)) + sites.adjacency)
    return both, both.tocoo().row == both.indices
