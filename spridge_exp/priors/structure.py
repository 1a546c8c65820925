"""The whole prior of a model, as inference sees it: a sum of parts, each on some columns.

    Sigma = sum over the parts of variance_k R_k(shape_k), with R_k zero outside its columns

One plain prior, a sum and a model of several terms are all of this form.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spridge_exp.priors.base import Prior, Sum
from spridge_exp.priors.family import Family, Values, gathered, under
from spridge_exp.priors.intrinsic import orthonormal
from spridge_exp.priors.matrices import ALL, Columns, Matrix, Total, blocks_of, projected
from spridge_exp.priors.parameter import Axis
from spridge_exp.sites import Sites


@dataclass(frozen=True, eq=False)
class Part:
    """A family with a variance of its own. `prefix` begins the names of its parameters."""

    family: Family
    prefix: str
    columns: Columns
    term: str

    @property
    def variance(self) -> str:
        return f"{self.prefix}variance"

    def own(self, values: Values) -> dict[str, float]:
        """The part's values, under the names that its family knows."""
        return under(self.prefix, values)


def parts_of(prior: Prior, sites: Sites, columns: Columns = ALL, term: str = "") -> list[Part]:
    """The parts that a prior gives a whole model, or the term of that name."""
    named = prior.parts if isinstance(prior, Sum) else {"": prior}
    return [
        Part(each._family(sites), "".join(f"{n}." for n in (term, name) if n), columns, term)
        for name, each in named.items()
    ]


class Structure:
    """Sigma = scale(values) * at(values). A lone part's variance stays out of its matrix."""

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        self.parts, self.size = parts, size
        self.is_lone = len(parts) == 1 and isinstance(parts[0].columns, slice)
        self.has_precision = self.is_lone and parts[0].family.has_precision
        self.variances = [part.variance for part in parts]
        self.names = list(self._gathered(part.family.prior.parameters for part in parts))
        self.fixed: dict[str, float] = self._gathered(part.family.fixed for part in parts)
        self.start: dict[str, float] = self._gathered(p.family.prior.start or {} for p in parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, (self.parts, self.size)  # the axes hold closures, which do not pickle

    def __repr__(self) -> str:
        return " + ".join(repr(part.family.prior) for part in self.parts)

    def _gathered(self, mappings: Iterable[Any]) -> dict[str, Any]:
        return gathered(zip((part.prefix for part in self.parts), mappings, strict=True))

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """The coordinate of each shape parameter that is estimated."""
        return self._gathered(part.family.axes for part in self.parts)

    @cached_property
    def owners(self) -> dict[str, Part]:
        """The part of each variance and of each axis."""
        return self._gathered(dict.fromkeys(["variance", *p.family.axes], p) for p in self.parts)

    @cached_property
    def null(self) -> np.ndarray:
        """Orthonormal columns that span the directions to which any part gives a flat prior."""
        terms: dict[str, list[np.ndarray]] = {}  # apart, so that no column mixes their units
        for part in self.parts:
            placed = np.zeros((self.size, part.family.null.shape[1]))
            placed[part.columns] = part.family.null
            terms.setdefault(part.term, []).append(placed)
        return np.hstack([orthonormal(np.hstack(each)) for each in terms.values()])

    def scale(self, values: Values) -> float:
        return values[self.variances[0]] if self.is_lone else 1.0

    def at(self, values: Values, is_kept: bool = False) -> Matrix:
        if self.is_lone:
            family, own = self.parts[0].family, self.parts[0].own(values)
            return family.kept(own) if is_kept else family.at(own)
        return self.total(values, self.parts)

    def total(self, values: Values, parts: Sequence[Part]) -> Total:
        """What some parts add to Sigma."""
        each = (blocks_of(p.family.at(p.own(values)), values[p.variance], p.columns) for p in parts)
        return Total([block for blocks in each for block in blocks], self.size)

    def slope(self, values: Values, name: str) -> Matrix:
        """The derivative of `at` along an axis, or in the log of one of several variances."""
        part = self.owners[name]
        if name == part.variance:
            return self.total(values, [part])
        change = part.family.slope(part.own(values), name.removeprefix(part.prefix))
        if self.is_lone:
            return change
        return Total(blocks_of(change, values[part.variance], part.columns), self.size)

    def proper(self, values: Values) -> Matrix:
        """`at`, without the variance that pins give to the flat directions."""
        return projected(self.at(values), self.null)

    @property
    def rivals(self) -> list["Structure"]:
        """With each part of a sum in the sum's place. Several sums would have too many."""
        summed = [p for p in self.parts if sum(q.term == p.term for q in self.parts) > 1]
        is_one_sum = len({part.term for part in summed}) == 1
        return [self.without_siblings(part) for part in summed] if is_one_sum else []

    def without_siblings(self, part: Part) -> "Structure":
        """The structure in which a part has its columns to itself."""
        return Structure([p for p in self.parts if p is part or p.term != part.term], self.size)
