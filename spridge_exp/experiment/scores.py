"""How well a fit did: one row of results.csv."""

from typing import Any

import numpy as np
import sklearn
from scipy.special import ndtr

from spridge_exp.data.base import Dataset, Truth
from spridge_exp.em.autocorrelation import NAME as AUTOCORRELATION
from spridge_exp.experiment.families import BINARY, GAUSSIAN
from spridge_exp.fitters.fitted import Fitted, FittedTargets
from spridge_exp.results.losses import losses
from spridge_exp.results.predictions import Columns
from spridge_exp.results.records import INCOMPARABLE, SCORES, parameter_column

_Z95 = 1.959963984540054


def nrmse(estimate: np.ndarray, actual: np.ndarray) -> float:
    """The root mean square error over the sample standard deviation of `actual`."""
    spread = np.std(actual, ddof=1) if len(actual) > 1 else 0.0
    return _ratio(np.sqrt(np.mean((estimate - actual) ** 2)), spread)


def prediction_scores(mean: np.ndarray, std: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """Errors on the test rows. The bias is positive where predictions are too high."""
    inside = np.where(np.isnan(std), np.nan, np.abs(mean - observed) <= _Z95 * std)
    return _errors(mean, inside, observed) | {"crps": float(np.mean(crps(mean - observed, std)))}


def _errors(mean: np.ndarray, inside: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    error = mean - observed
    covariance = np.mean((mean - mean.mean()) * (observed - observed.mean()))
    return {
        "nrmse_y": nrmse(mean, observed),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "r": _ratio(covariance, mean.std() * observed.std()),
        "bias": float(error.mean()),
        "coverage": float(inside.mean()),
        "coverage_top": float(inside[mean >= np.quantile(mean, 0.9, method="higher")].mean()),
    }


def of_real_data(predicted: Columns, observed: np.ndarray, family: str) -> dict[str, float]:
    """Of one target, whose classes count from 0. `skill` needs a `baseline` among the columns."""
    present = ~np.isnan(observed)
    if not present.any():
        return {}
    predicted, observed = {k: v[present] for k, v in predicted.items()}, observed[present]
    mean = predicted.get("probability", predicted["predicted"])
    if family == GAUSSIAN:
        scores = prediction_scores(mean, predicted["std"], observed)
        scores["scatter_index"] = _ratio(scores["rmse"], observed.mean())
    else:
        scores = (_of_classes if family == BINARY else _of_counts)(predicted, observed)
    if "baseline" in predicted:
        ours, theirs = (np.mean((each - observed) ** 2) for each in (mean, predicted["baseline"]))
        scores["skill"] = 1 - _ratio(ours, theirs)
    return scores


def _of_classes(predicted: Columns, observed: np.ndarray) -> dict[str, float]:
    probability = predicted["probability"]
    columns = {"observed": observed, "predicted": probability > 0.5, "probability": probability}
    return {
        "log_loss": float(losses("log_loss", columns).mean()),
        "brier": float(np.mean((probability - observed) ** 2)),
        "accuracy": float(np.mean(columns["predicted"] == observed)),
        "auc": float(sklearn.metrics.roc_auc_score(observed, probability))
        if np.ptp(observed)
        else np.nan,
    }


def _of_counts(predicted: Columns, observed: np.ndarray) -> dict[str, float]:
    inside = (predicted["lower"] <= observed) & (observed <= predicted["upper"])
    deviance = float(losses("deviance", predicted | {"observed": observed}).mean())
    return _errors(predicted["predicted"], inside, observed) | {"deviance": deviance}


def of_each_target(predicted: Columns, observed: np.ndarray, family: str) -> list[dict[str, float]]:
    """With the number of values that they are of."""
    return [
        {"n_test": int(np.sum(~np.isnan(y)))}
        | of_real_data({k: v[:, j] for k, v in predicted.items() if v.ndim == 2}, y, family)
        for j, y in enumerate(observed.T)
    ]


def mean_over_targets(each: list[dict[str, float]]) -> dict[str, float]:
    known = {k: [v for one in each if np.isfinite(v := one.get(k, np.nan))] for k in SCORES}
    return {name: float(np.mean(values)) for name, values in known.items() if values}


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
    if fitted.is_count:
        params = {"dispersion": fitted.number("dispersion_")} | params
    return _columns(fitted.number("noise_variance_"), params, mean)


def in_words(fitted: Fitted) -> str:
    """The estimates and the flags of a fit that has no row."""
    if isinstance(fitted, FittedTargets):
        short = sum(not one.get("converged_", True) for one in fitted.each)
        return "its estimates in coefficients.nc" + f", and {short} did not converge" * bool(short)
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


def evaluate(
    fitted: Fitted, dataset: Dataset, predicted: Columns, family: str
) -> list[dict[str, Any]]:
    """The estimates, the scores and the flags of each target. Those that it lacks are empty."""
    if isinstance(fitted, FittedTargets):
        scores = of_each_target(predicted, dataset.y_test, family) if len(dataset.y_test) else None
        return [
            {"target": name, "n": count} | _row(one, scores[j] if scores else {})
            for j, (name, count, one) in enumerate(
                zip(dataset.targets, dataset.counts.tolist(), fitted.each, strict=True)
            )
        ]
    if not dataset.truth:
        return [_row(fitted, of_real_data(predicted, dataset.y_test, family))]
    found = prediction_scores(predicted["predicted"], predicted["std"], dataset.y_test)
    return [_row(fitted, found | {"nrmse_beta": nrmse(fitted.coef, dataset.truth.coef)})]


def _row(fitted: Fitted, scores: dict[str, Any]) -> dict[str, Any]:
    if fitted.get("evidence_comparable_") is False:
        scores[INCOMPARABLE] = True
    converged = fitted.get("converged_")
    return {
        **estimates(fitted),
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
