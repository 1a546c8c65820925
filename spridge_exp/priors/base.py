"""The contract that every prior meets."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, ClassVar, Self

import numpy as np

from spridge_exp.priors.covariance import Covariance
from spridge_exp.priors.parameter import Parameter
from spridge_exp.priors.precision import Precision
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry

# What results give as the prior of a fitter that uses none.
RIDGE, NO_PRIOR = PRIOR_FREE = ("ridge", "none")

_RESERVED = {"name", "start", "noise_variance"}


class Prior:
    """A Gaussian prior on the coefficients: `variance` times a matrix that depends on a shape.

    A subclass declares each shape parameter as a `Parameter` attribute, and defines one of

        covariance(self, a, b, **shape)  # dense, between two sets of sites, at variance 1
        precision(self, sites, **shape)  # sparse and positive definite, at variance 1

    It may add

        derivative(self, name, a, b, **shape)  # or (name, sites): of that matrix; None if unknown
        m_step(self, sites, second_moment)     # the M-step in closed form, as {name: value}
        stationary = True                      # the covariance depends on a - b alone
        options = {"name": default}            # settings that are not estimated, as attributes

    In the constructor, a number holds a parameter fixed, None estimates it, and `start` maps
    estimated parameters to starting values.
    """

    variance = Parameter(1.0)

    parameters: ClassVar[dict[str, Parameter]] = {}
    options: ClassVar[Mapping[str, Any]] = {}
    stationary: ClassVar[bool] = False

    covariance: Callable[..., np.ndarray]
    precision: Callable[..., Any]
    derivative: Callable[..., Any]
    m_step: Callable[..., dict[str, float]]

    def __init_subclass__(cls) -> None:
        declared = {name: v for base in reversed(cls.__mro__) for name, v in vars(base).items()}
        cls.parameters = {name: v for name, v in declared.items() if isinstance(v, Parameter)}
        taken = _RESERVED | set(dir(Prior)) - {"variance"}
        if clashes := taken & {*cls.parameters, *cls.options}:
            raise TypeError(f"{cls.__name__} cannot use the name {min(clashes)!r}: it is reserved.")
        if {"covariance", "precision"} & vars(cls).keys():
            # What a parent knew about its own matrix would be silently wrong for a new one.
            for name in ("stationary", "derivative", "m_step", "covariance", "precision"):
                if name not in vars(cls):
                    setattr(cls, name, False if name == "stationary" else None)

    def __init__(self, *, start: Mapping[str, float] | None = None, **settings: Any) -> None:
        kind = type(self).__name__
        if sum(getattr(self, name, None) is not None for name in ("covariance", "precision")) != 1:
            raise TypeError(f"{kind} must define either covariance or precision.")
        defaults = self.defaults()
        if unknown := settings.keys() - defaults.keys():
            raise ValueError(
                f"{kind} has no setting {min(unknown)!r}. It has: {', '.join(defaults)}."
            )
        vars(self).update(defaults | settings)
        free = [name for name in self.parameters if name not in self.fixed]
        for name, value in (start or {}).items():
            if name not in free:
                raise ValueError(
                    f"start.{name}={value} must name an estimated parameter: {', '.join(free)}."
                )
            self.parameters[name].check(f"start.{name}", value)
        self.start = {name: float(value) for name, value in start.items()} if start else None

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are held, with their values."""
        return {
            name: parameter.check(name, getattr(self, name))
            for name, parameter in self.parameters.items()
            if getattr(self, name) is not None
        }

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Each parameter and option with its default setting, where None means estimated."""
        held = {name: p.default if p.fixed else None for name, p in cls.parameters.items()}
        return held | dict(cls.options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, so that `GridSearchCV` can vary `prior__range`."""
        return {name: getattr(self, name) for name in [*self.defaults(), "start"]}

    def set_params(self, **settings: Any) -> Self:
        """Change some of the constructor's arguments."""
        vars(self).update(vars(type(self)(**self.get_params() | settings)))
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params())

    def __repr__(self) -> str:
        defaults = self.defaults()
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults.get(name))
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def values(self, sites: Sites) -> dict[str, float]:
        """The parameter values that `sample` uses: the fixed ones, and defaults for the rest."""
        return {name: float(p.default) for name, p in self.parameters.items()} | self.fixed

    def sample(self, sites: Sites, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        """Draw coefficients: one vector, or `size` rows."""
        values = self.values(sites)
        draws = _structure(self, sites, repr(self)).draw(rng, 1 if size is None else size)
        return np.sqrt(values["variance"]) * (draws[0] if size is None else draws)


PRIORS: Registry[Prior] = Registry("prior", Prior, lambda cls: cls(), reserved=PRIOR_FREE)


def matrix(prior: Prior, sites: Sites, values: Mapping[str, float]) -> Covariance | Precision:
    """A prior's matrix at variance 1, and at the shape among `values`."""
    shape = {name: values[name] for name in prior.parameters if name != "variance"}
    if getattr(prior, "precision", None) is not None:
        return Precision(prior.precision(sites, **shape), len(sites))
    return Covariance(partial(prior.covariance, **shape), sites, prior.stationary)


@lru_cache(maxsize=4)
def _structure(prior: Prior, sites: Sites, settings: str) -> Any:
    """Keep the factorisation between draws. `settings` renews it when the prior is changed."""
    return matrix(prior, sites, prior.values(sites))
