"""SpatialRidge among scikit-learn's tools, and on bad input."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from spridge_exp import CAR, Matern, Sites, SpatialRidge

SITES = Sites.grid(4, 5)
X, Y, _ = dense.simulate(0, "matern", dense.grid(4, 5), 60, noise=1.0)


@parametrize_with_checks(
    [
        SpatialRidge(),
        SpatialRidge("car"),
        SpatialRidge("diagonal"),
        SpatialRidge("diagonal", calibration=3),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_grid_search_reaches_the_priors_parameters_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), SpatialRidge(Matern(), SITES))
    search = GridSearchCV(pipeline, {"spatialridge__prior__range": [0.01, 4]}, cv=3).fit(X, Y)
    assert search.best_estimator_[-1].prior_params_["range"] == 4
    assert pipeline[-1].prior.range is None


def test_a_clone_shares_no_prior():
    model = SpatialRidge(CAR(alpha=0.5), SITES)
    clone(model).set_params(prior__alpha=0.1)
    assert model.prior.alpha == 0.5


def test_a_data_frame_names_its_unpenalised_columns():
    frame = pd.DataFrame(X).add_prefix("site").assign(trend=np.arange(60.0))
    y = Y + 2 * frame["trend"]
    model = SpatialRidge(sites=SITES, unpenalized=["trend"]).fit(frame, y)
    by_index = SpatialRidge(sites=SITES, unpenalized=[-1]).fit(frame.to_numpy(), y)
    assert_allclose(model.coef_, by_index.coef_)
    assert abs(model.coef_[-1] - 2) < 3 * model.coef_std_[-1]
    assert "\ntrend " in model.summary()
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


def test_without_sites_the_columns_lie_on_a_line():
    line = SpatialRidge(sites=Sites.from_coords(np.arange(20))).fit(X, Y)
    assert SpatialRidge().fit(X, Y).log_evidence_ == line.log_evidence_


@pytest.mark.parametrize("name", dense.TRUTHS)
def test_intervals_cover_on_the_papers_simulation(name):
    coords, inside = dense.grid(15, 15), []
    for seed in range(12):
        X, y, _ = dense.simulate(seed, name, coords, 1800)
        model = SpatialRidge(name, Sites.grid(15, 15)).fit(X[:800], y[:800])
        mean, std = model.predict(X[800:], return_std=True)
        inside.append(np.abs(y[800:] - mean) < 1.96 * std)
    assert 0.94 < np.mean(inside) < 0.96


def test_a_long_fit_shows_progress_and_a_short_one_is_silent(capsys, limits):
    SpatialRidge().fit(X, Y)
    assert capsys.readouterr().err == ""
    limits.quiet_seconds = 0
    SpatialRidge().fit(X, Y)
    assert "read 60 rows" in capsys.readouterr().err


def test_a_problem_that_cannot_fit_is_refused_before_it_is_read():
    huge = np.broadcast_to(np.float32(1), (10**6, 10**6))
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*coarser grid"):
        SpatialRidge().fit(huge, np.zeros(10**6))


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((spoiled(X, (7, 3), np.nan), Y), "X holds NaN in row 7, column 3"),
        ((spoiled(X, (0, 19), -np.inf), Y), "X holds infinity in row 0, column 19"),
        ((X, spoiled(Y, 5, np.nan)), "y holds NaN in row 5"),
        ((X, Y, spoiled(np.ones(60), 2, -1)), "sample_weight is negative in row 2"),
        ((X, Y, np.zeros(60)), "every sample_weight is zero"),
        ((X[:, 1:], Y), "20 sites, and X has 19"),
        ((X, Y[1:]), r"\(60, 20\) and \(59,\)"),
    ],
)
def test_bad_data_is_located(arguments, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(sites=SITES).fit(*arguments)


def test_bad_rows_to_predict_are_located():
    with pytest.raises(ValueError, match="X holds NaN in row 4, column 2"):
        SpatialRidge().fit(X, Y).predict(spoiled(X, (4, 2), np.nan))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": "matren"}, "Did you mean matern"),
        ({"prior": Matern}, "a Prior instance"),
        ({"sites": np.arange(20)}, "Sites.from_coords"),
        ({"unpenalized": [20]}, "unpenalized holds 20"),
        ({"prior_mean": "cubic"}, "prior_mean=cubic"),
        ({"prior_mean": np.ones(3)}, "each of 20 sites"),
        ({"prior_mean": "constant", "prior_mean_coef": [1, 2]}, "must hold 1"),
        ({"noise_variance": 0}, "noise_variance=0 must be a number above 0"),
        ({"max_iter": 0}, "max_iter=0"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(**settings).fit(X, Y)


@pytest.mark.parametrize(("rows", "size"), [(60, 1), (8, 1), (8, 300), (8, 1e7)])
def test_the_spread_under_a_precision_holds_however_strong_the_data(rows, size):
    """With few rows and a large X, Q + X'X would round Q away where the data says nothing."""
    x, prior = size * X[:rows], CAR(variance=2, alpha=0.95)
    model = SpatialRidge(prior, SITES, noise_variance=1).fit(x, Y[:rows])
    sigma = dense.covariance("car", dense.grid(4, 5), 2, alpha=0.95)
    centred = (x - x.mean(axis=0))[1:]
    seen = centred @ sigma @ centred.T + np.eye(rows - 1) - 1 / rows
    expected = sigma - sigma @ centred.T @ np.linalg.solve(seen, centred @ sigma)
    assert_allclose(model.coef_std_**2, expected.diagonal(), rtol=1e-7)
