"""Roughly how long the fits of a job on a grid will take, so that a user can shorten them first.

The counts of operations follow the routes, with factors that were fitted to timed runs.
"""

import time
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from spridge_exp.experiment.families import GAUSSIAN
from spridge_exp.experiment.setups import AUTO_BLOCKS, Setup, Size, read_setup
from spridge_exp.priors.base import Sum
from spridge_exp.priors.formula import form_of
from spridge_exp.results.records import PlannedJob

_LONG_SECONDS = 10
_NEVER_LONG = 2e10  # operations
_UNITS = (86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds")


def forecasts(jobs: Sequence[PlannedJob], sizes: dict[int, Size]) -> Iterator[str]:
    """A line, if the jobs whose grid can be coarsened will take long on this machine."""
    found = []
    for job in jobs:
        if (size := sizes[job.number]).shape and "coarsen" in job.config["data"]:
            from spridge_exp.data.coarsenable import CoarsenableSource  # loads xarray

            setup = read_setup(job.config)
            if isinstance(source := setup.source, CoarsenableSource):
                found.append((operations(setup, *size.shape), size.shape, source.coarsen, setup))
    total = sum(count for count, *_ in found)
    if total < _NEVER_LONG or (seconds := total / _speed()) < _LONG_SECONDS:
        return
    _, (n, d), side, setup = max(found, key=lambda each: each[0])
    fits = f"The fits of {len(found)} jobs" if len(found) > 1 else "The fit"
    ways = [f"data.coarsen={2 * side} leaves a quarter of the columns", "data.box a smaller area"]
    ways += ["model.calibration=null skips the check of the intervals"] * bool(setup.calibration)
    yield (
        f"{fits} on up to {n:,} rows and {d:,} columns will take roughly {in_words(seconds)}. "
        f"To shorten that: {', '.join(ways[:-1])}, and {ways[-1]}."
    )


def operations(setup: Setup, n: int, d: int) -> float:
    """Of all the job's fits, counted as those of a matrix product that takes as long."""
    rank, prior = min(n, d), setup.prior
    parts = list(prior.parts.values()) if isinstance(prior, Sum) else [prior]
    shape = 1.3 * rank**2 * d + 3500 * rank * d + 2 * rank**3  # X R X', and a step with it
    if any(form_of(part) == "covariance" and not part.stationary for part in parts):
        shape += (2 * rank + 1000) * d**2
    has_shape = len(prior.parameters.keys() - prior.fixed.keys()) > 1
    shapes = 4 if n > d + 100 else 13 if has_shape else 2
    if len(parts) > 1 or isinstance(getattr(setup.source, "variable", None), tuple):
        shapes *= 4
    fit = 1.3 * n * d * rank + shapes * shape
    if setup.model.get("noise") or setup.family != GAUSSIAN:
        fit *= 10
    blocks = AUTO_BLOCKS if setup.calibration == "auto" else setup.calibration or 0
    return setup.fits * (fit + 3 * blocks * shape)


@cache
def _speed() -> float:
    """Operations a second."""
    square, seconds = np.ones((600, 600)), []
    for _ in range(5):
        start = time.perf_counter()
        square @ square
        seconds.append(time.perf_counter() - start)
    return 2 * len(square) ** 3 / min(seconds)


def in_words(seconds: float) -> str:
    """To one digit, as no more is known."""
    size, unit = next(each for each in _UNITS if seconds >= 1.5 * each[0] or each[0] == 1)
    return f"{float(f'{seconds / size:.1g}'):,.0f} {unit}"
