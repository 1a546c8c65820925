"""Whether fits find the global maximum, and whether their intervals cover."""

from collections.abc import Iterator

import dense
import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from spridge_exp import Sites, SpatialRidge

PROBLEMS = {5: 420, 8: 280, 13: 280}  # by the side of the grid
REPLICATES = 100


def optimum() -> Iterator[str]:
    yield "| Prior | Problems | On a bound | Short by over 0.01 | Largest shortfall |"
    for name in dense.TRUTHS:
        gaps, bounded = [], 0
        with threadpool_limits(1):
            for side, count in PROBLEMS.items():
                for seed in range(count):
                    coords, X, y = dense.awkward_problem(seed, side)
                    model = SpatialRidge(name, Sites.grid(side, side)).fit(X, y)
                    gaps.append(dense.exhaustive_maximum(name, coords, X, y) - model.log_evidence_)
                    bounded += bool(model.at_bounds_)
                    if gaps[-1] > 0.01:
                        yield f"Missed by {gaps[-1]:.3g}: {name}, side {side}, seed {seed}"
        missed = sum(gap > 0.01 for gap in gaps)
        yield f"| {name} | {len(gaps)} | {bounded} | {missed} | {max(gaps):.1e} |"


def coverage() -> Iterator[str]:
    yield "| Training rows | " + " | ".join(dense.TRUTHS) + " |"
    for n, memory in [(800, 0), (200, 0), (50, 0), (20, 0), (800, 0.9)]:
        with threadpool_limits(1):
            shares = [
                np.mean([_covered(name, seed, n, memory) for seed in range(REPLICATES)])
                for name in dense.TRUTHS
            ]
        label = f"{n}, rows and noise autocorrelated at {memory}" if memory else n
        yield f"| {label} | " + " | ".join(f"{share:.1%}" for share in shares) + " |"


def _covered(name: str, seed: int, n: int, memory: float) -> float:
    """The share of 400 later rows inside their 95% interval."""
    X, y, _ = dense.simulate(seed, name, dense.grid(15, 15), 100 + n + 400)
    X, y = (lfilter([np.sqrt(1 - memory**2)], [1, -memory], a, axis=0)[100:] for a in (X, y))
    model = SpatialRidge(name, Sites.grid(15, 15)).fit(X[:n], y[:n])
    mean, std = model.predict(X[n:], return_std=True)
    return float(np.mean(np.abs(y[n:] - mean) < 1.96 * std))
