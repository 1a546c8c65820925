"""`fitter=cv` is classical ridge regression, whose penalty is chosen by cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from spridge_exp.estimator.problem import TrainingRows, resolve
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.folds import count_samples, training_sets
from spridge_exp.inference.reduction import Reduced, reduce
from spridge_exp.inference.solvers import Tridiagonal
from spridge_exp.inference.statistics import Statistics
from spridge_exp.priors.base import RIDGE
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.support import linalg


class CrossValidation(Fitter):
    """Fit plain ridge with the penalty of least cross-validated error, and ignore the prior."""

    uses_prior = False
    prior_label = RIDGE

    folds: int = Field(10, ge=2, description="contiguous for a time series, and shuffled otherwise")

    def check(self, rows: int, columns: int) -> None:
        if self.folds > rows:
            raise self.refusal("folds", f"must be from 2 to the {rows} training rows")

    def fit(self, training: Training) -> Any:
        """Return a SpatialRidge whose noise variance over its prior variance is the penalty."""
        X, y, model = training.X, training.y, training.model
        self.check(count_samples(len(y), training.groups), X.shape[1])
        model.set_params(prior=Diagonal(), prior_mean=None, prior_mean_coef=None, noise_start=None)
        model.set_params(terms=None, noise=None, nonlinear=False)
        if model.sites and model.sites.is_separable:  # or else its lags would be smoothed
            model.set_params(sites=replace(model.sites, is_separable=False))
        settings = resolve(model, *X.shape)
        rows, folds = TrainingRows.of(X, y, training.group_weight), training.folds(self.folds)
        with linalg.threads_for(*X.shape):
            statistics = Statistics.from_arrays(X, y, training.group_weight)
            problem, _ = settings.problem(statistics)
            # Ten a decade, from 1e4 down to 1e-7 times the mean eigenvalue of X'X.
            penalties = problem.data.size / len(problem.data.root) * np.logspace(4, -7, 111)
            effects = model.fit_intercept, settings.unpenalized
            best = int(squared_errors(rows, folds, penalties, *effects).argmin())
            noise = problem.noise_variance or noise_variance(Evidence(problem), penalties[best])
        model.set_params(prior=Diagonal(variance=noise / penalties[best]), noise_variance=noise)
        model.fit_statistics(statistics)
        model.at_bounds_ = ("variance",) if best in (0, len(penalties) - 1) else ()
        return model


def fold_problems(
    rows: TrainingRows, folds: list[np.ndarray], fit_intercept: bool, unpenalized: Sequence[int]
) -> Iterator[tuple[Reduced, np.ndarray, np.ndarray]]:
    """Yield for each fold the reduced problem of the other rows, and its own X and y in its terms.

    The fold's rows are scaled by the root of their weights, so that their squared errors add up.
    """
    masks = [~np.isin(np.arange(len(rows.y)), fold) for fold in folds]
    for fold, training in zip(folds, training_sets(rows.summarise, masks), strict=True):
        data, effects = reduce(training, fit_intercept, unpenalized)
        X, scale = rows.X[fold], np.sqrt(rows.weight[fold])
        yield data, effects.remove(X) * scale[:, None], (rows.y[fold] - effects.baseline(X)) * scale


def squared_errors(
    rows: TrainingRows,
    folds: list[np.ndarray],
    penalties: np.ndarray,
    fit_intercept: bool,
    unpenalized: Sequence[int],
) -> np.ndarray:
    """Return for each penalty the sum of the rows' squared errors when their fold is held out."""
    errors = np.zeros(len(penalties))
    for data, held_X, held_y in fold_problems(rows, folds, fit_intercept, unpenalized):
        # coef = A' (A A' + penalty I)^-1 response, for every penalty from one reduction of A A'.
        form = Tridiagonal(data.root @ data.root.T)
        rotated = form.rotate(np.column_stack([data.response, data.root @ held_X.T]))
        dual = form.solve(1 / penalties, rotated[:, :1])[1][:, :, 0] / penalties[:, None]
        errors += np.sum((held_y - dual @ rotated[:, 1:]) ** 2, axis=1)
    return errors


def noise_variance(evidence: Evidence, penalty: float) -> float:
    """Return the likeliest noise variance at a penalty: the penalised sum of squares per row."""
    data = evidence.data
    factored = evidence.workspace.factor({"noise_variance": penalty, "variance": 1.0})
    squares = data.residual + float(data.response @ factored.solve(data.response))
    return max(squares, 1e-12 * evidence.total) / data.dof
