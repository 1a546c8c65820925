"""Widen or narrow the predictive spread until it suits the errors on held-out rows.

    variance = max(uncertainty, (noise variance + uncertainty) * factor(prediction) ** 2) + added

`uncertainty` is the posterior variance of the prediction, so rows far from the training data keep
wide intervals. The factor is linear between knots, and has the highest Gaussian likelihood.

A fit that passes through every training row has found no noise, and is certain of any row that
resembles one of those. Few rows cannot show that, so its mean squared error is `added` as noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

_KNOTS = (1, 2, 3, 5)
_ROWS_A_KNOT = 40
_NO_NOISE = 0.01  # as a share of the usual variance of a prediction


@dataclass(frozen=True, eq=False)
class Calibration:
    """The factor on the standard deviation at some ascending predictions."""

    knots: np.ndarray
    factors: np.ndarray
    added: np.ndarray  # one number

    @classmethod
    def fit(
        cls,
        predicted: np.ndarray,
        errors: np.ndarray,
        own: np.ndarray,
        noise: float,
        weight: np.ndarray,
    ) -> Self:
        """From held-out errors, and the model's `own` variance of each. BIC chooses the knots.

        The weights add up to the number of independent rows that the errors are worth.
        """
        rows, squares = float(weight.sum()), errors**2 / own
        scale = max(float(weight @ squares / rows), 1e-200)
        candidates = []
        for count in (k for k in _KNOTS if k == 1 or k * _ROWS_A_KNOT <= rows):
            knots = np.unique(np.quantile(predicted, np.linspace(0, 1, count)))
            basis = np.column_stack([np.interp(predicted, knots, u) for u in np.eye(len(knots))])
            deviance, factors = _likeliest(basis, squares / scale, weight)
            candidates.append((deviance + (len(knots) - 1) * np.log(rows), knots, factors))
        _, knots, factors = min(candidates, key=lambda each: each[0])
        # A scale from few errors is itself uncertain, as in Student's 95% interval.
        student = special.stdtrit(max(rows / len(knots), 1), 0.975) / special.ndtri(0.975)
        added = weight @ errors**2 / rows * student**2 * (noise < _NO_NOISE * np.median(own))
        return cls(knots, factors * np.sqrt(scale) * student, np.array([added]))

    def variances(self, mean: np.ndarray, noise: float, uncertainty: np.ndarray) -> np.ndarray:
        factor = np.interp(mean, self.knots, self.factors)
        if len(self.knots) > 1:  # beyond the knots, a factor that rises goes on rising
            slopes = np.diff(self.factors) / np.diff(self.knots)
            factor += min(slopes[0], 0) * np.minimum(mean - self.knots[0], 0)
            factor += max(slopes[-1], 0) * np.maximum(mean - self.knots[-1], 0)
        return np.maximum((noise + uncertainty) * factor**2, uncertainty) + self.added


@dataclass(frozen=True, eq=False)
class Calibrations:
    """One for each of several targets, which are the columns of what it is given."""

    each: list[Calibration]

    def variances(self, mean: np.ndarray, noise: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
        columns = zip(self.each, mean.T, noise, uncertainty.T, strict=True)
        return np.column_stack([one.variances(*own) for one, *own in columns])


def _likeliest(
    basis: np.ndarray, squares: np.ndarray, weight: np.ndarray
) -> tuple[float, np.ndarray]:
    """The deviance and the factors. A standard normal prior on each step of their logarithm keeps
    an end knot from shrinking onto the one error beside it."""
    steps = np.diff(np.eye(basis.shape[1]), axis=0)

    def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
        factor, rough = basis @ np.exp(x), steps @ x
        value = weight @ (2 * np.log(factor) + squares / factor**2) + rough @ rough
        slope = (weight * (1 - squares / factor**2) / factor) @ basis * np.exp(x) + rough @ steps
        return value, 2 * slope

    start = np.zeros(basis.shape[1])
    found = optimize.minimize(deviance, start, jac=True, bounds=[(-9, 9)] * len(start), tol=1e-12)
    return found.fun, np.exp(found.x)
