"""A fitted model as a `storage.Record`, in format 1.

Results are stored, not recomputed, so a model predicts the same in later releases and without its
prior's package. Only the uncertainty of a wide model, or of one of many targets, needs the prior,
as it has no d x d form.
The names below are the file format: they stay as they are when the code around them changes.
"""

import json
from copy import copy
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from spridge_exp.estimator import stored_priors, stored_targets
from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.linear import Linear
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.targets import Targets
from spridge_exp.estimator.terms import place, structure_of
from spridge_exp.inference.posterior import Dense, Wide
from spridge_exp.inference.reduction import Flat
from spridge_exp.priors.family import prefixed, under
from spridge_exp.sites.coordinates import upright_adjacency
from spridge_exp.support.storage import Record

_VALUES = """
    fit_intercept unpenalized prior_mean prior_mean_coef max_iter tol verbose intercept_
    prior_params_ log_evidence_ effective_dof_ converged_ n_iter_ n_features_in_
""".split()  # noqa: SIM905
_GAUSSIAN = ("noise_variance", "noise_start", "accelerate", "noise_variance_")
# A kind of model has a section of its own, so that a release which lacks the kind refuses the file.
_OWN = {
    "model": _GAUSSIAN,
    "targets": _GAUSSIAN,
    "logistic": ("classes_", "_narrowing"),
    "poisson": ("dispersion_", "_level"),
}
_ELSEWHERE = "Apply it with the command `predict`, or through MLflow"
KINDS = {
    "model": "a SpatialRidge",
    "targets": "a SpatialRidge",
    "logistic": "a SpatialLogistic",
    "poisson": "a SpatialPoisson",
    "linear": f"a linear model without a prior. {_ELSEWHERE}",
    "each": f"a model for each of several targets. {_ELSEWHERE}",
}
_ARRAYS = ("coef_", "prior_mean_", "prior_mean_coef_", "trace_", "trace_seconds_")
_FLAT = ("columns", "centre", "slopes", "whitener")
# What a file may lack, with the value that it then has.
_OPTIONAL: dict[str, Any] = {"part_dof_": {}, "notes_": [], "evidence_comparable_": True}
_OPTIONAL_GAUSSIAN = {"noise": None, "autocorrelation_": 0.0, "shared_shape": True}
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
            raise ValueError(_lack(self.record.values))
        return self.available


def to_sections(model: Any, preprocessing: Preprocessing | None = None) -> dict[str, Record]:
    """A model's part of a file. `preprocessing` is what the rows of its fit had been through."""
    if isinstance(model, Linear):
        values = _plain({name: getattr(model, name) for name in _LINEAR})
        section, record = "linear", Record(values, {"coef_": model.coef_})
    else:
        section = model._SECTIONS[isinstance(model._posterior, Targets)]
        record = getattr(model._posterior, "record", None) or _to_record(section, model)
    if preprocessing:
        arrays = {_PREPROCESSED if k == "coef_" else k: v for k, v in record.arrays.items()}
        record = Record(record.values | {"preprocessing": asdict(preprocessing)}, arrays)
    return {section: record}


def kind_of(sections: dict[str, Record]) -> str:
    if not (found := [kind for kind in KINDS if kind in sections]):
        raise ValueError("it holds no model")
    return found[0]


def read_linear(record: Record) -> Linear:
    coef, preprocessing = _coefficients(record)
    intercept, std, chosen, at_bounds = (record.values[name] for name in _LINEAR)
    return Linear(coef, intercept, std, chosen, tuple(at_bounds), preprocessing)


def column_names(sections: dict[str, Record]) -> list[str] | None:
    """Those that the model's X had, unless they only counted from 0."""
    values = sections[kind_of(sections)].values
    names = values.get("feature_names_in_") or values.get("column_labels")
    return None if not names or names == list(map(str, range(len(names)))) else names


def _coefficients(record: Record) -> tuple[np.ndarray, Preprocessing | None]:
    if settings := record.values.get("preprocessing"):
        return record.arrays[_PREPROCESSED], Preprocessing(**settings)
    return record.arrays["coef_"], None


def _optional(section: str) -> dict[str, Any]:
    return _OPTIONAL | (_OPTIONAL_GAUSSIAN if _OWN[section] is _GAUSSIAN else {})


def _to_record(section: str, model: Any) -> Record:
    """Everything that a fitted model's methods and attributes need."""
    given, names = model._given, (*_VALUES, *_OWN[section], *_optional(section))
    values = {name: getattr(model, name) for name in names} | {
        "prior": stored_priors.describe_prior(given["prior"]),
        "fitted": model._posterior.values,
        "feature_names_in_": getattr(model, "feature_names_in_", None),
        "column_labels": model._labels,
        "at_bounds_": model.at_bounds_,
        "rows": model._rows,
    }
    arrays = {name: getattr(model, name) for name in _ARRAYS}
    if model.prior_variance_ is not None:
        arrays["prior_variance_"] = model.prior_variance_
    if model._calibration:
        setting = model.calibration  # a splitter is code, so only its name is kept
        values["calibration"] = setting if isinstance(setting, Integral) else type(setting).__name__
    own = stored_targets.describe(model) if section == "targets" else _describe_posterior(model)
    for more_values, more_arrays in own, stored_priors.describe_sites(given["sites"]):
        values, arrays = values | more_values, arrays | more_arrays
    if given["terms"]:
        values["terms"], term_arrays = stored_priors.describe_terms(given["terms"])
        arrays |= term_arrays
    return Record(_plain(values), arrays)


def _describe_posterior(model: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    spread, flat = model._posterior.spread, model._flat
    errors = {k: None if np.isnan(v) else v for k, v in model.param_std_.items()}
    arrays = {f"flat_{name}": getattr(flat, name) for name in _FLAT}
    if isinstance(spread, Dense):
        arrays["posterior_root"] = spread.root
    else:
        arrays |= {"design": spread.design, "mean_basis": spread.mean_basis}
    if model._calibration:
        arrays |= prefixed("calibration_", vars(model._calibration))
    return {"standard_errors": errors, "intercept_variance": flat.intercept_variance}, arrays


def from_record(section: str, record: Record, model: Any) -> Any:
    """Read a section into a new model. It imports nothing that the file names."""
    coef, model._preprocessing = _coefficients(record)
    values, arrays, state = record.values, record.arrays | {"coef_": coef}, vars(model)
    state.update({name: values[name] for name in (*_VALUES, *_OWN[section])})
    state.update({name: arrays[name] for name in _ARRAYS})
    state.update({name: copy(values.get(name, v)) for name, v in _optional(section).items()})
    model.notes_, model.prior_variance_ = tuple(model.notes_), arrays.get("prior_variance_")
    if values["feature_names_in_"] is not None:
        model.feature_names_in_ = np.array(values["feature_names_in_"], dtype=object)
    if "classes_" in values:
        model.classes_ = np.array(model.classes_)
    if "calibration" in values:
        model.calibration = values["calibration"]
    model._labels = values.get("column_labels")
    model.at_bounds_, model._rows = tuple(values["at_bounds_"]), values["rows"]
    model.sites = stored_priors.read_sites(values, arrays)
    model.prior = stored_priors.prior_setting(values["prior"])
    model.terms = stored_priors.read_terms(values.get("terms", []), arrays) or None
    if section == "targets":
        stored_targets.read(record, model, _lack(values))
    else:
        _read_posterior(record, model)
    return model


def _read_posterior(record: Record, model: Any) -> None:
    values, arrays = record.values, record.arrays
    parts = {name: arrays[f"flat_{name}"] for name in _FLAT}
    model._flat = Flat(intercept_variance=values["intercept_variance"], **parts)
    model._calibration = (
        Calibration(**stored) if (stored := under("calibration_", arrays)) else None
    )
    spread: Dense | Wide | None = None
    if "posterior_root" in arrays:
        spread = Dense(arrays["posterior_root"])
    elif not _lack(values):
        terms = place(model, model.n_features_in_, model._flat.columns.tolist())
        if "fitted" not in values and (sites := terms[0].sites).given_adjacency is None:
            # Such a model was fitted without looking for a tilted lattice.
            sites = replace(sites, given_adjacency=upright_adjacency(sites))
            terms = [replace(terms[0], sites=sites)]
        fitted = values.get("fitted", model.prior_params_) | {"noise_variance": model._noise}
        spread = Wide(structure_of(terms), fitted, arrays["design"], arrays["mean_basis"])
    errors = {k: np.nan if v is None else v for k, v in values["standard_errors"].items()}
    model._posterior = Stored(record, spread, errors)


def _lack(values: dict[str, Any]) -> str:
    """What to say if this program lacks a prior of the file."""
    priors = [values["prior"], *(term["prior"] for term in values.get("terms", ()))]
    names = ", ".join(p["class"] for p in priors if p and stored_priors.read_prior(p) is None)
    return names and (
        f"The uncertainty of this model needs its prior, {names}. Install or import it, and load "
        "the model again."
    )


def _plain(value: Any) -> Any:
    """With arrays, ranges and NumPy scalars turned into what JSON holds."""
    return json.loads(json.dumps(value, default=_listed))


def _listed(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype == object and not array.ndim:
        raise TypeError(f"Cannot save the setting {value!r}: use numbers, text and lists of them.")
    return array.tolist()
