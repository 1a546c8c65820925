"""A hurdle distribution is that of an amount, such as rain, which is often zero."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


def exceeds(y: np.ndarray, threshold: float) -> np.ndarray:
    """Return whether each value is above the threshold, by more than single precision rounds."""
    return y > threshold * (1 + 1e-6)


@dataclass(frozen=True)
class HurdleDistribution:
    """With some probability the amount is the threshold plus a gamma variable, and else it is 0.

    The three arrays have one shape, and describe a distribution for each of their elements.
    """

    probability: np.ndarray
    shape: np.ndarray
    scale: np.ndarray
    threshold: float

    @property
    def mean(self) -> np.ndarray:
        return self.probability * self._wet_mean

    @property
    def variance(self) -> np.ndarray:
        between = (1 - self.probability) * self._wet_mean**2
        return self.probability * (self.shape * self.scale**2 + between)

    @property
    def _wet_mean(self) -> np.ndarray:
        return self.threshold + self.shape * self.scale

    def quantile(self, level: float | np.ndarray) -> np.ndarray:
        """Return the amount that is not exceeded with the probability `level`."""
        upper_tail = (1 - level) / self.probability.clip(1e-300)
        excess = self.scale * special.gammainccinv(self.shape, upper_tail.clip(max=1))
        return np.where(upper_tail < 1, self.threshold + excess, 0)

    def pooled_quantile(self, level: float) -> float:
        """Return the quantile of a long record that is drawn from all the distributions alike."""

        def surplus(excess: float) -> float:
            above = self.probability * special.gammaincc(self.shape, excess / self.scale)
            return above.mean() - (1 - level)

        if surplus(0) <= 0:
            return 0.0
        highest = self.quantile(level).max()  # no quantile of the pool lies above all of theirs
        return self.threshold + optimize.brentq(surplus, 0, 2 * highest, xtol=1e-12 * highest)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability score, E|Y - y| - E|Y - Y'| / 2."""
        wet, excess = self.probability, y - self.threshold
        standard = excess.clip(0) / self.scale
        from_gamma = excess * (2 * special.gammainc(self.shape, standard) - 1)
        from_gamma -= self.shape * self.scale * (2 * special.gammainc(self.shape + 1, standard) - 1)
        within_gamma = self.scale / special.beta(0.5, self.shape)
        between_draws = wet * (1 - wet) * self._wet_mean + wet**2 * within_gamma
        return (1 - wet) * y + wet * from_gamma - between_draws

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return independent draws, along a new first axis."""
        shape = size, *self.probability.shape
        is_wet = rng.random(shape) < self.probability
        return is_wet * (self.threshold + rng.gamma(self.shape, self.scale, shape))
