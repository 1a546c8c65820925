"""A prior's declared parameters, and the coordinates in which the optimiser moves them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

Scale = Literal["log", "distance", "logit", "linear", "circular", "location"]
_POSITIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Parameter:
    """One number that a prior depends on.

    Attributes:
        default: the value that simulations draw from, and that a `fixed` parameter is held at.
            It is never a starting point, so a simulation's truth cannot reach the fitter.
        bounds: the allowed interval.
        scale: "log" for a positive number; "distance" for one in the units of the sites;
            "logit" for an interval whose ends are not allowed; "linear" for one whose ends are;
            "circular" for one whose ends meet; "location" for a coordinate among the sites.
        fixed: hold it at `default` unless the user passes None for it.
        search: the interval that estimates keep to, if narrower than `bounds`.
        axis: of a location, the column of `Sites.axes` that it lies along.
    """

    default: float
    bounds: tuple[float, float] = _POSITIVE
    scale: Scale = "log"
    fixed: bool = False
    search: tuple[float, float] | None = None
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

    def check(self, name: str, value: Any) -> float:
        """The value as a float, or a ValueError that gives what is allowed."""
        low, high = self.bounds
        open_low = self.scale == "logit" or (self.scale in ("log", "distance") and low == 0)
        open_low |= low == -math.inf
        open_high = self.scale == "logit" or high == math.inf
        if isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
            on_open_end = (open_low and number == low) or (open_high and number == high)
            if low <= number <= high and not on_open_end:
                return number
        interval = f"{'(' if open_low else '['}{low:g}, {high:g}{')' if open_high else ']'}"
        raise ValueError(f"{name}={value} must be a number in {interval}.")


@dataclass(frozen=True)
class Axis:
    """A parameter as a coordinate x in which a step of 1 is a large but sensible move."""

    encode: Callable[[float], float]
    decode: Callable[[float], float]
    slope: Callable[[float], float]  # d value / dx, as a function of the value
    limits: tuple[float, float]  # of x
    core: tuple[float, float]  # the part of x where maxima usually lie, which a search covers
    rugged: bool = False  # the evidence may have many narrow hills along it
    shrunk: bool = False  # x has a standard normal prior of its own, so no search covers it

    def is_remote(self, x: float) -> bool:
        """Whether x lies beyond the core, on the way to a limit."""
        return math.isfinite(self.limits[0]) and not self.core[0] < x < self.core[1]


def log_axis(limits: tuple[float, float], core: tuple[float, float]) -> Axis:
    """x = ln(value), with limits and core given as values."""
    low, high = math.log(limits[0]), math.log(limits[1])
    first, last = (min(max(math.log(end), low), high) for end in core)
    return Axis(
        math.log,
        lambda x: min(max(math.exp(x), limits[0]), limits[1]),
        lambda value: value,
        (low, high),
        (first, last),
    )


def location_axis(parameter: Parameter, coordinates: np.ndarray) -> Axis:
    """The coordinate for a location, which keeps to the span of the sites where it can."""
    low, high = parameter.search or parameter.bounds
    first, last = np.clip([coordinates.min(), coordinates.max()], low, high).tolist()
    if first == last:
        raise ValueError(
            f"A location along axis {parameter.axis} cannot be learned: within its bounds, the "
            f"sites do not vary along that axis. Hold it at a number."
        )
    linear = Parameter(first, (first, last), "linear")
    return replace(axis(linear, lambda: (1, 1, 1)), rugged=True)


def axis(parameter: Parameter, length_scales: Callable[[], tuple[float, float, float]]) -> Axis:
    """The coordinate for a parameter. Distances take their window from the sites."""
    low, high = parameter.search or parameter.bounds
    middle, half = (low + high) / 2, (high - low) / 2
    match parameter.scale:
        case "log":
            core = (low or min(1e-3, high * 1e-3), high if high < math.inf else max(1e3, low * 1e3))
            return log_axis((low or core[0] * 1e-6, min(high, core[1] * 1e6)), core)
        case "distance":
            least, typical, extent = length_scales()
            limits = (low or min(least, high) / 50, min(high, max(extent, low) * 1e4))
            return log_axis(limits, (min(least, typical / 2) / 4, extent * 5))
        case "logit":
            return Axis(
                lambda value: math.atanh((value - middle) / half),
                lambda x: middle + half * math.tanh(x),
                lambda value: (high - value) * (value - low) / half,
                (-10, 10),  # 4e-9 of the half width from either end
                (-5, 5),
            )
        case _:
            circular, unit = parameter.scale == "circular", half / 3
            return Axis(
                lambda value: (value - middle) / unit,
                lambda x: min(low + unit * ((x + 3) % 6 if circular else max(x + 3, 0)), high),
                lambda value: unit,
                (-math.inf, math.inf) if circular else (-3, 3),
                (-3, 3),
            )
