"""EM finds what its definition says."""

from math import isqrt

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.stats import qmc

from spridge_exp import CAR, FitWarning, Matern, Sites, SpatialRidge
from spridge_exp.em.grid_search import grid_points
from spridge_exp.priors.parameter import log_axis

NAMES = list(dense.TRUTHS)
COORDS, SITES = dense.grid(5, 5), Sites.grid(5, 5)


def dense_log_evidence(name, X, y, values):
    shape = {key: value for key, value in values.items() if key != "noise_variance"}
    sigma = dense.covariance(name, COORDS, **shape)
    return dense.log_evidence(X, y, sigma, values["noise_variance"], np.ones((len(y), 1)))


def estimates(model):
    return model.prior_params_ | {"noise_variance": model.noise_variance_}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [15, 25, 100])
def test_the_optimum_is_that_of_the_dense_evidence(name, n):
    X, y, _ = dense.simulate(n, name, COORDS, n)
    model = SpatialRidge(name, SITES).fit(X, y)
    assert model.converged_
    assert model.log_evidence_ == pytest.approx(dense_log_evidence(name, X, y, estimates(model)))
    best = dense.exhaustive_maximum(name, COORDS, X, y)
    assert model.log_evidence_ == pytest.approx(best, abs=1e-3)
    assert (np.diff(model.trace_) > 0).all()
    assert model.trace_[-1] == model.log_evidence_


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("first", [0, 50])
def test_the_maximum_is_global_on_awkward_problems(name, first):
    """benchmarks/accuracy.py runs more of these, on larger grids."""
    short = {}
    for seed in range(first, first + 50):
        coords, X, y = dense.awkward_problem(seed, side=5)
        found = SpatialRidge(name, SITES).fit(X, y).log_evidence_
        short[seed] = dense.exhaustive_maximum(name, coords, X, y) - found
    assert not {seed: gap for seed, gap in short.items() if gap > 0.01}


@pytest.mark.parametrize(
    ("name", "seed"), [("matern", 22), ("matern", 3120), ("diagonal", 257), ("car", 6731)]
)
def test_rival_maxima_are_found_with_many_rows_too(name, seed):
    coords, X, y = dense.awkward_problem(seed, side=13)
    found = SpatialRidge(name, Sites.grid(13, 13)).fit(X, y).log_evidence_
    assert found > dense.exhaustive_maximum(name, coords, X, y) - 0.01


@pytest.mark.parametrize(
    ("name", "side", "seed"),
    [("car", 5, 767), ("car", 5, 825), ("car", 5, 1493), ("car", 8, 374), ("matern", 8, 265)],
)
def test_a_local_maximum_on_a_flat_top_is_found(name, side, seed):
    """Each lies between two of the shapes that a grid search begins with."""
    coords, X, y = dense.awkward_problem(seed, side)
    found = SpatialRidge(name, Sites.grid(side, side)).fit(X, y).log_evidence_
    assert found > dense.exhaustive_maximum(name, coords, X, y) - 0.003


@pytest.mark.parametrize("name", ["matern", "car"])
@pytest.mark.parametrize("way", ["wide", "tall"])
def test_the_ways_of_large_problems_reach_the_same_maxima(name, way, limits):
    problems = [dense.awkward_problem(seed, side=8)[1:] for seed in range(14)]
    problems.append(dense.simulate(0, name, dense.grid(13, 13), 900, noise=1)[:2])

    def maxima():
        models = (SpatialRidge(name, Sites.grid(*[isqrt(X.shape[1])] * 2)) for X, _ in problems)
        return [
            model.fit(*rows).log_evidence_ for model, rows in zip(models, problems, strict=True)
        ]

    usual = maxima()
    if way == "wide":
        limits.wide_products = limits.wide_ratio = 0
    limits.preview_rows = 100
    assert maxima() == pytest.approx(usual, abs=1e-3)


@pytest.mark.parametrize("name", ["matern", "car"])
def test_what_is_kept_between_fits_belongs_to_its_sites_and_changes_nothing(name):
    X, y, _ = dense.simulate(0, name, dense.grid(4, 7), 20)
    fits = [SpatialRidge(name, Sites.grid(*shape)).fit(X, y) for shape in [(4, 7), (7, 4), (4, 7)]]
    assert np.array_equal(fits[0].coef_, fits[2].coef_)
    best = dense.exhaustive_maximum(name, dense.grid(7, 4), X, y)
    assert fits[1].log_evidence_ == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [20, 25, 100])
def test_plain_em_never_descends_and_ends_where_the_accelerated_one_does(name, n):
    """The data has one maximum, inside the bounds, since plain EM has only one start."""
    rng = np.random.default_rng(3)
    X = dense.draw(rng, dense.covariance("matern", COORDS, 6, 2), n)
    truth = {"matern": {"variance": 4, "range": 1}}.get(name, dense.TRUTHS[name])
    y = X @ dense.draw(rng, dense.covariance(name, COORDS, **truth)) + rng.normal(0, 5, n)
    fast = SpatialRidge(name, SITES).fit(X, y)
    assert not fast.at_bounds_
    plain = SpatialRidge(name, SITES, accelerate=False, tol=1e-4).fit(X, y)
    assert plain.converged_
    assert np.diff(plain.trace_).min() > -1e-8
    assert plain.log_evidence_ == pytest.approx(fast.log_evidence_, abs=1e-3)
    assert_allclose(plain.coef_, fast.coef_, atol=0.05 * fast.coef_std_.max())


def test_plain_em_creeps_toward_a_maximum_on_a_bound_and_says_so():
    X = dense.simulate(0, "diagonal", COORDS, 20)[0]
    y = X @ X.T @ X[:, 0]  # even smoother than the prior expects, so no noise is called for
    fast = SpatialRidge("diagonal", SITES).fit(X, y)
    plain = SpatialRidge("diagonal", SITES, accelerate=False, max_iter=300).fit(X, y)
    assert fast.at_bounds_ == ("noise_variance",)
    assert not plain.converged_
    assert np.diff(plain.trace_).min() > 0
    assert fast.log_evidence_ - 0.1 < plain.log_evidence_ < fast.log_evidence_


def test_one_plain_step_is_the_papers():
    X, y, _ = dense.simulate(0, "car", COORDS, 60)
    start = {"variance": 2.0, "alpha": 0.3}
    model = SpatialRidge(
        CAR(start=start), SITES, False, noise_start=10, accelerate=False, max_iter=1
    )
    with pytest.warns(FitWarning, match="stopped short"):
        model.fit(X, y)
    spread = np.linalg.inv(np.linalg.inv(dense.covariance("car", COORDS, **start)) + X.T @ X / 10)
    mean = spread @ X.T @ y / 10
    moment = spread + np.outer(mean, mean)

    def minus_q(x):
        sigma = dense.covariance("car", COORDS, np.exp(x[0]), alpha=np.tanh(x[1]))
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, moment))

    x = optimize.minimize(minus_q, [1, 1], method="Nelder-Mead", tol=1e-10).x
    noise = (y @ y - 2 * y @ X @ mean + np.trace(X.T @ X @ moment)) / 60
    expected = {"variance": np.exp(x[0]), "alpha": np.tanh(x[1]), "noise_variance": noise}
    assert estimates(model) == pytest.approx(expected, rel=1e-4)
    assert not model.converged_


def test_plain_em_with_a_prior_mean():
    X, y, _ = dense.simulate(1, "diagonal", COORDS, 100)
    fast, plain = (
        SpatialRidge("diagonal", SITES, prior_mean="linear", accelerate=accelerate)
        for accelerate in (True, False)
    )
    fast.fit(X, y + 3 * X.sum(axis=1))
    plain.fit(X, y + 3 * X.sum(axis=1))
    assert np.diff(plain.trace_).min() > -1e-8
    assert plain.log_evidence_ == pytest.approx(fast.log_evidence_, abs=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"prior": Matern(range=2)},
        {"prior": Matern(variance=0.3)},
        {"prior": Matern(smoothness=0.8)},
        {"prior": Matern(smoothness=None)},
        {"prior": Matern(start={"range": 50}), "noise_start": 1e3},
        {"prior": "matern", "noise_variance": 2},
    ],
    ids=str,
)
def test_any_parameter_can_be_fixed_started_or_freed(settings):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 25))
    y = X @ dense.draw(rng, dense.covariance("matern", COORDS, 1, 2, 0.7)) + rng.normal(size=80)
    model = SpatialRidge(sites=SITES, **settings).fit(X, y)
    values, free = estimates(model), list(model.param_std_)
    fixed = getattr(settings["prior"], "fixed", {"noise_variance": 2, "smoothness": 1.5})
    assert {name: values[name] for name in values if name not in free} == fixed

    def depth(x):
        return -dense_log_evidence("matern", X, y, values | dict(zip(free, np.exp(x), strict=True)))

    best = optimize.minimize(depth, np.zeros(len(free)), bounds=[(-2.3, 2.3)] * len(free))
    assert model.log_evidence_ == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_standard_errors_come_from_the_dense_curvature(name):
    X, y, _ = dense.simulate(2, name, COORDS, 150, noise=1.0)
    model = SpatialRidge(name, SITES, tol=1e-10).fit(X, y)
    values, free = estimates(model), list(model.param_std_)
    x = np.array([values[key] for key in free])
    steps = np.diag(1e-3 * np.array(list(model.param_std_.values())))

    def log_evidence(x):
        return dense_log_evidence(name, X, y, values | dict(zip(free, x, strict=True)))

    curvature = [
        [
            (
                log_evidence(x + a + b)
                - log_evidence(x + a - b)
                - log_evidence(x - a + b)
                + log_evidence(x - a - b)
            )
            / (4 * a.sum() * b.sum())
            for b in steps
        ]
        for a in steps
    ]
    expected = np.sqrt(-np.linalg.inv(curvature).diagonal())
    assert_allclose(list(model.param_std_.values()), expected, 0.01)


def test_an_estimate_on_a_bound_is_flagged():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 25))
    y = X @ (-1) ** COORDS.sum(axis=1) + rng.normal(size=100)
    with pytest.warns(FitWarning, match="bound: range="):
        model = SpatialRidge("matern", SITES).fit(X, y)
    assert model.at_bounds_ == ("range",)
    assert np.isnan(model.param_std_["range"])
    assert "on a bound" in model.summary()


@pytest.mark.parametrize("count", [2, 3, 7])
def test_several_shapes_are_searched_at_halton_points(count):
    axes = dict.fromkeys("abcdefg"[:count], log_axis((1e-9, 1e9), (1, np.e)))
    shapes, _ = grid_points(axes, 10)
    expected = qmc.Halton(count, scramble=False).random(20 * count)
    assert_allclose(np.log([list(shape.values()) for shape in shapes]), expected, atol=1e-15)
