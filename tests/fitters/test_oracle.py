import dense
import numpy as np
import pytest
from builders import fit_with
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.stats import multivariate_normal

from spridge_exp import Sites, SpatialRidge

COORDS, SITES = dense.grid(5, 5), Sites.grid(5, 5)


@pytest.mark.parametrize("name", dense.TRUTHS)
def test_the_oracle_maximises_the_likelihood_of_the_true_coefficients(name):
    X, y, coef = dense.simulate(4, name, COORDS, 40)
    model = fit_with("oracle", SpatialRidge(name, SITES, fit_intercept=False), X, y, coef)

    def depth(x):
        shape = {"range": np.exp(x[1]), "alpha": np.tanh(x[1])}
        sigma = dense.covariance(name, COORDS, np.exp(x[0]), **shape)
        return -multivariate_normal.logpdf(coef, cov=sigma)

    best = optimize.minimize(depth, [0, 0.5], bounds=[(-6, 6), (-3, 3)])
    sigma = dense.covariance(name, COORDS, **model.prior_params_)
    assert multivariate_normal.logpdf(coef, cov=sigma) == pytest.approx(-best.fun, abs=1e-5)
    assert model.noise_variance_ == pytest.approx(np.mean((y - X @ coef) ** 2))
    expected = dense.posterior(X, y, sigma, model.noise_variance_, np.zeros((40, 0)))[0]
    assert_allclose(model.coef_, expected, 1e-6)
