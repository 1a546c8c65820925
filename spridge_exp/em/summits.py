"""Find the highest maximum: climb from the start, and from the hills of surveys where in doubt."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spridge_exp.em import doubts, search
from spridge_exp.em.hills import Peak
from spridge_exp.em.narrowing import narrowed
from spridge_exp.em.newton import Summit, climb
from spridge_exp.inference.evidence import Evidence
from spridge_exp.support.limits import LIMITS

_MOST_CLIMBS = 4  # for each survey
_WORTH_CLIMBING = 5.0  # how far below the best, in log evidence, a surveyed hill may lie
_MOST_ROUNDS = 4  # of surveying each part from a better summit


@dataclass(frozen=True)
class Effort:
    """What every climb of a fit shares."""

    start: dict[str, float]
    max_iter: int
    tol: float
    report: Callable[[str], None]


def highest_summit(
    evidence: Evidence, effort: Effort, record: Callable[[float], None] = lambda value: None
) -> Summit | None:
    """None if the evidence cannot be evaluated anywhere."""
    structure, found = evidence.structure, _Summits(evidence, effort, record)
    is_plain = structure.is_lone and not evidence.shrunk.any()
    first = search.natural_start(evidence) | effort.start
    survey_first = is_plain and evidence.axes and doubts.survey_is_certain(evidence)
    if effort.start or not survey_first:
        found.climb_from(first if effort.start or not is_plain else _previewed(evidence, first))
    # Starting from each part's own maximum is what keeps a sum from falling below any of them.
    for rival in structure.rivals:
        alone = Evidence(replace(evidence.problem, structure=rival))
        if summit := highest_summit(alone, effort):
            found.climb_from(
                first | dict.fromkeys(structure.variances, 0.0) | alone.decode(summit.x)
            )
    if not (found.best and doubts.is_settled(evidence, found.best)):
        shapes = 7 if doubts.is_costly(evidence) else 15 if len(evidence.data.root) > 100 else 25
        if not is_plain:
            found.survey_parts(shapes)
        elif sparse := doubts.sparse_count(evidence):
            found.visit(search.sparse_survey(evidence, sparse, effort.report))
        else:
            found.visit(search.survey(evidence, shapes, effort.report))
    return found.best


def _previewed(evidence: Evidence, start: dict[str, float]) -> dict[str, float]:
    """For a large and tall problem, the summit of a sixth of its reduced rows, which are a
    regression of their own. All of that climb costs about as much as one step with every row."""
    data = evidence.problem.data
    if (rank := len(data.root)) < LIMITS.preview_rows or data.is_wide:
        return start
    kept, no_pivots = rank // 6, np.zeros(0, int)
    data = replace(data, root=data.root[:kept], response=data.response[:kept], pivots=no_pivots)
    few = Evidence(replace(evidence.problem, data=replace(data, dof=data.dof - rank + kept)))
    summit = climb(few, few.encode(start), 12, 0.1, lambda value: None)
    is_clear = summit and summit.slopes.effective_dof > 10
    return few.decode(summit.x) if summit and is_clear else start


class _Summits:
    """Those that have been reached so far."""

    def __init__(self, evidence: Evidence, effort: Effort, record: Callable[[float], None]) -> None:
        self._evidence, self._effort, self._record = evidence, effort, record
        self._summits: list[Summit] = []

    @property
    def best(self) -> Summit | None:
        return max(self._summits, key=lambda summit: summit.value, default=None)

    def climb_from(self, values: dict[str, float], bend: float = 0.0) -> None:
        x, limits = self._evidence.encode(values), (self._effort.max_iter, self._effort.tol)
        if summit := climb(self._evidence, x, *limits, self._record, self._summits, bend):
            self._summits.append(summit)

    def visit(self, peaks: list[Peak]) -> None:
        for peak in peaks[:_MOST_CLIMBS]:
            if not any(self._covers(summit, peak) for summit in self._summits):
                if self._evidence.data.is_wide:
                    limits = self._effort.max_iter, self._effort.tol
                    peak = narrowed(self._evidence, peak, *limits, self._note)
                self.climb_from(peak.values, peak.bend)

    def _note(self, value: float) -> None:
        self._effort.report(f"log evidence {value:.3f}")

    def survey_parts(self, shapes: int) -> None:
        """Survey each part from each summit so far, and then from any better one that appears."""
        evidence, report, origins = self._evidence, self._effort.report, list(self._summits)
        if doubts.parts_may_trade(evidence):
            self.visit(search.survey(evidence, max(2 * shapes // len(evidence.axes), 2), report))
        surveyed: list[float] = []
        for _ in range(_MOST_ROUNDS):
            for origin in origins:
                if all(abs(origin.value - value) > 1e-3 for value in surveyed):
                    surveyed.append(origin.value)
                    for part in evidence.structure.parts:
                        count = 2 if doubts.a_glance_will_do(evidence, part) else shapes
                        self.visit(search.survey_part(evidence, origin.x, part, count, report))
            origins = [self.best] if self.best else []

    def _covers(self, summit: Summit, peak: Peak) -> bool:
        """Whether a summit is far above a peak, or on its hill: within half a unit in the noise
        and in every shape, and where parts share the signal, in their variances too."""
        if summit.value > peak.height + _WORTH_CLIMBING:
            return True
        if summit.value <= peak.height - 1e-6 or not summit.converged:
            return False
        evidence, structure = self._evidence, self._evidence.structure
        compared = [
            not structure.is_lone or name not in structure.variances for name in evidence.axes
        ]
        return bool(np.all(np.abs(evidence.encode(peak.values) - summit.x)[compared] < 0.5))
