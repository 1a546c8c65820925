"""Maximise the evidence by EM, accelerated or plain."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spridge_exp.em import search
from spridge_exp.em.newton import Summit, promised_gain
from spridge_exp.em.steps import e_step, m_step
from spridge_exp.em.summits import Effort, highest_summit
from spridge_exp.inference.evidence import Evidence, Problem
from spridge_exp.priors.structure import Part, Structure

NO_SHARE = 1e-3  # of one row's worth of the data, for a variance that counts as zero


@dataclass(frozen=True, eq=False)
class Fit:
    """The maximum that was found, and the way there."""

    problem: Problem  # with the shapes that it took from pilots
    summit: Summit
    values: dict[str, float]
    at_bounds: tuple[str, ...]
    trace: np.ndarray  # each log evidence that beat all before it, the start first
    seconds: np.ndarray  # since the start, for each entry of the trace
    unseen: int  # directions with a flat prior of which the data says nothing


def fit_em(
    problem: Problem,
    start: dict[str, float],
    accelerate: bool,
    max_iter: int,
    tol: float,
    report: Callable[[str], None],
) -> Fit:
    """Climb from the starts that are given, and from the data's own scale for the rest."""
    trace, effort = Trace(report, accelerate), Effort(start, max_iter, tol, report)
    evidence = Evidence(with_pilots(problem, partial(likeliest, effort)))
    if accelerate:
        summit = highest_summit(evidence, effort, trace)
    else:
        x = evidence.encode(search.natural_start(evidence) | start)
        summit = _plain(evidence, x, max_iter, tol, trace)
    return conclude(evidence, summit, trace)


class Trace:
    """Records the log evidence as a fit goes on: each value, or only each new best."""

    def __init__(self, report: Callable[[str], None], only_rises: bool = True) -> None:
        self._report, self._only_rises, self._began = report, only_rises, time.perf_counter()
        self.steps: list[tuple[float, float]] = []

    def __call__(self, value: float) -> None:
        if not (self.steps and self._only_rises and value <= self.steps[-1][0]):
            self.steps.append((value, time.perf_counter() - self._began))
        self._report(f"log evidence {self.steps[-1][0]:.3f}")


def conclude(evidence: Evidence, summit: Summit | None, trace: Trace) -> Fit:
    if summit is None:
        raise impossible(evidence.structure)
    values, at_bounds = evidence.decode(summit.x), _at_bounds(evidence, summit)
    heights, seconds = np.transpose(trace.steps)
    unseen = evidence.flat.unseen.shape[1]
    return Fit(evidence.problem, summit, values, at_bounds, heights, seconds, unseen)


def impossible(structure: Structure) -> ValueError:
    faults = "".join(f" {fault}" for part in structure.parts for fault in part.family.faults)
    return ValueError(
        f"The evidence of {structure!r} cannot be evaluated, because its matrix is not finite and "
        f"positive definite.{faults} Check it with spridge_exp.testing.check_prior."
    )


def likeliest(effort: Effort, problem: Problem) -> dict[str, float]:
    evidence = Evidence(problem)
    if (summit := highest_summit(evidence, effort)) is None:
        raise impossible(problem.structure)
    return evidence.decode(summit.x)


def with_pilots(problem: Problem, fit: Callable[[Problem], dict[str, float]]) -> Problem:
    """Hold the shapes that a part borrows where its pilot, without the rest of a sum, has them."""
    structure, held = problem.structure, dict(problem.held)
    fitted: dict[tuple[Part, ...], dict[str, float]] = {}
    for part in structure.parts:
        if not (names := [k for b in part.family.borrowed if (k := part.prefix + b) not in held]):
            continue
        if (parts := tuple(structure.without_siblings(part).parts)) not in fitted:
            pilot = Structure([replace(p, on_sites=p.on_sites.pilot) for p in parts], structure.size)
            fitted[parts] = fit(replace(problem, structure=pilot))
        held |= {name: fitted[parts][name] for name in names}
    return replace(problem, held=held)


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


def _at_bounds(evidence: Evidence, summit: Summit) -> tuple[str, ...]:
    """The estimates at a limit, or so far toward one that the evidence is flat from there on."""
    slopes = summit.slopes
    # How many rows' worth of the data each variance explains.
    spare = evidence.data.dof - slopes.effective_dof
    share = {"noise_variance": spare} | slopes.shares
    regular = slopes.information + 1e-8 * np.eye(len(summit.x))
    uncertain = np.linalg.inv(regular).diagonal() > 100
    inside = (evidence.lower + 1e-6 < summit.x) & (summit.x < evidence.upper - 1e-6)
    structure = evidence.structure  # the shape of a part that the others have replaced is moot
    lost = [] if structure.is_lone else [k for k in structure.variances if share[k] < NO_SHARE]
    idle = [name for name in structure.axes if structure.owners[name].variance in lost]
    return tuple(
        name
        for (name, axis), x, flat, is_inside in zip(
            evidence.axes.items(), summit.x, uncertain, inside, strict=True
        )
        if not axis.shrunk
        and name not in idle
        and (
            not is_inside
            or (share[name] < NO_SHARE if name in share else flat and axis.is_remote(x))
        )
    )
