"""These benchmarks ask which prior predicts best on synthetic data, and what each costs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dense
import numpy as np
import pandas as pd
from measure import Row, in_turns
from threadpoolctl import threadpool_limits

from spridge_exp import Diagonal, Matern, Sites, SpatialRidge, Term

DRAWS = 30


def _line(label: str, values: np.ndarray, style: str) -> str:
    return " | ".join([label, *(format(value, style) for value in values)]) + " |"


def synthetic() -> Iterator[str]:
    """Compare each model with a Matérn prior, where the one is true and where the other is."""
    grid = Sites.grid(12, 12)
    both = Sites.product(lag=Sites.grid(12), band=Sites.grid(12))
    halves = [Term("first", slice(72)), Term("second", slice(72, None))]
    plain, product = Matern(variance=1, range=2), Matern().on("lag") * Matern().on("band")
    long_lags = Matern(variance=1, range=8).on("lag") * Matern(range=0.5).on("band")
    cases: dict[str, tuple[dict[str, Any], Any]] = {
        "A sum": ({"prior": "matern+diagonal"}, (plain + Diagonal(variance=0.1)).sample),
        "Two terms": (
            {"terms": halves},
            lambda sites, rng: plain.sample(sites, rng) * np.repeat([1, 0.03], 72),
        ),
        "A product": (
            {"prior": product, "sites": both},
            lambda _, rng: long_lags.sample(both, rng),
        ),
    }
    for name in ("adaptive", "matern+adaptive"):
        cases[name] = (
            {"prior": name},
            lambda sites, rng: plain.sample(sites, rng) * (sites.distance_to([3, 3]) < 2.5),
        )
    yield "| Model | Where it is true | Where Matérn is true |"
    for name, (settings, draw) in cases.items():
        models = SpatialRidge(**{"sites": grid} | settings), SpatialRidge("matern", grid)
        with threadpool_limits(1):
            ratios = [_error_ratio(models, partial(each, grid)) for each in (draw, plain.sample)]
        yield _line(f"| {name}", np.array(ratios), ".2f")


def _error_ratio(models: tuple[SpatialRidge, SpatialRidge], draw: Any) -> float:
    """Return the geometric mean of the first model's coefficient error over the second's."""
    logs = []
    for rng in map(np.random.default_rng, range(DRAWS)):
        X, coef = rng.standard_normal((100, 144)), draw(rng)
        y = X @ coef + rng.normal(0, 0.2 * np.linalg.norm(coef), 100)
        logs.append([np.log(np.linalg.norm(model.fit(X, y).coef_ - coef)) for model in models])
    return float(np.exp(np.mean(logs, axis=0) @ [1, -1]))


def costs() -> Iterator[Row]:
    """Time the richer priors on synthetic spectra with two bands, and on the paper's simulation.

    The searches differ much from one draw to the next, so each time is a mean over ten.
    """
    problems = {
        "80 x 700": (partial(Sites.grid, 700), _spectra),
        "800 x 225": (partial(Sites.grid, 15, 15), _simulation),
    }
    names = "matern", "adaptive", "matern+diagonal"
    for size, (sites, draw) in problems.items():
        with threadpool_limits(1):
            times = pd.DataFrame(
                in_turns({name: partial(_fit, name, sites, *data) for name in names}, 5)
                for data in map(draw, range(10))
            )
        for name in names[1:]:
            ratios = times[name] / times["matern"]
            spread = f"The draws give {ratios.min():.1f} to {ratios.max():.1f}"
            yield Row(f"{size}, {name}", times[name].mean(), "matern", times.matern.mean(), spread)


def _spectra(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, line = np.random.default_rng(seed), np.arange(700.0)[:, None]
    spectra = dense.draw(rng, dense.covariance("matern", line, 1, 8), 80)
    bands = np.exp(-(((line - [180, 510]) / 6) ** 2)) @ [1, -1]
    return spectra, spectra @ bands + rng.standard_normal(80)


def _simulation(seed: int) -> tuple[np.ndarray, np.ndarray]:
    return dense.simulate(seed, "matern", dense.grid(15, 15), 800)[:2]


def _fit(prior: str, sites: Any, X: np.ndarray, y: np.ndarray) -> None:
    SpatialRidge(prior, sites()).fit(X, y)
