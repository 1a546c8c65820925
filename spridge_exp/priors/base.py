"""The contract that every prior meets, and the sums and products that its operators make."""

import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from spridge_exp.priors.family import Family, Values, gathered, prefixed, under
from spridge_exp.priors.formula import Formula, form_of
from spridge_exp.priors.matrices import Matrix, projected
from spridge_exp.priors.parameter import Parameter
from spridge_exp.priors.separable import Separable
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry, one_of
from spridge_exp.support.settings import shown

# What results give as the prior of a fitter that uses none.
RIDGE, NO_PRIOR = PRIOR_FREE = ("ridge", "none")

_RESERVED = {"name", "start", "noise_variance"}
_OF_THE_MATRIX = ("covariance", "precision", "derivative", "m_step")


class Prior:
    """A Gaussian prior on the coefficients: `variance` times a matrix that depends on a shape.

    A subclass declares each shape parameter as a `Parameter` attribute, and defines one of

        covariance(self, a, b, **shape)  # between two sets of sites, at variance 1
        precision(self, sites, **shape)  # sparse, at variance 1; singular for an intrinsic prior
        variances(self, sites, **shape)  # of independent coefficients, at variance 1

    It may add

        derivative(self, name, a, b, **shape)  # or (name, sites): of that matrix; None if unknown
        m_step(self, sites, second_moment)     # the M-step in closed form, as {name: value}
        stationary = True                      # the covariance depends on a - b alone
        options = {"name": default}            # settings that are not estimated, as attributes

    In the constructor, a number holds a parameter fixed, None estimates it, and `start` maps
    estimated parameters to starting values.

    Priors add, as in `Matern() + Diagonal()`, and multiply across the axes of `Sites.product`, as
    in `Matern().on("lag") * CAR().on("place")`.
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
        taken = _RESERVED | set(dir(Prior)) - {"variance", "on"}  # a prior may have a setting `on`
        if clashes := taken & {*cls.parameters, *cls.options}:
            raise TypeError(f"{cls.__name__} cannot use the name {min(clashes)!r}: it is reserved.")
        inherited = any(callable(vars(base).get("variances")) for base in cls.__mro__[1:])
        own_variances = callable(vars(cls).get("variances"))
        # Where a parent has `variances` beside another formula, it is a helper of that formula.
        is_helper = inherited and form_of(cls) != "variances"
        if {"covariance", "precision"} & vars(cls).keys() or (own_variances and not is_helper):
            # What a parent knew about its own matrix would be silently wrong for a new one.
            for name in ("stationary", *_OF_THE_MATRIX):
                if name not in vars(cls):
                    setattr(cls, name, False if name == "stationary" else None)

    def __init__(self, *, start: Mapping[str, float] | None = None, **settings: Any) -> None:
        kind = type(self).__name__
        both = all(getattr(self, name, None) is not None for name in ("covariance", "precision"))
        if both or not form_of(self):
            raise TypeError(f"{kind} must define either covariance or precision or variances.")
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
        """Draw coefficients: one vector, or `size` rows. Flat directions are left at zero."""
        values, (family, matrix) = self.values(sites), _kept(self, sites, repr(self))
        if shrunk := {name: axis for name, axis in family.axes.items() if axis.shrunk}:
            matrix = family.at(values | {k: a.decode(rng.normal()) for k, a in shrunk.items()})
        draws = projected(matrix, family.null).draw(rng, 1 if size is None else size)
        draws *= np.sqrt(values["variance"])
        return draws[0] if size is None else draws

    def on(self, axis: str) -> "Prior":
        """This prior along one named axis of `Sites.product`, as a factor of a separable prior."""
        if not isinstance(axis, str):
            raise ValueError(f"on({axis!r}) needs the name of an axis of Sites.product.")
        return Product({axis: self})

    def __add__(self, other: "Prior") -> "Prior":
        if not isinstance(other, Prior):
            return NotImplemented
        sides = (side.parts.values() if isinstance(side, Sum) else [side] for side in (self, other))
        parts = [part for side in sides for part in side]
        return Sum(dict(zip(_numbered([_label(part) for part in parts]), parts, strict=True)))

    def __mul__(self, other: "Prior") -> "Prior":
        if not isinstance(other, Prior):
            return NotImplemented
        if not (isinstance(self, Product) and isinstance(other, Product)):
            raise ValueError(
                f"Cannot multiply {self!r} by {other!r}. Each factor is one prior on one axis of "
                "Sites.product, as in Matern().on('lag') * Matern().on('frequency')."
            )
        if shared := self.parts.keys() & other.parts.keys():
            raise ValueError(f"A product has two priors on the axis {min(shared)!r}.")
        return Product(self.parts | other.parts)

    def _family(self, sites: Sites) -> Family:
        return Formula(self, sites)

    def _fixed_at(self, values: Values) -> "Prior":
        own = {name: values[name] for name in self.parameters if name in values}
        return self.__sklearn_clone__().set_params(start=None, **own)


class Combination(Prior):
    """Copies of some priors by name. A parameter is PART.NAME, and a setting PART__NAME."""

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        self.parts = {name: part.__sklearn_clone__() for name, part in parts.items()}

    def _merged(self, get: Callable[[Prior], Mapping[str, Any]]) -> dict[str, Any]:
        return gathered((f"{name}.", get(part)) for name, part in self.parts.items())

    @property
    def fixed(self) -> dict[str, float]:
        return self._merged(lambda part: part.fixed)

    @property
    def start(self) -> dict[str, float]:  # type: ignore[override]
        return self._merged(lambda part: part.start or {})

    def values(self, sites: Sites) -> dict[str, float]:
        return self._merged(lambda part: part.values(sites))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        settings: dict[str, Any] = dict(self.parts)
        for name, part in self.parts.items() if deep else ():
            settings |= prefixed(f"{name}__", part.get_params())
        return settings

    def set_params(self, **settings: Any) -> Self:
        known = [key for key in settings if key.partition("__")[0] in self.parts]
        if unknown := settings.keys() - known:
            raise ValueError(
                f"{self!r} has no setting {min(unknown)!r}. It has: {', '.join(self.get_params())}."
            )
        parts = {name: own_prior(settings.get(name, part)) for name, part in self.parts.items()}
        changed = {k: part.set_params(**under(f"{k}__", settings)) for k, part in parts.items()}
        vars(self).update(vars(type(self)(changed)))
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.parts)

    def _fixed_at(self, values: Values) -> Prior:
        parts = self.parts.items()
        return type(self)({name: part._fixed_at(under(f"{name}.", values)) for name, part in parts})


class Sum(Combination):
    """Coefficients that are the sum of independent parts, each with its own variance."""

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        if nested := [name for name, part in parts.items() if isinstance(part, Sum)]:
            raise ValueError(f"The part {nested[0]!r} of a sum must be one prior, not a sum.")
        super().__init__(parts)
        vars(self)["parameters"] = self._merged(lambda part: part.parameters)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts.values()))

    def sample(self, sites: Sites, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        return np.sum([part.sample(sites, rng, size) for part in self.parts.values()], axis=0)


class Product(Combination):
    """A prior on each axis, with one variance: the product of those that the factors hold."""

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        if nested := [part for part in parts.values() if isinstance(part, Combination)]:
            raise ValueError(
                f"{nested[0]!r} cannot be a factor: a product takes one plain prior on each axis. "
                "Multiply first, and add the products."
            )
        super().__init__(parts)
        vars(self)["parameters"] = self._merged(lambda part: part.parameters, lambda v: v[0])

    def _merged(
        self, get: Callable[[Prior], Mapping[str, Any]], merge: Callable[..., Any] = math.prod
    ) -> dict[str, Any]:
        shapes = super()._merged(get)
        given = [shapes.pop(key) for name in self.parts if (key := f"{name}.variance") in shapes]
        return ({"variance": merge(given)} if given else {}) | shapes

    def values(self, sites: Sites) -> dict[str, float]:
        return self._merged(lambda part: part.values(sites), lambda each: each[0]) | self.fixed

    def __repr__(self) -> str:
        return " * ".join(f"{part!r}.on({axis!r})" for axis, part in self.parts.items())

    def _family(self, sites: Sites) -> Family:
        return Separable(self, sites)

    def _fixed_at(self, values: Values) -> Prior:
        first, *others = (f"{name}.variance" for name in self.parts)
        return super()._fixed_at({**values, first: values["variance"], **dict.fromkeys(others, 1)})


class PriorRegistry(Registry[Prior]):
    """The registry of priors also answers for sums of them, such as matern+diagonal.

    In a config, a sum has one node of settings for each of its parts.
    """

    def members(self, name: str) -> list[str]:
        return [name] if name in self.names() else [word.strip() for word in name.split("+")]

    def check_name(self, name: str) -> None:
        if "+" in name and not all(self.members(name)):
            raise ValueError(f"prior={name} needs the name of a prior on each side of each +.")
        super().check_name(name)

    def defaults(self, name: str) -> dict[str, Any]:
        parts = self._parts(name)
        if len(parts) == 1:
            return self[name.strip()].defaults() | {"start": {}}
        return {part: self.defaults(member) for part, member in parts.items()}

    def meanings(self, name: str) -> dict[str, str]:
        cls = self[name]
        estimable = {key: parameter.meaning for key, parameter in cls.parameters.items()}
        return estimable | {key: f"option, default {shown(v)}" for key, v in cls.options.items()}

    def from_config(self, node: Mapping[str, Any] | str, key: str = "prior") -> Prior:
        """Return the prior of a node or a bare name. Errors call the node `key`."""
        settings = dict(node) if isinstance(node, Mapping) else {"name": node}
        if "name" not in settings:
            raise ValueError(f"{key} needs the name of its prior too, as in {key}.name=matern.")
        name = str(settings.pop("name"))
        try:
            self.check_name(name)
        except ValueError as error:
            raise ValueError(re.sub("^prior=", f"{key}=", str(error))) from None
        try:
            return self.build(name, settings)
        except ValueError as error:
            owner = f"{key}." if str(error).startswith(tuple(settings)) else f"{key}={name}: "
            raise ValueError(f"{owner}{error}") from error

    def build(self, name: str, settings: Mapping[str, Any]) -> Prior:
        """Return a prior by its name. An error begins with the setting at fault, if one is."""
        members = self._parts(name)
        if len(members) == 1:
            if not isinstance(settings.get("start") or {}, Mapping):
                raise ValueError(
                    f"start={settings['start']} must hold named values: start.NAME=VALUE."
                )
            return self[members.popitem()[1]](**settings)
        for key, value in settings.items():
            if key not in members or not isinstance(value, Mapping):
                raise ValueError(
                    f"{key}={value} must name a part and its setting, as in "
                    f"{min(members)}.variance=1. The parts are {one_of(key, members)}"
                )
        parts = {}
        for part, member in members.items():
            own = settings.get(part, {})
            try:
                parts[part] = self.build(member, own)
            except ValueError as error:
                link = "." if str(error).startswith(tuple(own)) else ": "
                raise ValueError(f"{part}{link}{error}") from None
        return Sum(parts)

    def _parts(self, name: str) -> dict[str, str]:
        """Return the registered name of each part of a sum, by the name of the part."""
        self.check_name(name)
        members = self.members(name)
        return dict(zip(_numbered(members), members, strict=True))


PRIORS = PriorRegistry("prior", Prior, lambda cls: cls(), reserved=PRIOR_FREE)


def fixed_at(prior: Prior, values: Values) -> Prior:
    """A copy of a prior with its parameters held at the values of a fit."""
    return prior._fixed_at(values)


holding = fixed_at  # SHIM


def own_prior(prior: Any) -> Prior:
    """A copy, so that later changes to the user's prior cannot reach a fitted model."""
    if isinstance(prior, str):
        return PRIORS.build(prior, {})
    if not isinstance(prior, Prior):
        raise ValueError(f"prior={prior!r} must be a name such as 'matern', or a Prior instance.")
    return prior.__sklearn_clone__()


words_of, classes_named = PRIORS.members, PRIORS.check_name  # OLD FORM


def _label(prior: Prior) -> str:
    return PRIORS.name_of(type(prior)) or type(prior).__name__.lower()


def _numbered(names: list[str]) -> list[str]:
    """matern, matern_2, matern_3."""
    taken: list[str] = []
    for name in names:
        options = (f"{name}_{count}" if count > 1 else name for count in range(1, len(names) + 1))
        taken.append(next(option for option in options if option not in taken))
    return taken


@lru_cache(maxsize=8)
def _kept(prior: Prior, sites: Sites, settings: str) -> tuple[Family, Matrix]:
    """Keep the factorisation between draws. `settings` renews it when the prior is changed."""
    family = prior._family(sites)
    return family, family.at(dict.fromkeys(family.axes, 0.0) | prior.values(sites))
