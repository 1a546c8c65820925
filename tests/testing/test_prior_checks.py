import numpy as np
import pytest
from builders import Exponential, broken
from scipy import sparse

from spridge_exp import Diagonal, Matern, Prior
from spridge_exp.testing import check_prior


@pytest.mark.parametrize("prior", ["diagonal", "matern", "car", Matern(smoothness=None)], ids=str)
def test_the_shipped_priors_conform(prior):
    check_prior(prior)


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
            broken(Exponential, covariance=lambda _, a, b, range: exponential(a, a, range)),
            "not that block",
        ),
        (
            broken(Prior, stationary=True, covariance=lambda _, a, b: 1 + a.coords @ b.coords.T),
            "stationary = True",
        ),
        (broken(Prior, precision=lambda _, sites: np.eye(len(sites))), "sparse"),
        (broken(Prior, precision=lambda _, sites: sparse.eye_array(3)), "shape"),
        (broken(Diagonal, m_step=lambda _, sites, moment: {"variance": 1.0}), "maximum of Q"),
        (
            broken(Exponential, sample=lambda _, sites, rng: rng.normal(0, 9, len(sites))),
            "cannot recover",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_broken_prior_is_caught(prior, message):
    with pytest.raises(AssertionError, match=message):
        check_prior(prior)
