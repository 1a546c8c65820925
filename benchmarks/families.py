"""These benchmarks fit classes and counts on real data, beside cross-validated scikit-learn."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import NO_SAMPLE_DATA, SAMPLE_DATA, Row, in_turns
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.linear_model import LogisticRegressionCV, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from spridge_exp import Sites, SpatialLogistic, SpatialPoisson
from spridge_exp.inference.folds import split
from spridge_exp.report.differences import between_folds

PRIORS = ("diagonal", "matern", "car", "adaptive")
FOLDS, REPEATS = 10, 3


def load(name: str) -> dict[str, Any]:
    return dict(np.load(Path(SAMPLE_DATA, "regression", f"{name}.npz")))


def errors() -> Iterator[str]:
    """Yield each model's held-out loss, in bold where it clearly differs from scikit-learn's."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Set | Split | scikit-learn | " + " | ".join(PRIORS) + " |"
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in ("zip38", "dti_case", "chicago"):
            data = load(name)
            n = len(data["X"])
            splits = {
                "Repeated folds": [
                    f for k in range(REPEATS) for f in split(n, FOLDS, False, [0, k])
                ]
            }
            if data["time_series"]:
                splits["Contiguous folds"] = split(n, FOLDS, True, 0)
            if name == "zip38":
                splits["Published"] = [np.flatnonzero(data["test"])]
            for label, folds in splits.items():
                found = np.transpose(list(pool.map(partial(_losses, data), folds)))
                sizes = np.array([len(fold) for fold in folds])
                cells = [f"{mean:.4g}" for mean in found @ sizes / sizes.sum()]
                for k in range(1, len(found)) if len(folds) > 1 else ():
                    if between_folds(found[k], found[0], sizes, FOLDS, rooted=False).clear:
                        cells[k] = f"**{cells[k]}**"
                yield f"| {name}, {n} x {data['X'].shape[1]} | {label} | {' | '.join(cells)} |"


def _losses(data: dict[str, Any], test: np.ndarray) -> list[float]:
    """Return the loss on the rows `test` of scikit-learn's model, and then of each of our priors.

    scikit-learn's model is tuned on the same loss. All columns share one scale.
    """
    warnings.simplefilter("ignore")
    X, y, sites = data["X"], data["Y"][:, 0], Sites.from_coords(data["coords"])
    train = np.delete(np.arange(len(y)), test)
    X = (X - X[train].mean(axis=0)) / X[train].std()
    is_binary = data["family"] == "binary"
    if is_binary:
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        peer = LogisticRegressionCV(Cs=25, cv=folds, scoring="neg_log_loss", max_iter=1000)
    else:
        folds = KFold(5) if np.ptp(test) < len(test) else KFold(5, shuffle=True, random_state=0)
        grid, score = {"alpha": np.logspace(-4, 4, 25)}, "neg_mean_poisson_deviance"
        peer = GridSearchCV(
            PoissonRegressor(solver="newton-cholesky"), grid, scoring=score, cv=folds
        )
    kind = SpatialLogistic if is_binary else SpatialPoisson
    models = [peer, *(kind(prior, sites, verbose=False) for prior in PRIORS)]
    fitted = [model.fit(X[train], y[train]) for model in models]
    if is_binary:
        return [log_loss(y[test], m.predict_proba(X[test]), labels=[0, 1]) for m in fitted]
    return [mean_poisson_deviance(y[test], model.predict(X[test])) for model in fitted]


def multiclass() -> Iterator[str]:
    """Yield the test log loss on sets of several classes, beside that of a multinomial model."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    warnings.simplefilter("ignore")
    brain = load("haxby_slice8")
    sets = {
        "haxby_slice8": (
            brain["X"],
            brain["Y"][:, 0],
            brain["test"],
            Sites.from_coords(brain["coords"]),
        )
    }
    for name, loader in {"digits": load_digits, "wine": load_wine, "iris": load_iris}.items():
        X, y = loader(return_X_y=True)
        X, sites = (X, Sites.grid(8, 8)) if name == "digits" else (scale(X), None)
        sets[name] = X, y, np.arange(len(y)) % 3 == 0, sites
    yield "| Set | scikit-learn | diagonal | matern |"
    for name, (X, y, test, sites) in sets.items():
        models = [LogisticRegressionCV(Cs=25, scoring="neg_log_loss", max_iter=1000)]
        models += [SpatialLogistic(prior, sites, verbose=False) for prior in PRIORS[:2]]
        fitted = (model.fit(X[~test], y[~test]) for model in models)
        cells = [f"{log_loss(y[test], model.predict_proba(X[test])):.3f}" for model in fitted]
        yield f"| {name}, {len(X)} x {X.shape[1]} | {' | '.join(cells)} |"


def times() -> Iterator[Row | str]:
    """Time our fits beside `LogisticRegressionCV` with 10 penalties and 5 folds, on one thread."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    warnings.simplefilter("ignore")
    for name in ("zip38", "dti_case"):
        data = load(name)
        X, y = data["X"][~data["test"]], data["Y"][~data["test"], 0]

        def ours(prior: str, X: Any = X, y: Any = y, coords: Any = data["coords"]) -> None:
            SpatialLogistic(prior, Sites.from_coords(coords)).fit(X, y)

        fits = {prior: partial(ours, prior) for prior in PRIORS}
        with threadpool_limits(1):
            seconds = in_turns(fits | {"peer": partial(LogisticRegressionCV().fit, X, y)}, 7)
        for prior in PRIORS:
            work = f"{name}, {len(X)} x {X.shape[1]}, {prior}"
            yield Row(work, seconds[prior], "`LogisticRegressionCV`", seconds["peer"])
