"""Maximise Laplace's approximation to the evidence, with the climbs and surveys of a Gaussian."""

from dataclasses import replace
from functools import partial

from spridge_exp.em import doubts
from spridge_exp.em.fit import Fit, Trace, conclude, impossible, likeliest, with_pilots
from spridge_exp.em.newton import climb
from spridge_exp.em.search import natural_start
from spridge_exp.em.summits import Effort, highest_summit
from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.laplace import Laplace, Mode, Working

_HIGHER = 0.03  # in log evidence, for a hill to be another one
_WORTH_CLIMBING = 20.0  # how far below the summit it may lie, once it has weights of its own


def fit_laplace(laplace: Laplace, effort: Effort) -> tuple[Fit, Mode]:
    """The fit's problem is the working one at its mode.

    A survey would need a mode for each of its points. So where one climb is in doubt, the working
    problem at its summit is searched, and any higher hill of that is climbed too.
    """
    trace, limits = Trace(effort.report), (effort.max_iter, effort.tol)
    laplace.hold(with_pilots(laplace.problem, partial(likeliest, effort)).held)
    summit = climb(laplace, laplace.encode(natural_start(laplace) | effort.start), *limits, trace)
    if summit is None or laplace.best is None:
        raise impossible(laplace.structure)
    if not doubts.is_settled_mode(laplace, summit):
        working = Evidence(laplace.best.problem)
        x, tol = working.encode(laplace.decode(summit.x)), max(effort.tol, _HIGHER / 10)
        near = climb(working, x, effort.max_iter, tol, lambda value: None)
        top = near and highest_summit(
            working, replace(effort, start=working.decode(near.x), tol=tol)
        )
        if near and top and top.value > near.value + _HIGHER:
            there = laplace.at(x := laplace.encode(working.decode(top.x)))
            if there and there.value > summit.value - _WORTH_CLIMBING:
                rival = climb(laplace, x, *limits, trace)
                summit = rival if rival and rival.value > summit.value else summit
    laplace.working = Working(laplace.rows, laplace.best.eta, laplace.pose)
    mode = Mode(laplace, summit.x)  # once more, with the weights of the mode itself
    summit = replace(summit, value=mode.value, coef=mode.coef, mean_coef=mode.mean_coef)
    return replace(conclude(laplace, summit, trace), problem=mode.problem), mode
