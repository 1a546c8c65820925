"""The kernel term against a dense Gaussian process, and with every other setting."""

import json
import pickle
import zipfile

import dense
import numpy as np
import pytest
from builders import Bump, Exponential, Walk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from spridge_exp import (
    Diagonal,
    Matern,
    Sites,
    SpatialLogistic,
    SpatialPoisson,
    SpatialRidge,
    Statistics,
    Term,
)
from spridge_exp.inference.laplace import Laplace

N, COORDS = 90, dense.grid(1, 8)


def curved(seed=0, rows=N + 12, d=8, noise=0.15):
    """Return X, a target that bends along one smooth direction, and that direction's values."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, d))
    along = X @ np.sin(np.linspace(0.3, 2.8, d)) / np.sqrt(d / 2)
    return X, along + 0.7 * along**2 + rng.normal(0, noise, rows), along


X, Y, ALONG = curved()
TWO = np.column_stack([Y, 10 * np.abs(ALONG) + 4 * Y])


def prior_covariance(prior, params, X, train=N, coords=COORDS):
    """Return the covariance of all rows of X under a fit's parameters."""
    shape = {name: params[name] for name in ("range", "alpha") if name in params}
    metric = dense.covariance(prior, coords, 1, **shape)
    length = params["kernel.length"] * dense.median_distance(X[:train], metric)
    kernel = params["kernel.variance"] * dense.kernel(X, X, metric, length)
    return params["variance"] * X @ metric @ X.T + kernel


def numerical_slope(predict, X, weight=None, step=1e-4):
    moves = step * np.eye(X.shape[1])
    slopes = [(predict(X + move) - predict(X - move)) / (2 * step) for move in moves]
    return np.average(slopes, 1, weight).T


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("prior", ["diagonal", "matern", "car"])
def test_the_fit_is_the_dense_gaussian_process(prior, fit_intercept):
    model = SpatialRidge(prior, None, fit_intercept, nonlinear=True).fit(X[:N], Y[:N])
    whole, noise = prior_covariance(prior, model.prior_params_, X), model.noise_variance_
    flat = np.ones((len(X), int(fit_intercept)))
    evidence, mean, covariance = dense.gaussian_process(whole, Y[:N], noise, flat)
    predicted, std = model.predict(X[N:], return_std=True)
    assert model.prior_params_["kernel.variance"] > 0
    assert model.log_evidence_ == pytest.approx(evidence, abs=1e-5)
    assert_allclose(predicted, mean, atol=1e-5)
    assert_allclose(std, np.sqrt(noise + covariance.diagonal()), rtol=1e-4)
    assert (model.intercept_ == 0) != fit_intercept


def test_no_move_of_a_variance_or_the_length_raises_the_dense_evidence():
    model = SpatialRidge(nonlinear=True).fit(X[:N], Y[:N])
    fitted = model.prior_params_ | {"noise": model.noise_variance_}
    for name in "variance", "kernel.variance", "kernel.length", "noise":
        for factor in 0.3, 0.9, 1.1, 3:
            moved = fitted | {name: fitted[name] * factor}
            whole = prior_covariance("matern", moved, X[:N])
            found = dense.log_evidence(np.eye(N), Y[:N], whole, moved["noise"], np.ones((N, 1)))
            assert found < model.log_evidence_ + 0.01, (name, factor)
    assert model.prior_params_["range"] == SpatialRidge().fit(X[:N], Y[:N]).prior_params_["range"]


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_uncertainty_of_the_mean_slope_is_that_of_the_dense_process(is_wide, limits):
    rows, d = 30, 40 if is_wide else 4
    limits.dense_sites = 10 if is_wide else limits.dense_sites
    rng = np.random.default_rng(1)
    X = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, d)) + rng.normal(0, 0.05, (rows, d))
    y = X[:, 0] + X[:, 0] ** 2 / X[:, 0].std() + rng.normal(0, 0.05, rows)
    model = SpatialRidge("diagonal", nonlinear=True).fit(X, y)
    step, columns = 1e-3, range(3)
    moved = [X + sign * step * np.eye(d)[j] for j in columns for sign in (1, -1)]
    every = np.vstack([X, *moved])
    whole = prior_covariance("diagonal", model.prior_params_, every, rows, dense.grid(1, d))
    flat = np.ones((len(every), 1))
    _, mean, covariance = dense.gaussian_process(whole, y, model.noise_variance_, flat)
    slope = np.kron(np.eye(3), np.repeat([1, -1], rows)) / (2 * step * rows)
    assert model.nonlinear_share_ > 0.1
    assert_allclose(model.coef_[:3], slope @ mean, atol=1e-4)
    assert_allclose(model.coef_std_[:3], np.sqrt(np.diag(slope @ covariance @ slope.T)), rtol=1e-3)
    draws = model.sample_coef(4000, random_state=0)
    assert_allclose(draws.std(axis=0), model.coef_std_, rtol=0.07)


@pytest.mark.parametrize("family", ["binary", "count"])
def test_classes_and_counts_have_the_dense_laplace_evidence(family):
    X, _, along = curved(3, 150)
    rng, eta = np.random.default_rng(0), along + 1.5 * along**2 - 1.5
    if family == "binary":
        y, model = rng.random(150) < special.expit(2 * eta), SpatialLogistic(nonlinear=True)
    else:
        y, model = rng.poisson(np.exp(eta.clip(max=3))), SpatialPoisson(nonlinear=True)
    model.fit(X, y)
    whole = prior_covariance("matern", model.prior_params_, X, 150)
    evidence = dense.laplace(family, np.eye(150), 1.0 * y, whole, np.ones((150, 1)))[0]
    assert model.nonlinear_share_ > 0.2
    assert model.log_evidence_ == pytest.approx(evidence, abs=0.01)
    assert model.score(X, y) > clone(model).set_params(nonlinear=False).fit(X, y).score(X, y)


def test_few_pivots_give_the_projected_process_and_add_what_they_leave_out(limits):
    limits.pivots, limits.length_rows = 45, 60
    model = SpatialRidge("diagonal", nonlinear=True).fit(X[:N], Y[:N])
    (expansion,) = model._result.expansions
    term, params = expansion.kernel, model.prior_params_
    pivots, length = term.pivots + term.metric.centre, term.unit * np.sqrt(5)
    assert dense.prior_distances(pivots, X[:N], np.eye(8)).min(axis=1).max() < 1e-6
    cross, own = (dense.kernel(rows, pivots, np.eye(8), length) for rows in (X, pivots))
    projected = params["kernel.variance"] * cross @ np.linalg.solve(own, cross.T)
    whole, noise = params["variance"] * X @ X.T + projected, model.noise_variance_
    _, mean, covariance = dense.gaussian_process(whole, Y[:N], noise, np.ones((len(X), 1)))
    left_out = params["kernel.variance"] - projected.diagonal()[N:]
    predicted, std = model.predict(X[N:], return_std=True)
    assert len(pivots) == 45
    assert_allclose(predicted, mean, atol=1e-5)
    assert_allclose(std**2, noise + covariance.diagonal() + left_out, rtol=1e-4)


def test_rows_in_blocks_give_the_fit_of_the_whole(limits):
    whole = SpatialRidge(nonlinear=True, calibration=4).fit(X[:N], Y[:N])
    limits.statistics_block_bytes = 8 * 100 * 7
    blocks = clone(whole).fit(X[:N], Y[:N])
    assert_allclose(blocks.predict(X, True), whole.predict(X, True), atol=1e-6)
    assert_allclose(blocks.coef_, whole.coef_, atol=1e-6)


def test_a_slope_over_fewer_rows_changes_no_prediction(limits):
    whole = SpatialRidge(nonlinear=True).fit(X, Y)
    limits.slope_rows = 50
    fewer = clone(whole).fit(X, Y)
    rows = np.union1d(np.linspace(0, len(X) - 1, 48).round(), [Y.argmin(), Y.argmax()]).astype(int)
    assert_allclose(fewer.coef_, numerical_slope(whole.predict, X[rows]), atol=1e-5)
    assert_allclose(fewer.predict(X, True), whole.predict(X, True), atol=1e-7)


TERMS = [Term("a", slice(0, 5), "matern"), Term("b", slice(5, 8), "diagonal")]
PRODUCT = Sites.product(p=Sites.grid(2), q=Sites.grid(4))
MODELS = {
    "adaptive": SpatialRidge("adaptive"),
    "sum": SpatialRidge("matern+diagonal"),
    "product": SpatialRidge(Diagonal().on("p") * Matern().on("q"), PRODUCT),
    "terms": SpatialRidge(terms=TERMS),
    "plugin": SpatialRidge(Exponential()),
    "variances": SpatialRidge(Bump()),
    "intrinsic": SpatialRidge(Walk(order=1)),
    "mean": SpatialRidge(prior_mean="linear"),
    "unpenalised": SpatialRidge(unpenalized=[0, 7]),
    "fixed": SpatialRidge(Matern(variance=0.1, range=3), noise_variance=0.03),
    "plain EM": SpatialRidge("diagonal", accelerate=False),
    "ar1": SpatialRidge(noise="ar1"),
    "calibrated": SpatialRidge(calibration=5),
    "shapes of their own": SpatialRidge(shared_shape=False, calibration=5),
}


@pytest.mark.parametrize("has_many", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_any_model_gains_has_its_mean_slope_and_is_saved(name, has_many, tmp_path):
    y = TWO.copy() if has_many else Y
    if has_many:
        y[:3, 1] = np.nan
    linear = clone(MODELS[name]).fit(X[:N], y[:N])
    model = clone(linear).set_params(nonlinear=True).fit(X[:N], y[:N])
    errors = [np.std(each.predict(X[N:]) - y[N:], axis=0) for each in (model, linear)]
    assert np.all(errors[0] < errors[1])
    assert np.all(model.log_evidence_ > linear.log_evidence_)
    first = np.atleast_2d(numerical_slope(model.predict, X[:N]))[0]
    assert_allclose(np.atleast_2d(model.coef_)[0], first, atol=1e-5)
    assert model.coef_std_.shape == model.coef_.shape == linear.coef_.shape
    assert model.prior_mean_.shape == linear.prior_mean_.shape
    assert np.shape(model.prior_variance_) == np.shape(linear.prior_variance_)

    model.save(tmp_path / "model.spridge")
    for again in SpatialRidge.load(tmp_path / "model.spridge"), pickle.loads(pickle.dumps(model)):
        assert_allclose(again.predict(X, True), model.predict(X, True), rtol=1e-9)
        assert_allclose(again.coef_std_, model.coef_std_, rtol=1e-9)
        assert again.summary() == model.summary()
        assert again.nonlinear


def test_fixed_parameters_stay_fixed():
    model = clone(MODELS["fixed"]).set_params(nonlinear=True).fit(X, Y)
    assert model.noise_variance_ == 0.03
    assert (model.prior_params_["variance"], model.prior_params_["range"]) == (0.1, 3)


@pytest.mark.parametrize("estimator", [SpatialLogistic, SpatialPoisson])
def test_classes_and_counts_are_saved(estimator, tmp_path):
    y = np.abs(ALONG + 0.3) > 0.7 if estimator is SpatialLogistic else np.rint(2 + 3 * ALONG**2)
    model = estimator(nonlinear=True).fit(X, y)
    model.save(tmp_path / "model.spridge")
    again = estimator.load(tmp_path / "model.spridge")
    method = "predict_proba" if estimator is SpatialLogistic else "predict"
    assert again.nonlinear_share_ == model.nonlinear_share_ > 0
    assert_array_equal(getattr(again, method)(X), getattr(model, method)(X))


def test_targets_with_shapes_of_their_own_get_the_fits_that_they_have_alone():
    straight = ALONG + np.random.default_rng(0).normal(0, 0.3, len(X))
    model = SpatialRidge(nonlinear=True, shared_shape=False, calibration=4)
    both = clone(model).fit(X, np.column_stack([straight, Y]))
    assert both.nonlinear_share_[0] == 0 < both.nonlinear_share_[1]
    for target, y in enumerate([straight, Y]):
        alone = clone(model).fit(X, y)
        found = np.array(both.predict(X + 0.1, True))[:, :, target]
        assert_allclose(found, alone.predict(X + 0.1, True), atol=1e-6)
        assert_allclose(both.coef_std_[target], alone.coef_std_, rtol=1e-5)


@pytest.mark.parametrize("bent", [1, 2])
def test_a_target_that_a_shared_term_does_not_help_stays_linear(bent, tmp_path):
    straight = ALONG + np.random.default_rng(0).normal(0, 0.3, len(X))
    y = np.column_stack([TWO[:, :bent], straight])
    linear = SpatialRidge(terms=TERMS, calibration=4).fit(X, y)
    model = clone(linear).set_params(nonlinear=True).fit(X, y)
    model.save(tmp_path / "model.spridge")
    assert (model.nonlinear_share_ > 0).tolist() == [True] * bent + [False]
    for each in model, SpatialRidge.load(tmp_path / "model.spridge"):
        found, expected = (np.array(m.predict(X + 0.1, True)) for m in (each, linear))
        assert_allclose(found[..., -1], expected[..., -1], rtol=1e-9)
        assert found[1, :, 0].mean() < expected[1, :, 0].mean() / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_the_term_vanishes_on_a_linear_target(seed, tmp_path):
    X, _, along = curved(seed)
    y = along + np.random.default_rng(seed + 10).normal(0, 0.3, len(X))
    model, linear = (SpatialRidge(nonlinear=each).fit(X, y) for each in (True, False))
    assert model.nonlinear_share_ == linear.nonlinear_share_ == 0
    assert model.prior_params_["kernel.variance"] == 0
    assert_array_equal(model.predict(X, True), linear.predict(X, True))
    assert "The data has no use for kernel" in model.summary()
    model.save(tmp_path / "model.spridge")
    assert SpatialRidge.load(tmp_path / "model.spridge").summary() == model.summary()


@pytest.mark.parametrize("settings", [{"prior": "matern"}, {"terms": TERMS}])
@pytest.mark.parametrize("seed", [2, 7])
def test_a_target_that_the_linear_fit_cannot_see_is_still_learned(seed, settings, tmp_path):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, 8))
    y = X[:, 1] * X[:, 6] + rng.normal(0, 0.2, 500)
    SpatialRidge(nonlinear=True, **settings).fit(X[:150], y[:150]).save(tmp_path / "model.spridge")
    assert np.std(SpatialRidge.load(tmp_path / "model.spridge").predict(X[150:]) - y[150:]) < 0.35


def test_the_share_is_what_least_squares_leaves_of_the_fitted_values():
    X, y, _ = curved(rows=300)
    model = SpatialRidge(nonlinear=True).fit(X, y)
    fitted, design = model.predict(X), np.column_stack([X, np.ones(300)])
    left = np.linalg.lstsq(design, fitted)[1][0]
    assert model.nonlinear_share_ == pytest.approx(left / 300 / fitted.var(), abs=0.01)
    assert np.mean(X @ model.coef_ + model.intercept_) == pytest.approx(fitted.mean())


@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-6, 6))
def test_weights_count_rows_and_units_do_not_matter(seed, log_x, log_y):
    X, y, _ = curved(seed, 40, 3)
    weight = np.random.default_rng(seed).integers(0, 3, 40)
    x_unit, y_unit = 10**log_x, 10**log_y
    model = SpatialRidge("diagonal", nonlinear=True)
    repeated = clone(model).fit(X.repeat(weight, 0), y.repeat(weight))
    weighted = model.fit((X + 100) * x_unit, y * y_unit, weight)
    assert_allclose(weighted.predict((X + 100) * x_unit) / y_unit, repeated.predict(X), atol=1e-3)
    assert_allclose(weighted.coef_ * x_unit / y_unit, repeated.coef_, atol=1e-3)


@pytest.mark.parametrize("preview_rows", [2000, 50])
def test_rows_that_count_as_an_eighth_have_eight_times_the_dense_noise(preview_rows, limits):
    """The weights add up to less than the number of pivots, as with hourly waves."""
    limits.preview_rows = preview_rows
    X, y, _ = curved(0, 412)
    model = SpatialRidge(nonlinear=True).fit(X[:400], y[:400], np.full(400, 1 / 8))
    whole = prior_covariance("matern", model.prior_params_, X, train=400)
    noise, flat = 8 * model.noise_variance_, np.ones((412, 1))
    assert model.prior_params_["kernel.variance"] > 0
    expected = dense.gaussian_process(whole, y[:400], noise, flat)[1]
    assert_allclose(model.predict(X[400:]), expected, atol=1e-4)


@pytest.mark.parametrize("target", [Y, TWO], ids=["one", "two"])
def test_copies_of_the_rows_do_not_pass_for_an_absence_of_noise(target):
    model, rows = SpatialRidge(nonlinear=True), (X[:N], target[:N])
    expected = model.fit(*rows).predict(X[N:], return_std=True)
    for copies in (*rows, np.full(N, 30)), [each.repeat(3, axis=0) for each in rows]:
        assert_allclose(model.fit(*copies).predict(X[N:], return_std=True), expected, atol=1e-3)


@pytest.mark.parametrize("estimator", [SpatialRidge, SpatialLogistic])
def test_a_sample_of_light_rows_learns_the_length_as_whole_rows_do(estimator, limits):
    limits.length_rows = limits.pivots = 100
    X, y, along = curved(0, 2400, 3)
    y = y if estimator is SpatialRidge else (y - along > 0.3).astype(int)
    whole, light = (
        estimator("diagonal", nonlinear=True).fit(X, y, np.full(2400, weight)).prior_params_
        for weight in (1, 1 / 24)
    )
    assert light["kernel.length"] == pytest.approx(whole["kernel.length"], rel=0.1)


def test_classes_are_fitted_from_the_usual_start_if_the_known_one_has_no_mode(monkeypatch):
    model, rows = SpatialLogistic(nonlinear=True), (X, np.abs(ALONG) + Y / 9 > 0.8)
    expected = model.fit(*rows).predict_proba(X)
    usual, evaluated = Laplace.at, []

    def failing_at_first(laplace, x):
        is_first = laplace not in evaluated and len(laplace.structure.parts) > 1
        evaluated.append(laplace)
        return None if is_first else usual(laplace, x)

    monkeypatch.setattr(Laplace, "at", failing_at_first)
    assert_allclose(model.fit(*rows).predict_proba(X), expected, atol=0.05)


def test_calibrated_intervals_cover_new_rows_when_pivots_are_few(limits):
    limits.pivots, limits.length_rows = 40, 150
    X, y, _ = curved(rows=2400, d=5)
    model = SpatialRidge("diagonal", nonlinear=True, calibration=8).fit(X[:400], y[:400])
    mean, std = model.predict(X[400:], return_std=True)
    assert 0.93 < np.mean(np.abs(mean - y[400:]) < 1.96 * std) < 0.98


def test_a_rare_class_is_among_the_rows_that_choose_the_length(limits):
    limits.length_rows = 10
    y = np.isin(np.arange(len(X)), [1, 2])
    assert np.isfinite(SpatialLogistic("diagonal", nonlinear=True).fit(X, y).predict_proba(X)).all()


def test_rows_that_are_all_alike_leave_a_linear_model():
    model = SpatialRidge(nonlinear=True).fit(np.ones((10, 3)), np.arange(10.0))
    assert model.nonlinear_share_ == 0
    assert_allclose(model.predict(np.ones((1, 3))), 4.5)


def without_its_prior(path):
    """Rewrite a file so that it names a prior which no package has."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["spridge_exp.json"] = members["spridge_exp.json"].replace(b"Exponential", b"Gone")
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return json.loads(members["spridge_exp.json"])


def test_a_file_predicts_without_its_prior_unless_the_sites_are_many(tmp_path, limits):
    path = tmp_path / "model.spridge"
    model = SpatialRidge(Exponential(), nonlinear=True).fit(X, Y)
    model.save(path)
    # A release without kernel terms looks for this array, and so refuses the file.
    assert "coef_" not in without_its_prior(path)["arrays"]["model"]
    assert_array_equal(SpatialRidge.load(path).predict(X, True), model.predict(X, True))

    limits.dense_sites = 4
    model.fit(X, Y).save(path)
    assert_array_equal(SpatialRidge.load(path).predict(X), model.predict(X))
    without_its_prior(path)
    with pytest.raises(ValueError, match=r"kernel term of this model needs its prior, .*Gone"):
        SpatialRidge.load(path).predict(X)


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="nonlinear=True needs the rows themselves"):
        SpatialRidge(nonlinear=True).fit_statistics(Statistics.from_arrays(X, Y))
    with pytest.raises(ValueError, match="nonlinear=yes must be true or false"):
        SpatialRidge(nonlinear="yes").fit(X, Y)
    with pytest.raises(ValueError, match="adds the term 'kernel'"):
        SpatialRidge(terms=[Term("kernel", slice(0, 8))], nonlinear=True).fit(X, Y)


@parametrize_with_checks([SpatialRidge("diagonal", nonlinear=True)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
