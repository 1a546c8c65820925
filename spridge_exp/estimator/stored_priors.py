"""Priors, sites and terms as the values and arrays of a model file.

The names below are the file format: they stay as they are when the code around them changes.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spridge_exp.estimator.terms import Term
from spridge_exp.priors.base import PRIORS, Combination, Prior, Product, Sum, own_prior
from spridge_exp.priors.family import prefixed, under
from spridge_exp.sites.coordinates import Factor, Sites

Arrays = dict[str, np.ndarray]
_COMBINATIONS: dict[str, type[Combination]] = {"sum": Sum, "product": Product}


def describe_prior(given: str | Prior) -> dict[str, Any]:
    prior = own_prior(given)
    described = {"name": PRIORS.name_of(type(prior)), "class": _qualified(type(prior))}
    own: dict[str, Any] = {"settings": prior.get_params()}
    if isinstance(prior, Combination):
        described = {"name": given if isinstance(given, str) else None, "class": repr(prior)}
        parts = {name: describe_prior(part) for name, part in prior.parts.items()}
        own = {"sum" if isinstance(prior, Sum) else "product": parts}
    return described | own | {"by_name": isinstance(given, str)}


def read_prior(described: dict[str, Any]) -> Prior | None:
    """By its entry point, or else among the classes that the program has already defined."""
    for key, combination in _COMBINATIONS.items():
        if key in described:
            parts = {name: read_prior(part) for name, part in described[key].items()}
            found = {name: part for name, part in parts.items() if part is not None}
            return combination(found) if len(found) == len(parts) else None
    if registered := PRIORS.get(described["name"]):
        return registered(**described["settings"])
    kinds = [kind for kind in _descendants(Prior) if _qualified(kind) == described["class"]]
    return kinds[-1](**described["settings"]) if kinds else None


def prior_setting(described: dict[str, Any]) -> str | Prior:
    """The prior as the user gave it, or a name if its package is missing."""
    prior = None if described["by_name"] else read_prior(described)
    return (described["name"] or described["class"]) if prior is None else prior


def _qualified(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _descendants(kind: type[Prior]) -> Iterator[type[Prior]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def describe_sites(sites: Sites | None) -> tuple[dict[str, Any], Arrays]:
    if sites is None:
        return {"focus": None}, {}
    values: dict[str, Any] = {"focus": sites.focus}
    arrays = {"coords": sites.coords} if sites.latlon is None else {"latlon": sites.latlon}
    arrays["map_coords"] = sites.map_coords
    if sites.given_adjacency is not None:
        links = sites.given_adjacency.tocoo()
        arrays |= {"links": np.array(links.coords), "link_weights": links.data}
    for number, factor in enumerate(sites.factors):
        own, own_arrays = describe_sites(factor.sites)
        values.setdefault("factors", []).append({"name": factor.name} | own)
        arrays |= prefixed(f"factor{number}.", own_arrays | {"index": factor.index})
    return values, arrays


def read_sites(values: dict[str, Any], arrays: Arrays) -> Sites | None:
    if "map_coords" not in arrays:
        return None
    flat, adjacency = arrays["map_coords"], None
    if "links" in arrays:
        shape = (len(flat), len(flat))
        adjacency = sparse.csr_array((arrays["link_weights"], tuple(arrays["links"])), shape=shape)
    if "coords" not in arrays:
        lat, lon = arrays["latlon"].T
        sites = Sites.from_latlon(lat, lon, adjacency, values["focus"])
        return replace(sites, map_coords=flat)  # a subset keeps the projection of the whole
    factors = []
    for number, factor in enumerate(values.get("factors", ())):
        own = under(f"factor{number}.", arrays)
        places = read_sites(factor, own)
        assert places is not None
        factors.append(Factor(factor["name"], places, own["index"]))
    sites = Sites.from_coords(arrays["coords"], adjacency, values["focus"])
    return replace(sites, factors=tuple(factors))


def describe_terms(terms: list[Term]) -> tuple[list[dict[str, Any]], Arrays]:
    described = []
    arrays: Arrays = {}
    for number, term in enumerate(terms):
        values, own = describe_sites(term.sites)
        given = term.columns
        if isinstance(given, slice):
            values["slice"] = [given.start, given.stop, given.step]
        else:
            values["columns"] = (
                given if isinstance(given, str) or not np.iterable(given) else [*given]
            )
        prior = None if term.prior is None else describe_prior(term.prior)
        described.append({"name": term.name, "prior": prior} | values)
        arrays |= prefixed(f"term{number}.", own)
    return described, arrays


def read_terms(described: list[dict[str, Any]], arrays: Arrays) -> list[Term]:
    return [
        Term(
            term["name"],
            slice(*term["slice"]) if "slice" in term else term["columns"],
            term["prior"] and prior_setting(term["prior"]),
            read_sites(term, under(f"term{number}.", arrays)),
        )
        for number, term in enumerate(described)
    ]
