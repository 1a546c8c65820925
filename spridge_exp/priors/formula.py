"""The family of a prior that gives its matrix by a formula. Only here is a plugin's code called."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from spridge_exp.priors import intrinsic
from spridge_exp.priors.covariance import Covariance, is_built_in_blocks
from spridge_exp.priors.family import Family, Values
from spridge_exp.priors.matrices import Independent, Matrix
from spridge_exp.priors.parameter import Axis, axis, location_axis
from spridge_exp.priors.precision import Precision, PrecisionChange
from spridge_exp.sites import Sites

FORMS = ("covariance", "precision", "variances")
BLOCKS_DISAGREE = (
    "covariance(a, b) on some of the sites is not that block of the whole matrix. An entry must "
    "depend on its own two sites alone, and not on the range or the order of a or b."
)
_STEP = 1e-4  # of a central difference, along an axis


def form_of(prior: Any) -> str | None:
    """Which formula a prior has. Beside one of the first two, `variances` is only a helper."""
    return next((form for form in FORMS if callable(getattr(prior, form, None))), None)


class Formula(Family):
    """A covariance function, a sparse precision, or independent variances."""

    def __init__(self, prior: Any, sites: Sites) -> None:
        super().__init__(prior, sites)
        self.form = str(form_of(prior))
        self.has_precision, self.is_local = self.form == "precision", self.form == "variances"
        self._shapes = [name for name in prior.parameters if name != "variance"]
        self._unchecked = self.form == "covariance" and is_built_in_blocks(sites, prior.stationary)

    @cached_property
    def axes(self) -> dict[str, Axis]:
        axes, coordinates = {}, self.sites.axes
        for name, parameter in self.prior.parameters.items():
            if name == "variance" or name in self.fixed:
                continue
            if parameter.scale != "location":
                axes[name] = axis(parameter, lambda: self.sites.length_scales)
            elif parameter.axis in range(coordinates.shape[1]):
                axes[name] = location_axis(parameter, coordinates[:, parameter.axis])
            else:
                raise ValueError(
                    f"{self.prior!r} has {name} on axis {parameter.axis}, and the sites have only "
                    f"{coordinates.shape[1]}, counted from 0."
                )
        return axes

    def given(self, shape: dict[str, float], *sites: Sites) -> Any:
        """What the formula gives. A LinAlgError if it is not finite, which a fit steers round."""
        result = self._called(self.form, shape, *sites)
        if not _is_finite(result):
            self._fail(shape, "is not finite")
        if self.is_local and result.min() < 0:
            self._fail(shape, "gives a negative variance")
        return result

    def _fail(self, shape: dict[str, float], fault: str) -> None:
        at = ", ".join(f"{name}={value:.6g}" for name, value in shape.items())
        self.faults[:] = self.faults or [f"{self.prior!r} {fault}{f' at {at}' if at else ''}."]
        raise np.linalg.LinAlgError(self.faults[0])

    def _called(self, method: str, shape: dict[str, float], *arguments: Any) -> Any:
        """A sparse matrix for a precision, and else an array. What matters of NumPy's warnings
        shows in the result, so they are kept from the user."""
        with np.errstate(all="ignore"):
            result = getattr(self.prior, method)(*arguments, **shape)
        if result is None and method == "derivative":
            return None
        sizes = tuple(len(each) for each in arguments if isinstance(each, Sites))
        if np.shape(result) != (wanted := sizes * 2 if self.has_precision else sizes):
            raise ValueError(
                f"The {method} of {self.prior!r} must have shape {wanted} for the sites that it "
                f"is given, not {np.shape(result)}."
            )
        if self.has_precision:
            return result.tocsr() if sparse.issparse(result) else sparse.csr_array(result)
        return np.asarray(result.toarray() if sparse.issparse(result) else result, dtype=float)

    def build(self, shape: dict[str, float]) -> Matrix:
        if self.has_precision:
            matrix = self.given(shape, self.sites)
            return Precision(matrix + self._pins if self.null.size else matrix, len(self.sites))
        if self.is_local:
            return Independent(self.given(shape, self.sites))
        if self._unchecked:
            self._check_blocks(shape)
        return Covariance(partial(self.given, shape), self.sites, self.prior.stationary)

    def _check_blocks(self, shape: dict[str, float]) -> None:
        """Once, as blocks that do not fit together would give a wrong fit in silence."""
        d = len(self.sites)
        some = self.sites[np.array([0, 1 % d, 2 % d, d // 2, d - 1])]
        whole = self.given(shape, some, some)
        apart = self.given(shape, some[1:3], some[:3]) - whole[1:3, :3]
        if np.abs(apart).max() > 1e-6 * np.abs(whole).max():
            raise ValueError(f"{self.prior!r}: {BLOCKS_DISAGREE}")
        self._unchecked = False

    def slope(self, values: Values, name: str) -> Matrix:
        function = partial(self._derivative, self.shape(values), name)
        if self.form == "covariance":
            return Covariance(function, self.sites, self.prior.stationary)
        if isinstance(matrix := self.at(values), Precision):
            return PrecisionChange(matrix, partial(function, self.sites))
        return Independent(function(self.sites))

    def claimed(self, shape: dict[str, float], name: str, *sites: Sites) -> Any:
        """The derivative that the prior gives, in the parameter itself, or None."""
        known = getattr(self.prior, "derivative", None)
        return self._called("derivative", shape, name, *sites) if known else None

    def _derivative(self, shape: dict[str, float], name: str, *sites: Sites) -> Any:
        if (known := self.claimed(shape, name, *sites)) is None or not _is_finite(known):
            return self.difference(shape, name, *sites)
        return known * self.axes[name].slope(shape[name])

    def difference(self, shape: dict[str, float], name: str, *sites: Sites) -> Any:
        """The derivative along one axis by a central difference, kept to where it is defined."""
        along = self.axes[name]
        x, ends = along.encode(shape[name]), []
        for end in (max(x - _STEP, along.limits[0]), min(x + _STEP, along.limits[1])):
            try:
                ends.append((end, self.given(shape | {name: along.decode(end)}, *sites)))
            except np.linalg.LinAlgError:
                ends.append((x, self.given(shape, *sites)))
        (first, before), (last, after) = ends
        return (after - before) / (last - first or 1)

    def closed_form(self, moment_root: np.ndarray) -> dict[str, float]:
        """The prior's own M-step, if it has one. It knows nothing of pins."""
        if self.null.size or not getattr(self.prior, "m_step", None):
            return {}
        with np.errstate(all="ignore"):
            return self.prior.m_step(self.sites, moment_root @ moment_root.T)

    def _probe(self, share: float) -> Any:
        """The precision with each shape that far across the core of its axis."""
        shape = {k: a.decode(a.core[0] + share * np.ptp(a.core)) for k, a in self.axes.items()}
        return self.given(self.shape(shape), self.sites)

    @cached_property
    def null(self) -> np.ndarray:
        none = np.zeros((len(self.sites), 0))
        if not self.has_precision:
            return none
        try:
            return self._null_space()
        except np.linalg.LinAlgError:  # not finite there, so it is taken for a proper prior
            return none

    def _null_space(self) -> np.ndarray:
        # A proper precision can be singular to rounding near a bound, but not all across.
        probes = []
        for share in (0.3, 0.7) if self.axes else (0.5,):
            probes.append(self._probe(share))
            try:
                null = intrinsic.find_null_space(probes[-1])
            except ValueError as error:
                raise self._refusal(str(error)) from None
            if not null.size:
                return null
        if not intrinsic.annuls(probes[0], null):
            raise self._refusal(
                "has a null space that changes with its parameters, so the evidence cannot "
                "compare their values. Hold them at numbers"
            )
        return null

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The precision of {self.prior!r} {reason}.")

    @cached_property
    def _pins(self) -> sparse.csr_array:
        return intrinsic.pins(self._probe(0.5), self.null)


def _is_finite(matrix: Any) -> bool:
    """And small enough to be squared."""
    values = (matrix.data if sparse.issparse(matrix) else matrix).ravel(order="K")
    return bool(np.isfinite(np.vdot(values, values)))
