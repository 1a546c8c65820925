"""AutoRidge is the weighted average of fits that a user could make one by one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import savgol_filter
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from spridge_exp import Adaptive, AutoRidge, FitWarning, Sites, SpatialRidge, Term
from spridge_exp.estimator.preprocessing import Preprocessing

D = 24
SITES = Sites.from_coords(900 + 2.0 * np.arange(D))
PRIORS = ["diagonal", "matern", "adaptive", "coarse adaptive"]


def scattered_spectra(rows, seed=0):
    """Return synthetic spectra with a gain and an offset of their own, and one band's content."""
    rng = np.random.default_rng(seed)
    bands = np.exp(-(((np.arange(D) - np.array([[5], [11], [18]])) / 2.5) ** 2))
    contents = np.column_stack([rng.uniform(0.2, 0.8, rows), rng.normal(1, 0.01, (rows, 2))])
    X = contents @ bands * rng.uniform(0.4, 2, (rows, 1)) + rng.normal(0, 1, (rows, 1))
    return X + rng.normal(0, 0.002, X.shape), contents[:, 0] + rng.normal(0, 0.01, rows)


def snv(X):
    return (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True)


X, Y = scattered_spectra(50)
NEW_X, NEW_Y = scattered_spectra(1000, seed=1)


@pytest.fixture(scope="module")
def model():
    return AutoRidge(SITES).fit(X, Y)


def test_it_has_each_prior_with_and_without_a_kernel_term_on_each_view(model):
    views = ["", ", savgol1", ", snv", ", savgol1+snv"]
    names = {p + k + view for p in PRIORS for k in ("", ", nonlinear") for view in views}
    assert set(model.weights_) == set(model.models_) == names
    assert sum(model.weights_.values()) == pytest.approx(1)
    assert sum(weight for name, weight in model.weights_.items() if "snv" in name) > 0.9


@pytest.mark.parametrize(
    ("name", "alone", "view"),
    [
        ("diagonal", SpatialRidge("diagonal"), lambda X: X),
        ("matern, nonlinear", SpatialRidge(nonlinear=True), lambda X: X),
        ("adaptive, nonlinear, snv", SpatialRidge("adaptive", nonlinear=True), snv),
        (
            "coarse adaptive, savgol1+snv",
            SpatialRidge(Adaptive(patches=8)),
            lambda X: snv(savgol_filter(X, 11, 2, deriv=1)),
        ),
    ],
)
def test_a_model_is_the_one_that_a_user_would_fit(model, name, alone, view, tmp_path):
    alone, member = clone(alone).set_params(sites=SITES).fit(view(X), Y), model.models_[name]
    assert member.log_evidence_ == pytest.approx(alone.log_evidence_, abs=1e-3)
    expected = alone.predict(view(NEW_X[:20]), True)
    assert_allclose(member.predict(NEW_X[:20], True), expected, atol=1e-4)
    member.save(tmp_path / "member.spridge")
    again = SpatialRidge.load(tmp_path / "member.spridge")
    assert_allclose(again.predict(NEW_X[:20], True), expected, atol=1e-4)


def test_the_weights_are_tempered_evidences_and_the_prediction_is_their_mean(model):
    models, weights = model.models_, model.weights_
    top = max(weights, key=weights.get)
    for name, member in models.items():
        tempered = np.exp((member.log_evidence_ - models[top].log_evidence_) / np.sqrt(50))
        if member.nonlinear and not member.nonlinear_share_:
            assert weights[name] == 0
        else:
            assert weights[name] == pytest.approx(weights[top] * tempered, abs=1.1e-3)
    expected = sum(weights[name] * member.predict(NEW_X) for name, member in models.items())
    assert_allclose(model.predict(NEW_X), expected, rtol=1e-10)


def test_it_beats_the_raw_fit_and_its_intervals_cover(model):
    mean, std = model.predict(NEW_X, return_std=True)
    raw = SpatialRidge(sites=SITES).fit(X, Y).predict(NEW_X)
    assert np.std(mean - NEW_Y) < 0.5 * np.std(raw - NEW_Y)
    assert 0.92 < np.mean(np.abs(mean - NEW_Y) < 1.96 * std) < 0.995


@given(st.sampled_from(["snv", "savgol1", "savgol1+snv"]), st.integers(0, 99))
def test_slopes_are_carried_back_through_a_preprocessing(steps, seed):
    rng = np.random.default_rng(seed)
    rows, slopes, weight = rng.normal(size=(6, 9)), rng.normal(size=9), rng.random(6)
    view = Preprocessing(steps.split("+"), 5, 2, [[8, 1, 2, 3, 4, 5, 6]], [rng.random(7).tolist()])
    moves = [view.apply(rows + move) - view.apply(rows - move) for move in 1e-6 * np.eye(9)]
    expected = np.average(np.array(moves) @ slopes / 2e-6, 1, weight)
    assert_allclose(view.raw_slopes(rows, weight, slopes), expected, rtol=1e-4, atol=1e-5)


def test_on_a_grid_it_has_no_views_and_its_coefficients_are_the_mean_slope():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 12))
    y = np.exp(2 * X.mean(axis=1)) + rng.normal(0, 0.05, 60)
    model = AutoRidge(Sites.grid(3, 4)).fit(X, y)
    assert list(model.weights_) == [p + k for p in PRIORS for k in ("", ", nonlinear")]
    moves = [model.predict(X + move) - model.predict(X - move) for move in 1e-4 * np.eye(12)]
    assert_allclose(model.coef_, np.mean(moves, axis=1) / 2e-4, atol=1e-6)
    assert np.mean(X @ model.coef_ + model.intercept_) == pytest.approx(y.mean())


def test_it_averages_over_a_given_prior_or_over_terms():
    short, y = X[:, :8], Y
    assert list(AutoRidge(prior="car").fit(short, y).weights_) == ["car", "car, nonlinear"]
    terms = [Term("a", slice(0, 5), "car"), Term("b", slice(5, 8), "diagonal")]
    assert list(AutoRidge(terms=terms).fit(short, y).weights_) == ["terms", "terms, nonlinear"]


def test_only_a_spectrum_among_named_terms_is_preprocessed(tmp_path):
    others = np.random.default_rng(0).normal(size=(50, 13))
    frame = pd.DataFrame(np.hstack([others, X])).add_prefix("c")
    terms = [Term("lab", frame.columns[1:13], "diagonal"), Term("nir", frame.columns[13:])]
    model = AutoRidge(terms=terms, unpenalized=["c0"]).fit(frame, Y)
    member = model.models_["matern, snv"]
    alone = SpatialRidge(terms=terms, unpenalized=["c0"])
    expected = pd.DataFrame(np.hstack([others, snv(X)]), columns=frame.columns)
    assert_allclose(member.predict(frame), alone.fit(expected, Y).predict(expected), atol=1e-5)
    model.save(tmp_path / "auto.spridge")
    again = AutoRidge.load(tmp_path / "auto.spridge")
    assert_allclose(again.predict(frame, True), model.predict(frame, True), rtol=1e-9)
    with pytest.raises(ValueError, match="same order"):
        again.predict(frame.iloc[:, ::-1])


def test_it_is_saved_whole_and_without_code(model, tmp_path):
    path = tmp_path / "auto.spridge"
    model.save(path)
    for again in AutoRidge.load(path), pickle.loads(pickle.dumps(model)):
        assert_array_equal(again.predict(NEW_X), model.predict(NEW_X))
        assert_allclose(again.predict(NEW_X, True), model.predict(NEW_X, True), rtol=1e-9)
        assert_array_equal(again.coef_, model.coef_)
        assert (again.weights_, again.summary()) == (model.weights_, model.summary())
    with pytest.raises(ValueError, match="holds an AutoRidge"):
        SpatialRidge.load(path)


def test_the_summary_begins_with_the_heaviest_model(model):
    top = max(model.weights_, key=model.weights_.get)
    title, _, _, first, *_ = model.summary().splitlines()
    assert title == "AutoRidge over 32 models: 50 rows, 24 sites"
    assert first.startswith(f"{top}  ")
    assert f"{model.weights_[top]:.1%}" in first


def test_processes_give_the_same_average(model):
    parallel = AutoRidge(SITES, n_jobs=2).fit(X, Y)
    assert_allclose(parallel.predict(NEW_X, True), model.predict(NEW_X, True), atol=1e-6)


def test_a_blank_row_counts_only_if_it_has_weight(model):
    blank, y = np.vstack([X, np.zeros(D)]), np.append(Y, 0)
    unweighted = AutoRidge(SITES).fit(blank, y, np.append(np.ones(50), 0))
    assert_allclose(unweighted.predict(NEW_X, True), model.predict(NEW_X, True), atol=1e-9)
    assert not any(
        "snv" in name for name in AutoRidge(SITES, prior="diagonal").fit(blank, y).weights_
    )
    with pytest.raises(ValueError, match="Spectrum 51 of 51 is flat"):
        model.predict(blank)


def test_replicates_widen_the_intervals_once_they_are_named():
    rng = np.random.default_rng(0)
    samples = np.tile(np.arange(12), 4)
    X = rng.normal(size=(12, 9))[samples] + rng.normal(0, 0.01, (48, 9))
    y = rng.normal(size=12)[samples] + rng.normal(0, 0.01, 48)
    model, new = AutoRidge(prior="diagonal"), rng.normal(size=(30, 9))
    named = clone(model).fit(X, y, groups=samples).predict(new, True)[1]
    assert np.median(named) > 0.5
    assert np.median(named) != np.median(model.fit(X, y).predict(new, True)[1])


def test_too_few_rows_to_calibrate_are_warned_of():
    with pytest.warns(FitWarning, match="The intervals are not calibrated"):
        model = AutoRidge().fit(X[:2, :3], Y[:2])
    assert "not calibrated" in model.summary()


def test_several_targets_are_refused_with_a_way_that_works():
    both = np.column_stack([Y, -Y])
    with pytest.raises(ValueError, match="MultiOutputRegressor"):
        AutoRidge().fit(X[:, :4], both)
    predicted = MultiOutputRegressor(AutoRidge()).fit(X[:, :4], both).predict(X[:, :4])
    assert_allclose(predicted[:, 0], -predicted[:, 1], atol=1e-6)


@parametrize_with_checks([AutoRidge()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_beats_the_published_error_on_wheat_kernels(sample_data):
    data = np.load(sample_data / "regression" / "wheat_kernels.npz")
    X, y, test = data["X"], data["Y"][:, 0], data["test"]
    model = AutoRidge(Sites.from_coords(data["coords"])).fit(X[~test], y[~test])
    assert np.sqrt(np.mean((model.predict(X[test]) - y[test]) ** 2)) < 0.425


def test_heavy_weights_do_not_pass_for_an_absence_of_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 4))
    y = X.sum(axis=1) + X[:, 0] ** 2 + rng.normal(0, 0.3, 50)
    once, heavy = (AutoRidge().fit(X[:40], y[:40], np.full(40, weight)) for weight in (1, 30))
    expected = once.predict(X[40:], return_std=True)
    assert_allclose(heavy.predict(X[40:], return_std=True), expected, atol=1e-3)
