"""These benchmarks time many targets on synthetic data, and score them on Iberian winters."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dense
import numpy as np
from measure import NO_SAMPLE_DATA, SAMPLE_DATA, Row, in_turns, once
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits

from spridge_exp import Matern, Sites, SpatialRidge
from spridge_exp.data.base import SOURCES

ALPHAS = np.logspace(-3, 6, 37)
FIELDS = ("psl", "ta850", "hus850", "tas", "pr")
SERIES = {
    "E-OBS temperature": "eobs_tas.nc",
    "Station temperature": "stations_tas.csv",
    "Station precipitation": "stations_pr.csv",
}
MODELS: dict[str, dict[str, Any]] = {
    "matern": {},
    "diagonal": {"prior": "diagonal"},
    "car": {"prior": "car"},
    "diagonal, each alone": {"prior": "diagonal", "shared_shape": False},
}


def simulate(targets: int) -> tuple[np.ndarray, np.ndarray]:
    X, rng = dense.simulate(0, "matern", dense.grid(15, 15), 800)[0], np.random.default_rng(0)
    coef = Matern().sample(Sites.grid(15, 15), rng, targets)
    return X, X @ coef.T + rng.normal(0, 6, (800, targets))


def fit(X: np.ndarray, Y: np.ndarray, **settings: Any) -> SpatialRidge:
    return SpatialRidge("matern", Sites.grid(15, 15), verbose=False, **settings).fit(X, Y)


def rows() -> Iterator[Row]:
    peer = "`RidgeCV`, 37 alphas"
    with threadpool_limits(1):
        X, Y = simulate(10_000)
        ours = once(fit, X, Y)
        theirs = once(RidgeCV(ALPHAS, alpha_per_target=True).fit, X, Y)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model")
            ours.result.save(path)
            remark = (
                f"{ours.gigabytes:.2f} GB beyond X and Y, where a d x d array each would take "
                f"{8e-9 * 225**2 * 10_000:.1f}; a file of {path.stat().st_size / 1e6:.0f} MB"
            )
        yield Row("800 x 225, 10,000 targets, matern", ours.seconds, peer, theirs.seconds, remark)

        X, Y = simulate(200)
        gappy = np.where(np.random.default_rng(0).random(Y.shape) < 0.05, np.nan, Y)
        fits = {
            peer: partial(RidgeCV(ALPHAS, alpha_per_target=True).fit, X, Y),
            "`RidgeCV`, its default 3": partial(RidgeCV(alpha_per_target=True).fit, X, Y),
            "ours": partial(fit, X, Y),
        }
        seconds = in_turns(fits, 9)
        for name in list(fits)[:2]:
            yield Row("800 x 225, 200 targets, matern", seconds["ours"], name, seconds[name])
        alone = once(partial(fit, shared_shape=False), X, Y)
        yield Row("the same, `shared_shape=False`", alone.seconds, peer, seconds[peer])

        def loop() -> list[SpatialRidge]:
            return [fit(X[~np.isnan(y)], y[~np.isnan(y)]) for y in gappy.T]

        seconds = in_turns({"ours": partial(fit, X, gappy), "loop": loop}, 3)
        work = "the same, each with gaps of its own"
        yield Row(work, seconds["ours"], "a loop of single fits", seconds["loop"])


def iberia() -> Iterator[str]:
    """Yield the mean RMSE over the targets, on five blocks of training and on the test."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Targets | Scored on | `RidgeCV` | " + " | ".join(MODELS) + " |"
    for label, name in SERIES.items():
        with tempfile.TemporaryDirectory() as cache:
            folder = f"{SAMPLE_DATA}/iberia"
            files = {"field": f"{folder}/predictors.nc", "series": f"{folder}/{name}"}
            settings = {"variable": FIELDS, "series_variable": "all", "test_from": "1997-12-01"}
            data = SOURCES["field"](**files, **settings, cache=cache).load(0, 0)
        X, Y = (
            np.vstack([data.X_train, data.X_test]).astype(float),
            np.vstack([data.y_train, data.y_test]),
        )
        train = np.arange(len(data.y_train))
        blocks = [(np.setdiff1d(train, block), block) for block in np.array_split(train, 5)]
        splits = {
            "Training blocks": blocks,
            "Test period": [(train, np.arange(len(train), len(X)))],
        }
        for scored, pairs in splits.items():
            errors = []
            for settings in (None, *MODELS.values()):
                model = None
                if settings is not None:
                    model = SpatialRidge(terms=data.terms, verbose=False, **settings)
                misses = [_predict(model, X[a], Y[a], X[b]) - Y[b] for a, b in pairs]
                errors.append(np.sqrt(np.nanmean(np.vstack(misses) ** 2, axis=0)).mean())
            cells = " | ".join(f"{error:.3f}" for error in errors)
            yield f"| {label}, {Y.shape[1]} | {scored} | {cells} |"


def _predict(
    model: SpatialRidge | None, X: np.ndarray, Y: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """Fit the model and predict `new`. For None, use ridge with a penalty for each target."""
    if model:
        return model.fit(X, Y).predict(new)
    predicted, units = np.empty((len(new), Y.shape[1])), X.std(axis=0)
    patterns, which = np.unique(~np.isnan(Y.T), axis=0, return_inverse=True)
    for number, present in enumerate(patterns):
        ridge = RidgeCV(ALPHAS, alpha_per_target=True)
        ridge.fit(X[present] / units, Y[present][:, which == number])
        predicted[:, which == number] = ridge.predict(new / units).reshape(len(new), -1)
    return predicted
