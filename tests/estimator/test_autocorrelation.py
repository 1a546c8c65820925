import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize

from spridge_exp import Sites, SpatialRidge

COORDS, SITES = dense.grid(3, 4), Sites.grid(3, 4)
X, Y, _ = dense.autocorrelated(0, "car", COORDS, 150, 0.7)
KEPT = np.delete(np.arange(150), [5, 6, 40, *range(70, 95), 120])


def whitened(times, autocorrelation, *arrays):
    lower = np.linalg.cholesky(autocorrelation ** np.abs(times[:, None] - times))
    return np.log(lower.diagonal()).sum(), *(np.linalg.solve(lower, each) for each in arrays)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("memory", [0.7, -0.5])
@pytest.mark.parametrize("times", [KEPT, KEPT[:11]], ids=["tall", "wide"])
def test_the_fit_is_that_of_a_dense_covariance(times, memory, intercept, limits):
    limits.statistics_block_bytes = 8 * 13 * 7
    rows, y = (a[times] for a in dense.autocorrelated(0, "car", COORDS, 150, memory)[:2])
    flat = np.column_stack([np.cos(times), np.ones(len(y))])[:, : 1 + intercept]
    both = np.column_stack([rows, flat[:, 0]])
    held = 30 if len(y) < 12 else None
    model = SpatialRidge(
        "car", SITES, intercept, unpenalized=[12], noise="ar1", noise_variance=held
    )
    model.fit(both, y, times=6 * times)

    sigma, noise = dense.covariance("car", COORDS, **model.prior_params_), model.noise_variance_
    jacobian, *white, white_flat = whitened(times, model.autocorrelation_, rows, y, flat)
    evidence = dense.log_evidence(*white, sigma, noise, white_flat) - jacobian
    mean, joint = dense.posterior(*white, sigma, noise, white_flat)
    assert model.log_evidence_ == pytest.approx(evidence, abs=1e-5)
    assert_allclose(model.coef_, mean[:13], 1e-5, 1e-7)
    assert_allclose(model.coef_std_**2, joint.diagonal()[:13], 1e-5)
    new = np.hstack([rows, flat])
    expected = new @ mean, np.sqrt(noise + np.diag(new @ joint @ new.T))
    assert_allclose(model.predict(both, return_std=True), expected, 1e-5)


def test_the_estimate_and_its_error_are_those_of_the_dense_evidence():
    def height(x):
        jacobian, *white, ones = whitened(KEPT, x[0], X[KEPT], Y[KEPT], np.ones((len(KEPT), 1)))
        return dense.log_evidence(*white, x[1] * np.eye(12), x[2], ones) - jacobian

    model = SpatialRidge("diagonal", noise="ar1").fit(X[KEPT], Y[KEPT], times=KEPT)
    bounds = [(-0.99, 0.99), (1e-3, 100), (1, 1000)]
    best = optimize.minimize(lambda x: -height(x), [0, 1, 30], bounds=bounds, method="Nelder-Mead")
    assert model.log_evidence_ == pytest.approx(-best.fun, abs=1e-4)
    assert model.autocorrelation_ == pytest.approx(best.x[0], abs=1e-3)
    steps = np.diag(1e-3 * best.x)
    bend = [
        [
            sum(i * j * height(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(-np.array(bend) / 4).diagonal()) * steps.diagonal()
    names = "noise_autocorrelation", "variance", "noise_variance"
    assert_allclose([model.param_std_[name] for name in names], errors, 0.03)


def test_the_coefficients_are_covered():
    shares = []
    for seed in range(12):
        rows, y, coef = dense.autocorrelated(seed, "diagonal", dense.grid(8, 8), 400, 0.9)
        models = (SpatialRidge("diagonal", noise=noise).fit(rows, y) for noise in (None, "ar1"))
        shares.append([np.mean(np.abs(m.coef_ - coef) < 1.96 * m.coef_std_) for m in models])
    plain, serial = np.mean(shares, axis=0)
    assert plain < 0.75
    assert 0.93 < serial < 0.97


def test_gaps_are_found_however_they_are_given():
    model, dates = SpatialRidge("diagonal", noise="ar1"), pd.date_range("2001", periods=150)[KEPT]
    rows, y, months = X[KEPT], Y[KEPT], pd.date_range("2001", periods=150, freq="MS")[KEPT]
    expected = model.fit(rows, y, times=KEPT).log_evidence_
    for arguments, times in [
        ((X, Y, np.isin(range(150), KEPT)), None),
        ((pd.DataFrame(rows, dates), y), None),
        ((rows, pd.Series(y, dates.to_period("D"))), None),
        ((xr.DataArray(rows, {"time": dates}, ("time", "cell")), y), None),
        ((rows, y), pd.Series(dates.tz_localize("UTC"))),
        ((rows, y), months.to_numpy()),
        ((rows, y), list(dates)),
    ]:
        assert model.fit(*arguments, times=times).log_evidence_ == pytest.approx(expected)
    assert model.fit(rows, y).log_evidence_ != pytest.approx(expected, abs=0.1)


def test_it_is_off_by_default():
    assert SpatialRidge("diagonal").fit(X, Y).autocorrelation_ == 0


@pytest.mark.parametrize(
    ("noise", "keywords", "message"),
    [
        ("ar2", {}, "noise=ar2 must be one of: ar1, robust"),
        ("ar1", {"times": range(149)}, "a number or a date for each of the 150 rows"),
        ("ar1", {"times": np.arange(150) // 2}, "time of row 1 is not after"),
        ("ar1", {"times": pd.DatetimeIndex([None, *range(149)])}, "time of row 1 is not after"),
        ("ar1", {"sample_weight": 2}, "must be 1, or 0 for a gap"),
    ],
)
def test_bad_input_is_refused(noise, keywords, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(noise=noise).fit(X, Y, **keywords)
