"""Terms: groups of columns, each with its own prior and sites."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from spridge_exp.priors.base import Prior, own_prior
from spridge_exp.priors.family import prefixed, under
from spridge_exp.priors.matrices import ALL, Columns, compact
from spridge_exp.priors.structure import Structure, parts_of
from spridge_exp.sites import Sites

DEFAULT_PRIOR = "matern"


@dataclass(frozen=True, eq=False)
class Term:
    """A group of columns whose coefficients have a prior and a variance of their own.

    Attributes:
        name: begins the names of its parameters, as in "pressure.range".
        columns: indices, a slice, a boolean mask or a data frame's names, in the order of `sites`.
        prior: a name or a `Prior`. By default, the model's.
        sites: by default, those that the model gives these columns, or else a line.
    """

    name: str
    columns: Any
    prior: str | Prior | None = None
    sites: Sites | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "." in self.name or "__" in self.name:
            raise ValueError(f"The name of a term must be text without . or __, not {self.name!r}.")


@dataclass(frozen=True, eq=False)
class Placed:
    """A term with nothing left to default. `columns` count the penalised ones only."""

    name: str
    columns: Columns
    prior: Prior
    sites: Sites


def place(model: Any, d: int, unpenalized: Sequence[int]) -> list[Placed]:
    """The terms of anything with `terms`, `prior` and `sites`, or one term without a name."""
    penalized = np.delete(np.arange(d), list(unpenalized))
    if model.terms is None:
        return [Placed("", ALL, own_prior(model.prior), own_sites(model.sites, len(penalized)))]
    terms = checked_terms(model.terms)
    require_a_use(model.prior, terms)
    shared = None if model.sites is None else own_sites(model.sites, len(penalized))
    indices = {term.name: _columns_of(model, term, d) for term in terms}
    _check_partition(model, d, indices, unpenalized)
    placed = []
    for term, found in zip(terms, indices.values(), strict=True):
        columns = np.searchsorted(penalized, found)
        given = shared[columns] if term.sites is None and shared else term.sites
        try:
            prior = own_prior(model.prior if term.prior is None else term.prior)
            placed.append(
                Placed(term.name, compact(columns), prior, own_sites(given, len(found), "it"))
            )
        except ValueError as error:
            raise ValueError(f"The term {term.name!r}: {error}") from None
    return placed


def require_a_use(prior: Any, terms: Sequence[Term]) -> None:
    """A search over a prior that no term takes would find them all equal."""
    is_unused = terms and all(term.prior is not None for term in terms)
    if is_unused and repr(own_prior(prior)) != repr(own_prior(DEFAULT_PRIOR)):
        raise ValueError(f"prior={prior} has no use, as every term has a prior of its own.")


def structure_of(terms: Sequence[Placed]) -> Structure:
    parts = [part for t in terms for part in parts_of(t.prior, t.sites, t.columns, t.name)]
    return Structure(parts, sum(len(term.sites) for term in terms))


def checked_terms(terms: Any) -> list[Term]:
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise ValueError(f"terms={terms!r} must be a list of Term(name, columns, prior, sites).")
    if not terms:
        raise ValueError("terms is empty. Give one or more, or None for one prior on all columns.")
    name, count = Counter(term.name for term in terms).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} terms have the name {name!r}. Each needs its own.")
    return list(terms)


def _check_partition(
    model: Any, d: int, terms: dict[str, list[int]], unpenalized: Sequence[int]
) -> None:
    """Each column must be in one term, or unpenalised."""
    names = getattr(model, "feature_names_in_", None)

    def shown(column: int) -> str:
        return f"column {column}" if names is None else f"column {names[column]!r}"

    owners = dict.fromkeys(unpenalized, "unpenalized")
    for name, columns in terms.items():
        owner = f"the term {name!r}"
        if not columns:
            raise ValueError(f"The term {name!r} has none of the {d} columns of X.")
        for column in columns:
            if owners.get(column) == owner:
                raise ValueError(f"The term {name!r} lists {shown(column)} twice.")
            if column in owners:
                raise ValueError(
                    f"{owners[column][0].upper()}{owners[column][1:]} and {owner} overlap in "
                    f"{shown(column)}. For two priors on the same columns, give one term their sum."
                )
            owners[column] = owner
    if left := [column for column in range(d) if column not in owners]:
        more = f" and {len(left) - 1} more" if len(left) > 1 else ""
        raise ValueError(
            f"The terms leave out {shown(left[0])}{more}. Put each column in a term or in "
            "unpenalized, or drop it from X."
        )


def _columns_of(model: Any, term: Term, d: int) -> list[int]:
    chosen, owner = term.columns, f"The term {term.name!r}"
    if isinstance(chosen, slice):
        if not all(isinstance(end, Integral | None) for end in (chosen.start, chosen.stop)):
            raise ValueError(
                f"{owner} has {chosen}, and a slice must count columns, not name them."
            )
        return list(range(d)[chosen])
    if np.shape(chosen) == (d,) and np.asarray(chosen).dtype == bool:
        return np.flatnonzero(chosen).tolist()
    return column_indices(model, chosen, d, owner)


def column_indices(model: Any, chosen: Any, d: int, owner: str) -> list[int]:
    """Indices from 0, in the order given, from one or more indices or names."""
    chosen = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen
    names = {name: i for i, name in enumerate(getattr(model, "feature_names_in_", ()))}
    columns = []
    for column in chosen:
        is_index = isinstance(column, Integral) and not isinstance(column, bool)
        if isinstance(column, str) and column in names:
            columns.append(names[column])
        elif is_index and -d <= int(column) < d:
            columns.append(int(column) % d)
        else:
            raise ValueError(
                f"{owner} holds {column!r}, which is neither an index below {d} nor the name "
                "of a column of X."
            )
    return columns


def own_sites(sites: Any, d: int, owner: str = "X") -> Sites:
    """The sites of d penalised columns: on a line, unless they are given."""
    if sites is None:
        return _line(d)
    if not isinstance(sites, Sites):
        raise ValueError("sites must come from Sites.grid, Sites.from_coords or Sites.from_latlon.")
    if len(sites) != d:
        raise ValueError(
            f"sites holds {len(sites)} sites, and {owner} has {d} penalised columns. "
            "Each needs one."
        )
    return sites


@lru_cache(maxsize=4)
def _line(d: int) -> Sites:
    return Sites.from_coords(np.arange(d))


def term_params(terms: Any) -> dict[str, Any]:
    """NAME__prior and NAME__prior__SETTING, as scikit-learn names what is nested."""
    params: dict[str, Any] = {}
    for term in terms if isinstance(terms, list | tuple) else ():
        if isinstance(term, Term):
            nested = term.prior.get_params() if isinstance(term.prior, Prior) else {}
            own = {"prior": term.prior, "sites": term.sites} | prefixed("prior__", nested)
            params |= prefixed(f"{term.name}__", own)
    return params


def with_params(terms: Any, params: dict[str, Any], default: Any) -> list[Term]:
    """New terms with some of `term_params` changed."""
    changed, left = [], set(params)
    for term in checked_terms(terms):
        own = under(f"{term.name}__", params)
        term = replace(term, **{key: own[key] for key in ("prior", "sites") if key in own})
        if nested := under("prior__", own):
            term = replace(term, prior=own_prior(term.prior or default).set_params(**nested))
        left -= {f"{term.name}__{key}" for key in ["prior", "sites", *prefixed("prior__", nested)]}
        changed.append(term)
    if left:
        known = ", ".join(f"terms__{key}" for key in term_params(terms))
        raise ValueError(f"terms__{min(left)} is not a setting. The terms have: {known}.")
    return changed
