"""A prior on given sites: its matrix and that matrix's derivatives, for any shape."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

from spridge_exp.priors.base import Prior, matrix
from spridge_exp.priors.covariance import Covariance
from spridge_exp.priors.parameter import Axis, axis
from spridge_exp.priors.precision import Precision
from spridge_exp.sites import Sites

_STEP = 1e-4  # of a central difference, along an axis


class Family:
    """Every matrix here is at variance 1."""

    def __init__(self, prior: Prior, sites: Sites) -> None:
        self.prior, self.sites = prior, sites
        self.has_precision = getattr(prior, "precision", None) is not None
        self._matrix = prior.precision if self.has_precision else prior.covariance

    def __reduce__(self) -> tuple[Any, ...]:
        return Family, (self.prior, self.sites)  # the axes hold closures, which do not pickle

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """The coordinate of each shape parameter that is estimated."""
        held = {"variance", *self.prior.fixed}
        return {
            name: axis(parameter, lambda: self.sites.length_scales)
            for name, parameter in self.prior.parameters.items()
            if name not in held
        }

    def shape(self, values: Mapping[str, float]) -> dict[str, float]:
        """The prior's parameters among `values`, less the variance."""
        return {name: values[name] for name in self.prior.parameters if name != "variance"}

    def at(self, values: Mapping[str, float]) -> Covariance | Precision:
        """The prior's matrix."""
        return matrix(self.prior, self.sites, values)

    def slope(self, values: Mapping[str, float], name: str) -> Any:
        """The matrix's derivative along one axis: a `Covariance`, or a sparse matrix."""
        function = partial(self._derivative, self.shape(values), name)
        if self.has_precision:
            return function(self.sites)
        return Covariance(function, self.sites, self.prior.stationary)

    def _derivative(self, shape: dict[str, float], name: str, *sites: Sites) -> Any:
        known = getattr(self.prior, "derivative", None)
        if known is None or (given := known(name, *sites, **shape)) is None:
            return self.difference(shape, name, *sites)
        return given * self.axes[name].slope(shape[name])

    def difference(self, shape: dict[str, float], name: str, *sites: Sites) -> Any:
        """The derivative along one axis by a central difference, kept within the bounds."""
        along = self.axes[name]
        x = along.encode(shape[name])
        ends = max(x - _STEP, along.limits[0]), min(x + _STEP, along.limits[1])
        before, after = (self._matrix(*sites, **shape | {name: along.decode(end)}) for end in ends)
        return (after - before) / (ends[1] - ends[0])
