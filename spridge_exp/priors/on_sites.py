"""A prior on given sites gives its matrix, and the derivatives of that matrix, at any shape.

The shape is all of a prior's parameters except its variance. A `Prior` makes these objects, so
this module cannot import that class, and annotates a prior as `Any`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from spridge_exp.priors.convolution import Lags, Rings, find_grid
from spridge_exp.priors.matrices import Covariance, Explicit, Independent, Kronecker, Matrix
from spridge_exp.priors.parameter import SearchAxis, search_axis
from spridge_exp.priors.precision import (
    Precision,
    PrecisionChange,
    annihilates,
    find_null_space,
    pins,
)
from spridge_exp.sites import Sites
from spridge_exp.support import memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.linalg import orthonormal
from spridge_exp.support.settings import gathered, under
from spridge_exp.support.types import Names, Parameters

Shape = Parameters

_STEP = 1e-4  # of a central difference, along a search axis


class PriorOnSites(ABC):
    """This is a prior as inference uses it, on the sites of one term.

    Every matrix is at variance 1. It is positive definite even if the prior is intrinsic.

    Attributes
    ----------
    has_precision : bool
        Whether the matrix is given by its sparse inverse.
    has_local_variance : bool
        Whether the variance at each site is a result of the fit, and so worth reporting.
    allows_coarse_grid : bool
        Whether, given many rows, the evidence has so few local maxima that a coarse grid search
        finds the highest.
    grid_step : float or None
        How far apart the points of a grid search may be along the only shape parameter, if known.
    pilot_shapes : tuple of str
        The shape parameters that are fixed at their estimates under `pilot`.
    faults : sequence of str
        A sentence on the first shape at which the prior gave an unusable matrix, if it did.
    """

    has_precision = has_local_variance = allows_coarse_grid = False
    grid_step: float | None = None
    pilot_shapes: Names = ()
    faults: Sequence[str] = ()

    def __init__(self, prior: Any, sites: Sites) -> None:
        self.prior, self.sites, self.fixed = prior, sites, prior.fixed
        self._latest: tuple[Shape, Matrix] | None = None

    def __reduce__(self) -> tuple:
        return type(self), (self.prior, self.sites)  # the axes hold closures, which do not pickle

    @property
    @abstractmethod
    def axes(self) -> dict[str, SearchAxis]:
        """Return the search axis of each shape parameter that is estimated."""

    @abstractmethod
    def _build(self, shape: Shape) -> Matrix:
        """Return a new matrix.

        The matrix must not refer to this object, which holds it. Such a cycle would keep large
        arrays in memory until the garbage collector happens to run.
        """

    @abstractmethod
    def derivative(self, values: Parameters, name: str) -> Matrix:
        """Return the derivative of the matrix along one search axis."""

    @cached_property
    def null(self) -> np.ndarray:
        """Return orthonormal columns that span the directions with a flat prior."""
        return np.zeros((len(self.sites), 0))

    @property
    def pilot(self) -> "PriorOnSites":
        """Return the simpler prior whose fit gives the values of `pilot_shapes`."""
        return self

    @cached_property
    def _shape_names(self) -> list[str]:
        names = dict.fromkeys([*self.prior.parameters, *self.fixed, *self.axes])
        return [name for name in names if name != "variance"]

    def shape(self, values: Parameters) -> Shape:
        """Return the parameters that the matrix depends on, from `values` or else as fixed."""
        known = self.fixed | values
        return {name: known[name] for name in self._shape_names}

    def at(self, values: Parameters) -> Matrix:
        """Return the prior's matrix.

        Until the shape changes, every call returns the same object, with its factorisations. So
        the evidence, its gradient and the groups of a fit to many targets all share that work.
        """
        shape, latest = self.shape(values), self._latest
        if latest is None or latest[0] != shape:
            self._latest = latest = shape, self._build(shape)
        return latest[1]

    def cached(self, values: Parameters) -> Matrix:
        """Return the matrix at a point of the grid search, which later fits will ask for too."""
        return self.at(values)

    def m_step(self, moment_root: np.ndarray) -> Parameters:
        """Return the M-step in closed form, given T with T T' = E[beta beta'], or else nothing."""
        return {}


def form_of(prior: Any) -> str | None:
    """Return the name of the method that gives a prior's matrix.

    Beside `covariance` or `precision`, a method `variances` is only a helper.
    """
    forms = "covariance", "precision", "variances"
    return next((form for form in forms if callable(getattr(prior, form, None))), None)


def at_shape(shape: Parameters) -> str:
    """Return words such as " at range=4" for a message, or none if there is no shape."""
    settings = ", ".join(f"{name}={value:.6g}" for name, value in shape.items())
    return f" at {settings}" if settings else ""


class Formula:
    """This calls the methods that a prior's author wrote, and checks what they return."""

    def __init__(self, prior: Any) -> None:
        self.prior, self.form = prior, str(form_of(prior))
        self.faults: list[str] = []

    def __call__(self, shape: Shape, *sites: Sites) -> Any:
        """Return the prior's matrix, or raise a LinAlgError, so that a fit avoids this shape."""
        result = self.call(self.form, shape, *sites)
        if not _is_finite(result):
            fault = "is not finite"
        elif self.form == "variances" and result.min() < 0:
            fault = "gives a negative variance"
        else:
            return result
        if not self.faults:
            self.faults.append(f"{self.prior!r} {fault}{at_shape(shape)}.")
        raise LinAlgError(self.faults[0])

    def call(self, method: str, shape: Shape, *arguments: Any) -> Any:
        """Return what a method gives: a sparse matrix for a precision, and otherwise an array.

        The result is None for a derivative that the prior does not know. NumPy's warnings are
        silenced, because any that matters shows as a result that is not finite.
        """
        function = getattr(self.prior, method, None)
        with np.errstate(all="ignore"):
            result: Any = function(*arguments, **shape) if function else None
        if result is None and method == "derivative":
            return None
        sizes = tuple(len(each) for each in arguments if isinstance(each, Sites))
        wanted = sizes * 2 if self.form == "precision" else sizes
        if np.shape(result) != wanted:
            raise ValueError(
                f"The {method} of {self.prior!r} must have shape {wanted} for the sites that it "
                f"is given, not {np.shape(result)}."
            )
        if self.form == "precision":
            return result.tocsr() if sparse.issparse(result) else sparse.csr_array(result)
        return np.asarray(result.toarray() if sparse.issparse(result) else result, dtype=float)

    def needs_all_sites(self, shape: Shape, sites: Sites) -> bool:
        """Return whether the covariance must be given all the sites, as a graph kernel must.

        It is asked for a few whole rows, for the same columns, and for a block of the two. It
        can be evaluated in blocks only if all three have the right size and agree.
        """
        d, covariance = len(sites), partial(self.call, "covariance", shape)
        chosen = np.array([0, 1 % d, 2 % d, d // 2, d - 1])
        some = sites[chosen]
        try:
            block = covariance(some[1:], some)
            rows, columns = covariance(some, sites), covariance(sites, some)
        except Exception as error:  # one that is not about blocks is raised again by the whole
            reason = f"{type(error).__name__}: {error}"
        else:
            found = np.append(block, rows), np.append(rows[1:, chosen], columns.T)
            tolerance = 1e-6 * np.abs(rows).max(initial=0, where=np.isfinite(rows))
            if np.isclose(*found, rtol=0, atol=tolerance, equal_nan=True).all():
                return False
            reason = "its entries depend on the other sites."
        memory.require(
            3 * 8 * d**2,
            f"The whole covariance of {self.prior!r} on {d:,} sites",
            f"Use fewer sites. It cannot be evaluated in blocks: {reason}",
        )
        return True


def _is_finite(matrix: Any) -> bool:
    """Return whether the entries are finite, and small enough to be squared."""
    values = (matrix.data if sparse.issparse(matrix) else matrix).ravel(order="K")
    return bool(np.isfinite(np.vdot(values, values)))


class FormulaOnSites(PriorOnSites):
    """This is a prior that gives a covariance, a sparse precision or independent variances."""

    def __init__(self, prior: Any, sites: Sites) -> None:
        super().__init__(prior, sites)
        self.formula = Formula(prior)
        self.faults = self.formula.faults
        self.has_precision = self.formula.form == "precision"
        self.has_local_variance = self.formula.form == "variances"
        self._shape_names = [name for name in prior.parameters if name != "variance"]
        # Whether a covariance is evaluated on all the sites at once, and whether that is settled.
        self._is_whole = not prior.stationary and len(sites) <= LIMITS.covariance_tile
        self._is_settled = self._is_whole

    @cached_property
    def axes(self) -> dict[str, SearchAxis]:
        axes, dimensions = {}, self.sites.axes.shape[1]
        for name, parameter in self.prior.parameters.items():
            if name == "variance" or name in self.fixed:
                continue
            if parameter.scale == "location" and parameter.axis not in range(dimensions):
                raise ValueError(
                    f"{self.prior!r} has {name} on axis {parameter.axis}, and the sites have only "
                    f"{dimensions}, counted from 0."
                )
            axes[name] = search_axis(parameter, self.sites)
        return axes

    def _build(self, shape: Shape) -> Matrix:
        if self.has_precision:
            matrix = self.formula(shape, self.sites)
            return Precision(matrix + self._pins if self.null.size else matrix, len(self.sites))
        if self.has_local_variance:
            return Independent(self.formula(shape, self.sites))
        if not self._is_settled:
            # Blocks may agree at one shape alone, as those of a diffusion do at time zero. So
            # each shape is tried, unless the prior declares that it depends on a - b alone.
            self._is_whole = self.formula.needs_all_sites(shape, self.sites)
            self._is_settled = self._is_whole or self.prior.stationary
        return self._covariance(partial(self.formula, shape))

    def _covariance(self, function: Callable) -> Matrix:
        if self._is_whole:
            return Explicit(function(self.sites, self.sites))
        return Covariance(function, self.sites, self._grid)

    @cached_property
    def _grid(self) -> Lags | Rings | None:
        # On the Earth the table of a grid is large, so it gains only on many sites.
        gains = self.sites.latlon is None or len(self.sites) > LIMITS.dense_sites
        return find_grid(self.sites) if self.prior.stationary and gains else None

    def derivative(self, values: Parameters, name: str) -> Matrix:
        matrix = self.at(values)  # which also settles how a covariance is evaluated
        function = partial(self._derivative, self.shape(values), name)
        if isinstance(matrix, Precision):
            return PrecisionChange(matrix, partial(function, self.sites))
        if self.has_local_variance:
            return Independent(function(self.sites))
        return self._covariance(function)

    def _derivative(self, shape: Shape, name: str, *sites: Sites) -> Any:
        known = self.formula.call("derivative", shape, name, *sites)
        if known is None or not _is_finite(known):
            return self.difference(shape, name, *sites)
        return known * self.axes[name].jacobian(shape[name])

    def difference(self, shape: Shape, name: str, *sites: Sites) -> Any:
        """Return the central difference along one axis, or a one-sided one where it must be."""
        axis = self.axes[name]
        x, ends = axis.encode(shape[name]), []
        for end in (max(x - _STEP, axis.limits[0]), min(x + _STEP, axis.limits[1])):
            try:
                ends.append((end, self.formula(shape | {name: axis.decode(end)}, *sites)))
            except LinAlgError:
                ends.append((x, self.formula(shape, *sites)))
        (first, before), (last, after) = ends
        return (after - before) / (last - first or 1)

    def m_step(self, moment_root: np.ndarray) -> Parameters:
        # The prior's own M-step knows nothing of the pins of an intrinsic precision.
        if self.null.size or not getattr(self.prior, "m_step", None):
            return {}
        with np.errstate(all="ignore"):
            return self.prior.m_step(self.sites, moment_root @ moment_root.T)

    @cached_property
    def null(self) -> np.ndarray:
        none = np.zeros((len(self.sites), 0))
        if not self.has_precision:
            return none
        # A proper precision can be singular to rounding near a bound, but not at both shapes.
        precisions = []
        for share in (0.3, 0.7) if self.axes else (0.5,):
            try:
                precisions.append(self._precision_at(share))
                null = find_null_space(precisions[-1], f"The precision of {self.prior!r}")
            except LinAlgError:  # it is not finite there, so it is taken to be proper
                return none
            if not null.size:
                return none
        if not annihilates(precisions[0], null):
            raise ValueError(
                f"The precision of {self.prior!r} has a null space that changes with its "
                "parameters, so the evidence cannot compare their values. Fix them at numbers."
            )
        return null

    @cached_property
    def _pins(self) -> sparse.csr_array:
        return pins(self._precision_at(0.5), self.null)

    def _precision_at(self, share: float) -> Any:
        """Return the precision with each parameter that share of the way across its core."""
        shape = {
            name: axis.decode(axis.core[0] + share * np.ptp(axis.core))
            for name, axis in self.axes.items()
        }
        return self.formula(self.shape(shape), self.sites)


class ProductOnSites(PriorOnSites):
    """This is a separable prior, whose matrix is the Kronecker product of its factors' matrices.

    A factor's parameters are named AXIS.NAME, after the axis of the sites that it lies on.
    """

    def __init__(self, prior: Any, sites: Sites) -> None:
        super().__init__(prior, sites)
        names = [factor.name for factor in sites.factors]
        for name in prior.parts:
            if name not in names:
                have = f"the axes {', '.join(names)}" if names else "no named axes"
                raise ValueError(
                    f"{prior!r} needs sites with the axis {name!r}, and these have {have}. "
                    f"Build them with Sites.product({name}=..., ...)."
                )
        self._indices = [factor.index for factor in sites.factors]
        self._factors: dict[str, PriorOnSites] = {}
        for factor in sites.factors:
            name = factor.name
            if name not in prior.parts:
                raise ValueError(
                    f"{prior!r} says nothing of the sites' axis {name!r}. Multiply it by a prior "
                    f"on that axis, such as Diagonal().on({name!r}) for independence along it."
                )
            own = self._factors[f"{name}."] = prior.parts[name]._on_sites(factor.sites)
            self.has_local_variance |= own.has_local_variance
            self.pilot_shapes += tuple(f"{name}.{shape}" for shape in own.pilot_shapes)

    @property
    def faults(self) -> Sequence[str]:  # type: ignore[override]
        return [fault for factor in self._factors.values() for fault in factor.faults]

    @cached_property
    def axes(self) -> dict[str, SearchAxis]:
        return gathered((prefix, factor.axes) for prefix, factor in self._factors.items())

    @property
    def pilot(self) -> PriorOnSites:
        if not self.pilot_shapes:
            return self
        parts = {prefix[:-1]: factor.pilot.prior for prefix, factor in self._factors.items()}
        return ProductOnSites(type(self.prior)(parts), self.sites)

    def _build(self, shape: Shape) -> Matrix:
        return self.derivative(shape, "")

    def derivative(self, values: Parameters, name: str) -> Matrix:
        """Return the product in which the factor that owns `name`, if any, is differentiated."""
        matrices = [
            factor.derivative(under(prefix, values), name.removeprefix(prefix))
            if name.startswith(prefix)
            else factor.at(under(prefix, values))
            for prefix, factor in self._factors.items()
        ]
        return Kronecker(matrices, self._indices)

    @cached_property
    def null(self) -> np.ndarray:
        """Return each factor's flat directions, repeated at every place on the other axes."""
        d = len(self.sites)
        columns = [np.zeros((d, 0))]
        for axis, factor in enumerate(self._factors.values()):
            if factor.null.size:
                others = np.delete(self._indices, axis, axis=0)
                line = np.unique(others, axis=1, return_inverse=True)[1].ravel()
                shape = (d, int(line.max()) + 1, factor.null.shape[1])
                memory.require(32 * math.prod(shape), "An intrinsic product", "Use fewer sites.")
                repeated = np.zeros(shape)
                repeated[np.arange(d), line] = factor.null[self._indices[axis]]
                columns.append(repeated.reshape(d, -1))
        return orthonormal(np.hstack(columns))
