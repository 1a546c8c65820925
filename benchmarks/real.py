"""This benchmark sets our models beside a tuned peer from scikit-learn, on 15 real data sets.

Each set has four folds, and counts once, with the geometric mean over its first two targets.
"""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np
from measure import NO_SAMPLE_DATA, SAMPLE_DATA
from scipy.signal import savgol_filter
from scipy.spatial.distance import pdist
from sklearn.cross_decomposition import PLSRegression
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from threadpoolctl import threadpool_limits

from spridge_exp import AutoRidge, Sites

SETS = (
    *("yarn", "cookie", "corn", "canada", "dti_pasat", "fishoil", "sst_soi", "beer"),
    *("wheat_kernels", "tablets", "sugar_eem", "budburst", "yale_light", "soil_mir"),
    "sst_nino_forecast",
)
LOPSIDED = ("corn", "beer")  # our lead on these two is so large that means are also given without
SINGLE = ("diagonal", "matern", "adaptive", "adaptive, nonlinear")  # on the raw columns
MODELS = ("PLS", *SINGLE, "AutoRidge")
FOLDS, INNER_FOLDS = 4, 5


@dataclass(frozen=True)
class DataSet:
    X: np.ndarray
    Y: np.ndarray
    sites: Sites
    groups: np.ndarray  # the replicates of a sample have the same number
    published_test: np.ndarray
    is_line: bool
    is_time_series: bool

    @classmethod
    def read(cls, name: str) -> Self:
        data = np.load(Path(SAMPLE_DATA, "regression", f"{name}.npz"))
        coords, kind = data["coords"], data["coords_kind"]
        sites = Sites.from_latlon(*coords.T) if kind == "latlon" else Sites.from_coords(coords)
        X, Y = data["X"].astype(float), data["Y"][:, :2].astype(float)
        kinds = bool(kind == "line"), bool(data["time_series"])
        return cls(X, Y, sites, data["groups"], data["test"], *kinds)

    def folds(self) -> list[np.ndarray]:
        """Return a mask of the test rows of each fold. A time series has contiguous ones."""
        n = len(self.X)
        numbers = np.arange(n) * FOLDS // n if self.is_time_series else self.groups % FOLDS
        return [numbers == fold for fold in range(FOLDS)]

    def views(self) -> list[np.ndarray]:
        """Return X, and for a spectrum its first derivative and the SNV of both."""
        if not self.is_line:
            return [self.X]
        plain = [self.X, savgol_filter(self.X, 11, 2, deriv=1)]
        return plain + [(X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True) for X in plain]


@dataclass(frozen=True)
class Tested:
    """These are the results of one target on the test rows of one fold."""

    errors: np.ndarray  # a column for the peer, and then one for each of MODELS
    is_covered: np.ndarray  # by the 95% interval of AutoRidge
    seconds: tuple[float, float]  # of AutoRidge and of the peer, on one core each


def rows(*chosen: str) -> Iterator[str]:
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    unknown = set(chosen) - set(SETS)
    if unknown:
        yield f"{min(unknown)} is not one of {', '.join(SETS)}."
        return
    yield _line("Set", "Size", "Peer's RMSE", *MODELS, "Coverage", "Time")
    ratios, coverages, seconds = {}, [], []
    for name in chosen or SETS:
        data = DataSet.read(name)
        with ProcessPoolExecutor() as pool:
            tasks = [pool.submit(_test, data, *pair) for pair in product(data.Y.T, data.folds())]
            tested = [task.result() for task in tasks]
        errors = np.vstack([each.errors for each in tested]).reshape(*data.Y.T.shape, -1)
        peer, *ours = _geometric_mean(np.sqrt(np.mean(errors**2, axis=1)))
        ratios[name] = np.array(ours) / peer
        coverages.append(np.concatenate([each.is_covered for each in tested]).mean())
        seconds.append(np.sum([each.seconds for each in tested], axis=0))
        size, cost = "{} x {}".format(*data.X.shape), np.divide(*seconds[-1])
        yield _line(name, size, f"{peer:.3g}", *ratios[name], f"{coverages[-1]:.0%}", cost)
    if len(ratios) > 1:
        every, cost = list(ratios.values()), np.divide(*np.sum(seconds, axis=0))
        yield _line("Mean", "", "", *_geometric_mean(every), f"{np.mean(coverages):.1%}", cost)
        others = [each for name, each in ratios.items() if name not in LOPSIDED] or every
        yield _line("Mean without corn and beer", "", "", *_geometric_mean(others), "", "")
        yield _line("Worst", "", "", *np.max(every, axis=0), "", "")
        yield _line("Sets lost", "", "", *map(str, np.greater(every, 1.005).sum(axis=0)), "", "")
    if "wheat_kernels" in ratios:
        data = DataSet.read("wheat_kernels")
        X, y, test = data.X, data.Y[:, 0], data.published_test
        model = AutoRidge(data.sites, verbose=False).fit(X[~test], y[~test])
        rmse = np.sqrt(np.mean((model.predict(X[test]) - y[test]) ** 2))
        yield f"\nOn the published split of wheat_kernels, AutoRidge has an RMSE of {rmse:.3f}."


def _test(data: DataSet, y: np.ndarray, test: np.ndarray) -> Tested:
    """Fit the peer and our models to the rows outside a fold, and predict the fold."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        model = AutoRidge(data.sites, verbose=False)
        model.fit(data.X[~test], y[~test], groups=data.groups[~test])
        mean, std = model.predict(data.X[test], return_std=True)
        halfway = time.process_time()
        peer, pls = _peer(data, y, test)
        seconds = halfway - began, time.process_time() - halfway
    single = [model.models_[name].predict(data.X[test]) for name in SINGLE]
    errors = np.column_stack([peer, pls, *single, mean]) - y[test, None]
    return Tested(errors, np.abs(mean - y[test]) < 1.96 * std, seconds)


def _peer(data: DataSet, y: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictions of the best PLS or kernel ridge on any view, and of PLS on raw X."""
    level, groups = y[~test].mean(), data.groups[~test]
    if data.is_time_series:
        folds = list(KFold(INNER_FOLDS).split(groups))
    else:
        folds = list(GroupKFold(INNER_FOLDS).split(groups, groups=groups))
    most = min(40, data.X.shape[1], *(len(train) - 1 for train, _ in folds))
    found = []
    for X in data.views():
        usual = 1 / np.median(pdist(X[~test], "sqeuclidean"))
        kernels = {"gamma": usual * np.logspace(-3, 1, 9), "alpha": np.logspace(-10, 1, 23)}
        for model, grid in [
            (PLSRegression(scale=False), {"n_components": range(1, most + 1)}),
            (KernelRidge(kernel="rbf"), kernels),
        ]:
            search = GridSearchCV(model, grid, scoring="neg_mean_squared_error", cv=folds)
            search.fit(X[~test], y[~test] - level)
            found.append((search.best_score_, search.predict(X[test]) + level))
    return max(found, key=lambda each: each[0])[1], found[0][1]


def _geometric_mean(values: np.ndarray | list[np.ndarray]) -> np.ndarray:
    return np.exp(np.log(values).mean(axis=0))


def _line(*cells: str | float) -> str:
    return "| " + " | ".join(c if isinstance(c, str) else f"{c:.2f}" for c in cells) + " |"
