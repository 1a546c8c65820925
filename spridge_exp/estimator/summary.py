"""A fitted model in words."""

import math
from typing import Any


def flags(model: Any) -> list[str]:
    """What to beware of in a fit."""
    messages = []
    if not model.converged_:
        messages.append(f"The fit stopped short of a maximum after {model.n_iter_} steps.")
    if model.at_bounds_:
        values = model.prior_params_ | {"noise_variance": model.noise_variance_}
        listed = ", ".join(f"{name}={values[name]:.6g}" for name in model.at_bounds_)
        messages.append(f"The evidence is highest on a bound: {listed}.")
    return messages


def summarise(model: Any) -> str:
    """The text of `SpatialRidge.summary`."""
    unpenalized, errors = model._flat.columns, model.param_std_
    rows = [("", "estimate", "std. error")]
    for name, value in ({"noise_variance": model.noise_variance_} | model.prior_params_).items():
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
    sites = model.n_features_in_ - len(unpenalized)
    state = "converged" if model.converged_ else "not converged"
    lines = [
        f"SpatialRidge with prior {model.prior}: {model._rows:g} rows, {sites} sites",
        f"log evidence {model.log_evidence_:.3f}, {state} after {model.n_iter_} steps",
        f"effective degrees of freedom {model.effective_dof_:.1f}\n",
        *(f"{name:<{width}}  {value:>12}  {error:>10}".rstrip() for name, value, error in rows),
    ]
    return "\n\n".join(["\n".join(lines), *flags(model)])
