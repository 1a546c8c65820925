"""Maximise the evidence over the autocorrelation of AR(1) noise too.

Each autocorrelation whitens the rows differently, so each has a problem of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from spridge_exp.em.fit import Fit, fit_evidence
from spridge_exp.em.grid_search import default_start
from spridge_exp.em.multistart import OptimiserOptions
from spridge_exp.em.newton import maximise
from spridge_exp.inference.evidence import Evidence, Problem
from spridge_exp.support import linalg
from spridge_exp.support.types import Parameters

AUTOCORRELATION = "noise_autocorrelation"  # its name among the estimates
# The search is over z = atanh(autocorrelation). It begins on this grid, which ends at 0.999.
_GRID = (-3.8, -1.5, -0.5, 0.0, 0.5, 1.0, 1.6, 2.5, 3.8)
_STEP = 0.02  # in z, for the second difference that gives the standard error
_MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class SerialFit:
    """A fit with AR(1) noise also has an autocorrelation.

    `shifts` says how far each estimate moves with one standard error of the autocorrelation.
    """

    fit: Fit
    autocorrelation: float
    shifts: Parameters


def fit_serial(
    problem_at: Callable[[float], Problem], options: OptimiserOptions, may_be_negative: bool
) -> SerialFit:
    """Fit one target with AR(1) noise. `problem_at` gives the problem at an autocorrelation.

    The profile over the autocorrelation is searched with one local maximisation for each value. A
    whole fit, with its grid searches, then confirms the best value.
    """
    grid = [z for z in _GRID if may_be_negative or z >= 0]
    fit, at = fit_evidence(problem_at(0.0), options), 0.0
    seen = {at: (fit.log_evidence, fit.values)}

    def profile(z: float, start: Parameters, to_beat: float = -np.inf) -> float:
        evidence = Evidence(replace(problem_at(math.tanh(z)), fixed=fit.problem.fixed))
        if _ceiling(evidence) < to_beat:
            return -np.inf
        x = evidence.encode(default_start(evidence) | start)
        with linalg.threads_for(*evidence.data.root.shape):
            maximum = maximise(evidence, x, 200, 1e-7, to_beat=to_beat)
        if maximum is None:
            return -np.inf
        options.report(
            f"log evidence {maximum.value:.3f} at an autocorrelation of {math.tanh(z):.3f}"
        )
        if z not in seen or maximum.value > seen[z][0]:
            seen[z] = maximum.value, evidence.decode(maximum.x)
        return maximum.value

    def best() -> float:
        top = max(value for value, _ in seen.values())
        return min((z for z in seen if seen[z][0] > top - 1e-6), key=abs)  # on a plateau, the least

    for z in sorted(grid, key=lambda z: (z < 0, abs(z))):  # the likeliest first
        profile(z, {}, to_beat=seen[best()][0])
    for _ in range(_MOST_ROUNDS):
        below = max((z for z in grid if z < best()), default=grid[0])
        above = min((z for z in grid if z > best()), default=grid[-1])
        scipy.optimize.minimize_scalar(
            lambda z: -profile(z, seen[best()][1]), bounds=(below, above), options={"xatol": 1e-3}
        )
        at = best()
        value, values = seen[at]
        fit = fit_evidence(
            problem_at(math.tanh(at)), replace(options, start=options.start | values)
        )
        if fit.log_evidence < value + 0.01:
            break
        # This is another local maximum, whose top may lie at another autocorrelation.
        seen[at] = fit.log_evidence, fit.values

    shifts = {AUTOCORRELATION: math.nan}
    if abs(at) > _GRID[-1] - _STEP:
        fit = replace(fit, at_bounds=(*fit.at_bounds, AUTOCORRELATION))
    elif at - _STEP > grid[0]:
        sides = at - _STEP, at + _STEP
        curvature = 2 * profile(at, fit.values) - sum(profile(z, fit.values) for z in sides)
        if 1e-6 < curvature < np.inf:
            error, (low, high) = _STEP / curvature**0.5, (seen[z][1] for z in sides)
            shifts = {name: (high[name] - low[name]) / (2 * _STEP) * error for name in high}
            shifts[AUTOCORRELATION] = error / math.cosh(at) ** 2
    return SerialFit(fit, math.tanh(at), shifts)


def _ceiling(evidence: Evidence) -> float:
    """Return a log evidence that no prior can exceed: that of least squares, with no penalty."""
    data = evidence.data
    return data.log_density(data.residual / data.dof, 0, 0) if data.residual else np.inf
