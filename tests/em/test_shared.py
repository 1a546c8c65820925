"""Many targets are fitted by the optimiser of one target, on their mean log evidence."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spridge_exp import Sites, SpatialRidge, Statistics, Term
from spridge_exp.inference.evidence import Evidence, Problem
from spridge_exp.inference.reduction import reduce, reduce_targets
from spridge_exp.inference.shared_evidence import SharedEvidence
from spridge_exp.inference.statistics import row_blocks
from spridge_exp.priors.car import CAR
from spridge_exp.priors.matern import Matern
from spridge_exp.priors.structure import Structure, parts_of

COORDS, SITES = dense.grid(5, 5), Sites.grid(5, 5)
TERMS = [Term("a", slice(15), "matern"), Term("b", slice(15, 25), "car")]
# In this problem, ranges of 9 and 465 are within 1.5e-4 in log evidence, and the two fits differ.
NEAR_TIE = ("matern", 27)


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"prior": "matern", "sites": SITES}, 60),
        ({"prior": "car", "sites": SITES}, 60),
        ({"prior": "diagonal"}, 20),
        ({"terms": TERMS}, 14),
    ],
    ids=["matern", "car", "diagonal", "terms"],
)
def test_two_copies_of_a_target_have_its_maximum_and_its_estimates_on_a_bound(settings, count):
    single, double = {}, {}
    for seed in range(count):
        _, X, y = dense.awkward_problem(seed, side=5)
        one = SpatialRidge(**settings).fit(X, y)
        two = SpatialRidge(**settings).fit(X, np.column_stack([y, -3 * y]))
        assert two.converged_
        assert two.log_evidence_[0] == pytest.approx(one.log_evidence_, abs=2e-3)
        if (settings.get("prior"), seed) != NEAR_TIE:
            single[seed], double[seed] = one.at_bounds_, two.at_bounds_
    assert any(single.values())
    assert double == single


def objective(prior, X, Y):
    """Return the shared evidence of the columns of Y, and the problem of its first column."""
    data, effects = reduce(Statistics.from_arrays(X, Y[:, 0]), fit_intercept=True)
    problem = Problem(data, Structure(parts_of(prior, SITES), 25), np.zeros((25, 0)))
    group = reduce_targets(data, effects, row_blocks(X), Y, np.ones(len(Y))).data
    return SharedEvidence(problem, [group]), problem


@pytest.mark.parametrize("n", [18, 70])
@pytest.mark.parametrize("prior", [Matern(), Matern() + CAR()], ids=["matern", "sum"])
def test_the_value_and_gradient_are_those_of_the_dense_evidence(prior, n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 25))
    coef = dense.draw(rng, dense.covariance("matern", COORDS, 1, 1), 3)
    Y = (X @ coef.T + rng.normal(0, 2, (n, 3))) * [1, 30, 1e-3]
    evidence = objective(prior, X, Y)[0]
    profiles = [dense.profile(X, y) for y in Y.T]

    def mean_log_evidence(x):
        v = evidence.decode(x)
        if "range" in v:
            sigma = dense.covariance("matern", COORDS, 1, v["range"])
        else:
            sigma = dense.covariance("matern", COORDS, v["matern.variance"], v["matern.range"])
            sigma += dense.covariance("car", COORDS, v["car.variance"], alpha=v["car.alpha"])
        return np.mean([highest(sigma) for highest in profiles])

    x = rng.uniform(0, 0.5, len(evidence.axes))
    steps = 0.01 * np.eye(len(x))
    expected = [(mean_log_evidence(x + h) - mean_log_evidence(x - h)) / 0.02 for h in steps]
    assert evidence.at(x).value == pytest.approx(mean_log_evidence(x), abs=1e-4)
    assert_allclose(evidence.at(x).derivatives.gradient, expected, atol=1e-3)


def test_the_information_of_copies_is_that_of_one_target_with_its_variances_profiled_out():
    X, y, _ = dense.simulate(0, "matern", COORDS, 70, noise=1.0)
    shared, problem = objective(Matern(), X, np.tile(y[:, None], 100))
    model = SpatialRidge(Matern(range=2), SITES, tol=1e-12).fit(X, y)
    single = Evidence(problem)
    x = single.encode(model.prior_params_ | {"noise_variance": model.noise_variance_})
    expected = 1 / np.linalg.inv(single.at(x).derivatives.information)[-1, -1]
    assert_allclose(shared.at(x[-1:]).derivatives.information, [[expected]], 1e-4)


@pytest.mark.parametrize("name", ["matern", "car"])
def test_one_target_with_a_signal_decides_the_shape_among_many_constant_ones(name):
    X, y, _ = dense.simulate(1, name, COORDS, 70, noise=1.0)
    Y = np.ones((70, 50))
    Y[:, 17] = y
    alone, model = SpatialRidge(name, SITES).fit(X, y), SpatialRidge(name, SITES).fit(X, Y)
    assert model.converged_
    assert model.log_evidence_[17] == pytest.approx(alone.log_evidence_, abs=1e-3)
