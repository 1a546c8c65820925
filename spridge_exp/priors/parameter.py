"""A prior declares its parameters, and the optimiser moves each one along a search axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, get_args

from spridge_exp.sites import Sites
from spridge_exp.support.types import Interval

Scale = Literal["log", "distance", "logit", "linear", "circular", "location"]
Transformation = Callable[[float], float]

_POSITIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Parameter:
    """A parameter is one number that a prior depends on, declared as an attribute of its class.

    Parameters
    ----------
    default : float
        The value that simulations draw from, and that a `fixed` parameter has. It is never a
        starting point, so the truth of a simulation cannot reach the fit.
    bounds : tuple of two floats, default (0, inf)
        The interval of allowed values. By default a location may be any number.
    scale : {"log", "distance", "logit", "linear", "circular", "location"}, default "log"
        How the optimiser moves the parameter. Use "log" for a positive number, "distance" for a
        length in the units of the sites, "logit" for an interval whose ends are not allowed,
        "linear" for one whose ends are allowed, "circular" for one whose ends meet, and
        "location" for a coordinate among the sites.
    fixed : bool, default False
        Whether the parameter stays at `default` unless the user passes None for it.
    search : tuple of two floats, optional
        The interval that estimates keep to, if it is narrower than `bounds`.
    axis : int, default 0
        For a location, the column of `Sites.axes` that it lies along.

    Examples
    --------
    >>> from spridge_exp import Parameter
    >>> angle = Parameter(30.0, bounds=(-90, 90), scale="circular")
    >>> angle.meaning
    'estimated, default 30, from -90 to 90, circular scale'
    """

    default: float
    bounds: Interval = _POSITIVE
    scale: Scale = "log"
    fixed: bool = False
    search: Interval | None = None
    axis: int = 0

    def __post_init__(self) -> None:
        if self.scale == "location" and self.bounds is _POSITIVE:
            object.__setattr__(self, "bounds", (-math.inf, math.inf))
        low, high = self.bounds
        if self.scale not in get_args(Scale):
            raise ValueError(f"scale={self.scale!r} must be one of {', '.join(get_args(Scale))}.")
        if self.scale in ("log", "distance"):
            if not 0 <= low < high:
                raise ValueError(f"The {self.scale} scale needs 0 <= low < high: {self.bounds}.")
        elif self.scale != "location" and not -math.inf < low < high < math.inf:
            raise ValueError(f"The {self.scale} scale needs finite low < high: {self.bounds}.")
        self.check("default", self.default)
        for end in self.search or ():
            self.check("search", end)

    @property
    def meaning(self) -> str:
        """Say in a few words how the parameter is treated, as the command `plugins` lists it."""
        return (
            f"{'fixed' if self.fixed else 'estimated'}, default {self.default:g}, from "
            f"{self.bounds[0]:g} to {self.bounds[1]:g}, {self.scale} scale"
        )

    def check(self, name: str, value: object) -> float:
        """Return a value as a float, if the parameter may take it.

        Parameters
        ----------
        name : str
            What the error calls the parameter.
        value : object
            The value that the user gave.

        Returns
        -------
        float

        Raises
        ------
        ValueError
            If the value is not a number within the bounds.

        Examples
        --------
        >>> from spridge_exp import Parameter
        >>> Parameter(0.9, (-1, 1), "logit").check("alpha", 1)
        Traceback (most recent call last):
        ValueError: alpha=1 must be a number in (-1, 1).
        """
        low, high = self.bounds
        excluded = [-math.inf, math.inf]
        if self.scale == "logit":
            excluded += self.bounds
        elif self.scale in ("log", "distance"):
            excluded.append(0)
        if isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
            if low <= number <= high and number not in excluded:
                return number
        left, right = "(" if low in excluded else "[", ")" if high in excluded else "]"
        raise ValueError(f"{name}={value} must be a number in {left}{low:g}, {high:g}{right}.")


@dataclass(frozen=True)
class SearchAxis:
    """A search axis turns a parameter into a coordinate x, in which 1 is a large but sane step.

    Attributes
    ----------
    encode, decode : callable
        They give x from the parameter's value, and the value from x.
    jacobian : callable
        It gives d value / dx, as a function of the value.
    limits : tuple of two floats
        The bounds of x.
    core : tuple of two floats
        The interval of x in which maxima usually lie, and which a grid search covers.
    is_multimodal : bool
        Whether the evidence may have many narrow local maxima along the axis.
    has_hyperprior : bool
        Whether x has a standard normal prior of its own, so that no grid search covers it.
    plausible : tuple of two floats
        The interval of x beyond which the vague prior of a band falls off.
    """

    encode: Transformation
    decode: Transformation
    jacobian: Transformation
    limits: Interval
    core: Interval
    is_multimodal: bool = False
    has_hyperprior: bool = False
    plausible: Interval = (-math.inf, math.inf)

    def is_remote(self, x: float) -> bool:
        """Return whether x lies beyond the core, on the way to a limit."""
        return math.isfinite(self.limits[0]) and not self.core[0] < x < self.core[1]


def log_axis(limits: Interval, core: Interval) -> SearchAxis:
    """Return the axis x = ln(value). The limits and the core are given as values."""
    low, high = map(math.log, limits)
    first, last = (min(max(math.log(end), low), high) for end in core)
    return SearchAxis(
        encode=math.log,
        decode=lambda x: min(max(math.exp(x), limits[0]), limits[1]),
        jacobian=lambda value: value,
        limits=(low, high),
        core=(first, last),
    )


def search_axis(parameter: Parameter, sites: Sites) -> SearchAxis:
    """Return a parameter's axis. Distances and locations take their intervals from the sites."""
    scale, (low, high) = parameter.scale, parameter.search or parameter.bounds
    if scale == "log":
        core = (low or min(1e-3, high * 1e-3), high if high < math.inf else max(1e3, low * 1e3))
        return log_axis((low or core[0] * 1e-6, min(high, core[1] * 1e6)), core)
    if scale == "distance":
        least, typical, extent = sites.length_scales
        limits = (low or min(least, high) / 50, min(high, max(extent, low) * 1e4))
        axis = log_axis(limits, (min(least, typical / 2) / 4, extent * 5))
        return replace(axis, plausible=(math.log(typical / 2), math.log(2 * extent)))
    if scale == "location":
        places = sites.axes[:, parameter.axis].clip(low, high)
        low, high = float(places.min()), float(places.max())
        if low == high:
            raise ValueError(
                f"A location along axis {parameter.axis} cannot be learned: within its bounds, the "
                "sites do not vary along that axis. Fix it at a number."
            )
    middle, half = (low + high) / 2, (high - low) / 2
    if scale == "logit":
        return SearchAxis(
            encode=lambda value: math.atanh((value - middle) / half),
            decode=lambda x: middle + half * math.tanh(x),
            jacobian=lambda value: (high - value) * (value - low) / half,
            limits=(-10, 10),  # 4e-9 of the half width from either end
            core=(-5, 5),
        )
    is_circular, unit = scale == "circular", half / 3
    return SearchAxis(
        encode=lambda value: (value - middle) / unit,
        decode=lambda x: min(low + unit * ((x + 3) % 6 if is_circular else max(x + 3, 0)), high),
        jacobian=lambda value: unit,
        limits=(-math.inf, math.inf) if is_circular else (-3, 3),
        core=(-3, 3),
        is_multimodal=scale == "location",
    )
