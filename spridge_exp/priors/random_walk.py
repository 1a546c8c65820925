"""The random-walk prior penalises the differences of the coefficients along a line."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spridge_exp.priors.base import Prior
from spridge_exp.sites import Sites


class RandomWalk(Prior):
    """Under the random-walk prior, the first or second differences of the curve are independent.

    This is the penalty of P-splines, with a coefficient at every site. The prior is intrinsic: it
    leaves a constant unpenalised, and at order 2 also a straight line unless it is cyclic. The
    sites must lie on a line, in any order. Where their spacing is uneven, the penalty approximates
    the integral of the squared derivative, with the median gap as the unit of length.

    Parameters
    ----------
    variance : float or None, default None
        The variance of one difference. A number fixes it, and None estimates it.
    order : {1, 2}, default 2
        The order of the differences.
    cyclic : bool, default False
        Whether the first site follows the last after one median gap, as days of the year do.
    start : dict, optional
        A starting value for the variance.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import RandomWalk, SpatialRidge
    >>> rng, coef = np.random.default_rng(0), np.sin(np.arange(24) * np.pi / 12)
    >>> X = rng.normal(size=(60, 24))
    >>> model = SpatialRidge(RandomWalk(cyclic=True)).fit(X, X @ coef + rng.normal(size=60))
    >>> bool(np.abs(model.coef_ - coef).max() < 0.3)
    True
    """

    options: ClassVar[Mapping[str, Any]] = {"order": 2, "cyclic": False}
    order: int
    cyclic: bool

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        if self.order not in (1, 2):
            raise ValueError(f"order={self.order} must be 1 or 2.")
        if self.cyclic not in (False, True):
            raise ValueError(f"cyclic={self.cyclic} must be true or false.")

    def precision(self, sites: Sites) -> sparse.csr_array:
        """Return D'D, where D takes the differences of the coefficients.

        Parameters
        ----------
        sites : Sites
            The d sites, at distinct places on a line.

        Returns
        -------
        sparse array of shape (d, d)

        Examples
        --------
        >>> from spridge_exp import RandomWalk, Sites
        >>> RandomWalk(order=1).precision(Sites.grid(3)).toarray()
        array([[ 1., -1.,  0.],
               [-1.,  2., -1.],
               [ 0., -1.,  1.]])
        """
        d = len(sites)
        places, along = np.unique(sites.coords[:, 0], return_index=True)
        if sites.coords.shape[1] > 1 or len(places) < d or d <= self.order:
            raise ValueError(
                f"{self!r} needs more than {self.order} sites, at distinct places on a line. For "
                "a grid, use CAR, or a product with a prior on each axis."
            )
        gaps = np.diff(places) / np.median(np.diff(places))
        if self.cyclic:  # the walk comes back to its first site, and at order 2 to its first step
            along = np.append(along, along[: int(self.order)])
            gaps = np.append(gaps, [1, gaps[0]])[: len(along) - 1]
        values = sparse.eye_array(d, format="csr")[along]
        differences = sparse.diags_array(1 / gaps) @ (values[1:] - values[:-1])
        if self.order == 2:
            gaps = (gaps[1:] + gaps[:-1]) / 2
            differences = sparse.diags_array(1 / gaps) @ (differences[1:] - differences[:-1])
        return differences.T @ sparse.diags_array(gaps) @ differences
