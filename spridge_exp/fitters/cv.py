"""`fitter=cv`: classical ridge regression, with its penalty chosen by k-fold cross-validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from spridge_exp.estimator.problem import resolve
from spridge_exp.estimator.rows import Rows
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.fitters.inner_folds import held_out
from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.folds import count_samples
from spridge_exp.inference.statistics import Statistics
from spridge_exp.inference.tridiagonal import Tridiagonal
from spridge_exp.priors.base import RIDGE
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.support import linalg


class CrossValidation(Fitter):
    """Plain ridge, with the penalty of least cross-validated error. It ignores the prior."""

    uses_prior = False
    prior_label = RIDGE

    folds: int = Field(10, ge=2, description="contiguous for a time series, and shuffled otherwise")

    def check(self, rows: int, columns: int) -> None:
        if self.folds > rows:
            raise self.refusal("folds", f"must be from 2 to the {rows} training rows")

    def fit(self, training: Training) -> Any:
        """The penalty is noise variance / variance, with the noise at its likeliest given that."""
        X, y, model = training.X, training.y, training.model
        self.check(count_samples(len(y), training.groups), X.shape[1])
        model.set_params(prior=Diagonal(), prior_mean=None, prior_mean_coef=None, noise_start=None)
        model.set_params(terms=None, noise=None)
        resolved = resolve(model, *X.shape)
        rows, folds = Rows.of(X, y, training.group_weight), training.folds(self.folds)
        with linalg.threads_for(*X.shape):
            statistics = Statistics.from_arrays(X, y, training.group_weight)
            problem, _ = resolved.problem(statistics)
            # Ten a decade, from 1e4 down to 1e-7 times the mean eigenvalue of X'X.
            penalties = problem.data.size / len(problem.data.root) * np.logspace(4, -7, 111)
            flat = resolved.fit_intercept, resolved.unpenalized
            best = int(squared_errors(rows, folds, penalties, *flat).argmin())
            noise = problem.noise_variance or noise_variance(Evidence(problem), penalties[best])
        model.set_params(prior=Diagonal(variance=noise / penalties[best]), noise_variance=noise)
        model.fit_statistics(statistics)
        model.at_bounds_ = ("variance",) if best in (0, len(penalties) - 1) else ()
        return model


def squared_errors(
    rows: Rows,
    folds: list[np.ndarray],
    penalties: np.ndarray,
    fit_intercept: bool,
    unpenalized: Sequence[int],
) -> np.ndarray:
    """For each penalty, the sum of squared errors of every row when its fold is held out."""
    errors = np.zeros(len(penalties))
    for data, held_X, held_y in held_out(rows, folds, fit_intercept, unpenalized):
        # coef = A' (A A' + penalty I)^-1 response, for every penalty from one reduction of A A'.
        form = Tridiagonal(data.root @ data.root.T)
        rotated = form.rotate(np.column_stack([data.response, data.root @ held_X.T]))
        dual = form.solve(1 / penalties, rotated[:, :1])[1][:, :, 0] / penalties[:, None]
        errors += np.sum((held_y - dual @ rotated[:, 1:]) ** 2, axis=1)
    return errors


def noise_variance(evidence: Evidence, penalty: float) -> float:
    """The likeliest noise variance at a penalty: the penalised sum of squares, for each row."""
    data = evidence.data
    factored = evidence.routes.factor({"noise_variance": penalty, "variance": 1.0})
    squares = data.residual + float(data.response @ factored.solve(data.response))
    return max(squares, 1e-12 * evidence.total) / data.dof
