"""Singular precisions. tests/inference/test_structures.py has their posteriors."""

import dense
import numpy as np
import pytest
from builders import Walk, broken
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import laplacian

from spridge_exp import FitWarning, Parameter, Prior, Sites, SpatialRidge


class Differences(Prior):
    def precision(self, sites):
        return laplacian(sites.adjacency)


def curve(d, n=40):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    return X, X @ (np.sin(np.linspace(0, 6, d)) + 2) + rng.normal(0, 1, n)


def integrated(X, order):
    """X F and an orthonormal basis of the trends, where F sums `order` times, so that nothing is
    inverted. The evidence at variance v is that of ridge regression on X F."""
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, X.shape[1]), order))[0]
    rows = X - X @ trends @ trends.T
    for _ in range(order):
        rows = rows[:, ::-1].cumsum(axis=1)[:, ::-1][:, 1:]
    return rows, X @ trends


@pytest.mark.parametrize(
    ("d", "order"), [(3, 2), (17, 1), (50, 2), (101, 2), (700, 2), (3000, 2), (200, 3), (20000, 1)]
)
@pytest.mark.parametrize("weight", [1, 0.1, 7e9 / 3])
def test_the_evidence_does_not_depend_on_rounding(d, order, weight):
    X, y = curve(d)
    model = SpatialRidge(Walk(order=order, weight=weight)).fit(X, y)
    rows, trends = integrated(X, order)
    sigma = model.prior_params_["variance"] / weight * sparse.eye_array(d - order)
    flat = np.column_stack([trends, np.ones(40)])
    expected = dense.log_evidence(rows, y, sigma, model.noise_variance_, flat)
    assert model.log_evidence_ == pytest.approx(expected, abs=0.01)
    assert model.converged_
    assert not model.evidence_comparable_
    assert f"flat in {order} direction" in model.summary()


def test_each_island_and_each_lone_site_has_a_flat_level():
    mask = np.ones((5, 13), bool)
    mask[:, 1::2] = mask[1:, 0] = False
    sites = Sites.grid(5, 13, mask=mask)
    X, y = curve(len(sites), 60)
    model = SpatialRidge(Differences(), sites).fit(X, y)
    sizes, vectors = np.linalg.eigh(laplacian(sites.adjacency).toarray())
    sigma = model.prior_params_["variance"] * vectors[:, 7:] / sizes[7:] @ vectors[:, 7:].T
    flat = np.column_stack([X @ vectors[:, :7], np.ones(60)])
    assert model.log_evidence_ == pytest.approx(
        dense.log_evidence(X, y, sigma, model.noise_variance_, flat)
    )


@pytest.mark.parametrize("d", [30, 700])
def test_a_prior_mean_within_the_null_space_changes_nothing(d):
    X, y = curve(d)
    plain, model = (SpatialRidge(Walk(), prior_mean=kind).fit(X, y) for kind in (None, "linear"))
    assert model.log_evidence_ == pytest.approx(plain.log_evidence_, abs=1e-4)
    assert_allclose([model.coef_, model.coef_std_], [plain.coef_, plain.coef_std_], atol=1e-3)


@pytest.mark.parametrize("d", [12, 700])
def test_a_flat_direction_that_x_does_not_see_is_left_at_zero_with_a_warning(d):
    X, y = curve(d)
    level = X.mean(axis=1)
    X, y = X - level[:, None], y - 2 * d * level
    with pytest.warns(FitWarning, match="says nothing of 1 of"):
        model = SpatialRidge(Walk()).fit(X, y)
    assert model.coef_.mean() == pytest.approx(0, abs=1e-6)
    assert np.corrcoef(model.coef_, np.sin(np.linspace(0, 6, d)))[0, 1] > 0.95
    assert model.coef_std_.max() < 1


def test_a_nearly_singular_precision_stays_proper():
    def precision(self, sites):
        return Walk().precision(sites) + 1e-9 * sparse.eye_array(len(sites))

    assert SpatialRidge(broken(Prior, precision=precision)()).fit(*curve(50)).evidence_comparable_


@pytest.mark.parametrize("error", [-5e-14, 5e-14])
def test_entries_may_be_off_in_their_last_digits(error):
    def precision(self, sites):
        exact = Differences().precision(sites)
        return exact + error * sparse.diags_array(exact.diagonal())

    priors = Differences(), broken(Prior, precision=precision)()
    exact, rough = (SpatialRidge(prior, Sites.grid(5, 6)).fit(*curve(30)) for prior in priors)
    assert rough.log_evidence_ == pytest.approx(exact.log_evidence_)


def moving(self, sites, decay):
    steps = sparse.eye_array(len(sites), format="csr")
    steps = steps[1:] - decay * steps[:-1]
    return steps.T @ steps


@pytest.mark.parametrize(
    ("prior", "shape", "message"),
    [
        (Walk(order=3), (3000, 40), "rounding"),
        (Walk(), (30, 3), "nothing to fit after the 2 direction"),
        (
            broken(Prior, decay=Parameter(0.5, (0, 1), "linear"), precision=moving)(),
            (20, 40),
            "null space that changes",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_its_cause(prior, shape, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(prior).fit(*curve(*shape))
