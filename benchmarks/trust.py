"""These benchmarks measure the bands, the robust fit and novelty, for docs/trust.md."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import dense
import numpy as np
import waves
from measure import NO_SAMPLE_DATA, SAMPLE_DATA, Row, in_turns
from real import SETS, DataSet
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from spridge_exp import AutoRidge, Sites, SpatialRidge, inspection
from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.fitted import Fitted

CURVES = ("dti_pasat", "canada", "cookie")
SPECTRA = ("yarn", "cookie", "corn", "fishoil", "beer", "wheat_kernels", "tablets", "soil_mir")
SPECTRA += ("sugar_eem",)
R_SQUARED, WIDTHS = (0.15, 0.5, 0.9), (0.05, 0.1)  # of the bumps, as shares of the curve
BUMPS = {"matern": 10, "random_walk": 10, "adaptive": 3}  # the draws at each of those
MOVES = 2


def bands() -> Iterator[str]:
    """Yield the coverage of bands on the paper's simulation, and of a bump on real curves."""
    yield "| X | Prior | `coef_std_` | Pointwise | Simultaneous | Width over that of `coef_std_` |"
    with threadpool_limits(1):
        for prior in dense.TRUTHS:
            draws = (dense.simulate(seed, prior, dense.grid(15, 15), 800) for seed in range(100))
            yield _band_row("The paper's, 800 rows", prior, Sites.grid(15, 15), draws)
        if not SAMPLE_DATA:
            yield NO_SAMPLE_DATA
            return
        for prior, name in product(BUMPS, CURVES):
            data = DataSet.read(name)
            yield _band_row(name, prior, data.sites, _bumps(data.X, BUMPS[prior]))


def _bumps(X: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, ...]]:
    rng, along = np.random.default_rng(0), np.linspace(0, 1, X.shape[1])
    for r_squared, width, _ in product(R_SQUARED, WIDTHS, range(count)):
        coef = np.exp(-(((along - rng.uniform(0.25, 0.75)) / width) ** 2) / 2)
        signal = X @ coef
        yield X, signal + rng.normal(0, signal.std() * np.sqrt(1 / r_squared - 1), len(X)), coef


def _band_row(name: str, prior: str, sites: Sites, draws: Iterator[tuple[np.ndarray, ...]]) -> str:
    found = []
    for X, y, coef in draws:
        model = SpatialRidge(prior, sites, verbose=False).fit(X, y)
        margin = 1.96 * model.coef_std_
        (lower, upper), (least, most) = (
            model.coef_interval(),
            model.coef_interval(simultaneous=True),
        )
        known = np.mean(np.abs(model.coef_ - coef) < margin)
        pointwise = np.mean((lower < coef) & (coef < upper))
        whole = np.all((least < coef) & (coef < most))
        found.append([known, pointwise, whole, np.mean(upper - lower) / np.mean(2 * margin)])
    shares = " | ".join(f"{share:.1%}" for share in np.mean(found, axis=0)[:3])
    return f"| {name} | {prior} | {shares} | {np.median(found, axis=0)[3]:.2f} |"


def robust(*models: str) -> Iterator[str]:
    """Yield test RMSEs over that of a plain fit to clean data, with 5% of the targets moved."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Model | Set | Robust, clean | Plain, moved | Robust, moved |"
    for model in models or ("matern", "adaptive", "auto"):
        ratios = []
        for name in SPECTRA:
            data = DataSet.read(name)
            Y = np.load(Path(SAMPLE_DATA, "regression", f"{name}.npz"))["Y"].astype(float)
            with threadpool_limits(1):
                own = [_robust_ratios(model, data, y) for y in Y.T]
            ratios += own
            yield f"| {model} | {name} | " + " | ".join(f"{x:.2f}" for x in gmean(own)) + " |"
        for label, values in ("all", gmean(ratios)), ("worst", np.max(ratios, axis=0)):
            yield f"| {model} | {label} | " + " | ".join(f"{x:.2f}" for x in values) + " |"


def _robust_ratios(model: str, data: DataSet, y: np.ndarray) -> list[float]:
    test, rng = data.published_test, np.random.default_rng(10)

    def error(trained: np.ndarray, noise: str | None) -> float:
        if model == "auto":
            estimator = AutoRidge(data.sites, noise=noise, verbose=False)
        else:
            estimator = SpatialRidge(model, data.sites, noise=noise, verbose=False)
        predicted = estimator.fit(data.X[~test], trained).predict(data.X[test])
        return float(np.sqrt(np.mean((predicted - y[test]) ** 2)))

    clean, moved = y[~test], []
    for _ in range(1 if model == "auto" else MOVES):
        rows = rng.choice(len(clean), round(0.05 * len(clean)), replace=False)
        wrong = clean.copy()
        wrong[rows] += 3 * clean.std() * rng.choice([-1, 1], len(rows))
        moved.append([error(wrong, None), error(wrong, "robust")])
    return list(np.array([error(clean, "robust"), *gmean(moved)]) / error(clean, None))


def checks() -> Iterator[Row | str]:
    """Time the band and the residuals, which a run computes once for each job, beside the fit."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    tablets = DataSet.read("tablets")
    train = ~tablets.published_test
    model = SpatialRidge("matern", tablets.sites, verbose=False)
    yield from _time_checks("tablets", model, tablets.X[train], tablets.Y[train, 0])
    model = SpatialRidge("adaptive", tablets.sites, verbose=False)
    yield from _time_checks("tablets, adaptive", model, tablets.X[train], tablets.Y[train, 0])
    with tempfile.TemporaryDirectory() as cache:
        data = waves.load("swell", "Off Portugal", cache)
        model = SpatialRidge("swell", terms=data.terms, verbose=False)
        yield from _time_checks("waves", model, np.array(data.X_train), data.y_train)


def _time_checks(name: str, model: SpatialRidge, X: np.ndarray, y: np.ndarray) -> Iterator[Row]:
    steps = {"fit": partial(model.fit, X, y), "band": model.coef_interval}
    times = in_turns(steps | {"residuals": partial(inspection.residuals, model, X, y)}, 3)
    for check in "band", "residuals":
        yield Row(f"{name}, {len(X)} x {X.shape[1]}, {check}", times[check], "fit", times["fit"])


def novelty() -> Iterator[str]:
    """Yield the share of novel test rows of each set, and the warning that they get."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Rows | Novel | Warning |"
    for name in SETS:
        data = DataSet.read(name)
        X, test = data.X, data.published_test
        model = SpatialRidge("matern", data.sites, calibration=8, verbose=False)
        model.fit(X[~test], data.Y[~test, 0], groups=data.groups[~test])
        yield _novelty_row(name, model, X[test])
        if name == "tablets":
            other = np.load(Path(SAMPLE_DATA, "regression", "tablets.npz"))["X_instrument2"]
            yield _novelty_row("tablets, on the second instrument", model, other[test])
    yield from _weak_wind()


def _weak_wind() -> Iterator[str]:
    """Yield rows for a wave model on its test years, with their wind as it is or weakened."""
    import xarray as xr

    wind = Path(SAMPLE_DATA, "north-atlantic", "geostrophic_wind_daily.nc")
    settings = {"wind": str(wind), "waves": str(wind.with_name("hs_daily.csv"))}
    settings |= {"lat": 42, "lon": -10, "test_from": "2009"}
    for source, prior in ("swell", "swell"), ("wind", "matern"):
        with tempfile.TemporaryDirectory() as folder, xr.open_dataset(wind) as fields:
            data = SOURCES[source](**settings, cache=folder).load(0, 0)
            layout = {"terms": data.terms} if data.terms else {"sites": data.sites}
            model = SpatialRidge(prior, **layout, calibration=8, verbose=False)
            model.fit(data.X_train, data.y_train)
            for factor in 1, 0.85, 0.7:
                path = Path(folder, f"{factor}.nc")
                with xr.set_options(keep_attrs=True):
                    (fields.sel(time=slice("2008-12-20", None)) * factor).to_netcdf(path)
                X = np.vstack([X for _, X in data.transform.read([str(path)], lambda note: None)])
                for span, rows in (
                    ("two years", X),
                    ("a year", X[-365:]),
                    ("a summer", X[-214:-122]),
                ):
                    yield _novelty_row(f"data={source}, {span}, wind times {factor}", model, rows)


def _novelty_row(name: str, model: SpatialRidge, X: np.ndarray) -> str:
    fitted = Fitted(model)
    novelty, scores = fitted.measure_novelty(X)
    warning = "".join(fitted.novelty.cautions(novelty, scores)).partition(". ")[0]
    return f"| {name} | {np.mean(novelty > 1):.1%} | {warning} |"
