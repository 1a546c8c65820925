"""Maximise the evidence by EM, accelerated or plain."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spridge_exp.em import doubts, search
from spridge_exp.em.newton import Summit, climb, promised_gain
from spridge_exp.em.steps import e_step, m_step
from spridge_exp.inference.evidence import Evidence

_Climb = Callable[[np.ndarray], Summit | None]
_MOST_CLIMBS = 4
_WORTH_CLIMBING = 5.0  # how far below the best, in log evidence, a surveyed hill may lie


@dataclass(frozen=True, eq=False)
class Fit:
    """The maximum that was found, and the way there."""

    summit: Summit
    values: dict[str, float]
    at_bounds: tuple[str, ...]
    trace: np.ndarray  # each log evidence that beat all before it, the start first
    seconds: np.ndarray  # since the start, for each entry of the trace


def fit_em(
    evidence: Evidence,
    start: dict[str, float],
    accelerate: bool,
    max_iter: int,
    tol: float,
    report: Callable[[str], None],
) -> Fit:
    """Climb from the starts that are given, and from the data's own scale for the rest."""
    began = time.perf_counter()
    trace: list[tuple[float, float]] = []

    def record(value: float) -> None:
        if not (trace and accelerate and value <= trace[-1][0]):
            trace.append((value, time.perf_counter() - began))
        report(f"log evidence {trace[-1][0]:.3f}")

    x = evidence.encode(search.natural_start(evidence) | start)
    if accelerate:
        ascend = partial(climb, evidence, max_iter=max_iter, tol=tol, record=record)
        summit = _accelerated(evidence, x, bool(start), ascend, report)
    else:
        summit = _plain(evidence, x, max_iter, tol, record)
    if summit is None:
        raise ValueError(
            f"The evidence of {evidence.family.prior!r} cannot be evaluated, because its matrix is "
            "not finite and positive definite. Check it with spridge_exp.testing.check_prior."
        )
    heights, seconds = np.transpose(trace)
    return Fit(summit, evidence.decode(summit.x), _at_bounds(evidence, summit), heights, seconds)


def _plain(
    evidence: Evidence, x: np.ndarray, max_iter: int, tol: float, record: Callable[[float], None]
) -> Summit | None:
    """The paper's iteration. It stops on the Newton decrement: small steps prove nothing."""
    point = evidence.at(x)
    if point is None:
        return None
    record(point.value)
    steps = 0
    while promised_gain(point) >= tol and steps < max_iter:
        following = evidence.at(evidence.encode(m_step(point, e_step(point))))
        if following is None:
            break
        point, steps = following, steps + 1
        record(point.value)
    return Summit.of(point, promised_gain(point) < tol)


def _accelerated(
    evidence: Evidence, x: np.ndarray, chosen: bool, ascend: _Climb, report: Callable[[str], None]
) -> Summit | None:
    """Climb from x and, unless that settles the matter, from the hills of a survey too."""
    rank = len(evidence.data.root)
    costly = doubts.is_costly(evidence)
    summits = []
    if chosen or not evidence.axes or not costly or doubts.noise_is_known(evidence):
        summits.append(ascend(x))
        if summits[0] is not None and doubts.is_settled(evidence, summits[0]):
            return summits[0]
    shapes = 7 if costly else 15 if rank > 100 else 25
    for peak in search.survey(evidence, shapes, report)[:_MOST_CLIMBS]:
        x = evidence.encode(peak.values)
        found = [summit for summit in summits if summit is not None]
        if any(
            summit.value > peak.height + _WORTH_CLIMBING
            or (summit.value > peak.height - 1e-6 and _same_hill(evidence, summit, x))
            for summit in found
        ):
            continue
        summits.append(ascend(x))
    return max(filter(None, summits), key=lambda summit: summit.value, default=None)


def _same_hill(evidence: Evidence, summit: Summit, x: np.ndarray) -> bool:
    """Whether x is within half a unit of a summit in the noise and in every shape."""
    compared = [name != "variance" for name in evidence.axes]
    return summit.converged and bool(np.all(np.abs(x - summit.x)[compared] < 0.5))


def _at_bounds(evidence: Evidence, summit: Summit) -> tuple[str, ...]:
    """The estimates at a limit, or so far toward one that the evidence is flat from there on."""
    slopes = summit.slopes
    # How many rows' worth of the data each variance explains.
    spare = evidence.data.dof - slopes.effective_dof
    share = {"noise_variance": spare, "variance": slopes.effective_dof}
    regular = slopes.information + 1e-8 * np.eye(len(summit.x))
    uncertain = np.linalg.inv(regular).diagonal() > 100
    return tuple(
        name
        for (name, axis), x, flat in zip(evidence.axes.items(), summit.x, uncertain, strict=True)
        if not axis.limits[0] + 1e-6 < x < axis.limits[1] - 1e-6
        or (share[name] < 1e-3 if name in share else flat and axis.is_remote(x))
    )
