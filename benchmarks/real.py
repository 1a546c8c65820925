"""This benchmark compares our priors with ridge and PLS, by repeated folds on real data."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import NO_SAMPLE_DATA, SAMPLE_DATA
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits

from spridge_exp import FitWarning, Sites, SpatialRidge, Training
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.fitters.pls import PartialLeastSquares
from spridge_exp.inference.folds import group_weights, split
from spridge_exp.report.differences import between_folds

SETS = ("yarn", "cookie", "corn", "canada", "dti_pasat", "fishoil", "sst_soi")
PRIORS = ("diagonal", "matern", "car", "matern+diagonal", "adaptive")
MODELS = ("PLS", "PLS, tuned", "RidgeCV", *PRIORS, "adaptive, tuned")
FILTERS = ("savgol", "savgol1", "savgol2")
FOLDS, REPEATS = 10, 3


@dataclass(frozen=True)
class Target:
    """A target is one column to predict from one data set."""

    label: str
    X: np.ndarray
    y: np.ndarray
    sites: Sites
    groups: np.ndarray
    weight: np.ndarray
    in_time: bool = False
    is_counted: bool = True  # in the means

    def folds(self) -> list[np.ndarray]:
        """Return the test rows of the folds that `data.folds` and `data.repeats` give at seed 0."""
        seeds = [[0, repeat] for repeat in range(1 if self.in_time else REPEATS)]
        return [
            f for seed in seeds for f in split(len(self.y), FOLDS, self.in_time, seed, self.groups)
        ]

    def versions(self) -> list[np.ndarray]:
        """Return X as it is, and then after each preprocessing that is tried."""
        chains = [([], 11), (["snv"], 11)]
        if self.sites.latlon is None:
            chains += [([f, *then], w) for f in FILTERS for then in ([], ["snv"]) for w in (11, 25)]
        where = [list(range(len(self.sites)))], [self.sites.coords[:, 0].tolist()]
        return [Preprocessing(steps, window, 2, *where).apply(self.X) for steps, window in chains]


def rows() -> Iterator[str]:
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    targets = sorted(_targets(Path(SAMPLE_DATA)), key=lambda target: not target.is_counted)
    yield "| Set | Target | Size | " + " | ".join(MODELS) + " |"
    ratios, clear, covered = [], [], []
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for target in (target for target in targets if target.is_counted):
            line, *scores = _compare(target, pool)
            for kept, score in zip((ratios, clear, covered), scores, strict=True):
                kept.append(score)
            yield line
        yield _line("Geometric mean | | |", np.exp(np.log(ratios).mean(axis=0))[1:], ".2f")
        yield _line("Median | | |", np.median(ratios, axis=0)[1:], ".2f")
        yield _line("Worst | | |", np.max(ratios, axis=0)[1:], ".2f")
        yield _line("Targets lost to PLS | | |", np.greater(ratios, 1.005).sum(axis=0)[1:], "d")
        for name, sign in ("Clear wins", -1), ("Clear losses", 1):
            yield _line(f"{name} | | |", np.equal(clear, sign).sum(axis=0)[1:], "d")
        yield _line("Coverage | |", np.mean(covered, axis=0), ".0%").replace("nan%", "")
        for target in (target for target in targets if not target.is_counted):
            yield _compare(target, pool)[0]


def _targets(folder: Path) -> Iterator[Target]:
    for name in SETS:
        data = np.load(folder / "regression" / f"{name}.npz")
        X, coords, groups = data["X"], data["coords"], data["groups"]
        is_earth = data["coords_kind"] == "latlon"
        sites = Sites.from_latlon(*coords.T) if is_earth else Sites.from_coords(coords)
        for target, y in zip(data["target_names"], data["Y"].T, strict=True):
            rows, weight = (X, y, sites, groups), group_weights(groups)
            yield Target(f"{name} | {target}", *rows, weight, bool(data["time_series"]))
            if weight.min() < 1:
                label = f"{name}, no weights | {target}"
                yield Target(label, *rows, np.ones(len(y)), is_counted=False)
    table = pd.read_csv(folder / "spectra" / "gasoline.csv")
    y, n = table.pop("octane").to_numpy(), len(table)
    sites = Sites.from_coords(table.columns.str.extract(r"(\d+)")[0].astype(float))
    yield Target(
        "gasoline | octane", table.to_numpy(), y, sites, np.arange(n), np.ones(n), False, False
    )


def _compare(target: Target, pool: Executor) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """Return a target's line of the table, and three arrays with a value for each model.

    They hold its RMSE over that of PLS, the sign of a clear difference from PLS, and its coverage.
    """
    folds, versions = target.folds(), target.versions()
    found = list(pool.map(partial(_fold, target, versions), folds))
    squares, inside = np.transpose(found, (2, 1, 0))
    sizes = np.array([len(test) for test in folds])
    rmse = np.sqrt(squares @ sizes / sizes.sum())
    differences = [between_folds(each, squares[0], sizes, FOLDS) for each in squares]
    clear = np.array([np.sign(each.mean) * each.clear for each in differences])
    cells = [
        f"**{ratio:.2f}**" if sign else f"{ratio:.2f}"
        for ratio, sign in zip(rmse / rmse[0], clear, strict=True)
    ]
    label = f"{target.label} | {len(target.y)} x {len(target.sites)} | {rmse[0]:.3g}"
    return _line(label, cells[1:], ""), rmse / rmse[0], clear, inside @ sizes / sizes.sum()


def _fold(
    target: Target, versions: list[np.ndarray], test: np.ndarray
) -> list[tuple[float, float]]:
    """Return each model's mean squared error and coverage. Only the training rows guide choices."""
    warnings.simplefilter("ignore", FitWarning)
    train = np.delete(np.arange(len(target.y)), test)
    y, weight, groups = (each[train] for each in (target.y, target.weight, target.groups))

    def pls(X: np.ndarray) -> Any:
        known = {"time_ordered": target.in_time, "sample_weight": weight, "groups": groups}
        return PartialLeastSquares().fit(
            Training(X[train], y, target.sites, SpatialRidge(), **known)
        )

    def ours(prior: str, X: np.ndarray, calibration: int | None = 8) -> SpatialRidge:
        model = SpatialRidge(prior, target.sites, calibration=calibration, verbose=False)
        return model.fit(X[train], y, sample_weight=weight, groups=groups if calibration else None)

    def score(model: Any, X: np.ndarray) -> tuple[float, float]:
        if isinstance(model, RidgeCV):
            return np.mean((model.predict(X[test]) - target.y[test]) ** 2), np.nan
        mean, std = model.predict(X[test], return_std=True)
        return np.mean((mean - target.y[test]) ** 2), np.mean(
            abs(mean - target.y[test]) < 1.96 * std
        )

    raw, by_pls = versions[0], [(pls(X), X) for X in versions]
    likeliest = max(versions, key=lambda X: ours("diagonal", X, None).log_evidence_)
    fits = [
        by_pls[0],
        min(by_pls, key=lambda each: each[0].std),
        (_ridge(raw[train], y, weight, groups), raw),
    ]
    fits += [(ours(prior, raw), raw) for prior in PRIORS]
    fits += [(ours("adaptive", likeliest), likeliest)]
    return [score(*each) for each in fits]


def _ridge(X: np.ndarray, y: np.ndarray, weight: np.ndarray, groups: np.ndarray) -> RidgeCV:
    """Fit ridge, tuned by leave-one-out, or by folds of whole samples if there are replicates."""
    alphas, folds = np.linalg.norm(X - X.mean(axis=0), 2) ** 2 * np.logspace(-12, 2, 57), None
    if len(set(groups)) < len(y):
        folds = [(np.delete(range(len(y)), f), f) for f in split(len(y), 5, False, 0, groups)]
    return RidgeCV(alphas, cv=folds, scoring=folds and "neg_mean_squared_error").fit(X, y, weight)


def _line(label: str, values: Any, style: str) -> str:
    return " | ".join([f"| {label}", *(format(value, style) for value in values)]) + " |"
