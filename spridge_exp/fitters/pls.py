"""`fitter=pls` is partial least squares, whose components are chosen by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import ndtri, stdtrit

from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.problem import TrainingRows, unpenalized_columns
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.fitters.cv import fold_problems
from spridge_exp.inference.reduction import Reduced, reduce
from spridge_exp.inference.statistics import Statistics
from spridge_exp.support import linalg
from spridge_exp.support.types import Parameters


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A linear model has no posterior. It has SpatialRidge's names, so that both are read alike."""

    coef_: np.ndarray
    intercept_: float
    std: float  # of the error of any prediction
    prior_params_: Parameters  # what its fitter chose
    at_bounds_: Sequence[str]
    preprocessing: Preprocessing | None = None

    @property
    def n_features_in_(self) -> int:
        return len(self.coef_)

    def predict(self, X: np.ndarray, return_std: bool = False) -> Any:
        """Return the predictions and, on request, their standard deviations."""
        X = self.preprocessing.apply(X) if self.preprocessing else X
        mean = X @ self.coef_ + self.intercept_
        return (mean, np.full(len(mean), self.std)) if return_std else mean


class PartialLeastSquares(Fitter):
    """Fit partial least squares on centred and unscaled columns, and ignore the prior."""

    uses_prior = False

    components: int | None = Field(None, ge=1, description="null: by cross-validation")
    max_components: int = Field(40, ge=1, description="the most that it tries")
    folds: int = Field(10, ge=2, description="or one for each sample, if those are fewer")

    def check(self, rows: int, columns: int) -> None:
        most = min(rows - 1, columns)
        if self.components and self.components > most:
            raise self.refusal("components", f"must be at most {most} for data of this size")

    def fit(self, training: Training) -> LinearModel:
        """Return a model that gives every prediction the interval of the cross-validated error."""
        X, y, model = training.X, training.y, training.model
        self.check(*X.shape)
        free = model.fit_intercept, unpenalized_columns(model, X.shape[1])
        rows = TrainingRows.of(X, y, training.group_weight)
        most = self.components or self.max_components
        with linalg.threads_for(*X.shape):
            data, effects = reduce(Statistics.from_arrays(X, y, rows.weight), *free)
            tried = min(most, len(data.root))
            errors = np.zeros(tried)
            for part, held_X, held_y in fold_problems(rows, training.folds(self.folds), *free):
                errors += np.sum((held_y - coefficient_path(part, tried) @ held_X.T) ** 2, axis=1)
            count = tried if self.components else int(np.argmin(errors)) + 1
            coef = effects.complete(coefficient_path(data, count)[-1])
        samples = rows.weight.sum()
        student = stdtrit(samples, 0.975) / ndtri(0.975)  # as the scale is itself an estimate
        std = float(student * np.sqrt(errors[count - 1] / samples))
        is_cut_short = not self.components and count == most < len(data.root)
        at_bounds = ("components",) if is_cut_short else ()
        return LinearModel(coef, effects.intercept(coef), std, {"components": count}, at_bounds)


def coefficient_path(data: Reduced, most: int) -> np.ndarray:
    """Return the coefficients with 1 to `most` components, with a row for each number.

    A component has the weights X' residual, and its score is made orthogonal to the earlier ones.
    scikit-learn's PLSRegression gives the same, but takes no weights or unpenalised columns.
    """
    X, residual = data.root, data.response.copy()
    scores, weights, loadings = np.zeros((most, len(X))), np.zeros((most, X.shape[1])), []
    rounding = 1e-13 * np.sqrt(data.size * data.total)
    for k in range(most):
        weight = X.T @ residual
        if np.linalg.norm(weight) > rounding:  # or nothing is left that X can explain
            score = X @ weight
            for _ in range(2):  # once leaves too much of the earlier scores on spectra
                overlap = scores @ score
                score, weight = score - overlap @ scores, weight - overlap @ weights
            size = np.linalg.norm(score)
            scores[k], weights[k] = score / size, weight / size
        loadings.append(scores[k] @ residual)
        residual -= loadings[k] * scores[k]
    return np.cumsum(np.array(loadings)[:, None] * weights, axis=0)
