"""The adaptive prior is smooth, and learns how its variance changes across the sites."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spridge_exp.priors.base import Prior
from spridge_exp.priors.matern import Matern
from spridge_exp.priors.matrices import Block, Matrix, Total, compact
from spridge_exp.priors.on_sites import FormulaOnSites, PriorOnSites, Shape
from spridge_exp.priors.parameter import SearchAxis
from spridge_exp.sites import Sites
from spridge_exp.support.earth import unit_vectors
from spridge_exp.support.settings import under
from spridge_exp.support.types import Parameters

_LEVEL_STD = 2.0  # the prior standard deviation of a level
_LEVEL_AXIS = SearchAxis(
    encode=lambda level: level / _LEVEL_STD,
    decode=lambda x: _LEVEL_STD * x,
    jacobian=lambda level: _LEVEL_STD,
    limits=(-12, 12),
    core=(-12, 12),
    has_hyperprior=True,
)


class Adaptive(Matern):
    """The adaptive prior is Matérn within overlapping patches, each with a variance of its own.

    The covariance is ``variance * sum over k of exp(level_k) diag(w_k) R diag(w_k)``, where the
    hat functions w_k add to one, and R is the Matérn correlation. Each level has the prior
    N(0, 2^2), and the fit maximises the log evidence plus the log of that prior.

    Parameters
    ----------
    variance : float or None, default None
        The variance in a patch whose level is zero. A number fixes it, and None estimates it.
    range : float or None, default None
        The range of R. None takes it from a fit with the plain Matérn prior.
    smoothness : float or None, default 1.5
        The smoothness of R. None takes it from that same fit.
    patches : int, default 32
        About how many patches there are, from 2 to 256.
    levels : sequence of float, optional
        A fixed level for each patch. By default the levels are estimated.
    start : dict, optional
        Starting values for the variance, the range or the smoothness.

    Examples
    --------
    Only the first ten coefficients are not zero, and the fit learns that.

    >>> import numpy as np
    >>> from spridge_exp import Adaptive, Sites, SpatialRidge
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 60))
    >>> y = X[:, :10].sum(axis=1) + rng.normal(0, 0.1, 50)
    >>> model = SpatialRidge(Adaptive(patches=8), Sites.grid(60)).fit(X, y)
    >>> bool(model.prior_variance_[5] > 10 * model.prior_variance_[50])
    True
    """

    options: ClassVar[Mapping[str, Any]] = {"patches": 32, "levels": None}
    patches: int
    levels: Sequence[float] | None

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        if not isinstance(self.patches, int | np.integer) or not 2 <= self.patches <= 256:
            raise ValueError(f"patches={self.patches} must be a whole number from 2 to 256.")
        if self.levels is not None:
            levels = np.asarray(self.levels)
            if levels.ndim != 1 or levels.dtype.kind not in "iuf" or not (abs(levels) < 99).all():
                raise ValueError(f"levels={self.levels} must be a list of log variances.")
            self.levels = levels.astype(float).tolist()

    @property
    def fixed(self) -> Parameters:
        """Return the fixed parameters, with any fixed levels as level.0, level.1 and so on."""
        return super().fixed | {f"level.{k}": level for k, level in enumerate(self.levels or ())}

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        return _AdaptiveOnSites(self, sites)

    def _for_bands(self) -> Prior:
        if self.levels is not None:
            return self
        return _EvenAdaptive(**{key: getattr(self, key) for key in Adaptive().get_params()})

    def _fixed_at(self, values: Parameters) -> Prior:
        levels = under("level.", values)
        ordered = [levels[str(k)] for k in range(len(levels))]
        return super()._fixed_at(values).set_params(levels=ordered or self.levels)


class _AdaptiveOnSites(PriorOnSites):
    """The matrix is a sum of blocks, which stay as they are while their levels move."""

    has_local_variance = True

    def __init__(self, prior: Adaptive, sites: Sites) -> None:
        super().__init__(prior, sites)
        self.pilot_shapes = tuple(self.pilot.axes)
        self._patches = {
            f"level.{k}": (FormulaOnSites(self.pilot.prior, sites[columns]), compact(columns), hat)
            for k, (columns, hat) in enumerate(hats(sites, prior.patches))
        }
        if prior.levels is not None and len(prior.levels) != len(self._patches):
            raise ValueError(
                f"levels holds {len(prior.levels)} numbers, and there are {len(self._patches)} "
                "patches on these sites."
            )

    @cached_property
    def pilot(self) -> PriorOnSites:
        own = self.prior.get_params()
        return Matern(**{key: own[key] for key in Matern().get_params()})._on_sites(self.sites)

    @cached_property
    def axes(self) -> dict[str, SearchAxis]:
        return dict.fromkeys(self._patches, _LEVEL_AXIS) if self.prior.levels is None else {}

    def _build(self, shape: Shape) -> Matrix:
        return Total([self._block(shape, name) for name in self._patches], len(self.sites))

    def derivative(self, values: Parameters, name: str) -> Matrix:
        return Total([self._block(values, name, _LEVEL_STD)], len(self.sites))

    def _block(self, values: Parameters, name: str, factor: float = 1.0) -> Block:
        """Return the block of the patch whose level has that name, times a factor."""
        patch, columns, hat = self._patches[name]
        return Block(patch.at(values), factor * np.exp(values[name]), columns, hat)


class _EvenAdaptive(Adaptive):
    """This is the adaptive prior as a band uses it."""

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        return _EvenOnSites(self, sites)


class _EvenOnSites(_AdaptiveOnSites):
    """The range is free, and the hats are scaled so that their squares add to one.

    Plain hats halve the variance midway between their peaks, which would give a band a sawtooth.
    """

    def __init__(self, prior: Adaptive, sites: Sites) -> None:
        super().__init__(prior, sites)
        self.axes = self.pilot.axes | self.axes
        squares = np.zeros(len(sites))
        for _, columns, hat in self._patches.values():
            squares[columns] += hat**2
        for _, columns, hat in self._patches.values():
            hat /= np.sqrt(squares[columns])


def hats(sites: Sites, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each hat function, the sites under it and its value at them.

    The hats stand on an even grid, which is made finer until about `count` of them cover a site.
    Empty stretches therefore use up no hats. Stored models rely on this layout.
    """
    places = _flat(sites)
    extent = np.ptp(places, axis=0)
    shares = (places - places.min(axis=0))[:, extent > 0] / extent[extent > 0]
    extent, count = extent[extent > 0], min(count, max(len(sites) // 2, 2))
    best = sparse.csr_array(np.ones((1, len(sites))))
    for cells in range(1, 4 * count) if len(extent) else ():
        along = np.rint(cells * extent / extent.max()).astype(int)
        along[np.argsort(-extent)[4:]] = 0  # each axis doubles the hats over a site
        finer = _weights(shares, along)
        if abs(finer.shape[0] - count) < abs(best.shape[0] - count) or cells == 1:
            best = finer
        if finer.shape[0] >= count:
            break
    cuts = best.indptr[1:-1]
    return list(zip(np.split(best.indices, cuts), np.split(best.data, cuts), strict=True))


def _weights(shares: np.ndarray, cells: np.ndarray) -> sparse.csr_array:
    """Return the multilinear interpolation from a grid of `cells` along each axis to the sites."""
    position, cells = (shares * cells)[:, cells > 0], cells[cells > 0]
    below = np.minimum(position.astype(int), cells - 1)
    corners = below + np.array(list(product((0, 1), repeat=len(cells))))[:, None]
    weights = np.prod(1 - np.abs(position - corners), axis=-1)
    corner, site = np.nonzero(weights > 1e-9)
    knots = np.ravel_multi_index(tuple(corners[corner, site].T), cells + 1)
    return sparse.csr_array(
        (weights[corner, site], (np.unique(knots, return_inverse=True)[1], site))
    )


def _flat(sites: Sites) -> np.ndarray:
    """Return the coordinates that the hats are laid out in.

    On the Earth they are km east, north and up from the middle, which has no seam and no pole.
    """
    if sites.latlon is None:
        return sites.coords
    lat, lon = sites.axes.mean(axis=0)
    east, up = unit_vectors(np.array([0, lat]), np.array([lon + 90, lon]))
    return sites.coords @ np.column_stack([east, np.cross(up, east), up])
