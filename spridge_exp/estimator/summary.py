"""A fitted model in words."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spridge_exp.em.autocorrelation import NAME
from spridge_exp.priors.structure import Structure


def remarks(structure: Structure, unseen: int) -> tuple[list[str], list[str]]:
    """Why the evidence cannot rank this prior among others, and what else may be amiss."""
    limits = []
    if flat := structure.null.shape[1]:
        limits.append(
            f"The prior is intrinsic, and flat in {flat} direction(s), so its log evidence is not "
            "comparable with that of another prior. Compare them by their held-out errors."
        )
    if levels := sum(axis.shrunk for axis in structure.axes.values()):
        limits.append(
            f"The log evidence is maximised over {levels} local variances, which flatters this "
            "prior. Compare it with others by their held-out errors."
        )
    doubts = [
        f"{fault} The search left out such values."
        for part in structure.parts
        for fault in part.family.faults
    ]
    if unseen:
        doubts.append(
            f"X says nothing of {unseen} of the prior's flat direction(s). The coefficients "
            "are zero along them, and the standard deviations leave them out."
        )
    return limits, doubts


def _estimates(model: Any) -> dict[str, Any]:
    noise = {"noise_variance": model.noise_variance_} if hasattr(model, "noise_variance_") else {}
    serial = {NAME: model.autocorrelation_} if getattr(model, "noise", None) else {}
    return noise | serial | model.prior_params_


def _lost(model: Any) -> list[str]:
    """The parts whose variance went to zero, which is an ordinary outcome while others remain."""
    lost = [name for name in model.part_dof_ if f"{name}.variance" in model.at_bounds_]
    lost = [name for name in lost if model.part_dof_[name] < 0.5]
    return lost if len(lost) < len(model.part_dof_) else []


def _bounded(model: Any) -> list[str]:
    ordinary = [f"{name}.variance" for name in _lost(model)]
    return [name for name in model.at_bounds_ if name not in ordinary]


def _calibration(model: Any) -> list[str]:
    if not (calibration := model._calibration):
        return []
    ends = dict.fromkeys(f"{pick(calibration.factors):.3g}" for pick in (min, max))
    text = f"Calibration scales the standard deviation of predictions by {' to '.join(ends)}."
    if added := calibration.added[0]:
        text += f" As the fit found no noise, it adds a variance of {added:.3g}."
    return [text]


def flags(model: Any) -> list[str]:
    """What to beware of in a fit."""
    messages = []
    if not model.converged_:
        messages.append(f"The fit stopped short of a maximum after {model.n_iter_} steps.")
    if bounded := _bounded(model):
        values = _estimates(model)
        listed = ", ".join(f"{name}={values[name]:.6g}" for name in bounded)
        messages.append(f"The evidence is highest on a bound: {listed}.")
    return messages


def summarise(model: Any) -> str:
    """The text of `summary` for one target."""
    unpenalized, errors = model._flat.columns, model.param_std_
    rows = [("", "estimate", "std. error")]
    for name, value in _estimates(model).items():
        if name not in errors or name in model.at_bounds_:
            error = "on a bound" if name in model.at_bounds_ else "fixed"
        else:
            error = "unknown" if math.isnan(errors[name]) else f"{errors[name]:.3g}"
        rows.append((name, f"{value:.6g}", error))
    rows += [(f"prior mean {i}", f"{c:.6g}", "") for i, c in enumerate(model.prior_mean_coef_)]
    if model.fit_intercept:
        rows.append(("intercept", f"{model.intercept_:.6g}", ""))
    names = getattr(model, "feature_names_in_", None)
    deviations = model.coef_std_ if len(unpenalized) else []
    for column in unpenalized:
        name = f"column {column}" if names is None else names[column]
        rows.append((name, f"{model.coef_[column]:.6g}", f"{deviations[column]:.3g}"))
    width = max(len(row[0]) for row in rows)
    state = "converged" if model.converged_ else "not converged"
    shares = "".join(f"  {name}: {abs(dof):.1f}\n" for name, dof in model.part_dof_.items())
    lost = [f"The data has no use for {name}: its variance is zero." for name in _lost(model)]
    lines = [
        f"{_title(model)}: {model._rows:g} rows, {len(model.prior_mean_)} sites",
        f"log evidence {model.log_evidence_:.3f}, {state} after {model.n_iter_} steps",
        f"effective degrees of freedom {model.effective_dof_:.1f}\n{shares}",
        *(f"{name:<{width}}  {value:>12}  {error:>10}".rstrip() for name, value, error in rows),
    ]
    if model._preprocessing:
        steps = " and then ".join(model._preprocessing.steps)
        lines.insert(1, f"`predict` applies {steps} to X; `coef_` is for the result")
    return "\n\n".join(
        ["\n".join(lines), *lost, *_calibration(model), *flags(model), *model.notes_]
    )


def _title(model: Any) -> str:
    kind = f"{len(model.terms)} term(s)" if model.terms else f"prior {model.prior}"
    return f"{type(model).__name__} with {kind}"


def flags_of_targets(each: Sequence[Any]) -> list[str]:
    """What to beware of in the fits of several targets, each of which has a `name`."""
    troubles: dict[str, list[str]] = {}
    for target in each:
        found = [f"The evidence is highest on a bound of {name}" for name in _bounded(target)]
        for trouble in ["The fit stopped short of a maximum"] * (not target.converged_) + found:
            troubles.setdefault(trouble, []).append(target.name)
    return [
        f"{trouble} for {len(names):,} of {len(each):,} targets"
        + f": {', '.join(names[:5] + ['...'] * (len(names) > 5))}" * (len(names) < len(each))
        + "." * (len(names) <= 5 or len(names) == len(each))
        for trouble, names in troubles.items()
    ]


def summarise_targets(model: Any, each: Sequence[Any]) -> str:
    """The text of `summary` for several."""
    spreads = _estimates(model) | {"rows": model._rows, "effective dof": model.effective_dof_}
    spreads |= {f"  {name}": dof for name, dof in model.part_dof_.items()}
    rows: list[tuple[str, ...]] = [("", "least", "median", "most")]
    rows += [(k, *(f"{x:.6g}" for x in np.quantile(v, (0, 0.5, 1)))) for k, v in spreads.items()]
    width = max(len(row[0]) for row in rows)
    lines = [
        f"{_title(model)}: {len(each):,} targets, {model.prior_mean_.shape[1]} sites",
        f"log evidence {model.log_evidence_.sum():.3f} in all\n",
        *(f"{name:<{width}}" + "".join(f"  {x:>12}" for x in values) for name, *values in rows),
    ]
    return "\n\n".join(["\n".join(lines), *flags_of_targets(each), *model.notes_])
