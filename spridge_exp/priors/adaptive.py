"""The adaptive prior: smooth, with a variance that is learned along the sites."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import Family, Values, prefixed, under
from spridge_exp.priors.formula import Formula
from spridge_exp.priors.matern import Matern
from spridge_exp.priors.matrices import Block, Matrix, Total, compact
from spridge_exp.priors.parameter import Axis
from spridge_exp.sites import Sites
from spridge_exp.support.earth import unit_vectors

_SPREAD = 2.0  # the prior standard deviation of a level
_LEVEL = Axis(
    lambda level: level / _SPREAD,
    lambda x: _SPREAD * x,
    lambda level: _SPREAD,
    limits=(-12, 12),
    core=(-12, 12),
    shrunk=True,
)


class Adaptive(Matern):
    """Matérn within overlapping patches, each with a variance of its own.

    covariance = variance * sum over k of exp(level_k) diag(w_k) R diag(w_k), where the hat
    functions w_k add to one. R is the Matérn correlation, at the shape of a plain Matérn fit
    unless that is held. Each level has the prior N(0, 2^2), and the fit maximises the evidence
    plus its log.

    `patches` is about how many there are. `levels` holds them, with a number for each patch.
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
    def fixed(self) -> dict[str, float]:
        return super().fixed | {f"level.{k}": level for k, level in enumerate(self.levels or ())}

    def _family(self, sites: Sites) -> Family:
        return Patchwork(self, sites)

    def _fixed_at(self, values: Values) -> Prior:
        levels = under("level.", values)
        ordered = [levels[str(k)] for k in range(len(levels))]
        return super()._fixed_at(values).set_params(levels=ordered or self.levels)


class Patchwork(Family):
    """A sum of blocks whose matrices stay as they are, while their levels move."""

    is_local = True

    def __init__(self, prior: Adaptive, sites: Sites) -> None:
        super().__init__(prior, sites)
        self.borrowed = tuple(self.pilot.axes)
        self._patches = [
            (Formula(self.pilot.prior, sites[columns]), compact(columns), taper)
            for columns, taper in hats(sites, prior.patches)
        ]
        if prior.levels is not None and len(prior.levels) != len(self._patches):
            raise ValueError(
                f"levels holds {len(prior.levels)} numbers, and there are {len(self._patches)} "
                "patches on these sites."
            )

    @cached_property
    def pilot(self) -> Family:
        own = self.prior.get_params()
        return Matern(**{key: own[key] for key in Matern().get_params()})._family(self.sites)

    @cached_property
    def axes(self) -> dict[str, Axis]:
        free = range(len(self._patches) if self.prior.levels is None else 0)
        return prefixed("level.", dict.fromkeys(map(str, free), _LEVEL))

    def build(self, shape: dict[str, float]) -> Matrix:
        return Total([self._block(shape, k) for k in range(len(self._patches))], len(self.sites))

    def slope(self, values: Values, name: str) -> Matrix:
        block = self._block(values, int(name.removeprefix("level.")), _SPREAD)
        return Total([block], len(self.sites))

    def _block(self, values: Values, k: int, factor: float = 1.0) -> Block:
        family, columns, taper = self._patches[k]
        return Block(family.at(values), factor * np.exp(values[f"level.{k}"]), columns, taper)


def hats(sites: Sites, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The sites under each hat function, and its height there.

    The hats stand on an even grid, which is made finer until about `count` of them cover a site.
    So empty stretches use up none. Stored models rely on this layout.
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
    """Multilinear interpolation from the corners of some cells along each axis to the sites."""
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
    """On the Earth, km east, north and up from the middle, which has no seam and no pole."""
    if sites.latlon is None:
        return sites.coords
    lat, lon = sites.axes.mean(axis=0)
    east, up = unit_vectors(np.array([0, lat]), np.array([lon + 90, lon]))
    return sites.coords @ np.column_stack([east, np.cross(up, east), up])
