"""A fitted model is stored as one section of an archive, in format 1.

Results are stored and not recomputed, so a model predicts the same in later releases and without
its prior's package. What has no d x d form needs the prior: the uncertainty of a wide model or of a
model of many targets, and a kernel term on very many sites or in an average of models.

Every quoted key in this module belongs to the file format, and stays as it is when the code
around it changes.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.fitting import KeptRows, RecomputedBatches
from spridge_exp.estimator.inputs import InputForm, Levels
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.problem import (
    ResolvedSettings,
    TrainingRows,
    feature_names,
    resolve,
    terms_of,
    unpenalized_columns,
)
from spridge_exp.estimator.result import (
    Batch,
    Expansion,
    FitResult,
    StoredPosterior,
    internal,
    map_arrays,
    name_tuples,
    union,
)
from spridge_exp.estimator.terms import Term, structure_of
from spridge_exp.inference.hyperposterior import is_affordable
from spridge_exp.inference.kernel import KernelTerm, Metric
from spridge_exp.inference.posterior import DenseCovariance, ImplicitCovariance, PosteriorCovariance
from spridge_exp.inference.reduction import FixedEffects
from spridge_exp.inference.statistics import pack, unpack
from spridge_exp.priors.base import PRIORS, Combination, Prior, Product, Sum, own_prior
from spridge_exp.priors.matrices import Explicit, Independent, Matrix
from spridge_exp.priors.structure import SecondMoment, Structure
from spridge_exp.sites.coordinates import Factor, Sites, upright_adjacency
from spridge_exp.support.settings import gathered, prefixed, under
from spridge_exp.support.storage import Section
from spridge_exp.support.types import Arrays, Names, Values

# Each kind of model has a section of its own, so that a release which lacks a kind refuses it.
_ELSEWHERE = "Apply it with the command `predict`, or open it with `spridge_exp.load`"
KINDS = {
    "model": "a SpatialRidge",
    "targets": "a SpatialRidge",
    "logistic": "a SpatialLogistic",
    "multiclass": "a SpatialLogistic",
    "poisson": "a SpatialPoisson",
    "hurdle": "a SpatialHurdle",
    "gamma": "the model of an amount, which is only a part of a SpatialHurdle",
    "average": "an AutoRidge",
    "linear": f"a linear model without a prior. {_ELSEWHERE}",
    "direction": f"a model of a direction. {_ELSEWHERE}",
    "each": f"a model for each of several targets. {_ELSEWHERE}",
}
_GAUSSIAN, _ONE_TARGET = ("model", "targets"), ("model", "logistic", "poisson", "gamma")


class _Field(NamedTuple):
    """A row of the table below says how one field of `FitResult` is stored."""

    key: str
    name: str
    convert: Callable[[Any], Any] = np.asarray  # from what the file holds
    kinds: Names = tuple(KINDS)
    is_array: bool = False  # or else it is a value in the manifest


# A file of one target holds each field without the axis of targets.
_FIELDS = (
    _Field("coef_", "coef", is_array=True),
    _Field("prior_mean_", "prior_mean", is_array=True),
    _Field("prior_mean_coef_", "prior_mean_coef", is_array=True),
    _Field("prior_variance_", "prior_variance", is_array=True),
    _Field("cross_products", "cross_products", is_array=True),
    _Field("sum_of_squares", "sum_of_squares"),
    _Field("trace_", "trace", is_array=True),
    _Field("trace_seconds_", "trace_seconds", is_array=True),
    _Field("intercept_", "intercept"),
    _Field("fitted", "hyperparameters"),
    _Field("prior_params_", "prior_params"),
    _Field("part_dof_", "part_dof"),
    _Field("log_evidence_", "log_evidence"),
    _Field("effective_dof_", "effective_dof"),
    _Field("rows", "rows"),
    _Field("nonlinear_share_", "nonlinear_share"),
    _Field("outliers_", "outliers", name_tuples),
    _Field("n_iter_", "n_iter", int),
    _Field("evidence_comparable_", "evidence_comparable", bool),
    _Field("notes_", "notes", tuple),
    _Field("noise_variance_", "noise_variance", kinds=_GAUSSIAN),
    _Field("autocorrelation_", "autocorrelation", kinds=_GAUSSIAN),
    _Field("converged_", "converged", kinds=_ONE_TARGET),
    _Field("at_bounds_", "at_bounds", name_tuples, _ONE_TARGET),
    _Field("target_converged", "converged", kinds=("targets",)),
    _Field("target_bounds", "at_bounds", name_tuples, ("targets",)),
    _Field("target_names", "target_names", tuple, ("targets",)),
    _Field("classes_", "classes", kinds=("logistic",)),
    _Field("_narrowing", "variance_factor", float, ("logistic",)),
    _Field("dispersion_", "dispersion", float, ("poisson",)),
    _Field("_level", "log_rate_shift", float, ("poisson",)),
    _Field("shape_", "gamma_shape", float, ("gamma",)),
)
# These are stored under their public names, by the estimators that have them.
_ATTRIBUTES = (
    "fit_intercept",
    "unpenalized",
    "prior_mean",
    "prior_mean_coef",
    "noise_variance",
    "noise_start",
    "noise",
    "shared_shape",
    "accelerate",
    "max_iter",
    "tol",
    "verbose",
)
# A file may lack these keys, which then have these values.
_DEFAULTS: Values = {
    "prior_variance_": None,
    "nonlinear_share_": None,
    "outliers_": None,
    "cross_products": None,
    "sum_of_squares": None,
    "part_dof_": {},
    "evidence_comparable_": True,
    "notes_": (),
    "autocorrelation_": 0.0,
    "noise": None,
    "shared_shape": True,
    "column_labels": None,
    "terms": (),
}
# Each of these tables gives the field of a dataclass that is stored under each key.
_FIXED_EFFECTS = {
    "flat_columns": "columns",
    "flat_centre": "centre",
    "flat_slopes": "slopes",
    "flat_whitener": "whitener",
}
_CALIBRATION = {"knots": "knots", "factors": "factors", "added": "added"}
_NOVELTY = {
    "novelty_scales": "scales",
    "novelty_centre": "centre",
    "novelty_components": "components",
    "novelty_deviations": "deviations",
    "novelty_limits": "limits",
    "novelty_shift_limits": "shift_limits",
}
_KERNEL_TERM = {
    "kernel_pivots": "pivots",
    "kernel_pivot_norms": "pivot_norms",
    "kernel_lower": "lower",
    "kernel_slopes": "slopes",
    "kernel_offsets": "offsets",
    "kernel_slope_remainder": "slope_remainder",
}
_PREPROCESSING = {
    "steps": "steps",
    "window": "window",
    "degree": "degree",
    "spectra": "spectra",
    "positions": "positions",
}
_INPUT_FORM = {"shape": "shape", "axes": "axes", "columns": "columns", "levels": "levels"}
_COMBINATIONS: dict[str, type[Combination]] = {"sum": Sum, "product": Product}
# These keys replace "coef_", so that a release which cannot preprocess, or has no kernel terms,
# refuses the file.
_PREPROCESSED, _MEAN_SLOPE = "preprocessed_coef_", "mean_slope_"


def by_key(stored: object, table: Mapping[str, str]) -> Values:
    """Return the fields that a table lists, under their keys in the file."""
    return {key: getattr(stored, name) for key, name in table.items()}


def by_name(stored: Values, table: Mapping[str, str]) -> Values:
    """Return what a file holds under the keys of a table, by the names of the fields."""
    return {name: stored[key] for key, name in table.items()}


def kind_of(sections: dict[str, Section]) -> str:
    """Return the kind of model that a file holds, which is also the name of its section."""
    for kind in KINDS:
        if kind in sections:
            return kind
    raise ValueError("it holds no model")


def named_columns(sections: dict[str, Section]) -> tuple[list[str], Levels]:
    """Return the names of X's columns, unless they only counted, and the levels of any words."""
    values = sections[kind_of(sections)].values
    form = input_form(values)
    names = form.columns or values.get("feature_names_in_") or values.get("column_labels") or []
    return [] if names == list(map(str, range(len(names)))) else names, form.levels


def input_form(values: Values) -> InputForm:
    """Return the form that X had at the fit of a model, from the values of its section."""
    stored = values.get("input_form")
    return InputForm(**by_name(stored, _INPUT_FORM)) if stored else InputForm()


def with_preprocessing(section: Section, preprocessing: Preprocessing | None) -> Section:
    """Add to a model's section the preprocessing that the rows of its fit had been through."""
    if not preprocessing:
        return section
    arrays = {_PREPROCESSED if k == "coef_" else k: v for k, v in section.arrays.items()}
    steps = by_key(preprocessing, _PREPROCESSING)
    return Section(section.values | {"preprocessing": steps}, arrays)


def read_coefficients(section: Section) -> tuple[np.ndarray, Preprocessing | None]:
    """Return a model's coefficients, and the preprocessing that X needs before they apply."""
    steps = section.values.get("preprocessing")
    key = _MEAN_SLOPE if _MEAN_SLOPE in section.arrays else _PREPROCESSED if steps else "coef_"
    return section.arrays[key], Preprocessing(**by_name(steps, _PREPROCESSING)) if steps else None


def nested(name: str, sections: Sequence[Section]) -> Section:
    """Return a section that holds a list of others under a name."""
    arrays = gathered((f"{name}{k}.", section.arrays) for k, section in enumerate(sections))
    return Section({name: [section.values for section in sections]}, arrays)


def unnested(name: str, section: Section) -> list[Section]:
    """Return the sections that `nested` stored."""
    stored = enumerate(section.values[name])
    return [Section(values, under(f"{name}{k}.", section.arrays)) for k, values in stored]


def describe_settings(model: BaseEstimator) -> Section:
    """Return a model's settings, and what it knows of the columns of X."""
    values, arrays = _describe_sites(model.sites)
    values |= {name: getattr(model, name) for name in _ATTRIBUTES if hasattr(model, name)}
    values |= {
        "prior": None if model.prior is None else _describe_prior(model.prior),
        "n_features_in_": model.n_features_in_,
        "feature_names_in_": feature_names(model) or None,
        "column_labels": model._labels,
    }
    if model._form != InputForm():
        values["input_form"] = by_key(model._form, _INPUT_FORM)
    if model.terms:
        values["terms"], term_arrays = _describe_terms(model.terms)
        arrays |= term_arrays
    return Section(values, arrays)


def read_settings(section: Section, model: BaseEstimator) -> None:
    """Give a new model what `describe_settings` stored. Nothing is imported."""
    values, arrays = _DEFAULTS | section.values, section.arrays
    model.set_params(**{name: values[name] for name in _ATTRIBUTES if hasattr(model, name)})
    model.sites = _read_sites(values, arrays)
    model.prior = values["prior"] and _prior_setting(values["prior"])
    model.terms = _read_terms(values["terms"], arrays) or None
    model.n_features_in_, model._labels = values["n_features_in_"], values["column_labels"]
    model._form = input_form(values)
    if values["feature_names_in_"] is not None:
        model.feature_names_in_ = np.array(values["feature_names_in_"], dtype=object)


def describe_model(model: BaseEstimator, result: FitResult, kind: str) -> Section:
    """Return the section that holds all that a fitted model's methods and attributes need."""
    section = describe_settings(model) | _describe_result(result, kind)
    if result.calibrations:
        setting = model.calibration  # a splitter is code, so only its name is kept
        is_count = isinstance(setting, Integral)
        section.values["calibration"] = setting if is_count else type(setting).__name__
    if result.expansions:
        section.arrays[_MEAN_SLOPE] = section.arrays.pop("coef_")
        section |= nested("expansions", list(map(_describe_expansion, result.expansions)))
    return section


def read_model(section: Section, kind: str, model: BaseEstimator) -> FitResult:
    """Give a new model its stored settings, and return its result."""
    read_settings(section, model)
    values, (coef, model._preprocessing) = section.values, read_coefficients(section)
    model.nonlinear = "nonlinear_share_" in values
    if "calibration" in values:
        model.calibration = values["calibration"]
    reader = _ResultReader(model, values)
    result = reader.result(section | Section({}, {"coef_": coef}), kind)
    if values.get("calibration") and len(result.calibrations) != len(result.coef):
        raise ValueError("its calibration is missing")
    if _MEAN_SLOPE not in section.arrays:
        return result
    return replace(result, expansions=list(map(reader.expansion, unnested("expansions", section))))


def _describe_result(result: FitResult, kind: str) -> Section:
    """Return the estimates of a fit, its calibrations, and the posterior that its batches hold."""
    values: Values = {}
    arrays = describe_novelty(result.novelty)
    for row in _FIELDS:
        value = result.public(row.name)
        if kind in row.kinds and value is not None:
            (arrays if row.is_array else values)[row.key] = value
    if result.has_many_targets:
        values |= {
            "converged_": result.converged.all(),
            "at_bounds_": union(result.at_bounds),
            "calibrations": [by_key(each, _CALIBRATION) for each in result.calibrations] or None,
        }
    elif result.calibrations:
        arrays |= describe_calibration(result.calibrations[0])
    if isinstance(result.batches, RecomputedBatches):
        values["are_scaled"] = result.batches.are_scaled
        arrays |= _describe_rows(result.batches.rows)
        if result.expansions:  # which have changed the estimates of their targets
            values["linear_fitted"] = result.batches.hyperparameters
    elif result.batches:
        (batch,) = result.batches
        errors = batch.posterior.standard_errors
        values["standard_errors"] = {k: None if np.isnan(v) else v for k, v in errors.items()}
        values["intercept_variance"] = batch.effects.intercept_variance
        arrays |= by_key(batch.effects, _FIXED_EFFECTS)
        covariance = batch.posterior.covariance
        if isinstance(covariance, ImplicitCovariance):
            arrays |= {"design": covariance.design, "mean_basis": covariance.mean_basis}
        elif isinstance(covariance, DenseCovariance):
            arrays["posterior_root"] = covariance.root
            design = batch.posterior.design
            if design is not None and is_affordable(design.shape):
                arrays["design"] = design
    return Section(values, arrays)


def _describe_expansion(expansion: Expansion) -> Section:
    """Return a kernel term, and the fit to X with its columns."""
    kernel, result, matrix = expansion.kernel, expansion.result, expansion.kernel.metric.matrix
    values: Values = {"targets": expansion.targets, "kernel_unit": kernel.unit}
    arrays = by_key(kernel, _KERNEL_TERM) | {"metric_centre": kernel.metric.centre}
    if isinstance(matrix, SecondMoment):
        values["metric_parameters"], arrays["metric_mean"] = matrix.values, matrix.mean
    else:
        arrays["metric"] = matrix.diagonal() if matrix.is_diagonal else matrix.dense
    kind = "targets" if result.has_many_targets else "model"
    return _describe_result(result, kind) | Section(values, arrays)


@dataclass(frozen=True)
class _ResultReader:
    """It reads the results of a model that has its settings. `values` are those of its section."""

    model: BaseEstimator
    values: Values

    def result(self, section: Section, kind: str, pivots: int = 0) -> FitResult:
        """Return a fit to X, or to X with so many columns of a kernel term."""
        values, arrays, has_many = section.values, section.arrays, kind == "targets"
        stored = _DEFAULTS | {"fitted": values["prior_params_"]} | values | arrays
        result = FitResult(
            **{
                row.name: internal(row.name, stored[row.key], has_many, row.convert)
                for row in _FIELDS
                if kind in row.kinds
            },
            calibrations=read_calibrations(section),
            novelty=read_novelty(section),
        )
        if _MEAN_SLOPE in arrays and "are_scaled" not in values:
            return result  # the posterior is that of its expansion
        missing = _missing_priors(self.values)
        if has_many:
            settings = missing or self._settings(pivots)
            linear = map_arrays(np.asarray, values.get("linear_fitted", result.hyperparameters))
            state = linear, result.autocorrelation, values["are_scaled"]
            return replace(result, batches=RecomputedBatches(settings, _read_rows(arrays), *state))
        covariance: PosteriorCovariance | str = missing
        if "posterior_root" in arrays:
            covariance = DenseCovariance(arrays["posterior_root"])
        elif not missing:  # a wide model's is computed from its prior
            fitted = result.public("hyperparameters") | {"noise_variance": result.noise_variance[0]}
            data = arrays["design"], arrays["mean_basis"]
            covariance = ImplicitCovariance(self._structure(pivots), fitted, *data)
        errors = {k: np.nan if v is None else v for k, v in values["standard_errors"].items()}
        effects = FixedEffects(
            intercept_variance=values["intercept_variance"], **by_name(arrays, _FIXED_EFFECTS)
        )
        posterior = StoredPosterior(covariance, errors, arrays.get("design"))
        return replace(result, batches=[Batch(posterior, effects)])

    def expansion(self, section: Section) -> Expansion:
        """Return what `_describe_expansion` stored."""
        values, arrays, model = section.values, section.arrays, self.model
        centre, targets = arrays["metric_centre"], np.array(values["targets"])
        if "metric" in arrays:
            stored = arrays["metric"].T  # which `Explicit` transposes again
            matrix: Matrix = Explicit(stored) if stored.ndim == 2 else Independent(stored)
        else:
            structure = _missing_priors(self.values, "kernel term") or self._structure(0)
            matrix = SecondMoment(structure, values["metric_parameters"], arrays["metric_mean"])
        metric = Metric.of(matrix, unpenalized_columns(model, model.n_features_in_), centre)
        kernel = KernelTerm(metric, values["kernel_unit"], **by_name(arrays, _KERNEL_TERM))
        kind = "targets" if len(targets) > 1 else "model"
        return Expansion(kernel, self.result(section, kind, len(kernel.pivots)), targets)

    def _settings(self, pivots: int) -> ResolvedSettings:
        settings = resolve(self.model, 1, self.model.n_features_in_)
        return settings.with_kernel(pivots) if pivots else settings

    def _structure(self, pivots: int) -> Structure:
        if pivots:
            return self._settings(pivots).structure
        terms = terms_of(self.model, self.model.n_features_in_)
        sites = terms[0].sites
        if "fitted" not in self.values and sites.given_adjacency is None:
            # Such a model was fitted without looking for a tilted lattice.
            sites = replace(sites, given_adjacency=upright_adjacency(sites))
            terms = [replace(terms[0], sites=sites)]
        return structure_of(terms)


def describe_calibration(calibration: Calibration) -> Arrays:
    """Return the arrays that hold the calibration of a single target."""
    return prefixed("calibration_", by_key(calibration, _CALIBRATION))


def read_calibrations(section: Section) -> list[Calibration]:
    """Return the calibration of each target of a section, or none."""
    stored = section.values.get("calibrations") or [under("calibration_", section.arrays)]
    return [
        Calibration(**{name: np.asarray(each[key]) for key, name in _CALIBRATION.items()})
        for each in stored
        if each
    ]


def describe_novelty(novelty: Novelty | None) -> Arrays:
    """Return the arrays that hold a model's measure of novelty, if it has one."""
    return by_key(novelty, _NOVELTY) if novelty else {}


def read_novelty(section: Section) -> Novelty | None:
    """Return what `describe_novelty` stored."""
    is_stored = section.arrays.keys() & _NOVELTY
    return Novelty(**by_name(section.arrays, _NOVELTY)) if is_stored else None


def _describe_rows(kept: KeptRows) -> Arrays:
    """Return the arrays that hold what a model of many targets keeps of X."""
    arrays = {
        "group": kept.group,
        "present": kept.present,
        "rows_X": kept.others.X,
        "rows_weight": kept.others.weight,
    }
    if kept.others.steps is not None:
        arrays["rows_steps"] = kept.others.steps
    return arrays | prefixed("common_", pack(kept.common) if kept.common else {})


def _read_rows(arrays: Arrays) -> KeptRows:
    """Return the rows that `_describe_rows` stored."""
    X, common = arrays["rows_X"], under("common_", arrays)
    others = TrainingRows(X, np.zeros(len(X)), arrays["rows_weight"], arrays.get("rows_steps"))
    return KeptRows(unpack(common) if common else None, others, arrays["present"], arrays["group"])


def _missing_priors(stored: Values, part: str = "uncertainty") -> str:
    """Return the message that names the priors of the file that this program lacks, or ""."""
    priors = [stored["prior"], *(term["prior"] for term in stored.get("terms", ()))]
    names = ", ".join(p["class"] for p in priors if p and _read_prior(p) is None)
    return names and (
        f"The {part} of this model needs its prior, {names}. Install or import it, and load the "
        "model again."
    )


def as_json(values: Values) -> Values:
    """Return the values with arrays, ranges and NumPy scalars turned into what JSON holds."""
    return json.loads(json.dumps(values, default=_listed))


def _listed(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype == object and not array.ndim:
        raise TypeError(f"Cannot save the setting {value!r}: use numbers, text and lists of them.")
    return array.tolist()


def _describe_prior(given: str | Prior) -> Values:
    """Return a prior's name, class and settings, or those of each of its parts."""
    prior = own_prior(given)
    described = {"name": PRIORS.name_of(type(prior)), "class": _qualified(type(prior))}
    own: Values = {"settings": prior.get_params()}
    if isinstance(prior, Combination):
        described = {"name": given if isinstance(given, str) else None, "class": repr(prior)}
        parts = {name: _describe_prior(part) for name, part in prior.parts.items()}
        own = {"sum" if isinstance(prior, Sum) else "product": parts}
    return described | own | {"by_name": isinstance(given, str)}


def _read_prior(described: Values) -> Prior | None:
    """Return the prior, or None if it is neither registered nor a class that is already defined."""
    for key, combination in _COMBINATIONS.items():
        if key in described:
            parts = {name: _read_prior(part) for name, part in described[key].items()}
            found = {name: part for name, part in parts.items() if part is not None}
            return combination(found) if len(found) == len(parts) else None
    registered = PRIORS.get(described["name"])
    if registered:
        return registered(**described["settings"])
    kinds = [kind for kind in _descendants(Prior) if _qualified(kind) == described["class"]]
    return kinds[-1](**described["settings"]) if kinds else None


def _prior_setting(described: Values) -> str | Prior:
    """Return the prior as the user gave it, or its name if its package is missing."""
    prior = None if described["by_name"] else _read_prior(described)
    return (described["name"] or described["class"]) if prior is None else prior


def _qualified(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _descendants(kind: type[Prior]) -> Iterator[type[Prior]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _describe_sites(sites: Sites | None) -> tuple[Values, Arrays]:
    """Return the values and the arrays that stand for some sites."""
    if sites is None:
        return {"focus": None}, {}
    values: Values = {"focus": sites.focus}
    arrays = {"coords": sites.coords} if sites.latlon is None else {"latlon": sites.latlon}
    arrays["map_coords"] = sites.map_coords
    if sites.given_adjacency is not None:
        links = sites.given_adjacency.tocoo()
        arrays |= {"links": np.array(links.coords), "link_weights": links.data}
    if sites.is_separable:
        values["is_separable"] = True
    for number, factor in enumerate(sites.factors):
        own, own_arrays = _describe_sites(factor.sites)
        values.setdefault("factors", []).append({"name": factor.name} | own)
        arrays |= prefixed(f"factor{number}.", own_arrays | {"index": factor.index})
    return values, arrays


def _read_sites(values: Values, arrays: Arrays) -> Sites | None:
    """Return the sites that `_describe_sites` stored."""
    if "map_coords" not in arrays:
        return None
    projected, adjacency = arrays["map_coords"], None
    if "links" in arrays:
        shape = (len(projected), len(projected))
        adjacency = sparse.csr_array((arrays["link_weights"], tuple(arrays["links"])), shape=shape)
    if "coords" not in arrays:
        lat, lon = arrays["latlon"].T
        sites = Sites.from_latlon(lat, lon, adjacency, values["focus"])
        return replace(sites, map_coords=projected)  # a subset keeps the projection of the whole
    factors = []
    for number, factor in enumerate(values.get("factors", ())):
        own = under(f"factor{number}.", arrays)
        places = _read_sites(factor, own)
        assert places is not None
        factors.append(Factor(factor["name"], places, own["index"]))
    sites = Sites.from_coords(arrays["coords"], adjacency, values["focus"])
    return replace(sites, factors=tuple(factors), is_separable="is_separable" in values)


def _describe_terms(terms: list[Term]) -> tuple[list[Values], Arrays]:
    """Return the values of each term, and the arrays of all their sites."""
    described = []
    arrays: Arrays = {}
    for number, term in enumerate(terms):
        values, own = _describe_sites(term.sites)
        given = term.columns
        if isinstance(given, slice):
            values["slice"] = [given.start, given.stop, given.step]
        else:
            is_single = isinstance(given, str) or not np.iterable(given)
            values["columns"] = given if is_single else list(given)
        prior = None if term.prior is None else _describe_prior(term.prior)
        described.append({"name": term.name, "prior": prior} | values)
        arrays |= prefixed(f"term{number}.", own)
    return described, arrays


def _read_terms(described: list[Values], arrays: Arrays) -> list[Term]:
    """Return the terms that `_describe_terms` stored."""
    return [
        Term(
            term["name"],
            slice(*term["slice"]) if "slice" in term else term["columns"],
            term["prior"] and _prior_setting(term["prior"]),
            _read_sites(term, under(f"term{number}.", arrays)),
        )
        for number, term in enumerate(described)
    ]
