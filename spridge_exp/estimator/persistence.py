"""A fitted model as a `storage.Record`, in format 1.

Results are stored, not recomputed, so a model predicts the same in later releases and without its
prior's package. Only the uncertainty of a wide model, which has no d x d form, needs the prior.
The names below are the file format: they stay as they are when the code around them changes.
"""

import json
from copy import copy
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from spridge_exp.estimator import stored_priors
from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.linear import Linear
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.terms import place, structure_of
from spridge_exp.inference.posterior import Dense, Wide
from spridge_exp.inference.reduction import Flat
from spridge_exp.priors.family import prefixed, under
from spridge_exp.sites.coordinates import upright_adjacency
from spridge_exp.support.storage import Record

_VALUES = """
    fit_intercept unpenalized prior_mean prior_mean_coef noise_variance noise_start accelerate
    max_iter tol verbose intercept_ noise_variance_ prior_params_ log_evidence_ effective_dof_
    converged_ n_iter_ n_features_in_
""".split()  # noqa: SIM905
_ARRAYS = ("coef_", "prior_mean_", "prior_mean_coef_", "trace_", "trace_seconds_")
_FLAT = ("columns", "centre", "slopes", "whitener")
# What a file may lack, with the value that it then has.
_OPTIONAL: dict[str, Any] = {"part_dof_": {}, "notes_": [], "evidence_comparable_": True}
_OPTIONAL |= {"noise": None, "autocorrelation_": 0.0}
_LINEAR = ("intercept_", "std", "prior_params_", "at_bounds_")
# In place of `coef_`, so that a release which cannot preprocess refuses the file.
_PREPROCESSED = "preprocessed_coef_"


@dataclass(frozen=True, eq=False)
class Stored:
    """Stands in for the `Posterior` of a model that was loaded."""

    record: Record
    available: Dense | Wide | None
    standard_errors: dict[str, float]

    @property
    def spread(self) -> Dense | Wide:
        if self.available is None:
            raise ValueError(
                f"The uncertainty of this model needs its prior, {_missing(self.record.values)}. "
                "Install or import it, and load the model again."
            )
        return self.available


def to_sections(model: Any, preprocessing: Preprocessing | None = None) -> dict[str, Record]:
    """A model's part of a file. `preprocessing` is what the rows of its fit had been through."""
    if isinstance(model, Linear):
        values = _plain({name: getattr(model, name) for name in _LINEAR})
        section, record = "linear", Record(values, {"coef_": model.coef_})
    else:
        section, record = "model", _to_record(model)
    if preprocessing:
        arrays = {_PREPROCESSED if k == "coef_" else k: v for k, v in record.arrays.items()}
        record = Record(record.values | {"preprocessing": asdict(preprocessing)}, arrays)
    return {section: record}


def from_sections(sections: dict[str, Record], new: Any) -> Any:
    """The inverse of `to_sections`. A SpatialRidge is read into `new`."""
    if not (record := sections.get("linear")):
        return _from_record(sections["model"], new)
    coef, preprocessing = _coefficients(record)
    intercept, std, chosen, at_bounds = (record.values[name] for name in _LINEAR)
    return Linear(coef, intercept, std, chosen, tuple(at_bounds), preprocessing)


def column_names(sections: dict[str, Record]) -> list[str] | None:
    """Those that the model's X had, unless they only counted from 0."""
    values = sections["model"].values if "model" in sections else {}
    names = values.get("feature_names_in_") or values.get("column_labels")
    return None if not names or names == list(map(str, range(len(names)))) else names


def _coefficients(record: Record) -> tuple[np.ndarray, Preprocessing | None]:
    if settings := record.values.get("preprocessing"):
        return record.arrays[_PREPROCESSED], Preprocessing(**settings)
    return record.arrays["coef_"], None


def _to_record(model: Any) -> Record:
    """Everything that a fitted model's methods and attributes need."""
    posterior, flat = model._posterior, model._flat
    if isinstance(posterior, Stored):
        return posterior.record
    spread, given = posterior.spread, model._given
    values = {name: getattr(model, name) for name in (*_VALUES, *_OPTIONAL)} | {
        "prior": stored_priors.describe_prior(given["prior"]),
        "fitted": posterior.values,
        "feature_names_in_": getattr(model, "feature_names_in_", None),
        "column_labels": model._labels,
        "at_bounds_": model.at_bounds_,
        "standard_errors": {k: None if np.isnan(v) else v for k, v in model.param_std_.items()},
        "rows": model._rows,
        "intercept_variance": flat.intercept_variance,
    }
    arrays = {name: getattr(model, name) for name in _ARRAYS}
    arrays |= {f"flat_{name}": getattr(flat, name) for name in _FLAT}
    if isinstance(spread, Dense):
        arrays["posterior_root"] = spread.root
    else:
        arrays |= {"design": spread.design, "mean_basis": spread.mean_basis}
    if model.prior_variance_ is not None:
        arrays["prior_variance_"] = model.prior_variance_
    if calibration := model._calibration:
        setting = model.calibration  # a splitter is code, so only its name is kept
        values["calibration"] = setting if isinstance(setting, Integral) else type(setting).__name__
        arrays |= prefixed("calibration_", vars(calibration))
    site_values, site_arrays = stored_priors.describe_sites(given["sites"])
    values, arrays = values | site_values, arrays | site_arrays
    if given["terms"]:
        values["terms"], term_arrays = stored_priors.describe_terms(given["terms"])
        arrays |= term_arrays
    return Record(_plain(values), arrays)


def _from_record(record: Record, model: Any) -> Any:
    """It imports nothing that the file names."""
    coef, model._preprocessing = _coefficients(record)
    values, arrays = record.values, record.arrays | {"coef_": coef}
    model.__dict__.update({name: values[name] for name in _VALUES})
    model.__dict__.update({name: arrays[name] for name in _ARRAYS})
    model.__dict__.update({name: copy(values.get(name, v)) for name, v in _OPTIONAL.items()})
    model.notes_, model.prior_variance_ = tuple(model.notes_), arrays.get("prior_variance_")
    if values["feature_names_in_"] is not None:
        model.feature_names_in_ = np.array(values["feature_names_in_"], dtype=object)
    model._labels = values.get("column_labels")
    model.at_bounds_, model._rows = tuple(values["at_bounds_"]), values["rows"]
    parts = {name: arrays[f"flat_{name}"] for name in _FLAT}
    model._flat = Flat(intercept_variance=values["intercept_variance"], **parts)
    model.calibration, stored = values.get("calibration"), under("calibration_", arrays)
    model._calibration = Calibration(**stored) if stored else None
    model.sites = stored_priors.read_sites(values, arrays)
    model.prior = stored_priors.prior_setting(values["prior"])
    model.terms = stored_priors.read_terms(values.get("terms", []), arrays) or None

    spread: Dense | Wide | None = None
    if "posterior_root" in arrays:
        spread = Dense(arrays["posterior_root"])
    elif not _missing(values):
        terms = place(model, model.n_features_in_, model._flat.columns.tolist())
        if "fitted" not in values and (sites := terms[0].sites).given_adjacency is None:
            # Such a model was fitted without looking for a tilted lattice.
            sites = replace(sites, given_adjacency=upright_adjacency(sites))
            terms = [replace(terms[0], sites=sites)]
        fitted = values.get("fitted", model.prior_params_) | {
            "noise_variance": model.noise_variance_
        }
        spread = Wide(structure_of(terms), fitted, arrays["design"], arrays["mean_basis"])
    errors = {k: np.nan if v is None else v for k, v in values["standard_errors"].items()}
    model._posterior = Stored(record, spread, errors)
    return model


def _missing(values: dict[str, Any]) -> str:
    """The priors of a file that this program does not have."""
    priors = [values["prior"], *(term["prior"] for term in values.get("terms", ()))]
    return ", ".join(p["class"] for p in priors if p and stored_priors.read_prior(p) is None)


def _plain(value: Any) -> Any:
    """With arrays, ranges and NumPy scalars turned into what JSON holds."""
    return json.loads(json.dumps(value, default=_listed))


def _listed(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype == object and not array.ndim:
        raise TypeError(f"Cannot save the setting {value!r}: use numbers, text and lists of them.")
    return array.tolist()
