"""A fitted model as a `storage.Record`, in format 1.

Results are stored, not recomputed, so a model predicts the same in later releases and without its
prior's package. Only the uncertainty of a wide model, which has no d x d form, needs the prior.
The names below are the file format: they stay as they are when the code around them changes.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from spridge_exp.estimator.problem import own_prior, own_sites
from spridge_exp.inference.posterior import Dense, Wide
from spridge_exp.inference.reduction import Flat
from spridge_exp.priors.base import PRIORS, Prior
from spridge_exp.priors.family import Family
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Record

_VALUES = """
    fit_intercept unpenalized prior_mean prior_mean_coef noise_variance noise_start accelerate
    max_iter tol verbose intercept_ noise_variance_ prior_params_ log_evidence_ effective_dof_
    converged_ n_iter_ n_features_in_
""".split()  # noqa: SIM905
_ARRAYS = ("coef_", "prior_mean_", "prior_mean_coef_", "trace_", "trace_seconds_")
_FLAT = ("columns", "centre", "slopes", "whitener")


@dataclass(frozen=True, eq=False)
class Stored:
    """Stands in for the `Posterior` of a model that was loaded."""

    record: Record
    available: Dense | Wide | None
    standard_errors: dict[str, float]

    @property
    def spread(self) -> Dense | Wide:
        if self.available is None:
            prior = self.record.values["prior"]
            raise ValueError(
                f"The uncertainty of this model needs its prior, {prior['class']}. Install or "
                "import it, and load the model again."
            )
        return self.available


def to_record(model: Any) -> Record:
    """Everything that a fitted model's methods and attributes need."""
    posterior, flat = model._posterior, model._flat
    if isinstance(posterior, Stored):
        return posterior.record
    family, spread = posterior.problem.family, posterior.spread
    values = {name: getattr(model, name) for name in _VALUES} | {
        "prior": _describe(family.prior) | {"by_name": isinstance(model.prior, str)},
        "feature_names_in_": getattr(model, "feature_names_in_", None),
        "column_labels": model._labels,
        "at_bounds_": model.at_bounds_,
        "standard_errors": {k: None if np.isnan(v) else v for k, v in model.param_std_.items()},
        "rows": model._rows,
        "intercept_variance": flat.intercept_variance,
        "focus": family.sites.focus,
    }
    arrays = {name: getattr(model, name) for name in _ARRAYS}
    arrays |= {f"flat_{name}": getattr(flat, name) for name in _FLAT}
    if isinstance(spread, Dense):
        arrays["posterior_root"] = spread.root
    else:
        arrays |= {"design": spread.design, "mean_basis": spread.mean_basis}
    if model.sites is not None:
        arrays |= _site_arrays(family.sites)
    return Record(_plain(values), arrays)


def from_record(record: Record, model: Any) -> Any:
    """The inverse of `to_record`, into a new model. It imports nothing that the file names."""
    values, arrays = record.values, record.arrays
    model.__dict__.update({name: values[name] for name in _VALUES})
    model.__dict__.update({name: arrays[name] for name in _ARRAYS})
    if values["feature_names_in_"] is not None:
        model.feature_names_in_ = np.array(values["feature_names_in_"], dtype=object)
    model._labels = values.get("column_labels")
    model.at_bounds_, model._rows = tuple(values["at_bounds_"]), values["rows"]
    parts = {name: arrays[f"flat_{name}"] for name in _FLAT}
    model._flat = Flat(intercept_variance=values["intercept_variance"], **parts)
    model.sites = _sites(arrays, values["focus"])
    described = values["prior"]
    prior = _prior(described)
    by_name = prior is None or described["by_name"]
    model.prior = (described["name"] or described["class"]) if by_name else own_prior(prior)

    spread: Dense | Wide | None = None
    if "posterior_root" in arrays:
        spread = Dense(arrays["posterior_root"])
    elif prior is not None:
        family = Family(prior, own_sites(model.sites, len(model.prior_mean_)))
        fitted = model.prior_params_ | {"noise_variance": model.noise_variance_}
        spread = Wide(family, fitted, arrays["design"], arrays["mean_basis"])
    errors = {k: np.nan if v is None else v for k, v in values["standard_errors"].items()}
    model._posterior = Stored(record, spread, errors)
    return model


def _plain(value: Any) -> Any:
    """With arrays, ranges and NumPy scalars turned into what JSON holds."""
    return json.loads(json.dumps(value, default=_listed))


def _listed(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype == object and not array.ndim:
        raise TypeError(f"Cannot save the setting {value!r}: use numbers, text and lists of them.")
    return array.tolist()


def _qualified(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _describe(prior: Prior) -> dict[str, Any]:
    name = PRIORS.name_of(type(prior))
    return {"name": name, "class": _qualified(type(prior)), "settings": prior.get_params()}


def _prior(described: dict[str, Any]) -> Prior | None:
    """By its entry point, or else among the classes that the program has already defined."""
    if registered := PRIORS.get(described["name"]):
        return registered(**described["settings"])
    kinds = [kind for kind in _descendants(Prior) if _qualified(kind) == described["class"]]
    return kinds[-1](**described["settings"]) if kinds else None


def _descendants(kind: type[Prior]) -> Iterator[type[Prior]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _site_arrays(sites: Sites) -> dict[str, np.ndarray]:
    arrays = {"coords": sites.coords} if sites.latlon is None else {"latlon": sites.latlon}
    arrays["map_coords"] = sites.map_coords
    if sites.given_adjacency is not None:
        links = sites.given_adjacency.tocoo()
        arrays |= {"links": np.array(links.coords), "link_weights": links.data}
    return arrays


def _sites(arrays: dict[str, np.ndarray], focus: list[float] | None) -> Sites | None:
    if "map_coords" not in arrays:
        return None
    flat, adjacency = arrays["map_coords"], None
    if "links" in arrays:
        shape = (len(flat), len(flat))
        adjacency = sparse.csr_array((arrays["link_weights"], tuple(arrays["links"])), shape=shape)
    if "coords" in arrays:
        return Sites.from_coords(arrays["coords"], adjacency, focus)
    sites = Sites.from_latlon(arrays["latlon"][:, 0], arrays["latlon"][:, 1], adjacency, focus)
    return replace(sites, map_coords=flat)  # a subset keeps the projection of the whole
