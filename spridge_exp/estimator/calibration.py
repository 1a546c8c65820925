"""Calibration widens or narrows predictive intervals until they suit the errors on held-out rows.

Each block of the training rows is predicted from the others, at the fitted hyperparameters. The
variance of a new observation is then

    max(uncertainty, (noise variance + uncertainty) * factor(prediction) ** 2) + added

`uncertainty` is the posterior variance of the prediction, so rows far from the training data keep
wide intervals. The factor is linear between knots, and maximises the Gaussian likelihood of the
held-out errors.

A fit that passes through every training row has found no noise, and is certain of any row that
resembles one of those. Few rows cannot show that, so its mean squared error is `added` as noise.
"""

from dataclasses import astuple, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from scipy import optimize, special

from spridge_exp.estimator.problem import TrainingRows
from spridge_exp.inference import folds as folding
from spridge_exp.support import linalg

Split = tuple[np.ndarray, np.ndarray]  # masks of the rows to train on, and of the rows to predict

_KNOT_COUNTS = (1, 2, 3, 5)
_ROWS_PER_KNOT = 40
_NO_NOISE = 0.01  # as a share of the median variance of a prediction
_NEGLIGIBLE_CORRELATION = 0.2  # of a held-out error with that of the nearest training row


class TooFewRows(ValueError):
    """The rows cannot give the held-out errors that calibration needs."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """A calibration gives the factor on the standard deviation at some ascending predictions."""

    knots: np.ndarray
    factors: np.ndarray
    added: np.ndarray  # one number

    @classmethod
    def fit(
        cls,
        predicted: np.ndarray,
        errors: np.ndarray,
        variances: np.ndarray,
        noise: float,
        weight: np.ndarray,
    ) -> Self:
        """Estimate the factors from held-out errors and the variance that the model gives each.

        BIC chooses the number of knots. The weights add up to the number of independent rows that
        the errors are worth.
        """
        rows, squares = float(weight.sum()), errors**2 / variances
        scale = max(float(weight @ squares / rows), 1e-200)
        candidates = []
        for count in (k for k in _KNOT_COUNTS if k == 1 or k * _ROWS_PER_KNOT <= rows):
            knots = np.unique(np.quantile(predicted, np.linspace(0, 1, count)))
            basis = np.column_stack([np.interp(predicted, knots, u) for u in np.eye(len(knots))])
            deviance, factors = _estimate_factors(basis, squares / scale, weight)
            candidates.append((deviance + (len(knots) - 1) * np.log(rows), knots, factors))
        _, knots, factors = min(candidates, key=lambda each: each[0])
        # A scale from few errors is itself uncertain, as in Student's 95% interval.
        student = special.stdtrit(max(rows / len(knots), 1), 0.975) / special.ndtri(0.975)
        has_no_noise = noise < _NO_NOISE * np.median(variances)
        added = weight @ errors**2 / rows * student**2 if has_no_noise else 0.0
        return cls(knots, factors * np.sqrt(scale) * student, np.array([added]))

    def variances(self, mean: np.ndarray, noise: Any, uncertainty: np.ndarray) -> np.ndarray:
        """Return the calibrated variance of a new observation at each predicted mean."""
        factor = np.interp(mean, self.knots, self.factors)
        if len(self.knots) > 1:  # beyond the knots, a factor that rises goes on rising
            slopes = np.diff(self.factors) / np.diff(self.knots)
            factor += min(slopes[0], 0) * np.minimum(mean - self.knots[0], 0)
            factor += max(slopes[-1], 0) * np.maximum(mean - self.knots[-1], 0)
        return np.maximum((noise + uncertainty) * factor**2, uncertainty) + self.added


def _estimate_factors(
    basis: np.ndarray, squares: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the least deviance, and the factors that reach it.

    Each step in the logarithm of the factors has a standard normal prior, which keeps an end knot
    from shrinking onto the one error beside it.
    """
    steps = np.diff(np.eye(basis.shape[1]), axis=0)

    def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
        factor, rough = basis @ np.exp(x), steps @ x
        value = weight @ (2 * np.log(factor) + squares / factor**2) + rough @ rough
        slope = (weight * (1 - squares / factor**2) / factor) @ basis * np.exp(x) + rough @ steps
        return value, 2 * slope

    start = np.zeros(basis.shape[1])
    with linalg.threads_for(*basis.shape):
        bounds = [(-9, 9)] * len(start)
        found = optimize.minimize(deviance, start, jac=True, bounds=bounds, tol=1e-12)
    return found.fun, np.exp(found.x)


def calibration_splits(
    calibration: Any, rows: TrainingRows, groups: ArrayLike | None = None
) -> list[Split]:
    """Return the splits of the rows that the setting `calibration` asks for."""
    if calibration is None:
        return []
    is_count = isinstance(calibration, Integral)
    is_splitter = hasattr(calibration, "split") or np.iterable(calibration)
    if calibration < 2 if is_count else isinstance(calibration, str) or not is_splitter:
        raise ValueError(
            f"calibration={calibration!r} must be None, a number of contiguous blocks of at least "
            "2, or a scikit-learn splitter."
        )
    if is_count:
        samples = folding.sample_numbers(len(rows.y), groups)[rows.present]
        count = len(np.unique(samples))
        if calibration > count:
            raise TooFewRows(
                f"calibration={calibration} needs as many rows, and there are {count} sample(s)."
            )
        blocks = folding.split(len(samples), calibration, True, 0, samples)
        pairs = [(np.delete(rows.present, block), rows.present[block]) for block in blocks]
    else:
        pairs = sklearn.model_selection.check_cv(calibration).split(rows.X, rows.y, groups)
    splits = []
    for pair in pairs:
        train, test = np.zeros((2, len(rows.y)), bool)
        train[pair[0]], test[pair[1]] = True, True
        if (train & test).any():
            raise ValueError("calibration has a split that trains on a row that it tests.")
        splits.append((train, test))
    return splits


@dataclass(frozen=True, eq=False)
class HeldOut:
    """These are the predictions of one target's rows, each by a fit that did not see the row."""

    rows: np.ndarray
    distances: np.ndarray  # in steps, from the nearest row of that fit
    predicted: np.ndarray
    variances: np.ndarray

    def only(self, mask: np.ndarray) -> "HeldOut":
        """Return the predictions that a mask picks."""
        return HeldOut(*(values[mask] for values in astuple(self)))

    def calibration(self, y: np.ndarray, weight: np.ndarray, noise: float) -> Calibration:
        """Return the calibration that suits the errors. `y` and `weight` are those of all rows."""
        return self.calibration_of(y[self.rows] - self.predicted, weight, noise)

    def calibration_of(self, errors: np.ndarray, weight: np.ndarray, noise: float) -> Calibration:
        """Return the calibration that suits some errors of these predictions."""
        rows, distances = self.rows, self.distances
        weight = weight[rows] / np.bincount(rows)[rows]
        # Autocorrelated errors are fewer than they seem, and too small next to the training rows.
        link = _lag_correlation(rows, errors / np.sqrt(self.variances))
        kept = (link**distances < _NEGLIGIBLE_CORRELATION) | (distances >= np.median(distances))
        total = weight[kept].sum()
        count = min(total, len(np.unique(rows[kept])) * (1 - link**2) / (1 + link**2))
        worth = weight[kept] * (max(count, 2) / total)
        moments = self.predicted[kept], errors[kept], self.variances[kept]
        return Calibration.fit(*moments, noise, worth)


def _lag_correlation(rows: np.ndarray, errors: np.ndarray) -> float:
    """Return the correlation of the errors of successive rows if it is clearly positive, or 0."""
    products = (errors[1:] * errors[:-1])[np.diff(rows) == 1]
    found = products.sum() / (errors @ errors or 1)
    return float(found) if found > 2 / np.sqrt(len(rows)) else 0.0
