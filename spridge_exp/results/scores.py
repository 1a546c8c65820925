"""The scores of held-out predictions: one table, with a row for each score.

A new row is computed for every fit of its families, stored in results.csv and logged to MLflow.
Add its name to `SHOWN_FOR_REAL_DATA` or `SHOWN_FOR_SIMULATIONS` to have it in the summaries too.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, xlogy

from spridge_exp.inference.likelihoods import HurdleDistribution, exceeds
from spridge_exp.support.earth import turn
from spridge_exp.support.types import Arrays, Names, Scores

if TYPE_CHECKING:  # it loads scikit-learn, which a sweep is planned without
    from spridge_exp.estimator.families import Family

_OF_A_CLASS = "probability_"  # with more than two classes, a label follows it in a column's name
_LEAST_PROBABILITY = np.finfo(float).eps  # as scikit-learn has it


@dataclass(frozen=True)
class Predicted:
    """The held-out values of one target, and what was predicted for them.

    Classes count from 0, so the `mean` of two classes is the probability of the second. `columns`
    are those of predictions.csv.
    """

    observed: np.ndarray
    mean: np.ndarray
    columns: Arrays
    family: Any

    @property
    def error(self) -> np.ndarray:
        """Return the errors, which are positive where predictions are too high."""
        return self.family.difference(self.mean, self.observed)

    @property
    def probabilities(self) -> np.ndarray:
        """Return the probability of each class, with shape (n, classes)."""
        return probabilities_in(self.columns)

    @property
    def is_observed(self) -> np.ndarray:
        """Return a mask of shape (n, classes), which marks the observed class of each row."""
        return self.observed[:, None] == np.arange(self.probabilities.shape[1])

    @property
    def covered(self) -> np.ndarray:
        return self.family.covers(self.columns, self.observed)

    @property
    def climatology_error(self) -> np.ndarray:
        return self.family.difference(self.columns["climatology"], self.observed)

    @property
    def amounts(self) -> HurdleDistribution:
        """Return the distribution that a hurdle model gives each row."""
        wet, shape, scale = (self.columns[name] for name in ("probability", "shape", "scale"))
        return HurdleDistribution(wet, shape, scale, self.family.threshold)

    @property
    def is_wet(self) -> np.ndarray:
        return exceeds(self.observed, self.family.threshold)


@dataclass(frozen=True)
class Score:
    """A score is a number that says how well a fit did.

    Attributes
    ----------
    name : str
        Its column in results.csv, and its metric in MLflow.
    label : str
        Its name in tables and figures.
    families : tuple of str
        The names of the families of targets for which `formula` is computed.
    formula : callable or None
        It takes a `Predicted`. A score without one comes from the model, not from predictions.
    format : str
        How the terminal prints it.
    meaning : str
        What the caption of a table or a figure that shows it says about it, if anything.
    needs : str
        A column that must be among the predictions, such as a baseline to compare with.
    """

    name: str
    label: str
    families: Names = ()
    formula: Callable[[Predicted], float] | None = None
    format: str = ".3f"
    meaning: str = ""
    needs: str = "predicted"


def nrmse(estimate: np.ndarray, actual: np.ndarray) -> float:
    """Return the root mean square error over the sample standard deviation of `actual`."""
    spread = np.std(actual, ddof=1) if len(actual) > 1 else 0.0
    return _ratio(np.sqrt(np.mean((estimate - actual) ** 2)), spread)


def crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of each Gaussian prediction."""
    z = error / np.maximum(std, 1e-100)
    density = np.exp(-(z.clip(-40, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
    return error * (2 * ndtr(z) - 1) + std * (2 * density - 1 / np.sqrt(np.pi))


def _mean_square(p: Predicted) -> float:
    return np.mean(p.error**2)


def _rmse(p: Predicted) -> float:
    return np.sqrt(_mean_square(p))


def _correlation(p: Predicted) -> float:
    covariance = np.mean((p.mean - p.mean.mean()) * (p.observed - p.observed.mean()))
    return _ratio(covariance, p.mean.std() * p.observed.std())


def _coverage_of_top(p: Predicted) -> float:
    """Return the coverage of the highest tenth of the predictions."""
    return p.covered[p.mean >= np.quantile(p.mean, 0.9, method="higher")].mean()


def _auc(p: Predicted) -> float:
    """Return the mean area under the ROC curve of each observed class against the others."""
    from sklearn.metrics import roc_auc_score

    if not np.ptp(p.observed):
        return np.nan
    if p.probabilities.shape[1] == 2:
        return roc_auc_score(p.observed, p.probabilities[:, 1])
    seen = p.is_observed.any(axis=0)
    return roc_auc_score(p.is_observed[:, seen], p.probabilities[:, seen])


def _brier(p: Predicted) -> float:
    """Return the squared error of the probabilities. As is usual, that of two classes is halved."""
    if not p.family.has_classes:
        return np.mean((p.columns["probability"] - p.is_wet) ** 2)
    errors = (p.probabilities - p.is_observed) ** 2
    return np.mean(errors[:, 1] if errors.shape[1] == 2 else errors.sum(axis=1))


def _skill(p: Predicted) -> float:
    """Return the share of the squared error of the training mean that the model removes."""
    baseline_error = p.family.difference(p.columns["baseline"], p.observed)
    return 1 - _ratio(_mean_square(p), np.mean(baseline_error**2))


def _mean_crps(p: Predicted) -> float:
    if p.family.is_gaussian:
        return crps(p.error, p.columns["std"]).mean()
    return p.amounts.crps(p.observed).mean()


def _drawn_deviation(p: Predicted) -> float:
    """Return the standard deviation of a long record that is drawn from the predictions."""
    return np.sqrt(np.mean(p.columns["std"] ** 2) + p.mean.var())


def _log_losses(is_observed: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    return -np.log(np.sum(is_observed * probabilities, axis=-1).clip(_LEAST_PROBABILITY))


def _deviances(observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * (xlogy(observed, observed / mean) - observed + mean)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else np.nan


_REAL, _CLASSES, _COUNTS = ("gaussian",), ("binary", "multiclass"), ("count",)
_AMOUNTS, _DIRECTIONS = ("hurdle",), ("direction",)
_NUMBERS = _REAL + _COUNTS + _AMOUNTS
_MEASURED = _NUMBERS + _DIRECTIONS
# fmt: off
_TABLE = (
    Score("log_evidence", "log evidence", format=".2f"),
    Score("nrmse_y", "NRMSE of predictions", _NUMBERS,
          lambda p: nrmse(p.mean, p.observed), ".3f",
          "NRMSE is the root mean square error over the standard deviation of the true values."),
    Score("rmse", "RMSE", _MEASURED, _rmse, ".4g",
          "RMSE is the root mean square error, in the target's units."),
    Score("r", "r", _NUMBERS, _correlation, ".3f",
          "The correlation of predictions and observations is r."),
    Score("r2", "R²", _NUMBERS, lambda p: 1 - _ratio(_mean_square(p), p.observed.var()), ".3f",
          "R² is 1 minus the mean squared error over the variance of the observations."),
    Score("bias", "bias", _MEASURED, lambda p: p.error.mean(), ".3g",
          "The bias is the mean of predicted minus observed."),
    Score("coverage", "95% coverage", _MEASURED, lambda p: p.covered.mean(), ".3f",
          "Coverage is the share of held-out values inside their 95% prediction interval. The top "
          "tenth is that of the highest predictions."),
    Score("coverage_top", "in the top tenth", _NUMBERS, _coverage_of_top),
    Score("crps", "CRPS", _REAL + _AMOUNTS, _mean_crps, ".4g",
          "CRPS judges the whole predicted distribution, and lower is better."),
    Score("scatter_index", "scatter index", _REAL,
          lambda p: _ratio(_rmse(p), p.observed.mean()), ".3f",
          "The scatter index is the RMSE over the observed mean."),
    Score("nrmse_beta", "NRMSE of coefficients"),
    Score("log_loss", "log loss", _CLASSES,
          lambda p: _log_losses(p.is_observed, p.probabilities).mean(), ".4g",
          "The log loss and the Brier score judge the probabilities, and lower is better."),
    Score("brier", "Brier score", _CLASSES + _AMOUNTS, _brier, ".4g"),
    Score("accuracy", "accuracy", _CLASSES,
          lambda p: np.mean(p.probabilities.argmax(axis=1) == p.observed)),
    Score("auc", "AUC", _CLASSES, _auc),
    Score("deviance", "deviance", _COUNTS,
          lambda p: _deviances(p.observed, p.mean).mean(), ".4g",
          "The deviance is Poisson's, and lower is better."),
    Score("skill", "skill", _MEASURED + _CLASSES, _skill, ".3f",
          "Skill is the share of the squared error of the training mean that the model removes.",
          needs="baseline"),
    Score("mae", "MAE", _MEASURED, lambda p: np.abs(p.error).mean(), ".4g",
          "MAE is the mean absolute error."),
    Score("rmse_climatology", "RMSE of climatology", _MEASURED,
          lambda p: np.sqrt(np.mean(p.climatology_error**2)), ".4g",
          "The monthly climatology predicts each month by its mean in the training rows.",
          needs="climatology"),
    Score("mae_climatology", "MAE of climatology", _MEASURED,
          lambda p: np.abs(p.climatology_error).mean(), ".4g", needs="climatology"),
    # A hurdle's are those of a long record that is drawn from it, and not those of its means.
    Score("wet_share_observed", "share of wet days, observed", _AMOUNTS, lambda p: p.is_wet.mean()),
    Score("wet_share", "share of wet days, model", _AMOUNTS,
          lambda p: p.amounts.probability.mean()),
    Score("deviation_observed", "standard deviation, observed", _AMOUNTS,
          lambda p: p.observed.std()),
    Score("deviation", "standard deviation, model", _AMOUNTS, _drawn_deviation),
    Score("p98_observed", "98th percentile, observed", _AMOUNTS,
          lambda p: float(np.quantile(p.observed, 0.98))),
    Score("p98", "98th percentile, model", _AMOUNTS, lambda p: p.amounts.pooled_quantile(0.98)),
)
SCORES = {score.name: score for score in _TABLE}

# The scores that summaries may show, in their order. `shown_scores` chooses among them.
SHOWN_FOR_SIMULATIONS = ("nrmse_beta", "nrmse_y", "coverage")
SHOWN_FOR_REAL_DATA = (
    "log_loss", "brier", "accuracy", "auc", "deviance", "skill", "r", "r2", "rmse",
    "rmse_climatology", "mae", "mae_climatology", "bias", "scatter_index", "crps", "coverage",
    "coverage_top",
)
SHOWN_FOR_RAIN = (
    "wet_share_observed", "wet_share", "deviation_observed", "deviation", "p98_observed", "p98",
    "crps",
)
# fmt: on

# These have a loss for each row. Models are ranked by the first of them that all have.
ERRORS = ("log_loss", "deviance", "rmse")


def shown_scores(columns: Container[str], is_simulated: bool) -> list[str]:
    """Return the scores that a summary shows of results with these columns.

    Waves are judged by their scatter index, and other targets by R². Only waves have a climatology.
    A folder that is older than R² may have been of either, so it keeps its scatter index.
    """
    if is_simulated:
        return list(SHOWN_FOR_SIMULATIONS)
    is_of_waves = "rmse_climatology" in columns or "r2" not in columns
    left_out = "r2" if is_of_waves else "scatter_index"
    return [name for name in SHOWN_FOR_REAL_DATA if name != left_out]


def score_target(
    columns: Mapping[str, np.ndarray], observed: np.ndarray, family: "Family"
) -> Scores:
    """Return the scores of one target, over the rows where `observed` is not NaN.

    `columns` are the family's predictions, each of the shape (n,) of `observed`, and any baselines.
    """
    present = ~np.isnan(observed)
    columns = {name: values[present] for name, values in columns.items()}
    is_probability = family.has_classes and "probability" in columns
    mean = columns["probability" if is_probability else "predicted"]
    predicted = Predicted(observed[present], mean, columns, family)
    return {
        name: float(score.formula(predicted))
        for name, score in SCORES.items()
        if score.formula and family.name in score.families and present.any()
        if score.needs in columns
    }


def losses(score: str, columns: Mapping[str, ArrayLike]) -> np.ndarray:
    """Return the loss of each row of predictions.csv under one of `ERRORS`, or NaN for a gap.

    The mean of the losses is the score, or for `rmse` its square.
    """
    observed, predicted = np.asarray(columns["observed"]), np.asarray(columns["predicted"])
    if score == "rmse":
        is_direction = np.asarray(columns.get("units", "")) == "degree"
        return np.where(is_direction, turn(predicted, observed), predicted - observed) ** 2
    if score == "deviance":
        return _deviances(observed, predicted)
    loss = _log_losses(observed_classes(columns), probabilities_in(columns))
    return np.where(observed == observed, loss, np.nan)  # labels may be text, which isnan refuses


def probabilities_in(columns: Mapping[str, ArrayLike]) -> np.ndarray:
    """Return the probabilities in the columns of predictions.csv, with a last axis of classes."""
    if "probability" in columns:
        second = np.asarray(columns["probability"])
        return np.stack([1 - second, second], axis=-1)
    return np.column_stack([columns[name] for name in columns if name.startswith(_OF_A_CLASS)])


def observed_classes(columns: Mapping[str, ArrayLike]) -> np.ndarray:
    """Return a mask in the shape of `probabilities_in`, which marks the class of each row."""
    observed = np.asarray(columns["observed"])
    if "probability" in columns:  # whatever the labels are, the likelier class was predicted
        is_right = observed == np.asarray(columns["predicted"])
        is_second = is_right == (np.asarray(columns["probability"]) > 0.5)
        return np.stack([~is_second, is_second], axis=-1)
    names = [name for name in columns if name.startswith(_OF_A_CLASS)]
    return np.array([f"{_OF_A_CLASS}{label}" for label in observed])[:, None] == names
