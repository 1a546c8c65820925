"""How a class or a count depends on the linear predictor eta, by its canonical link."""

from abc import ABC, abstractmethod

import numpy as np
import scipy

_NODES = np.linspace(-40, 40, 161)  # on which the trapezoid rule is exact to rounding


class Likelihood(ABC):
    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Of each row, with all constants."""

    @abstractmethod
    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """y less its mean; its variance; and the slope in eta of the log of that variance."""

    @abstractmethod
    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """A first eta, from y and the mean that it has without X."""


class Bernoulli(Likelihood):
    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y * scipy.special.log_expit(eta) + (1 - y) * scipy.special.log_expit(-eta)

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        yes, no = scipy.special.expit(eta), scipy.special.expit(-eta)
        return y * no - (1 - y) * yes, yes * no, no - yes

    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        return scipy.special.logit((y + typical) / 2)


class Poisson(Likelihood):
    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a step that is far too long, and is then halved
            return y * eta - np.exp(eta) - scipy.special.gammaln(y + 1)

    def derivatives(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = np.exp(eta)
        return y - mean, mean, np.ones(len(y))

    def start(self, y: np.ndarray, typical: np.ndarray) -> np.ndarray:
        return np.log((y + typical) / 2)


def averaged_log_odds(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The logit of E[expit(eta)] for a Gaussian eta.

    That is the chance that eta exceeds a logistic variable. The integral runs over the narrower of
    the two, on whose scale the other is smooth.
    """
    low, std = -np.abs(mean)[:, None], np.sqrt(variance)[:, None]
    is_narrow, terms = std[:, 0] <= 1, np.empty((len(mean), len(_NODES)))
    normal = -(_NODES**2 + np.log(2 * np.pi)) / 2
    terms[is_narrow] = scipy.special.log_expit(low[is_narrow] + std[is_narrow] * _NODES) + normal
    logistic = scipy.special.log_expit(_NODES) + scipy.special.log_expit(-_NODES)
    terms[~is_narrow] = (
        scipy.special.log_ndtr((low[~is_narrow] - _NODES) / std[~is_narrow]) + logistic
    )
    lesser = scipy.special.logsumexp(terms, axis=1) + np.log(_NODES[1] - _NODES[0])
    return np.sign(mean) * np.abs(np.log1p(-np.exp(lesser)) - lesser)
