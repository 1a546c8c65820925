import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spridge_exp import Sites, SpatialRidge
from spridge_exp.estimator import held_out
from spridge_exp.estimator.spatial_ridge import held_out_of

COORDS, SITES = dense.grid(3, 4), Sites.grid(3, 4)
X, Y, _ = dense.simulate(0, "matern", COORDS, 60, noise=1.0)
BLOCKS = np.split(np.arange(60), 4)


def predictions(model, X=X, y=Y, weight=None):
    return held_out_of(model, X, y, weight, None, 4, None)[0]


def without(monkeypatch, name):
    monkeypatch.setattr(held_out, name, lambda *_: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("mean", [None, "known", "estimated"])
def test_a_downdate_predicts_as_dense_refits_do(intercept, mean, monkeypatch):
    without(monkeypatch, "_refitted")
    weight, extra = 0.5 + np.arange(60) % 3, 5 + np.sin(np.arange(60))
    both = np.column_stack([extra, X])
    settings = {"prior_mean": mean and "constant", "prior_mean_coef": {"known": [0.3]}.get(mean)}
    model = SpatialRidge("matern", SITES, intercept, unpenalized=[0], **settings)
    found = predictions(model.fit(both, Y, weight), both, Y, weight)

    sigma, noise = dense.covariance("matern", COORDS, **model.prior_params_), model.noise_variance_
    flat = np.column_stack([extra, np.ones(60), X.sum(axis=1)])
    flat = flat[:, [True, intercept, mean == "estimated"]]
    known = 0.3 * X.sum(axis=1) * (mean == "known")
    for test in BLOCKS:
        root = np.sqrt(np.delete(weight, test))[:, None]
        X_, y_, flat_ = (root * np.delete(a, test, 0) for a in (X, (Y - known)[:, None], flat))
        coef, joint = dense.posterior(X_, y_[:, 0], sigma, noise, flat_)
        rows, share = np.hstack([X, flat])[test], 1 - weight[test].sum() / weight.sum()
        assert_allclose(found.predicted[test], known[test] + rows @ coef, 1e-7, 1e-8)
        assert_allclose(found.variances[test], noise + share * np.diag(rows @ joint @ rows.T), 1e-7)


@pytest.mark.parametrize("prior", ["car", "random_walk", "matern+diagonal", "adaptive"])
@pytest.mark.parametrize("noise", [1, 0.003])
def test_a_downdate_agrees_with_a_refit_under_every_kind_of_prior(prior, noise, monkeypatch):
    y = X @ np.sin(np.arange(12)) + np.random.default_rng(0).normal(0, noise, 60)
    model = SpatialRidge(prior).fit(X + 300, y)
    with monkeypatch.context() as patch:
        without(patch, "_refitted")
        quick = predictions(model, X + 300, y)
    monkeypatch.setattr(held_out, "_can_downdate", lambda *_: False)
    general = predictions(model, X + 300, y)
    assert_allclose(quick.predicted, general.predicted, atol=1e-5 * noise)
    assert_allclose(quick.variances, general.variances, 1e-6)


def test_a_model_of_other_rows_is_refitted(monkeypatch):
    without(monkeypatch, "_downdated")
    model = SpatialRidge("matern", SITES).fit(X[::-1], Y[::-1] + X[::-1, 0])
    sigma, noise = dense.covariance("matern", COORDS, **model.prior_params_), model.noise_variance_
    coef = dense.posterior(X[15:], Y[15:], sigma, noise, np.ones((45, 1)))[0]
    assert_allclose(predictions(model).predicted[:15], X[:15] @ coef[:-1] + coef[-1], 1e-7)


def test_a_fit_with_almost_no_noise_is_refitted(monkeypatch):
    without(monkeypatch, "_downdated")
    y = X @ np.sin(np.arange(12)) + np.random.default_rng(0).normal(0, 1e-5, 60)
    assert_allclose(
        predictions(SpatialRidge("random_walk").fit(X, y), X, y).predicted, y, atol=1e-4
    )


def test_a_block_that_alone_sees_a_column_is_refitted(monkeypatch):
    alone = X.copy()
    alone[15:, 0] = 0
    y = alone.sum(axis=1) + np.random.default_rng(0).normal(0, 0.02, 60)
    model = SpatialRidge("diagonal", SITES).fit(alone, y)
    refits, refitted = [], held_out._refitted
    monkeypatch.setattr(held_out, "_refitted", lambda *given: refits.append(1) or refitted(*given))
    found = predictions(model, alone, y)
    assert len(refits) == 4
    sigma, noise = model.prior_params_["variance"] * np.eye(12), model.noise_variance_
    coef = dense.posterior(alone[15:], y[15:], sigma, noise, np.ones((45, 1)))[0]
    assert_allclose(found.predicted[:15], X[:15] @ coef[:-1] + coef[-1], 1e-6)


def test_many_rows_of_low_rank_on_many_sites_are_predicted_as_dense_refits_do(limits):
    limits.dense_sites = 10  # so that the posterior of these 12 sites has no dense root
    low = X[:, :3] @ np.random.default_rng(0).normal(size=(3, 12))
    model = SpatialRidge("matern", SITES).fit(low, Y)
    sigma, noise = dense.covariance("matern", COORDS, **model.prior_params_), model.noise_variance_
    coef = dense.posterior(low[15:], Y[15:], sigma, noise, np.ones((45, 1)))[0]
    assert_allclose(predictions(model, low).predicted[:15], low[:15] @ coef[:-1] + coef[-1], 1e-6)
