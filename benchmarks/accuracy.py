"""These benchmarks ask whether fits find the global maximum, and whether intervals cover."""

from collections.abc import Iterator

import dense
import numpy as np
from threadpoolctl import threadpool_limits

from spridge_exp import Sites, SpatialRidge, Term

PROBLEMS = {5: 420, 8: 280, 13: 280}  # by the side of the grid
# Their exhaustive search has two or three dimensions. A comma parts two terms.
COMBINED = {
    "matern+diagonal": {5: 420, 8: 210, 13: 70},
    "car+diagonal": {5: 280, 8: 140},
    "matern+car": {5: 140, 8: 70},
    "matern, diagonal": {5: 280, 8: 140},
    "matern, matern": {5: 140, 8: 70},
}
REPLICATES = 100


def optimum() -> Iterator[str]:
    """Yield, for each prior, how far the fits fall short of an exhaustive search."""
    yield "| Prior | Problems | On a bound | Short by over 0.01 | Largest shortfall |"
    for name, counts in (dict.fromkeys(dense.TRUTHS, PROBLEMS) | COMBINED).items():
        gaps, bounded = [], 0
        with threadpool_limits(1):
            for side, count in counts.items():
                for seed in range(count):
                    model, best = _fit_and_maximum(name, side, seed)
                    gaps.append(best - model.log_evidence_)
                    bounded += bool(model.at_bounds_)
                    if gaps[-1] > 0.01:
                        yield f"Missed by {gaps[-1]:.3g}: {name}, side {side}, seed {seed}"
        missed = sum(gap > 0.01 for gap in gaps)
        yield f"| {name} | {len(gaps)} | {bounded} | {missed} | {max(gaps):.1e} |"


def _fit_and_maximum(name: str, side: int, seed: int) -> tuple[SpatialRidge, float]:
    """Return the fit to one awkward problem, and the highest log evidence that a search finds."""
    coords, X, y = dense.awkward_problem(seed, side)
    sites = Sites.grid(side, side)
    if "," in name:
        priors, split = name.split(", "), side * (side // 2)
        terms = [Term("a", slice(split), priors[0]), Term("b", slice(split, None), priors[1])]
        model = SpatialRidge(sites=sites, terms=terms).fit(X, y)
        return model, dense.exhaustive_maximum_of_two(priors, coords, X, y, split)
    model = SpatialRidge(name, sites).fit(X, y)
    if "+" not in name:
        return model, dense.exhaustive_maximum(name, coords, X, y)
    alone = max(SpatialRidge(part, sites).fit(X, y).log_evidence_ for part in name.split("+"))
    return model, max(alone, dense.exhaustive_maximum_of_two(name.split("+"), coords, X, y))


def coverage() -> Iterator[str]:
    """Yield the coverage of the 95% intervals of new rows, and in brackets of the coefficients."""
    yield "| Training rows | Setting | " + " | ".join(dense.TRUTHS) + " |"
    calibrated = {"calibration": 8}
    cases = [(n, 0.0, setting) for n in (800, 200, 50, 20) for setting in ({}, calibrated)]
    cases += [(800, 0.9, setting) for setting in ({}, calibrated, {"noise": "ar1"})]
    for n, memory, setting in cases:
        with threadpool_limits(1):
            shares = [
                np.mean([_covered(name, seed, n, memory, setting) for seed in range(REPLICATES)], 0)
                for name in dense.TRUTHS
            ]
        label = f"{n}, rows and noise autocorrelated at {memory}" if memory else n
        cells = (f"{rows:.1%} ({coef:.1%})" for rows, coef in shares)
        yield f"| {label} | {setting or ''} | " + " | ".join(cells) + " |"


def _covered(name: str, seed: int, n: int, memory: float, setting: dict) -> list[float]:
    """Return the shares of 400 later rows, and of the coefficients, inside their 95% intervals."""
    X, y, coef = dense.autocorrelated(seed, name, dense.grid(15, 15), n + 400, memory)
    model = SpatialRidge(name, Sites.grid(15, 15), **setting).fit(X[:n], y[:n])
    mean, std = model.predict(X[n:], return_std=True)
    pairs = (y[n:] - mean, std), (coef - model.coef_, model.coef_std_)
    return [float(np.mean(np.abs(error) < 1.96 * spread)) for error, spread in pairs]
