"""The prior of classical ridge regression."""

import numpy as np
from scipy import sparse

from spridge_exp.priors.base import Prior
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites


class Diagonal(Prior):
    """Independent coefficients: covariance = variance * I."""

    variance = Parameter(7.0)

    def precision(self, sites: Sites) -> sparse.csr_array:
        index = np.arange(len(sites) + 1, dtype=np.int32)  # eye_array takes three times as long
        return sparse.csr_array((np.ones(len(sites)), index[:-1].copy(), index), (len(sites),) * 2)

    def m_step(self, sites: Sites, second_moment: np.ndarray) -> dict[str, float]:
        return {"variance": float(np.trace(second_moment)) / len(sites)}
