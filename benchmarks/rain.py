"""This benchmark predicts winter rain at 11 Iberian stations, beside the usual pair of GLMs."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from measure import NO_SAMPLE_DATA, SAMPLE_DATA
from sklearn.decomposition import PCA
from sklearn.linear_model import GammaRegressor, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from spridge_exp import SpatialHurdle, SpatialRidge
from spridge_exp.data.base import SOURCES
from spridge_exp.estimator.families import family_of
from spridge_exp.inference.likelihoods import HurdleDistribution, exceeds
from spridge_exp.results.scores import score_target

THRESHOLD = 1.0  # mm
SCORES = "crps", "rmse", "coverage", "wet_share", "deviation", "p98"


def rows() -> Iterator[str]:
    """Yield each model's mean scores over the stations, on the test days."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    with tempfile.TemporaryDirectory() as cache:
        data = SOURCES["field"](
            field=f"{SAMPLE_DATA}/iberia/predictors.nc",
            variable=("psl", "ta850", "hus850"),
            series=f"{SAMPLE_DATA}/iberia/stations_pr.csv",
            series_variable="all",
            test_from="1997-12-01",
            cache=cache,
        ).load(0, 0)
        X, new = np.array(data.X_train, float), np.array(data.X_test, float)
    common = {"terms": data.terms, "verbose": False}
    hurdle = partial(SpatialHurdle, threshold=THRESHOLD, **common)
    models = {
        "Two GLMs": None,
        "Gaussian": SpatialRidge(calibration=8, **common),
        "matern": hurdle(),
        "diagonal": hurdle("diagonal"),
        "matern with the kernel term": hurdle(nonlinear=True),
    }
    yield f"| Model | {' | '.join(SCORES)} | seconds |"
    for name, model in models.items():
        start, stations = time.perf_counter(), []
        for y, observed in zip(data.y_train.T, data.y_test.T, strict=True):
            known = X[~np.isnan(y)], y[~np.isnan(y)]
            if model is None:
                stations.append(_scores_of_glms(*known, new, observed))
            else:
                family = family_of(model.fit(*known))
                stations.append(
                    score_target(family.predictions(model, new, 0.95), observed, family)
                )
        means = pd.DataFrame(stations).mean()
        yield _row(name, means.reindex(SCORES), f"{time.perf_counter() - start:.0f}")
    yield _row("Observed", means.reindex([f"{score}_observed" for score in SCORES]), "")


def _row(name: str, scores: pd.Series, seconds: str) -> str:
    cells = ["" if np.isnan(score) else f"{score:.3f}" for score in scores]
    return f"| {name} | {' | '.join(cells)} | {seconds} |"


def _scores_of_glms(
    X: np.ndarray, y: np.ndarray, new: np.ndarray, observed: np.ndarray
) -> dict[str, float]:
    """Score a logistic and a gamma regression on 20 principal components, without a penalty."""
    components = make_pipeline(StandardScaler(), PCA(20, whiten=True, random_state=0)).fit(X)
    X, new = components.transform(X), components.transform(new[~np.isnan(observed)])
    is_wet, observed = exceeds(y, THRESHOLD), observed[~np.isnan(observed)]
    probability = LogisticRegression(C=1e6, max_iter=1000).fit(X, is_wet).predict_proba(new)[:, 1]
    gamma = GammaRegressor(alpha=0, max_iter=1000).fit(X[is_wet], y[is_wet])
    dispersion = np.sum((y[is_wet] / gamma.predict(X[is_wet]) - 1) ** 2) / (is_wet.sum() - 21)
    shape, scale = np.full(len(new), 1 / dispersion), gamma.predict(new) * dispersion
    amounts = HurdleDistribution(probability, shape, scale, threshold=0)
    return {
        "crps": amounts.crps(observed).mean(),
        "rmse": np.sqrt(np.mean((amounts.mean - observed) ** 2)),
        "wet_share": probability.mean(),
        "deviation": np.sqrt(amounts.variance.mean() + amounts.mean.var()),
        "p98": amounts.pooled_quantile(0.98),
    }
