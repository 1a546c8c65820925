"""These benchmarks fit synthetic data of the paper's size and beyond, with all cores."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from measure import Row, in_turns, once
from scipy import ndimage

from spridge_exp import Sites, SpatialRidge, Statistics
from spridge_exp.estimator.problem import resolve
from spridge_exp.inference.evidence import Evidence

ROWS, COLUMNS = 67088, 5651
PRIORS = ("diagonal", "matern", "car")


def ocean() -> Sites:
    """Return as many cells of half a degree as the paper's application has."""
    lat, lon = np.mgrid[30:60:0.5, -55:-7.5:0.5].reshape(2, -1)[:, :COLUMNS]
    return Sites.from_latlon(lat, lon)


def fields(rng: np.random.Generator, count: int, shape: tuple[int, int]) -> np.ndarray:
    """Return rows whose neighbouring columns correlate at about 0.9."""
    rows = np.empty((count, shape[0] * shape[1]))
    for block in np.array_split(rows, -(-count // 200)):
        white = rng.standard_normal((len(block), *shape))
        block[:] = (5 * ndimage.uniform_filter(white, (1, 7, 7)) + 0.1 * white).reshape(block.shape)
    return rows


def target(rng: np.random.Generator, X: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return a target from smooth coefficients. Noise leaves the paper's correlation of 0.95."""
    coef = ndimage.gaussian_filter(rng.standard_normal(shape), shape[0] / 20).ravel()
    signal = X @ coef[: X.shape[1]]
    return signal + rng.normal(0, signal.std() / 3, len(X))


def confirm_maximum(model: SpatialRidge, statistics: Statistics) -> None:
    """Raise an error if a small or a large move of any parameter raises the evidence.

    Unlike the fit, this check uses no gradient.
    """
    evidence = Evidence(resolve(model, 1, statistics.n_features).problem(statistics)[0])
    x = evidence.encode(model.prior_params_ | {"noise_variance": model.noise_variance_})
    for move in np.kron([[-1], [-0.02], [0.02], [1]], np.eye(len(x))):
        point = evidence.at(np.clip(x + move, evidence.lower, evidence.upper))
        if not model.converged_ or (point and point.value > model.log_evidence_ + 1e-4):
            raise AssertionError(f"The {model.prior} fit is not at a maximum.")


def tall_data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = np.ascontiguousarray(fields(rng, rows, (60, 95))[:, :COLUMNS])
    return X, target(rng, X, (60, 95))


def tall() -> Iterator[Row]:
    """Time each prior at the paper's size, beside one `X.T @ X`."""
    X, y = tall_data(ROWS)
    gram = once(lambda: X.T @ X).seconds
    statistics = Statistics.from_arrays(X, y)
    for prior in PRIORS:
        run = once(SpatialRidge(prior, ocean(), verbose=False).fit, X, y)
        confirm_maximum(run.result, statistics)
        remark = f"{run.gigabytes:.1f} GB beyond X; {run.result.n_iter_} steps"
        yield Row(f"{ROWS} x {COLUMNS}, {prior}", run.seconds, "`X.T @ X`", gram, remark)
        del run


def kernel() -> Iterator[Row]:
    """Time a fit with a kernel term beside the linear fit, as the rows grow."""
    for rows in ROWS // 4, ROWS:
        X, y = tall_data(rows)
        y += (y - y.mean()) ** 2 / y.std() / 2
        linear = once(SpatialRidge("matern", ocean(), verbose=False).fit, X, y)
        run = once(SpatialRidge("matern", ocean(), nonlinear=True, verbose=False).fit, X, y)
        remark = f"{run.gigabytes:.1f} GB beyond X; {run.result.nonlinear_share_:.0%} not linear"
        yield Row(f"{rows} x {COLUMNS}, kernel term", run.seconds, "linear", linear.seconds, remark)
        del run, linear


def intervals() -> Iterator[Row]:
    """Time what calibration and autocorrelated noise add to a Matérn fit."""
    for rows, shape in (10_000, (30, 30)), (20_000, (40, 40)), (400, (100, 100)):
        rng = np.random.default_rng(0)
        X = fields(rng, rows, shape)
        y, model = target(rng, X, shape), partial(SpatialRidge, "matern", Sites.grid(*shape))
        settings: dict[str, dict[str, Any]] = {
            "without": {},
            "`calibration=8`": {"calibration": 8},
            '`noise="ar1"`': {"noise": "ar1"},
        }
        fits = {
            name: partial(model(verbose=False, **own).fit, X, y) for name, own in settings.items()
        }
        seconds = in_turns(fits, 3 if rows > 400 else 1)
        for name in list(settings)[1:]:
            work = f"{rows} x {X.shape[1]}, matern, {name}"
            yield Row(work, seconds[name], "without", seconds["without"])


def streamed() -> Iterator[Row]:
    """Time a fit to a stream of ten times the paper's rows.

    One block of X comes again and again with new noise, as drawing more would dwarf the fit.
    """
    X, y = tall_data(ROWS // 8)

    def fit(blocks: int) -> tuple[SpatialRidge, Statistics, float]:
        start, rng = time.perf_counter(), np.random.default_rng(1)
        stream = ((X, y + rng.normal(0, y.std() / 3, len(y))) for _ in range(blocks))
        statistics = Statistics.from_blocks(stream)
        passed = time.perf_counter() - start
        model = SpatialRidge("matern", ocean(), verbose=False).fit_statistics(statistics)
        return model, statistics, passed

    one, ten = once(fit, 8), once(fit, 80)
    confirm_maximum(*ten.result[:2])
    remark = f"{ten.gigabytes:.1f} GB against {one.gigabytes:.1f} GB"
    work = f"{10 * ROWS} x {COLUMNS}, streamed"
    yield Row(f"{work}, matern", ten.seconds, "a tenth of the rows", one.seconds, remark)
    yield Row(f"{work}, the pass alone", ten.result[2], "a tenth of the rows", one.result[2])


def wide() -> Iterator[Row]:
    """Time each prior on 100,000 columns, beside one `X @ X.T`."""
    rng, shape = np.random.default_rng(0), (250, 400)
    X = fields(rng, 1000, shape)
    y = target(rng, X, shape)
    gram = once(lambda: X @ X.T).seconds
    statistics = Statistics.from_arrays(X, y)
    for prior in PRIORS:
        run = once(SpatialRidge(prior, Sites.grid(*shape), verbose=False).fit, X, y)
        confirm_maximum(run.result, statistics)
        remark = f"{run.gigabytes + X.nbytes / 1e9:.1f} GB with X; {run.result.n_iter_} steps"
        yield Row(f"1000 x 100,000, {prior}", run.seconds, "`X @ X.T`", gram, remark)
        del run


def earth() -> Iterator[Row]:
    """Time the same rows on a plane, on the Earth, and with a third of the cells masked."""
    rng, shape = np.random.default_rng(0), (120, 200)
    X = fields(rng, 400, shape)
    y, (lat, lon) = target(rng, X, shape), np.mgrid[10:70:0.5, -80:20:0.5].reshape(2, -1)
    plane = once(SpatialRidge("matern", Sites.grid(*shape), verbose=False).fit, X, y).seconds
    for work, kept in ("", lat < 90), (", a third masked", np.hypot(lat - 40, lon + 30) > 25):
        model = SpatialRidge("matern", Sites.from_latlon(lat[kept], lon[kept]), verbose=False)
        part = np.ascontiguousarray(X[:, kept])
        run = once(model.fit, part, y)
        confirm_maximum(model, Statistics.from_arrays(part, y))
        yield Row(f"400 x 24,000 on the Earth, matern{work}", run.seconds, "planar", plane)
