"""Many targets, against dense formulas and against single fits."""

import pickle
import warnings
import zipfile

import dense
import numpy as np
import pandas as pd
import pytest
from builders import Exponential, Walk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score

from spridge_exp import Adaptive, Diagonal, FitWarning, Matern, Sites, SpatialRidge, Term
from spridge_exp.estimator.problem import terms_of
from spridge_exp.priors.base import fixed_at

COORDS, SITES = dense.grid(4, 5), Sites.grid(4, 5)


def simulate(seed=0, n=60, q=4, gaps=False):
    """Targets of very different sizes and noise. The last two have gaps of their own."""
    rng = np.random.default_rng(seed)
    X = dense.simulate(seed, "matern", COORDS, n)[0] + 3
    coef = dense.draw(rng, dense.covariance("matern", COORDS, 0.3, 1), q)
    Y = (X @ coef.T + rng.normal(5, np.geomspace(1, 4, q), (n, q))) * np.geomspace(1, 1e3, q)
    if gaps:
        Y[: n // 5, -1] = Y[3::4, -2] = np.nan
    return X, Y


def rows_of(X, y):
    return X[~np.isnan(y)], y[~np.isnan(y)]


def params_of(model, j):
    return {name: values[j] for name, values in model.prior_params_.items()}


@pytest.mark.parametrize("n", [16, 60])
@pytest.mark.parametrize("name", dense.TRUTHS)
def test_each_target_has_the_dense_evidence_and_posterior(name, n):
    X, Y = simulate(n=n, gaps=True)
    whole = np.column_stack([X, np.arange(n) % 3])
    model = SpatialRidge(name, SITES, unpenalized=[20]).fit(whole, Y)
    mean, std = model.predict(whole + 1, return_std=True)
    assert model.coef_.shape == model.coef_std_.shape == (4, 21)
    for j, y in enumerate(Y.T):
        (own, y), noise = rows_of(whole, y), model.noise_variance_[j]
        flat = np.column_stack([own[:, 20], np.ones(len(y))])
        problem = own[:, :20], y, dense.covariance(name, COORDS, **params_of(model, j)), noise, flat
        coef, covariance = dense.posterior(*problem)
        new = np.column_stack([whole + 1, np.ones(n)])
        assert model.log_evidence_[j] == pytest.approx(dense.log_evidence(*problem), abs=1e-6)
        assert_allclose(mean[:, j], new @ coef, 1e-6)
        assert_allclose(model.coef_std_[j] ** 2, covariance.diagonal()[:21], 1e-6)
        assert_allclose(std[:, j] ** 2, noise + np.sum(new @ covariance * new, axis=1), 1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["matern", "car"])
def test_the_shape_maximises_the_sum_of_the_evidences(name, seed):
    X, Y = simulate(seed, n=(15, 24, 70)[seed % 3], gaps=seed > 2)
    Y[:, 0] = X @ np.random.default_rng(seed).normal(size=20) + Y[:, 0] / 10  # a rough one
    profiles = [dense.profile(*rows_of(X, y)) for y in Y.T]

    def total(x):
        return sum(highest(dense.at_shape(name, COORDS, x)) for highest in profiles)

    xs = np.linspace(*dense.SHAPES[name], 50)
    near = xs[np.argmax([total(x) for x in xs])]
    best = -minimize_scalar(lambda x: -total(x), bounds=(near - 0.4, near + 0.4)).fun
    model = SpatialRidge(name, SITES).fit(X, Y)
    assert model.log_evidence_.sum() == pytest.approx(best, abs=0.01)
    assert model.converged_
    assert (np.diff(model.trace_) > 0).all()


TERMS = [Term("a", slice(12), "matern", Sites.grid(3, 4)), Term("b", slice(12, 20), "car")]
SETTINGS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "held noise": {"noise_variance": 4.0},
    "held variance": {"prior": Matern(variance=0.3)},
    "held in a sum": {"prior": Matern() + Diagonal(variance=0.01)},
    "sum": {"prior": "matern+diagonal"},
    "terms": {"terms": TERMS},
    "adaptive": {"prior": Adaptive(patches=4)},
    "intrinsic": {"prior": Walk()},
    "mean": {"prior_mean": "linear"},
    "known mean": {"prior_mean": "constant", "prior_mean_coef": [0.2]},
    "ar1": {"prior": "diagonal", "noise": "ar1"},
    "calibrated": {"calibration": 4},
    "plain EM": {"prior": "diagonal", "accelerate": False},
}


@pytest.mark.parametrize("case", SETTINGS)
def test_without_a_shared_shape_each_target_is_its_single_fit(case):
    X, Y = simulate(q=3, gaps=True)
    model = SpatialRidge(sites=SITES, shared_shape=False, **SETTINGS[case]).fit(X, Y)
    both = np.array(model.predict(X, return_std=True))
    for j, y in enumerate(Y.T):
        single = clone(model).fit(X, np.nan_to_num(y), ~np.isnan(y))
        assert_allclose(model.coef_[j], single.coef_, 1e-6, 1e-6 * np.abs(single.coef_).max())
        assert model.log_evidence_[j] == pytest.approx(single.log_evidence_, abs=1e-7)
        if case != "calibrated" or j == 0:  # whose blocks are of all rows
            assert_allclose(both[..., j], single.predict(X, return_std=True), 1e-5)


@pytest.mark.parametrize("case", [case for case in SETTINGS if case not in ("ar1", "plain EM")])
def test_a_shared_fit_is_the_single_fit_at_its_values(case):
    X, Y = simulate(q=3, gaps=True)
    model = SpatialRidge(sites=SITES, **SETTINGS[case]).fit(X, Y / [1, 30, 1000])
    both = np.array(model.predict(X, return_std=True))
    for j, y in enumerate((Y / [1, 30, 1000]).T):
        values = {name: each[j] for name, each in model._result.hyperparameters.items()}
        single = clone(model).set_params(noise_variance=values["noise_variance"])
        for term in terms_of(model, 20):
            own = {k.removeprefix(f"{term.name}."): v for k, v in values.items()}
            key = f"terms__{term.name}__prior" if term.name else "prior"
            single.set_params(**{key: fixed_at(term.prior, own)})
        single.fit(*rows_of(X, y))
        assert model.effective_dof_[j] == pytest.approx(single.effective_dof_, 1e-6)
        assert {k: v[j] for k, v in model.part_dof_.items()} == pytest.approx(
            single.part_dof_, abs=1e-6
        )
        if case == "adaptive":
            assert_allclose(model.prior_variance_[j], single.prior_variance_)
        else:
            assert model.log_evidence_[j] == pytest.approx(single.log_evidence_, abs=1e-6)
        if case != "calibrated" or j == 0:
            assert_allclose(both[..., j], single.predict(X, return_std=True), 1e-5)


@pytest.mark.parametrize("case", ["plain", "held noise", "held variance", "sum", "terms"])
def test_copies_of_one_target_reach_its_own_maximum(case):
    X, Y = simulate(q=1)
    model = SpatialRidge(sites=SITES, **SETTINGS[case])
    single = clone(model).fit(X, Y[:, 0])
    assert_allclose(model.fit(X, Y[:, [0, 0]]).log_evidence_, single.log_evidence_, atol=1e-3)


@given(st.integers(0, 1000), st.sampled_from([12, 40]), st.integers(-8, 8))
def test_units_do_not_matter(seed, n, power):
    """Those of each target and of each term, and the order of the targets."""
    X, Y = simulate(seed, n, q=3, gaps=True)
    model, units = SpatialRidge(terms=TERMS), np.repeat([1, 10.0**power], [12, 8])
    first = model.fit(X, Y).log_evidence_.sum()
    counts = np.sum(~np.isnan(Y), axis=0) - 1
    second = model.fit(X * units, Y[:, ::-1] * [1, 1, 10.0**power]).log_evidence_.sum()
    assert second + counts[0] * power * np.log(10) == pytest.approx(first, abs=0.02)


def test_a_weight_of_two_is_the_row_twice():
    (X, Y), weight = simulate(gaps=True), np.arange(60) % 3
    model = SpatialRidge(sites=SITES)
    weighted = model.fit(X, Y, weight).predict(X, return_std=True)
    twice = model.fit(X.repeat(weight, 0), Y.repeat(weight, 0)).predict(X, return_std=True)
    assert_allclose(weighted, twice, 1e-6)


def test_one_column_is_one_target():
    X, Y = simulate(q=1)
    with pytest.warns(DataConversionWarning):
        model = SpatialRidge(sites=SITES).fit(X, Y)
    assert_array_equal(model.predict(X), SpatialRidge(sites=SITES).fit(X, Y[:, 0]).predict(X))


def test_a_refit_forgets_how_many_targets_there_were():
    X, Y = simulate()
    model = SpatialRidge(sites=SITES, calibration=3)
    first = model.fit(X, Y[:, 0]).predict(X, return_std=True)
    assert not hasattr(model.fit(X, Y), "param_std_")
    assert_array_equal(model.fit(X, Y[:, 0]).predict(X, return_std=True), first)


def test_gaps_may_be_masked_and_are_left_out_of_the_score():
    X, Y = simulate(gaps=True)
    model = SpatialRidge(sites=SITES).fit(X, np.ma.masked_equal(np.nan_to_num(Y, nan=-999), -999))
    assert_array_equal(model.coef_, SpatialRidge(sites=SITES).fit(X, Y).coef_)
    scores = [r2_score(*rows_of(p, y)[::-1]) for p, y in zip(model.predict(X).T, Y.T, strict=True)]
    assert model.score(X, Y) == pytest.approx(np.mean(scores))


def test_targets_need_share_no_row_and_many_patterns_are_noted(limits):
    limits.shape_groups = 2
    X, Y = simulate(n=90, q=3)
    Y[np.arange(90), np.arange(90) % 3] = Y[0, 2] = np.nan
    model = SpatialRidge(sites=SITES).fit(X, Y)
    assert "3 patterns of gaps. The shape comes from the 2" in model.summary()
    assert_allclose(
        model.prior_params_["range"], clone(model).fit(X, Y[:, :2]).prior_params_["range"][0]
    )
    held = SpatialRidge(Matern(range=model.prior_params_["range"][0]), SITES)
    assert_allclose(model.coef_[2], held.fit(*rows_of(X, Y[:, 2])).coef_, 2e-3)


def test_targets_without_signal_are_named_and_spoil_no_other():
    X, Y = simulate(q=2)
    frame = pd.DataFrame(Y, columns=["a", "b"]).assign(still=0.1)
    with pytest.warns(FitWarning, match="bound of variance for 1 of 3 targets: still"):
        model = SpatialRidge(sites=SITES).fit(X, frame)
    assert_array_equal(model.predict(X)[:, 2], 0.1)
    with warnings.catch_warnings(action="error"):
        assert_allclose(model.coef_[:2], SpatialRidge(sites=SITES).fit(X, Y).coef_, 1e-2)


def test_draws_have_each_targets_moments():
    X, Y = simulate(gaps=True)
    model = SpatialRidge(sites=SITES[:19], unpenalized=[19]).fit(X, Y)
    draws = (model.sample_coef(4000, 0) - model.coef_) / model.coef_std_
    assert_allclose(draws.mean(axis=0), 0, atol=0.07)
    assert_allclose(draws.std(axis=0), 1, atol=0.05)


@pytest.mark.parametrize("shared", [True, False])
def test_a_model_keeps_no_square_array_for_each_target(shared, tmp_path):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(200, 100)), rng.normal(size=(200, 40))
    Y[np.arange(40), np.arange(40)] = np.nan
    model = SpatialRidge("diagonal", shared_shape=shared).fit(X, Y)
    model.predict(X, return_std=True)
    model.save(tmp_path / "model")
    sizes = len(pickle.dumps(model)), (tmp_path / "model").stat().st_size
    assert max(sizes) < 8 * 100**2 * 40 / 8


@pytest.mark.parametrize("case", ["terms", "adaptive", "mean", "ar1", "calibrated"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_loaded_model_is_the_same(case, gaps, tmp_path):
    X, Y = simulate(q=3, gaps=gaps)
    model = SpatialRidge(sites=SITES, **SETTINGS[case]).fit(X, Y)
    model.save(tmp_path / "first")
    SpatialRidge.load(tmp_path / "first").save(tmp_path / "second")
    for copy in (SpatialRidge.load(tmp_path / "second"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(X, return_std=True), model.predict(X, return_std=True))
        assert_array_equal(copy.sample_coef(2, 0), model.sample_coef(2, 0))
        assert copy.summary() == model.summary()


def test_only_the_intervals_of_a_loaded_model_need_its_prior(tmp_path):
    X, Y = simulate()
    (model := SpatialRidge(Exponential(), SITES).fit(X, Y)).save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"builders.", b"uninstalled."))
    copy = SpatialRidge.load(tmp_path / "new")
    assert_array_equal(copy.predict(X), model.predict(X))
    with pytest.raises(ValueError, match=r"needs its prior, uninstalled\.Exponential"):
        copy.predict(X, return_std=True)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (np.s_[:, 2], np.nan, "The target 2 has no valid rows"),
        (np.s_[1:, 1], np.nan, "The target 1: 1 sample"),
        (np.s_[7, 3], np.inf, "infinity in row 7, column 3"),
    ],
)
def test_a_bad_target_is_named(place, value, message, shared):
    X, Y = simulate()
    Y[place] = value
    with pytest.raises(ValueError, match=message):
        SpatialRidge(sites=SITES, shared_shape=shared).fit(X, Y)
    with pytest.raises(ValueError, match="X has 60 rows, and y has 59"):
        SpatialRidge(sites=SITES).fit(X, Y[1:])


def test_a_rival_that_needs_a_lost_part_is_found():
    _, X, y = dense.awkward_problem(19, 5)
    model = SpatialRidge(terms=[Term("a", slice(15), "matern"), Term("b", slice(15, 25), "car")])
    alone = model.fit(X, y).log_evidence_
    assert_allclose(model.fit(X, np.column_stack([y, y])).log_evidence_, alone, atol=0.01)
