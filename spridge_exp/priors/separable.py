"""The family of a product of priors, each on one axis of a product of sites."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from spridge_exp.priors.family import Family, Values, gathered, under
from spridge_exp.priors.intrinsic import orthonormal
from spridge_exp.priors.matrices import Kronecker, Matrix
from spridge_exp.priors.parameter import Axis
from spridge_exp.sites import Sites
from spridge_exp.support import memory


class Separable(Family):
    """The Kronecker product of the factors' matrices. Their parameters are named AXIS.NAME."""

    def __init__(self, prior: Any, sites: Sites) -> None:
        super().__init__(prior, sites)
        names = [factor.name for factor in sites.factors]
        if unknown := [name for name in prior.parts if name not in names]:
            have = f"the axes {', '.join(names)}" if names else "no named axes"
            raise ValueError(
                f"{prior!r} needs sites with the axis {unknown[0]!r}, and these have {have}. "
                f"Build them with Sites.product({unknown[0]}=..., ...)."
            )
        if left := [name for name in names if name not in prior.parts]:
            raise ValueError(
                f"{prior!r} says nothing of the sites' axis {left[0]!r}. Multiply it by a prior "
                f"on that axis, such as Diagonal().on({left[0]!r}) for independence along it."
            )
        self._indices = [factor.index for factor in sites.factors]
        self._factors: dict[str, Family] = {
            f"{factor.name}.": prior.parts[factor.name]._family(factor.sites)
            for factor in sites.factors
        }
        for family in self._factors.values():
            family.faults = self.faults
        self.is_local = any(family.is_local for family in self._factors.values())
        self.borrowed = tuple(key + name for key, f in self._factors.items() for name in f.borrowed)

    @cached_property
    def axes(self) -> dict[str, Axis]:
        return gathered((key, family.axes) for key, family in self._factors.items())

    @property
    def pilot(self) -> Family:
        if not self.borrowed:
            return self
        parts = {key[:-1]: family.pilot.prior for key, family in self._factors.items()}
        return Separable(type(self.prior)(parts), self.sites)

    def build(self, shape: dict[str, float]) -> Matrix:
        return self.slope(shape, "")

    def slope(self, values: Values, name: str) -> Matrix:
        """Only the factor that has `name` changes."""
        factors = [
            family.slope(under(key, values), name.removeprefix(key))
            if name.startswith(key)
            else family.at(under(key, values))
            for key, family in self._factors.items()
        ]
        return Kronecker(factors, self._indices)

    @cached_property
    def null(self) -> np.ndarray:
        """A factor's flat directions are flat at each place on the other axes."""
        d = len(self.sites)
        columns = [np.zeros((d, 0))]
        for axis, family in enumerate(self._factors.values()):
            if family.null.size:
                others = np.delete(self._indices, axis, axis=0)
                line = np.unique(others, axis=1, return_inverse=True)[1].ravel()
                shape = (d, int(line.max()) + 1, family.null.shape[1])
                memory.require(32 * math.prod(shape), "An intrinsic product", "Use fewer sites.")
                spread = np.zeros(shape)
                spread[np.arange(d), line] = family.null[self._indices[axis]]
                columns.append(spread.reshape(d, -1))
        return orthonormal(np.hstack(columns))
