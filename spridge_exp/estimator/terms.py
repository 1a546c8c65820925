"""A term is a group of the columns of X that has its own prior and sites."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from spridge_exp.priors.base import Prior, Product, Sum, own_prior
from spridge_exp.priors.matrices import ALL, Columns, compact
from spridge_exp.priors.structure import Structure, parts_of
from spridge_exp.sites import Sites
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.types import Values

DEFAULT_PRIOR = "matern"


@dataclass(frozen=True, eq=False)
class Term:
    """A term gives a group of columns a prior and a variance of their own.

    Each column of X must be in exactly one term of a model, or in its `unpenalized`.

    Parameters
    ----------
    name : str
        It begins the names of the term's parameters, as in "pressure.range". It cannot hold "."
        or "__".
    columns : slice or array-like of shape (m,) or (d,)
        The m columns of the term, in the order of `sites`. They are given as indices, a slice,
        the names in a data frame, or a boolean mask over all d columns.
    prior : str or Prior, optional
        The prior of these coefficients. By default it is the model's.
    sites : Sites, optional
        The places of the m columns. By default they are those that the model gives these
        columns, or else a line.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Sites, SpatialRidge, Term
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 15))
    >>> y = X @ np.sin(np.arange(15) / 2) + rng.normal(size=200)
    >>> field = Term("field", slice(0, 12), "matern", Sites.grid(12))
    >>> local = Term("local", [12, 13, 14], "diagonal")
    >>> model = SpatialRidge(terms=[field, local]).fit(X, y)
    >>> list(model.part_dof_)
    ['field', 'local']
    """

    name: str
    columns: Any
    prior: str | Prior | None = None
    sites: Sites | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "." in self.name or "__" in self.name:
            raise ValueError(f"The name of a term must be text without . or __, not {self.name!r}.")


@dataclass(frozen=True, eq=False)
class ResolvedTerm:
    """This is a term with its defaults filled in. Its `columns` count only the penalised ones."""

    name: str
    columns: Columns
    prior: Prior
    sites: Sites


def resolve_terms(
    terms: Sequence[Term] | None,
    prior: str | Prior,
    sites: Sites | None,
    d: int,
    unpenalized: Sequence[int],
    names: Sequence[str] = (),
) -> list[ResolvedTerm]:
    """Check a model's terms against its d columns, which may have `names`, and fill in defaults.

    A model without terms has one term without a name, which holds every penalised column.
    """
    penalized = np.delete(np.arange(d), list(unpenalized))
    if terms is None:
        sites = checked_sites(sites, len(penalized))
        return [ResolvedTerm("", ALL, _prior_for(sites, prior), sites)]
    terms = checked_terms(terms)
    require_a_use(prior, terms)
    shared = None if sites is None else checked_sites(sites, len(penalized))
    indices = {term.name: _columns_of(term, d, names) for term in terms}
    _check_partition(indices, unpenalized, d, names)
    resolved = []
    for term in terms:
        columns = np.searchsorted(penalized, indices[term.name])
        given = shared[columns] if term.sites is None and shared else term.sites
        try:
            its_sites = checked_sites(given, len(columns), "it")
            its_prior = _prior_for(its_sites, prior if term.prior is None else term.prior)
        except ValueError as error:
            raise ValueError(f"The term {term.name!r}: {error}") from None
        resolved.append(ResolvedTerm(term.name, compact(columns), its_prior, its_sites))
    return resolved


def _prior_for(sites: Sites, given: str | Prior) -> Prior:
    """Return a copy of a prior. On sites such as places by lags, a plain one becomes a product."""
    prior = own_prior(given)
    if not sites.is_separable or isinstance(prior, Product):
        return prior
    if isinstance(prior, Sum):
        return Sum({name: _prior_for(sites, part) for name, part in prior.parts.items()})
    first, *others = (factor.name for factor in sites.factors)
    return Product({first: prior} | dict.fromkeys(others, own_prior(DEFAULT_PRIOR)))


def require_a_use(prior: str | Prior, terms: Sequence[Term]) -> None:
    """Refuse a prior that no term takes, since a search over such priors would find all equal."""
    is_unused = terms and all(term.prior is not None for term in terms)
    if is_unused and repr(own_prior(prior)) != repr(own_prior(DEFAULT_PRIOR)):
        raise ValueError(f"prior={prior} has no use, as every term has a prior of its own.")


def structure_of(terms: Sequence[ResolvedTerm]) -> Structure:
    """Return the whole prior of a model, which is the sum of the parts of all its terms."""
    parts = [part for t in terms for part in parts_of(t.prior, t.sites, t.columns, t.name)]
    return Structure(parts, sum(len(term.sites) for term in terms))


def checked_terms(terms: Any) -> list[Term]:
    """Return the setting `terms` as a list, or raise a ValueError that says what is wrong."""
    if not isinstance(terms, list | tuple) or not all(isinstance(term, Term) for term in terms):
        raise ValueError(f"terms={terms!r} must be a list of Term(name, columns, prior, sites).")
    if not terms:
        raise ValueError("terms is empty. Give one or more, or None for one prior on all columns.")
    name, count = Counter(term.name for term in terms).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} terms have the name {name!r}. Each needs its own.")
    return list(terms)


def _check_partition(
    terms: dict[str, list[int]], unpenalized: Sequence[int], d: int, names: Sequence[str]
) -> None:
    """Raise a ValueError unless each column is in exactly one term, or is unpenalised."""

    def shown(column: int) -> str:
        return f"column {names[column]!r}" if len(names) else f"column {column}"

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
    left = [column for column in range(d) if column not in owners]
    if left:
        more = f" and {len(left) - 1} more" if len(left) > 1 else ""
        raise ValueError(
            f"The terms leave out {shown(left[0])}{more}. Put each column in a term or in "
            "unpenalized, or drop it from X."
        )


def _columns_of(term: Term, d: int, names: Sequence[str]) -> list[int]:
    """Return the indices of a term's columns, in whichever way they were given."""
    chosen, owner = term.columns, f"The term {term.name!r}"
    if isinstance(chosen, slice):
        if not all(isinstance(end, Integral | None) for end in (chosen.start, chosen.stop)):
            raise ValueError(
                f"{owner} has {chosen}, and a slice must count columns, not name them."
            )
        return list(range(d)[chosen])
    if np.shape(chosen) == (d,) and np.asarray(chosen).dtype == bool:
        return np.flatnonzero(chosen).tolist()
    return column_indices(chosen, d, names, owner)


def column_indices(chosen: Any, d: int, names: Sequence[str], owner: str) -> list[int]:
    """Turn one or more indices or names into indices from 0, in the order given."""
    chosen = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen
    positions = {name: i for i, name in enumerate(names)}
    columns = []
    for column in chosen:
        is_index = isinstance(column, Integral) and not isinstance(column, bool)
        if isinstance(column, str) and column in positions:
            columns.append(positions[column])
        elif is_index and -d <= int(column) < d:
            columns.append(int(column) % d)
        else:
            raise ValueError(
                f"{owner} holds {column!r}, which is neither an index below {d} nor the name "
                "of a column of X."
            )
    return columns


def checked_sites(sites: Any, d: int, owner: str = "X") -> Sites:
    """Return the sites of d penalised columns, which lie on a line unless they are given."""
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


def term_params(terms: Any) -> Values:
    """Return the terms' settings under keys such as NAME__prior and NAME__prior__SETTING."""
    params: Values = {}
    for term in terms if isinstance(terms, list | tuple) else ():
        if isinstance(term, Term):
            nested = term.prior.get_params() if isinstance(term.prior, Prior) else {}
            own = {"prior": term.prior, "sites": term.sites} | prefixed("prior__", nested)
            params |= prefixed(f"{term.name}__", own)
    return params


def with_params(terms: Any, params: Values, default: str | Prior) -> list[Term]:
    """Return new terms with some of their `term_params` changed."""
    changed, left = [], set(params)
    for term in checked_terms(terms):
        own = under(f"{term.name}__", params)
        term = replace(term, **{key: own[key] for key in ("prior", "sites") if key in own})
        nested = under("prior__", own)
        if nested:
            term = replace(term, prior=own_prior(term.prior or default).set_params(**nested))
        left -= {f"{term.name}__{key}" for key in ["prior", "sites", *prefixed("prior__", nested)]}
        changed.append(term)
    if left:
        known = ", ".join(f"terms__{key}" for key in term_params(terms))
        raise ValueError(f"terms__{min(left)} is not a setting. The terms have: {known}.")
    return changed
