"""This benchmark predicts wave height at real places from North Atlantic wind, beside peers."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from measure import NO_SAMPLE_DATA, SAMPLE_DATA
from sklearn.linear_model import RidgeCV
from sklearn.metrics import root_mean_squared_error

from spridge_exp import Dataset, FieldModel, Fields, SpatialRidge, Training
from spridge_exp.data import read_series
from spridge_exp.data.base import SOURCES
from spridge_exp.estimator.families import GAUSSIAN
from spridge_exp.fitters.base import FITTERS
from spridge_exp.results.scores import score_target

# Each record gives the waves, their place, and the start of the test period.
# Without a start, the last fifth is the test period.
RECORDS = {
    "Off Portugal": ("north-atlantic/hs_daily.csv", 42, -10, "2009"),
    "Off the Algarve": ("formats/era5/waves_portugal_200?.nc", 36.5, -7, None),
    "NDBC 44014": ("formats/ndbc/44014h200?.txt", 36.61, -74.84, "2007"),
    "Candhis 04403": ("formats/candhis/Candhis_04403_2010_arch.csv", 47.239, -2.787, None),
}
WIND = "north-atlantic/geostrophic_wind_daily.nc"
THREE_HOURLY = "north-atlantic/sea_state_3hourly.csv"
SCORES = {"rmse": ".3f", "crps": ".3f", "coverage": ".1%", "coverage_top": ".1%"}


def rows() -> Iterator[str]:
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Record | Rows | Columns | Model | " + " | ".join(SCORES) + " | bias of top 5% |"
    for record in RECORDS:
        with tempfile.TemporaryDirectory() as cache:
            swell, wind = (load(name, record, cache) for name in ("swell", "wind"))
            for name, data, model in _models(swell, wind):
                if isinstance(model, SpatialRidge):
                    mean, std = model.predict(data.X_test, return_std=True)
                else:
                    mean, std = model.predict(data.X_test), np.full(len(data.y_test), np.nan)
                columns = {"predicted": mean.clip(0), "std": std}
                scores = score_target(columns, data.y_test, GAUSSIAN)
                cells = [record, f"{len(data.y_train)} + {len(mean)}", str(len(data.sites)), name]
                cells += [format(scores[k], f) if scores[k] >= 0 else "" for k, f in SCORES.items()]
                is_storm = data.y_test >= np.quantile(data.y_test, 0.95)
                cells.append(f"{np.mean((mean - data.y_test)[is_storm]):+.2f}")
                yield f"| {' | '.join(cells)} |"


def priors() -> Iterator[str]:
    """Yield how well each prior does with the paper's predictor, on the first record."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Prior | Test RMSE over that of matern | Gain in log evidence | Estimates |"
    with tempfile.TemporaryDirectory() as cache:
        data = load("wind", "Off Portugal", cache)
        models, errors = {}, {}
        for name in "diagonal", "matern", "car", "decay", "adaptive":
            model = SpatialRidge(name, data.sites, verbose=False).fit(data.X_train, data.y_train)
            models[name], errors[name] = model, _test_rmse(model, data)
        for name, model in models.items():
            gain = model.log_evidence_ - models["matern"].log_evidence_
            cells = [name, f"{errors[name] / errors['matern']:.3f}", f"{gain:.1f}"]
            cells.append(", ".join(f"{k} {v:.3g}" for k, v in model.prior_params_.items()))
            yield f"| {' | '.join(cells)} |"


def weights() -> Iterator[str]:
    """Yield the test RMSE of 3-hourly waves, with and without the weights of `data=swell`.

    The wind is interpolated from daily means. Each year trains on its first nine months.
    """
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Year | With the weights | Without them | AR(1) noise |"
    daily = xr.load_dataset(Path(SAMPLE_DATA, WIND))
    daily["time"] = daily.indexes["time"].normalize() + np.timedelta64(12, "h")
    for year in "2002", "2004", "2006", "2008":
        with tempfile.TemporaryDirectory() as cache:
            wind = str(Path(cache, "wind.nc"))
            daily.sel(time=year).resample(time="3h").interpolate().drop_encoding().to_netcdf(wind)
            waves = str(Path(SAMPLE_DATA, THREE_HOURLY))
            given = {"wind": wind, "waves": waves, "test_from": f"{year}-10", "stamp": "instant"}
            data = load("swell", "Off Portugal", cache, **given)
            errors = []
            for noise, weight in (None, data.sample_weight), (None, None), ("ar1", None):
                model = SpatialRidge("swell", terms=data.terms, noise=noise, verbose=False)
                model.fit(data.X_train, data.y_train, weight, times=data.times)
                errors.append(f"{_test_rmse(model, data):.3f}")
            yield f"| {year}, {len(data.sites)} columns | {' | '.join(errors)} |"


def load(source: str, record: str, cache: str, **changes: Any) -> Dataset:
    """Return the columns that a source makes for one of the records."""
    waves, lat, lon, test_from = RECORDS[record]
    files = {"wind": str(Path(SAMPLE_DATA, WIND)), "waves": str(Path(SAMPLE_DATA, waves))}
    settings = files | {"lat": lat, "lon": lon, "test_from": test_from, "cache": cache}
    return SOURCES[source](**settings | changes).load(0, 0)


def _test_rmse(model: SpatialRidge, data: Dataset) -> float:
    """Return the error on the test rows, with heights clipped at zero as a run clips them."""
    return root_mean_squared_error(data.y_test, model.predict(data.X_test).clip(0))


def lags() -> Iterator[str]:
    """Yield the test RMSE of daily wave height from pressure, with more and more lags."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    folder = Path(SAMPLE_DATA, "north-atlantic")
    pressure = xr.load_dataset(folder / "pressure_daily.nc")
    heights = read_series(folder / "hs_daily.csv").tz_localize(None)
    models = {"RidgeCV": RidgeCV(np.logspace(4, 12, 49))}
    models["matern"] = SpatialRidge(verbose=False)
    models["nonlinear"] = SpatialRidge(nonlinear=True, verbose=False)
    yield f"| Features | {' | '.join(models)} |"
    for features in Fields(), *(Fields(range(k)) for k in (2, 3, 5)), Fields(range(3), 2, True):
        errors = []
        for model in models.values():
            fitted = FieldModel(model, features).fit(pressure, heights[:"2008"])
            error = (fitted.predict(pressure).predicted.to_series() - heights)["2009":]
            errors.append(f"{np.sqrt(np.mean(error**2)):.3f}")
        yield f"| {features} | {' | '.join(errors)} |"


def _models(swell: Dataset, wind: Dataset) -> Iterator[tuple[str, Dataset, Any]]:
    X, y = np.array(swell.X_train, float), swell.y_train
    for name, settings in [
        ("swell, nonlinear", {"calibration": 8, "nonlinear": True}),
        ("swell", {"calibration": 8}),
        ("swell, not calibrated", {}),
    ]:
        model = SpatialRidge("swell", terms=swell.terms, verbose=False, **settings)
        yield name, swell, model.fit(X, y)
    alphas = np.linalg.norm(X - X.mean(axis=0), 2) ** 2 * np.logspace(-12, 2, 57)
    yield "RidgeCV", swell, RidgeCV(alphas).fit(X, y)
    training = Training(X, y, swell.sites, SpatialRidge(), time_ordered=True)
    yield "boosting", swell, FITTERS["boosting"]().fit(training)
    model = SpatialRidge("matern", wind.sites, calibration=8, verbose=False)
    yield "wind", wind, model.fit(wind.X_train, wind.y_train)
