"""Maximise the evidence over the noise's autocorrelation too, which changes the data itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from spridge_exp.em.fit import Fit
from spridge_exp.em.newton import climb
from spridge_exp.em.search import natural_start
from spridge_exp.inference.evidence import Evidence, Problem

NAME = "noise_autocorrelation"
_GRID = (-3.8, -1.5, -0.5, 0.0, 0.5, 1.0, 1.6, 2.5, 3.8)  # of its atanh, which ends at 0.999
_STEP = 0.02  # of a second difference along that
_MOST_ROUNDS = 3

Values = dict[str, float]


@dataclass(frozen=True, eq=False)
class SerialFit:
    """`shifts` is how far each estimate moves with one standard error of the autocorrelation."""

    fit: Fit
    autocorrelation: float
    shifts: Values


def fit_serial(
    problem_at: Callable[[float], Problem],
    fit_from: Callable[[Problem, Values], Fit],
    may_be_negative: bool,
    report: Callable[[str], None],
) -> SerialFit:
    """Search the profile by single climbs, and confirm its top by a whole fit, with its surveys."""
    grid = [z for z in _GRID if may_be_negative or z >= 0]
    fit, at = fit_from(problem_at(0.0), {}), 0.0
    seen = {at: (fit.summit.value, fit.values)}

    def profile(z: float, start: Values) -> float:
        evidence = Evidence(replace(problem_at(math.tanh(z)), held=fit.problem.held))
        x = evidence.encode(natural_start(evidence) | start)
        if (summit := climb(evidence, x, 200, 1e-7, lambda value: None)) is None:
            return -np.inf
        report(f"log evidence {summit.value:.3f} at an autocorrelation of {math.tanh(z):.3f}")
        if z not in seen or summit.value > seen[z][0]:
            seen[z] = summit.value, evidence.decode(summit.x)
        return summit.value

    def best() -> float:
        top = max(height for height, _ in seen.values())
        return min((z for z in seen if seen[z][0] > top - 1e-6), key=abs)  # on a plateau, the least

    for z in grid:
        profile(z, {})
    for _ in range(_MOST_ROUNDS):
        below = max((z for z in grid if z < best()), default=grid[0])
        above = min((z for z in grid if z > best()), default=grid[-1])
        scipy.optimize.minimize_scalar(
            lambda z: -profile(z, seen[best()][1]), bounds=(below, above), options={"xatol": 1e-3}
        )
        height, values = seen[at := best()]
        fit = fit_from(problem_at(math.tanh(at)), values)
        if fit.summit.value < height + 0.01:
            break
        seen[at] = fit.summit.value, fit.values  # another hill, whose top may lie elsewhere

    shifts = {NAME: math.nan}
    if abs(at) > _GRID[-1] - _STEP:
        fit = replace(fit, at_bounds=(*fit.at_bounds, NAME))
    elif at - _STEP > grid[0]:
        sides = at - _STEP, at + _STEP
        bend = 2 * profile(at, fit.values) - sum(profile(z, fit.values) for z in sides)
        if 1e-6 < bend < np.inf:
            error, (low, high) = _STEP / bend**0.5, (seen[z][1] for z in sides)
            shifts = {name: (high[name] - low[name]) / (2 * _STEP) * error for name in high}
            shifts[NAME] = error / math.cosh(at) ** 2
    return SerialFit(fit, math.tanh(at), shifts)
