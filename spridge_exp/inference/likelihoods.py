"""Likelihoods say how a class, a count or an amount depends on the linear predictor eta.

The distributions that they give to a new observation are here too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special
from scipy.optimize import minimize_scalar
from scipy.special import expit, gammaln, log_expit, log_ndtr, logit, logsumexp

_NODES = np.linspace(-40, 40, 161)  # on which the trapezoid rule is exact to rounding
_SHAPES = 1e-3, 1e6  # the limits of the shape of a gamma distribution


class Likelihood(ABC):
    """A likelihood gives the density of y at a linear predictor eta. Its logarithm is concave."""

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the log density of each row, with all constants."""

    @abstractmethod
    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the log density's slope in eta, its curvature w > 0, and the slope of ln w.

        With a canonical link, the first two are y less its mean, and its variance.
        """

    @abstractmethod
    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """Return a first eta, from y and the mean that it has without X."""


class Bernoulli(Likelihood):
    """The target is 0 or 1, and eta is the log odds of a 1."""

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y * log_expit(eta) + (1 - y) * log_expit(-eta)

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        yes, no = expit(eta), expit(-eta)
        return y * no - (1 - y) * yes, yes * no, no - yes

    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        return logit((y + typical) / 2)


class Poisson(Likelihood):
    """The target is a count, and eta is the log of its mean."""

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a step that is far too long, and is then halved
            return y * eta - np.exp(eta) - gammaln(y + 1)

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = np.exp(eta)
        return y - mean, mean, np.ones(len(y))

    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        return np.log((y + typical) / 2)


@dataclass(frozen=True)
class Gamma(Likelihood):
    """The target is positive, and eta is the log of its mean. Its variance is mean^2 / shape."""

    shape: float

    @classmethod
    def fitted(cls, y: np.ndarray, eta: np.ndarray, weight: np.ndarray, dof: float) -> Self:
        """Return the likelihood whose shape maximises the evidence of a mode eta.

        The posterior narrows with the shape in each of the `dof` directions that the data decides,
        which costs dof ln(shape) / 2.
        """
        y, eta, weight = (each[weight > 0] for each in (y, eta, weight))

        def loss(log_shape: float) -> float:
            return dof * log_shape / 2 - weight @ cls(np.exp(log_shape)).log_density(y, eta)

        return cls(float(np.exp(minimize_scalar(loss, bounds=np.log(_SHAPES)).x)))

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        log_ratio = np.log(self.shape * y) - eta
        with np.errstate(over="ignore"):  # a step that is far too long, and is then halved
            return self.shape * log_ratio - np.exp(log_ratio) - np.log(y) - gammaln(self.shape)

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        curvature = self.shape * y * np.exp(-eta)
        return curvature - self.shape, curvature, -np.ones(len(y))

    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        return np.log(y)


def averaged_log_odds(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the logit of E[expit(eta)] for a Gaussian eta.

    That expectation is the chance that eta exceeds a logistic variable. The integral runs over the
    narrower of the two, on whose scale the other is smooth.
    """
    low, std = -np.abs(mean)[:, None], np.sqrt(variance)[:, None]
    is_narrow, terms = std[:, 0] <= 1, np.empty((len(mean), len(_NODES)))
    normal = -(_NODES**2 + np.log(2 * np.pi)) / 2
    terms[is_narrow] = log_expit(low[is_narrow] + std[is_narrow] * _NODES) + normal
    logistic = log_expit(_NODES) + log_expit(-_NODES)
    terms[~is_narrow] = log_ndtr((low[~is_narrow] - _NODES) / std[~is_narrow]) + logistic
    lesser = logsumexp(terms, axis=1) + np.log(_NODES[1] - _NODES[0])
    return np.sign(mean) * np.abs(np.log1p(-np.exp(lesser)) - lesser)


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
