"""A prior on given sites: its matrix and that matrix's derivatives, for any shape."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from spridge_exp.priors.matrices import Matrix
from spridge_exp.priors.parameter import Axis
from spridge_exp.sites import Sites

Values = Mapping[str, float]


class Family(ABC):
    """Every matrix here is at variance 1, and is definite even if the prior is intrinsic."""

    has_precision = False
    is_local = False  # whether the variance that it gives each site is a result of the fit
    is_tame = False  # whether many rows leave its shapes so few rival maxima that a glance will do
    stride: float | None = None  # along its shape, if known: how far apart a survey may look
    borrowed: tuple[str, ...] = ()  # the shapes that are held where a fit of `pilot` puts them

    def __init__(self, prior: Any, sites: Sites) -> None:
        self.prior, self.sites = prior, sites
        self.fixed: dict[str, float] = prior.fixed
        self.faults: list[str] = []  # where the prior gave something that is not finite
        self._alive: WeakValueDictionary[tuple[float, ...], Matrix] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.prior, self.sites)  # the axes hold closures, which do not pickle

    @property
    @abstractmethod
    def axes(self) -> dict[str, Axis]:
        """The coordinate of each shape parameter that is estimated."""

    @abstractmethod
    def build(self, shape: dict[str, float]) -> Matrix:
        """A new matrix."""

    @abstractmethod
    def slope(self, values: Values, name: str) -> Matrix:
        """The matrix's derivative along one axis."""

    @cached_property
    def null(self) -> np.ndarray:
        """Orthonormal columns that span the directions with a flat prior."""
        return np.zeros((len(self.sites), 0))

    @property
    def pilot(self) -> "Family":
        """The simpler family that `borrowed` comes from."""
        return self

    @cached_property
    def _shapes(self) -> list[str]:
        names = dict.fromkeys([*self.prior.parameters, *self.fixed, *self.axes])
        return [name for name in names if name != "variance"]

    def shape(self, values: Values) -> dict[str, float]:
        """The parameters among `values` that the matrix depends on."""
        return {name: values[name] if name in values else self.fixed[name] for name in self._shapes}

    def at(self, values: Values) -> Matrix:
        """The prior's matrix. One that is still in use is shared, with all that it has computed."""
        shape = self.shape(values)
        if (matrix := self._alive.get(key := tuple(shape.values()))) is None:
            matrix = self._alive[key] = self.build(shape)
        return matrix

    def kept(self, values: Values) -> Matrix:
        """The same for a shape that every fit on these sites will ask for, as a survey's are."""
        return self.at(values)


def prefixed(prefix: str, mapping: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in mapping.items()}


def gathered(named: Iterable[tuple[str, Mapping[str, Any]]]) -> dict[str, Any]:
    """Several mappings as one, each under its own prefix."""
    return {k: v for prefix, each in named for k, v in prefixed(prefix, each).items()}


def under(prefix: str, mapping: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `prefixed`, which leaves out the other keys."""
    return {key[len(prefix) :]: value for key, value in mapping.items() if key.startswith(prefix)}
