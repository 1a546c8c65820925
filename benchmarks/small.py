"""These benchmarks time the paper's simulation on one thread, beside other tools."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import dense
import numpy as np
import pandas as pd
from fastridge import RidgeEM
from measure import Row, in_turns
from sklearn.linear_model import BayesianRidge, RidgeCV
from threadpoolctl import threadpool_limits

from spridge_exp import CAR, Diagonal, Matern, Sites, SpatialRidge, Training
from spridge_exp.fitters.cv import CrossValidation
from spridge_exp.priors import car, matern

COORDS = dense.grid(15, 15)
DRAWS = 10

_GAM = """
suppressMessages(library(mgcv))
X <- as.matrix(read.table("X")); y <- scan("y", quiet = TRUE)
S <- unname(as.matrix(read.table("S")))
time <- system.time(fit <- gam(y ~ X, paraPen = list(X = list(S)), method = "REML"))
cat(format(c(time[["elapsed"]], fit$reml.scale, coef(fit)[-1]), digits = 15))
"""


def fit(prior: object, X: np.ndarray, y: np.ndarray) -> SpatialRidge:
    """With new sites each time. What is kept between fits is found again by their values."""
    return SpatialRidge(prior, Sites.grid(15, 15)).fit(X, y)


def first_fit(prior: object, X: np.ndarray, y: np.ndarray) -> SpatialRidge:
    for each in (*vars(car).values(), *vars(matern).values()):
        getattr(each, "cache_clear", lambda: None)()
    return fit(prior, X, y)


def rows() -> Iterator[Row]:
    with threadpool_limits(1):
        for n, name in product((50, 200, 400, 800), dense.TRUTHS):
            times = []
            for seed in range(DRAWS):
                X, y, _ = dense.simulate(seed, name, COORDS, n)
                fits = {"first": partial(first_fit, name, X, y), "ours": partial(fit, name, X, y)}
                fits["`BayesianRidge`"] = partial(BayesianRidge().fit, X, y)
                if (n, name) == (800, "diagonal"):
                    fits["`fastridge`"] = partial(RidgeEM().fit, X, y)
                times.append(in_turns(fits, 5))
                gap = dense.exhaustive_maximum(name, COORDS, X, y) - fit(name, X, y).log_evidence_
                if gap > 1e-3:
                    raise AssertionError(f"A {name} fit is {gap:.3g} below the maximum.")
            means = pd.DataFrame(times).mean()
            for peer in means.index[2:]:
                remark = f"{means['first'] / means[peer]:.2f} for the first fit on these sites"
                yield Row(f"{n} x 225, {name}", means["ours"], peer, means[peer], remark)
        yield from _cross_validation()


def _cross_validation() -> Iterator[Row]:
    X, y, _ = dense.simulate(0, "diagonal", COORDS, 800)
    grid = np.sum((X - X.mean(axis=0)) ** 2) / 225 * np.logspace(4, -7, 111)
    folds = RidgeCV(grid, cv=10, scoring="neg_mean_squared_error")

    def ours() -> SpatialRidge:
        training = Training(X, y, Sites.grid(15, 15), SpatialRidge(), time_ordered=True)
        return CrossValidation(folds=10).fit(training)

    times = in_turns(
        {"ours": ours, "`RidgeCV`, leave one out": partial(RidgeCV(grid).fit, X, y)}, 15
    )
    times |= in_turns({"`RidgeCV(cv=10)`": partial(folds.fit, X, y)}, 1)
    np.testing.assert_allclose(ours().coef_, folds.coef_, rtol=1e-6)
    for peer in list(times)[1:]:
        yield Row("800 x 225, 10-fold `cv`", times["ours"], peer, times[peer])


def mgcv() -> Iterator[Row | str]:
    """Time our fits beside mgcv's. The shape is fixed, as mgcv estimates only the two variances."""
    probe = ["Rscript", "-e", "library(mgcv)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        yield "Skipped: R with mgcv is not installed (Debian: r-cran-mgcv)."
        return
    priors = {"diagonal": Diagonal(), "matern": Matern(range=4), "car": CAR(alpha=0.9)}
    for name, prior in priors.items():
        X, y, _ = dense.simulate(0, name, COORDS, 800)
        penalty = np.linalg.inv(dense.covariance(name, COORDS, **dense.TRUTHS[name]))
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            for file, values in {"X": X, "y": y, "S": (penalty + penalty.T) / 2}.items():
                np.savetxt(Path(folder, file), values)
            output = subprocess.check_output(["Rscript", "-e", _GAM], cwd=folder)
            ours = in_turns({"ours": partial(fit, prior, X, y)}, 9)["ours"]
        seconds, noise, *coef = map(float, output.split())
        model = fit(prior, X, y)
        apart = np.abs(model.coef_ - coef).max() / np.abs(coef).max()
        noise_apart = abs(model.noise_variance_ / noise - 1)
        remark = f"coefficients agree to {apart:.0e}, noise to {noise_apart:.0e}"
        yield Row(f"800 x 225, {name}, shape fixed", ours, "mgcv", seconds, remark)
