"""Maximise the evidence by EM, accelerated or plain."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spridge_exp.em import doubts, search
from spridge_exp.em.newton import Summit, climb, promised_gain
from spridge_exp.em.steps import e_step, m_step
from spridge_exp.inference.evidence import Evidence, Problem
from spridge_exp.priors.structure import Part, Structure

_MOST_CLIMBS = 4
_WORTH_CLIMBING = 5.0  # how far below the best, in log evidence, a surveyed hill may lie
_MOST_ROUNDS = 4  # of surveying each part from a better summit
_NO_SHARE = 1e-3  # of one row's worth of the data, for a variance that counts as zero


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
    began = time.perf_counter()
    trace: list[tuple[float, float]] = []

    def record(value: float) -> None:
        if not (trace and accelerate and value <= trace[-1][0]):
            trace.append((value, time.perf_counter() - began))
        report(f"log evidence {trace[-1][0]:.3f}")

    solve = partial(_solved, start=start, max_iter=max_iter, tol=tol, report=report)
    problem = _with_pilots(problem, solve)
    evidence = Evidence(problem)
    if accelerate:
        summit = solve(evidence, record=record)
    else:
        x = evidence.encode(search.natural_start(evidence) | start)
        summit = _plain(evidence, x, max_iter, tol, record)
    if summit is None:
        raise _impossible(problem.structure)
    values, at_bounds = evidence.decode(summit.x), _at_bounds(evidence, summit)
    heights, seconds = np.transpose(trace)
    return Fit(problem, summit, values, at_bounds, heights, seconds, evidence.flat.unseen.shape[1])


def _impossible(structure: Structure) -> ValueError:
    faults = "".join(f" {fault}" for part in structure.parts for fault in part.family.faults)
    return ValueError(
        f"The evidence of {structure!r} cannot be evaluated, because its matrix is not finite and "
        f"positive definite.{faults} Check it with spridge_exp.testing.check_prior."
    )


def _with_pilots(problem: Problem, solve: Callable[[Evidence], Summit | None]) -> Problem:
    """Hold the shapes that a part borrows where its pilot, without the rest of a sum, has them."""
    structure, held = problem.structure, dict(problem.held)
    fitted: dict[tuple[Part, ...], dict[str, float]] = {}
    for part in (part for part in structure.parts if part.family.borrowed):
        if (parts := tuple(structure.without_siblings(part).parts)) not in fitted:
            pilot = Structure([replace(p, family=p.family.pilot) for p in parts], structure.size)
            evidence = Evidence(replace(problem, structure=pilot))
            if (summit := solve(evidence)) is None:
                raise _impossible(pilot)
            fitted[parts] = evidence.decode(summit.x)
        held |= {part.prefix + k: fitted[parts][part.prefix + k] for k in part.family.borrowed}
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


def _solved(
    evidence: Evidence,
    start: dict[str, float],
    max_iter: int,
    tol: float,
    report: Callable[[str], None],
    record: Callable[[float], None] = lambda value: None,
) -> Summit | None:
    """Climb from the start and, unless that settles the matter, from the hills of surveys too."""
    structure, costly = evidence.structure, doubts.is_costly(evidence)
    is_plain = structure.is_lone and not evidence.shrunk.any()
    first = search.natural_start(evidence) | start
    shapes = 7 if costly else 15 if len(evidence.data.root) > 100 else 25
    summits: list[Summit] = []

    def ascend(values: dict[str, float]) -> None:
        if summit := climb(evidence, evidence.encode(values), max_iter, tol, record):
            summits.append(summit)

    def visit(peaks: list[search.Peak]) -> None:
        for peak in peaks[:_MOST_CLIMBS]:
            if not any(_covers(evidence, summit, peak) for summit in summits):
                ascend(peak.values)

    def best() -> Summit:
        return max(summits, key=lambda summit: summit.value)

    if start or not (is_plain and evidence.axes and costly) or doubts.noise_is_known(evidence):
        ascend(first)
    # Starting from each part's own maximum is what keeps a sum from falling below any of them.
    for rival in structure.rivals:
        alone = Evidence(replace(evidence.problem, structure=rival))
        if summit := _solved(alone, start, max_iter, tol, report):
            ascend(first | dict.fromkeys(structure.variances, 0.0) | alone.decode(summit.x))
    if summits and doubts.is_settled(evidence, best()):
        return best()
    if is_plain:
        visit(search.survey(evidence, shapes, report))
        return best() if summits else None
    origins = list(summits)
    if doubts.parts_may_trade(evidence):
        visit(search.survey(evidence, max(2 * shapes // len(evidence.axes), 2), report))
    surveyed: list[float] = []
    for _ in range(_MOST_ROUNDS):
        for origin in origins:
            if all(abs(origin.value - value) > 1e-3 for value in surveyed):
                surveyed.append(origin.value)
                for part in structure.parts:
                    visit(search.survey_part(evidence, origin.x, part, shapes, report))
        origins = [best()] if summits else []
    return best() if summits else None


def _covers(evidence: Evidence, summit: Summit, peak: search.Peak) -> bool:
    """Whether a summit is far above a peak, or on its hill: within half a unit in the noise and in
    every shape, and where parts share the signal, in their variances too."""
    if summit.value > peak.height + _WORTH_CLIMBING:
        return True
    if summit.value <= peak.height - 1e-6 or not summit.converged:
        return False
    structure = evidence.structure
    compared = [not structure.is_lone or name not in structure.variances for name in evidence.axes]
    return bool(np.all(np.abs(evidence.encode(peak.values) - summit.x)[compared] < 0.5))


def _at_bounds(evidence: Evidence, summit: Summit) -> tuple[str, ...]:
    """The estimates at a limit, or so far toward one that the evidence is flat from there on."""
    slopes = summit.slopes
    # How many rows' worth of the data each variance explains.
    spare = evidence.data.dof - slopes.effective_dof
    share = {"noise_variance": spare} | slopes.shares
    regular = slopes.information + 1e-8 * np.eye(len(summit.x))
    uncertain = np.linalg.inv(regular).diagonal() > 100
    structure = evidence.structure  # the shape of a part that the others have replaced is moot
    lost = [] if structure.is_lone else [k for k in structure.variances if share[k] < _NO_SHARE]
    idle = [name for name in structure.axes if structure.owners[name].variance in lost]
    return tuple(
        name
        for (name, axis), x, flat in zip(evidence.axes.items(), summit.x, uncertain, strict=True)
        if not axis.shrunk
        and name not in idle
        and (
            not axis.limits[0] + 1e-6 < x < axis.limits[1] - 1e-6
            or (share[name] < _NO_SHARE if name in share else flat and axis.is_remote(x))
        )
    )
