"""Every prior meets the contract of `Prior`, and its operators make sums and products."""

import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any, ClassVar, Self

import numpy as np

from spridge_exp.priors.matrices import projected
from spridge_exp.priors.on_sites import FormulaOnSites, PriorOnSites, ProductOnSites, form_of
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry
from spridge_exp.support.settings import gathered, prefixed, under
from spridge_exp.support.types import Parameters, Values
from spridge_exp.support.words import one_of, shown

# Results give one of these as the prior of a fitter that uses none.
RIDGE, NO_PRIOR = PRIOR_FREE = ("ridge", "none")

_RESERVED = {"name", "start", "noise_variance"}
_OF_THE_MATRIX = ("covariance", "precision", "derivative", "m_step")


class Prior:
    """A prior on the coefficients is Gaussian, with `variance` times a matrix as its covariance.

    The other parameters are the prior's shape. A subclass declares each of them as a `Parameter`
    attribute, and defines one of these methods, at variance 1:

    ``covariance(self, a, b, **shape)``
        Return the block of shape (len(a), len(b)) between two sets of sites. A kernel that needs
        all the sites at once uses `a` alone, and returns the whole matrix.
    ``precision(self, sites, **shape)``
        Return a sparse matrix of shape (d, d). It is singular for an intrinsic prior.
    ``variances(self, sites, **shape)``
        Return the variances of independent coefficients, of shape (d,).

    The following members are optional:

    ``derivative(self, name, a, b, **shape)`` or ``derivative(self, name, sites, **shape)``
        Return the derivative of that matrix in one parameter, or None if it is not known.
    ``m_step(self, sites, second_moment)``
        Return the M-step in closed form as {name: value}, given E[beta beta'] of shape (d, d).
    ``stationary = True``
        Declare that the covariance depends on a - b alone.
    ``options = {"name": default}``
        Declare settings that are not estimated. They become attributes.

    Priors add, as in ``Matern() + Diagonal()``. They multiply across the axes of `Sites.product`,
    as in ``Matern().on("lag") * CAR().on("place")``.

    Parameters
    ----------
    start : dict, optional
        Starting values for the parameters that are estimated.
    **settings
        The values of parameters and options. A number fixes a parameter, and None estimates it.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Parameter, Prior, Sites, SpatialRidge
    >>> class Exponential(Prior):
    ...     range = Parameter(2.0, scale="distance")
    ...
    ...     def covariance(self, a, b, range):
    ...         return np.exp(-a.distances(b) / range)
    >>> rng, sites = np.random.default_rng(0), Sites.grid(5, 5)
    >>> X, coef = rng.normal(size=(80, 25)), Exponential().sample(sites, rng)
    >>> model = SpatialRidge(Exponential(), sites).fit(X, X @ coef + rng.normal(size=80))
    >>> sorted(model.prior_params_)
    ['range', 'variance']
    """

    variance = Parameter(1.0)

    parameters: ClassVar[dict[str, Parameter]] = {}
    options: ClassVar[Mapping[str, Any]] = {}
    stationary: ClassVar[bool] = False

    covariance: Callable[..., np.ndarray]
    precision: Callable[..., Any]
    derivative: Callable[..., Any]
    m_step: Callable[..., Parameters]

    def __init_subclass__(cls) -> None:
        declared = {name: v for base in reversed(cls.__mro__) for name, v in vars(base).items()}
        cls.parameters = {name: v for name, v in declared.items() if isinstance(v, Parameter)}
        taken = _RESERVED | set(dir(Prior)) - {"variance", "on"}  # a prior may have a setting `on`
        clashes = taken & {*cls.parameters, *cls.options}
        if clashes:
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

    def __init__(self, *, start: Parameters | None = None, **settings: Any) -> None:
        kind = type(self).__name__
        both = all(getattr(self, name, None) is not None for name in ("covariance", "precision"))
        if both or not form_of(self):
            raise TypeError(f"{kind} must define either covariance or precision or variances.")
        defaults = self.defaults()
        unknown = settings.keys() - defaults
        if unknown:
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
    def fixed(self) -> Parameters:
        """Return the parameters that are not estimated, with their values.

        Examples
        --------
        >>> from spridge_exp import Matern
        >>> Matern(range=3).fixed
        {'range': 3.0, 'smoothness': 1.5}
        """
        return {
            name: parameter.check(name, getattr(self, name))
            for name, parameter in self.parameters.items()
            if getattr(self, name) is not None
        }

    @classmethod
    def defaults(cls) -> Values:
        """Return the default setting of each parameter and option, where None means estimated.

        Examples
        --------
        >>> from spridge_exp import Matern
        >>> Matern.defaults()
        {'variance': None, 'range': None, 'smoothness': 1.5}
        """
        parameters = {name: p.default if p.fixed else None for name, p in cls.parameters.items()}
        return parameters | dict(cls.options)

    def get_params(self, deep: bool = True) -> Values:
        """Return the constructor's arguments, so that `GridSearchCV` can vary `prior__range`.

        Parameters
        ----------
        deep : bool, default True
            Whether a sum or a product also gives the settings of its parts, as PART__NAME.

        Returns
        -------
        dict

        Examples
        --------
        >>> from spridge_exp import CAR
        >>> CAR(alpha=0.5).get_params()
        {'variance': None, 'alpha': 0.5, 'start': None}
        """
        return {name: getattr(self, name) for name in [*self.defaults(), "start"]}

    def set_params(self, **settings: Any) -> Self:
        """Change some of the constructor's arguments, and check them as it does.

        Parameters
        ----------
        **settings
            The new values, under the names that `get_params` gives.

        Returns
        -------
        Prior
            This prior itself.

        Examples
        --------
        >>> from spridge_exp import Diagonal, Matern
        >>> (Matern() + Diagonal()).set_params(matern__range=3)
        Matern(range=3) + Diagonal()
        """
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

    def values(self, sites: Sites) -> Parameters:
        """Return the parameter values that `sample` uses: the fixed ones, and else the defaults.

        Parameters
        ----------
        sites : Sites
            The sites of the draws. A subclass may choose its defaults by them.

        Returns
        -------
        dict

        Examples
        --------
        >>> from spridge_exp import Matern, Sites
        >>> Matern(range=3).values(Sites.grid(5))
        {'variance': 0.1, 'range': 3.0, 'smoothness': 1.5}
        """
        return {name: float(p.default) for name, p in self.parameters.items()} | self.fixed

    def sample(self, sites: Sites, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        """Draw coefficients from the prior at `values(sites)`.

        An intrinsic prior's draws are zero along its flat directions.

        Parameters
        ----------
        sites : Sites
            The d sites of the coefficients.
        rng : numpy.random.Generator
            The source of random numbers.
        size : int, optional
            The number of draws.

        Returns
        -------
        ndarray of shape (d,), or (size, d) if `size` is given

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import Matern, Sites
        >>> Matern(range=2).sample(Sites.grid(4, 5), np.random.default_rng(0), size=3).shape
        (3, 20)
        """
        on_sites = _reused_on_sites(self, sites, repr(self))
        values = self.values(sites)
        for name, axis in on_sites.axes.items():
            if axis.has_hyperprior:
                values = values | {name: axis.decode(rng.normal())}
        matrix = projected(on_sites.at(values), on_sites.null)
        draws = matrix.draw(rng, 1 if size is None else size)
        draws *= np.sqrt(values["variance"])
        return draws[0] if size is None else draws

    def on(self, axis: str) -> "Prior":
        """Return this prior along one axis of the sites, as a factor of a separable prior.

        Parameters
        ----------
        axis : str
            The name of an axis of `Sites.product`.

        Returns
        -------
        Prior
            Multiply it by a prior on each of the other axes.

        Examples
        --------
        >>> from spridge_exp import CAR, Matern
        >>> prior = Matern().on("lag") * CAR().on("place")
        >>> list(prior.parameters)
        ['variance', 'lag.range', 'lag.smoothness', 'place.alpha']
        """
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
        shared = self.parts.keys() & other.parts
        if shared:
            raise ValueError(f"A product has two priors on the axis {min(shared)!r}.")
        return Product(self.parts | other.parts)

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        """Return the prior as inference uses it on some sites."""
        return FormulaOnSites(self, sites)

    def _for_bands(self) -> "Prior":
        """Return the prior over whose parameters a band is averaged."""
        return self

    def _fixed_at(self, values: Parameters) -> "Prior":
        """Return a copy in which the parameters among `values` are fixed."""
        own = {name: values[name] for name in self.parameters if name in values}
        return self.__sklearn_clone__().set_params(start=None, **own)


class Combination(Prior):
    """A combination holds copies of some priors, by name.

    A part's parameter is called PART.NAME, and its setting PART__NAME.
    """

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        self.parts = {name: part.__sklearn_clone__() for name, part in parts.items()}

    def _merged(self, get: Callable) -> dict:
        """Return the mappings that `get` gives for the parts as one, with keys PART.NAME."""
        return gathered((f"{name}.", get(part)) for name, part in self.parts.items())

    @property
    def fixed(self) -> Parameters:
        return self._merged(lambda part: part.fixed)

    @property
    def start(self) -> Parameters:  # type: ignore[override]
        return self._merged(lambda part: part.start or {})

    def values(self, sites: Sites) -> Parameters:
        return self._merged(lambda part: part.values(sites))

    def get_params(self, deep: bool = True) -> Values:
        settings: Values = dict(self.parts)
        for name, part in self.parts.items() if deep else ():
            settings |= prefixed(f"{name}__", part.get_params())
        return settings

    def set_params(self, **settings: Any) -> Self:
        unknown = [key for key in settings if key.partition("__")[0] not in self.parts]
        if unknown:
            raise ValueError(
                f"{self!r} has no setting {min(unknown)!r}. It has: {', '.join(self.get_params())}."
            )
        parts = {name: own_prior(settings.get(name, part)) for name, part in self.parts.items()}
        for name, part in parts.items():
            part.set_params(**under(f"{name}__", settings))
        vars(self).update(vars(type(self)(parts)))
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.parts)

    def _fixed_at(self, values: Parameters) -> Prior:
        parts = self.parts.items()
        return type(self)({name: part._fixed_at(under(f"{name}.", values)) for name, part in parts})


class Sum(Combination):
    """The coefficients are the sum of independent parts, each with its own variance."""

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        for name, part in parts.items():
            if isinstance(part, Sum):
                raise ValueError(f"The part {name!r} of a sum must be one prior, not a sum.")
        super().__init__(parts)
        vars(self)["parameters"] = self._merged(lambda part: part.parameters)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts.values()))

    def sample(self, sites: Sites, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        return np.sum([part.sample(sites, rng, size) for part in self.parts.values()], axis=0)


class Product(Combination):
    """A product has a prior on each axis of the sites, and one variance.

    If any factors have a fixed variance, the product's is fixed at the product of those.
    """

    def __init__(self, parts: Mapping[str, Prior]) -> None:
        for part in parts.values():
            if isinstance(part, Combination):
                raise ValueError(
                    f"{part!r} cannot be a factor: a product takes one plain prior on each axis. "
                    "Multiply first, and add the products."
                )
        super().__init__(parts)
        vars(self)["parameters"] = self._merged(lambda part: part.parameters, itemgetter(0))

    def _merged(self, get: Callable, merge: Callable = math.prod) -> dict:
        """Return the parts' mappings as one, in which `merge` makes one variance of theirs."""
        shapes = super()._merged(get)
        keys = [f"{name}.variance" for name in self.parts]
        given = [shapes.pop(key) for key in keys if key in shapes]
        return ({"variance": merge(given)} if given else {}) | shapes

    def values(self, sites: Sites) -> Parameters:
        return self._merged(lambda part: part.values(sites), itemgetter(0)) | self.fixed

    def __repr__(self) -> str:
        return " * ".join(f"{part!r}.on({axis!r})" for axis, part in self.parts.items())

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        return ProductOnSites(self, sites)

    def _for_bands(self) -> Prior:
        return Product({axis: part._for_bands() for axis, part in self.parts.items()})

    def _fixed_at(self, values: Parameters) -> Prior:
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

    def defaults(self, name: str) -> Values:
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


def fixed_at(prior: Prior, values: Parameters) -> Prior:
    """Return a copy of a prior whose parameters are fixed at the values of a fit."""
    return prior._fixed_at(values)


def own_prior(prior: Any) -> Prior:
    """Return a new prior from a name, or a copy that the user's later changes cannot reach."""
    if isinstance(prior, str):
        return PRIORS.build(prior, {})
    if not isinstance(prior, Prior):
        raise ValueError(f"prior={prior!r} must be a name such as 'matern', or a Prior instance.")
    return prior.__sklearn_clone__()


def _label(prior: Prior) -> str:
    """Return what a prior is called as a part of a sum."""
    return PRIORS.name_of(type(prior)) or type(prior).__name__.lower()


def _numbered(names: list[str]) -> list[str]:
    """Return the names with their repeats numbered, as in matern, matern_2 and matern_3."""
    taken: list[str] = []
    for name in names:
        options = (f"{name}_{count}" if count > 1 else name for count in range(1, len(names) + 1))
        taken.append(next(option for option in options if option not in taken))
    return taken


@lru_cache(maxsize=8)
def _reused_on_sites(prior: Prior, sites: Sites, settings: str) -> PriorOnSites:
    """Return a prior on sites whose factorisation serves one draw after another.

    `settings` is part of the cache's key, so that a prior that was changed is factored again.
    """
    return prior._on_sites(sites)
