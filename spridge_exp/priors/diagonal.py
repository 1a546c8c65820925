"""The diagonal prior is that of classical ridge regression."""

import numpy as np
from scipy import sparse

from spridge_exp.priors.base import Prior
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites
from spridge_exp.support.types import Parameters


class Diagonal(Prior):
    """Under the diagonal prior the coefficients are independent, with covariance variance * I.

    This is plain ridge regression, with the penalty noise_variance / variance.

    Parameters
    ----------
    variance : float or None, default None
        The prior variance of each coefficient. A number fixes it, and None estimates it.
    start : dict, optional
        A starting value for the variance, if it is estimated.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Diagonal, SpatialRidge
    >>> X, y = np.eye(3), np.array([2.0, 4.0, -6.0])
    >>> SpatialRidge(Diagonal(variance=1), noise_variance=1).fit(X, y).coef_.round(6)
    array([ 1.,  2., -3.])
    """

    variance = Parameter(7.0)

    def precision(self, sites: Sites) -> sparse.csr_array:
        """Return the sparse identity matrix, of shape (d, d) for d sites.

        Examples
        --------
        >>> from spridge_exp import Diagonal, Sites
        >>> Diagonal().precision(Sites.grid(3)).diagonal()
        array([1., 1., 1.])
        """
        index = np.arange(len(sites) + 1, dtype=np.int32)  # eye_array takes three times as long
        return sparse.csr_array((np.ones(len(sites)), index[:-1].copy(), index), (len(sites),) * 2)

    def m_step(self, sites: Sites, second_moment: np.ndarray) -> Parameters:
        """Return the variance that maximises Q, given E[beta beta'] of shape (d, d).

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import Diagonal, Sites
        >>> Diagonal().m_step(Sites.grid(2), np.diag([1.0, 3.0]))
        {'variance': 2.0}
        """
        return {"variance": float(np.trace(second_moment)) / len(sites)}
