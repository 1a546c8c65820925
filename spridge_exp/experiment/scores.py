"""How well a fit did: one row of results.csv."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from spridge_exp.data.base import Dataset, Truth
from spridge_exp.em.autocorrelation import NAME as AUTOCORRELATION
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.records import INCOMPARABLE, parameter_column

_Z95 = 1.959963984540054


def nrmse(estimate: np.ndarray, actual: np.ndarray) -> float:
    """The root mean square error over the sample standard deviation of `actual`."""
    spread = np.std(actual, ddof=1) if len(actual) > 1 else 0.0
    return _ratio(np.sqrt(np.mean((estimate - actual) ** 2)), spread)


def prediction_scores(mean: np.ndarray, std: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """Errors on the test rows. The bias is positive where predictions are too high."""
    error = mean - observed
    covariance = np.mean((mean - mean.mean()) * (observed - observed.mean()))
    inside = np.where(np.isnan(std), np.nan, np.abs(error) <= _Z95 * std)
    return {
        "nrmse_y": nrmse(mean, observed),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "r": _ratio(covariance, mean.std() * observed.std()),
        "bias": float(error.mean()),
        "coverage": float(inside.mean()),
        "coverage_top": float(inside[mean >= np.quantile(mean, 0.9, method="higher")].mean()),
        "crps": float(np.mean(crps(error, std))),
    }


def of_real_data(predicted: dict[str, np.ndarray], observed: np.ndarray) -> dict[str, float]:
    scores = prediction_scores(predicted["predicted"], predicted["std"], observed)
    return scores | {"scatter_index": _ratio(scores["rmse"], observed.mean())}


def crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of each Gaussian prediction, in the target's unit."""
    z = error / np.maximum(std, 1e-100)
    density = np.exp(-(z.clip(-40, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))


def estimates(fitted: Fitted) -> dict[str, float]:
    """The fitted parameters, under their column names."""
    params, mean = fitted.get("prior_params_", {}), fitted.get("prior_mean_coef_", ())
    if fitted.get("noise") == "ar1":
        params = {AUTOCORRELATION: fitted.number("autocorrelation_")} | params
    return _columns(fitted.number("noise_variance_"), params, mean)


def in_words(fitted: Fitted) -> str:
    """The estimates and the flags of a fit that has no row."""
    bounded = dict.fromkeys(map(parameter_column, fitted.get("at_bounds_", ())), " (on a bound)")
    known = {name: value for name, value in estimates(fitted).items() if np.isfinite(value)}
    words = ", ".join(f"{k} = {value:.4g}{bounded.get(k, '')}" for k, value in known.items())
    return (words or "no estimates") + ", and did not converge" * (
        not fitted.get("converged_", True)
    )


def true_values(truth: Truth) -> dict[str, Any]:
    """What the data was drawn from, under the estimates' names with `true_` in front."""
    values = _columns(truth.noise_variance, truth.params, truth.mean)
    return {"truth": truth.prior} | {f"true_{name}": value for name, value in values.items()}


def evaluate(fitted: Fitted, dataset: Dataset, predicted: dict[str, np.ndarray]) -> dict[str, Any]:
    """The scores and the flags of one fit. Those that it cannot give are empty."""
    scores: dict[str, Any] = {}
    if dataset.truth:
        scores = prediction_scores(predicted["predicted"], predicted["std"], dataset.y_test)
        scores["nrmse_beta"] = nrmse(fitted.coef, dataset.truth.coef)
    elif len(dataset.y_test):
        scores = of_real_data(predicted, dataset.y_test)
    if fitted.get("evidence_comparable_") is False:
        scores[INCOMPARABLE] = True
    converged = fitted.get("converged_")
    return {
        "log_evidence": float(fitted.number("log_evidence_")),
        **scores,
        "converged": None if converged is None else bool(converged),
        "n_iter": fitted.number("n_iter_"),
        "at_bounds": " ".join(fitted.get("at_bounds_", ())),
    }


def _columns(noise_variance: float, params: dict[str, float], mean: Any) -> dict[str, float]:
    return {
        "noise_variance": float(noise_variance),
        **{parameter_column(name): float(value) for name, value in params.items()},
        **{f"mean_{index}": float(value) for index, value in enumerate(mean)},
    }


def _ratio(numerator: Any, denominator: Any) -> float:
    return float(numerator / denominator) if denominator > 0 else np.nan
