"""`fitter=pls`: partial least squares, with its components chosen by cross-validation."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import ndtri, stdtrit

from spridge_exp.estimator.linear import Linear
from spridge_exp.estimator.rows import Rows
from spridge_exp.estimator.terms import column_indices
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.fitters.inner_folds import held_out
from spridge_exp.inference.reduction import Reduced, reduce
from spridge_exp.inference.statistics import Statistics
from spridge_exp.support import linalg


class PartialLeastSquares(Fitter):
    """Columns are centred and not scaled, as is usual for spectra. It ignores the prior."""

    uses_prior = False

    components: int | None = Field(None, ge=1, description="null: by cross-validation")
    max_components: int = Field(40, ge=1, description="the most that it tries")
    folds: int = Field(10, ge=2, description="or one for each sample, if those are fewer")

    def check(self, rows: int, columns: int) -> None:
        if self.components and self.components > (most := min(rows - 1, columns)):
            raise self.refusal("components", f"must be at most {most} for data of this size")

    def fit(self, training: Training) -> Any:
        """Every prediction has the same interval, from the cross-validated error."""
        X, y, model = training.X, training.y, training.model
        self.check(*X.shape)
        chosen = [] if model.unpenalized is None else model.unpenalized
        free = model.fit_intercept, sorted(column_indices(model, chosen, X.shape[1], "unpenalized"))
        rows, most = Rows.of(X, y, training.group_weight), self.components or self.max_components
        with linalg.threads_for(*X.shape):
            data, flat = reduce(Statistics.from_arrays(X, y, rows.weight), *free)
            tried = min(most, len(data.root))
            errors = np.zeros(tried)
            for part, held_X, held_y in held_out(rows, training.folds(self.folds), *free):
                errors += np.sum((held_y - coefficient_path(part, tried) @ held_X.T) ** 2, axis=1)
            count = tried if self.components else int(np.argmin(errors)) + 1
            coef = flat.complete(coefficient_path(data, count)[-1])
        samples = rows.weight.sum()
        student = stdtrit(samples, 0.975) / ndtri(0.975)  # as the scale is itself an estimate
        std = float(student * np.sqrt(errors[count - 1] / samples))
        intercept = flat.intercept(coef)
        is_cut_short = not self.components and count == most < len(data.root)
        return Linear(coef, intercept, std, {"components": count}, ("components",) * is_cut_short)


def coefficient_path(data: Reduced, most: int) -> np.ndarray:
    """The coefficients with 1 to `most` components, a row for each.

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
