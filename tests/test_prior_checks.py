import numpy as np
import pytest
from builders import Bump, Exponential, Walk, broken
from scipy import sparse
from scipy.spatial.distance import cdist

from spridge_exp import Diagonal, Matern, Prior
from spridge_exp.testing import check_prior


@pytest.mark.parametrize(
    "prior",
    ["diagonal", "matern", "car", Matern(smoothness=None), "adaptive", "swell", Bump() + Walk()],
    ids=str,
)
def test_sound_priors_conform(prior):
    check_prior(prior)


def rescaled(scale):
    """A covariance on the coordinates over `scale(own, both)`."""

    def covariance(self, a, b):
        both = np.vstack([a.coords, b.coords])
        return np.exp(-cdist(*(each.coords / (scale(each.coords, both) or 1) for each in (a, b))))

    return broken(Prior, covariance=covariance)


def exponential(a, b, range):
    return np.exp(-a.distances(b) / range)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (
            broken(
                Exponential, covariance=lambda _, a, b, range: np.tril(exponential(a, b, range))
            ),
            "not symmetric",
        ),
        (
            broken(Exponential, covariance=lambda _, a, b, range: 1.0 * (a.distances(b) < range)),
            "not positive definite",
        ),
        (
            broken(
                Exponential,
                covariance=lambda _, a, b, range: np.sin(h := a.distances(b) / range) / h,
            ),
            "division by a zero distance",
        ),
        (
            broken(Exponential, derivative=lambda _, name, a, b, range: exponential(a, b, range)),
            r"derivative\('range'\) gives",
        ),
        (
            broken(Exponential, covariance=lambda _, a, b, range: exponential(a, b, 1)),
            "range has no effect",
        ),
        (
            broken(Exponential, covariance=lambda _, a, b, range: exponential(a, b[::-1], range)),
            "not positive definite",
        ),
        (
            broken(Prior, stationary=True, covariance=lambda _, a, b: 1 + a.coords @ b.coords.T),
            "stationary = True",
        ),
        (rescaled(lambda own, both: np.ptp(own)), "not that block"),
        (rescaled(lambda own, both: np.ptp(both)), "not that block"),
        (rescaled(lambda own, both: both.max()), "not that block"),
        (rescaled(lambda own, both: len(np.unique(own[:, 1]))), "not that block"),
        (Diagonal() + rescaled(lambda own, both: np.ptp(both))(), "not that block"),
        (broken(Prior, covariance=lambda _, a, b: 0 * a.distances(b)), "not positive"),
        (broken(Prior, variances=lambda _, sites: sites.coords[:, 0] - 1), "not positive"),
        (broken(Prior, precision=lambda _, sites: -Walk().precision(sites)), "not positive"),
        (broken(Prior, precision=lambda _, sites: np.eye(len(sites))), "sparse"),
        (broken(Prior, precision=lambda _, sites: sparse.eye_array(3)), "shape"),
        (broken(Diagonal, m_step=lambda _, sites, moment: {"variance": 1.0}), "maximum of Q"),
        (
            broken(Exponential, sample=lambda _, sites, rng: rng.normal(0, 9, len(sites))),
            "cannot recover",
        ),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_broken_prior_is_caught(prior, message):
    with pytest.raises(AssertionError, match=message):
        check_prior(prior)
