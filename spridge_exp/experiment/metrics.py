"""How well a fit did: one row of results.csv."""

from typing import Any

import numpy as np

from spridge_exp import SpatialRidge
from spridge_exp.data.dataset import Dataset, Truth

_Z95 = 1.959963984540054
_TAKEN = {
    *("job", "prior", "fitter", "n", "d", "replicate", "log_evidence", "nrmse_beta", "nrmse_y"),
    *("rmse", "r", "bias", "scatter_index", "coverage", "converged", "n_iter", "at_bounds"),
    *("seconds", "error", "truth", "data", "seed"),
}


def nrmse(estimate: np.ndarray, actual: np.ndarray) -> float:
    """The root mean square error over the sample standard deviation of `actual`."""
    spread = np.std(actual, ddof=1) if len(actual) > 1 else 0.0
    return _ratio(np.sqrt(np.mean((estimate - actual) ** 2)), spread)


def prediction_scores(mean: np.ndarray, std: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """Errors on the test rows. The bias is positive where predictions are too high."""
    error = mean - observed
    covariance = np.mean((mean - mean.mean()) * (observed - observed.mean()))
    return {
        "nrmse_y": nrmse(mean, observed),
        "rmse": float(np.sqrt(np.mean(error**2))),
        "r": _ratio(covariance, mean.std() * observed.std()),
        "bias": float(error.mean()),
        "coverage": float(np.mean(np.abs(error) <= _Z95 * std)),
    }


def estimates(model: SpatialRidge) -> dict[str, float]:
    """The fitted parameters, under their column names."""
    return _columns(model.noise_variance_, model.prior_params_, model.prior_mean_coef_)


def true_values(truth: Truth) -> dict[str, Any]:
    """What the data was drawn from, under the estimates' names with `true_` in front."""
    values = _columns(truth.noise_variance, truth.params, truth.mean)
    return {"truth": truth.prior} | {f"true_{name}": value for name, value in values.items()}


def evaluate(model: SpatialRidge, dataset: Dataset) -> dict[str, Any]:
    """The scores and the flags of one fit."""
    if dataset.truth:
        mean, std = model.predict(dataset.X_test, return_std=True)
        scores = prediction_scores(mean, std, dataset.y_test)
        scores["nrmse_beta"] = nrmse(model.coef_, dataset.truth.coef)
    else:
        from spridge_exp.experiment.products import predict_test

        mean, std, _ = predict_test(dataset, model)
        scores = prediction_scores(mean, std, dataset.y_test)
        scores["scatter_index"] = _ratio(scores["rmse"], dataset.y_test.mean())
    return {
        "log_evidence": float(model.log_evidence_),
        **scores,
        "converged": bool(model.converged_),
        "n_iter": int(model.n_iter_),
        "at_bounds": " ".join(model.at_bounds_),
    }


def _columns(noise_variance: float, params: dict[str, float], mean: Any) -> dict[str, float]:
    return {
        "noise_variance": float(noise_variance),
        # A plugin may well call a parameter `r` or `d`.
        **{f"prior_{k}" if k in _TAKEN else k: float(value) for k, value in params.items()},
        **{f"mean_{index}": float(value) for index, value in enumerate(mean)},
    }


def _ratio(numerator: Any, denominator: Any) -> float:
    return float(numerator / denominator) if denominator > 0 else np.nan
