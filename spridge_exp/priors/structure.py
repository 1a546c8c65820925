"""Inference sees the whole prior of a model as a sum of parts, each on some of the columns::

    Sigma = sum over the parts of variance_k R_k(shape_k), with R_k zero outside its columns

One plain prior, a sum of priors and a model of several terms are all of this form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.priors.base import Prior, Sum
from spridge_exp.priors.matrices import ALL, Columns, Matrix, Total, blocks_of, projected
from spridge_exp.priors.on_sites import PriorOnSites
from spridge_exp.priors.parameter import SearchAxis
from spridge_exp.sites import Sites
from spridge_exp.support.linalg import orthonormal
from spridge_exp.support.settings import gathered, under
from spridge_exp.support.types import Parameters


@dataclass(frozen=True, eq=False)
class Part:
    """A part is a prior with a variance of its own, on the columns of one term.

    The names of its parameters begin with `prefix`.
    """

    on_sites: PriorOnSites
    prefix: str
    columns: Columns
    term: str

    @property
    def variance(self) -> str:
        """Return the name of the part's variance."""
        return f"{self.prefix}variance"

    def own(self, values: Parameters) -> Parameters:
        """Return the part's values, under the names that its prior knows."""
        return under(self.prefix, values)


def _is_all(part: Part) -> bool:
    return isinstance(part.columns, slice) and part.columns == ALL


def parts_of(prior: Prior, sites: Sites, columns: Columns = ALL, term: str = "") -> list[Part]:
    """Return the parts that a prior gives to a whole model, or to the term of that name."""
    named = prior.parts if isinstance(prior, Sum) else {"": prior}
    return [
        Part(each._on_sites(sites), "".join(f"{n}." for n in (term, name) if n), columns, term)
        for name, each in named.items()
    ]


class Structure:
    """A structure gives the prior covariance Sigma = scale(values) * at(values).

    If there is a single part, its variance is the scale. Otherwise the scale is 1, and the matrix
    holds the variances.
    """

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        self.parts, self.size = parts, size
        self.is_single = len(parts) == 1 and isinstance(parts[0].columns, slice)
        self.has_precision = self.is_single and parts[0].on_sites.has_precision
        self.variances = [part.variance for part in parts]
        self.names = list(self._gathered(lambda part: part.on_sites.prior.parameters))
        self.fixed = self._gathered(lambda part: part.on_sites.fixed)
        self.start = self._gathered(lambda part: part.on_sites.prior.start or {})

    def __reduce__(self) -> tuple:
        return Structure, (self.parts, self.size)  # the axes hold closures, which do not pickle

    def __repr__(self) -> str:
        return " + ".join(repr(part.on_sites.prior) for part in self.parts)

    def _gathered(self, get: Callable) -> dict:
        """Return the mappings that `get` gives for the parts as one, under the parts' prefixes."""
        return gathered((part.prefix, get(part)) for part in self.parts)

    @cached_property
    def axes(self) -> dict[str, SearchAxis]:
        """Return the search axis of each shape parameter that is estimated."""
        return self._gathered(lambda part: part.on_sites.axes)

    @property
    def levels(self) -> list[str]:
        """Return the shapes that have a hyperprior, which are the levels of an adaptive prior."""
        return [name for name, axis in self.axes.items() if axis.has_hyperprior]

    @cached_property
    def owners(self) -> dict[str, Part]:
        """Return the part that each variance and each estimated shape parameter belongs to."""
        return self._gathered(lambda part: dict.fromkeys(["variance", *part.on_sites.axes], part))

    @cached_property
    def null(self) -> np.ndarray:
        """Return orthonormal columns that span the directions in which any part is flat."""
        terms: dict[str, list] = {}  # kept apart, so that no column mixes their units
        for part in self.parts:
            placed = np.zeros((self.size, part.on_sites.null.shape[1]))
            placed[part.columns] = part.on_sites.null
            terms.setdefault(part.term, []).append(placed)
        return np.hstack([orthonormal(np.hstack(each)) for each in terms.values()])

    def penalty(self, values: Parameters) -> float:
        """Return what the hyperpriors take from the log evidence at some values."""
        axes = self.axes.items()
        return sum(axis.encode(values[name]) ** 2 / 2 for name, axis in axes if axis.has_hyperprior)

    def scale(self, values: Parameters) -> float:
        """Return the factor that `at` leaves out of Sigma."""
        return values[self.variances[0]] if self.is_single else 1.0

    def at(self, values: Parameters, cached: bool = False) -> Matrix:
        """Return Sigma over its scale. `cached` says that later fits will ask for this shape."""
        if not self.is_single:
            return self.total(values, self.parts)
        (part,) = self.parts
        return (part.on_sites.cached if cached else part.on_sites.at)(part.own(values))

    def total(self, values: Parameters, parts: Sequence[Part]) -> Total:
        """Return what some of the parts add to Sigma."""
        blocks = []
        for part in parts:
            matrix = part.on_sites.at(part.own(values))
            blocks += blocks_of(matrix, values[part.variance], part.columns)
        return Total(blocks, self.size)

    def derivative(self, values: Parameters, name: str) -> Matrix:
        """Return the derivative of `at` along an axis, or in the log of one part's variance."""
        part = self.owners[name]
        if name == part.variance:
            return self.total(values, [part])
        change = part.on_sites.derivative(part.own(values), name.removeprefix(part.prefix))
        if self.is_single:
            return change
        return Total(blocks_of(change, values[part.variance], part.columns), self.size)

    def proper(self, values: Parameters) -> Matrix:
        """Return `at` without the variance that the pins give to the flat directions."""
        return projected(self.at(values), self.null)

    @property
    def submodels(self) -> list["Structure"]:
        """Return the structures in which one part of a sum stands in place of the sum.

        There are none if several terms have sums, since their combinations would be too many.
        """
        summed = [p for p in self.parts if sum(q.term == p.term for q in self.parts) > 1]
        is_one_sum = len({part.term for part in summed}) == 1
        return [self.without_siblings(part) for part in summed] if is_one_sum else []

    def as_pilot(self) -> "Structure":
        """Return the structure in which each part has the simpler prior of its pilot fit."""
        return Structure([replace(p, on_sites=p.on_sites.pilot) for p in self.parts], self.size)

    def for_bands(self) -> "Structure":
        """Return the structure over whose parameters a band is averaged."""
        parts = []
        for part in self.parts:
            prior, sites = part.on_sites.prior, part.on_sites.sites
            parts.append(replace(part, on_sites=prior._for_bands()._on_sites(sites)))
        return Structure(parts, self.size)

    def followed_by(self, parts: Sequence[Part], size: int) -> "Structure":
        """Return the structure with more parts, which lie on `size` columns after its own."""
        own = [replace(p, columns=slice(0, self.size)) if _is_all(p) else p for p in self.parts]
        return Structure([*own, *parts], self.size + size)

    def without_siblings(self, part: Part) -> "Structure":
        """Return the structure in which a part has the columns of its term to itself."""
        return Structure([p for p in self.parts if p is part or p.term != part.term], self.size)


@dataclass(eq=False)
class SecondMoment(Matrix):
    """This is a structure's proper matrix at some values, plus mean mean'. It can be pickled.

    A text in place of the structure is the message that names a missing prior.
    """

    structure: Structure | str
    values: Parameters
    mean: np.ndarray

    def __post_init__(self) -> None:
        self.size = len(self.mean)

    @property
    def _proper(self) -> Matrix:
        if isinstance(self.structure, str):
            raise ValueError(self.structure)
        return self.structure.proper(self.values)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        product = self._proper.apply(rows)
        return product + np.outer(rows @ self.mean, self.mean) if self.mean.any() else product

    def squared_norms(self, rows: np.ndarray) -> np.ndarray:
        return self._proper.squared_norms(rows) + (rows @ self.mean) ** 2

    def diagonal(self) -> np.ndarray:
        return self._proper.diagonal() + self.mean**2

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self._proper.draw(rng, size) + np.outer(rng.standard_normal(size), self.mean)


def mean_basis(sites: Sites, kind: str | ArrayLike | None) -> np.ndarray:
    """Return M of shape (d, q), such that the prior mean is M @ coefficients.

    The first column is 1. The others are the sites' coordinates or their given attributes.
    """
    d = len(sites)
    if kind is None:
        return np.zeros((d, 0))
    if isinstance(kind, str):
        if kind not in ("constant", "linear"):
            raise ValueError(
                f"prior_mean={kind} must be constant, linear, or an array of site attributes."
            )
        attributes = sites.axes if kind == "linear" else np.zeros((d, 0))
    else:
        attributes = np.asarray(kind, dtype=float)
        if attributes.ndim not in (1, 2) or len(attributes) != d:
            raise ValueError(
                f"prior_mean has shape {attributes.shape}, and needs one row for each of {d} sites."
            )
    basis = np.column_stack([np.ones(d), attributes])
    finite = np.isfinite(basis).all(axis=1)
    if not finite.all():
        raise ValueError(f"prior_mean holds NaN or infinity at site {finite.argmin()}.")
    return basis
