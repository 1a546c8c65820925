"""Find the highest maximum of an objective, by Newton steps from as many starts as it needs.

One local maximum is trusted only on a large problem with rows to spare, a clear signal and no lack
of fit. Otherwise grid searches supply further starts. The same driver serves one target and many.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spridge_exp.em import grid_search
from spridge_exp.em.grid_search import Peak, default_start
from spridge_exp.em.newton import Maximum, Record, ignore, maximise
from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.laplace import Laplace
from spridge_exp.inference.shared_evidence import SharedEvidence
from spridge_exp.priors.structure import Part
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Log, Parameters


@dataclass(frozen=True)
class OptimiserOptions:
    """The options hold what a user sets for the optimiser, and the thresholds of its restarts.

    Differences in log evidence are for one target. With many, they apply to the mean.
    """

    # These parameters start from the given values, and the others from the scale of the data.
    start: Parameters = field(default_factory=dict)
    # If this is false, the paper's plain iteration runs from one start.
    accelerate: bool = True
    # The steps from one start end after this many, or once a step promises less than `tol`.
    max_iter: int = 200
    tol: float = 1e-6
    report: Log = ignore
    # If an earlier fit gives this start, there is no other search unless it cannot be evaluated.
    known_start: Parameters | None = None

    # A grid search gives at most this many starts, none of them further than this below the best.
    max_starts: int = 4
    start_margin: float = 5.0
    # Each part of the prior is searched again from a better maximum at most this often.
    max_rounds: int = 4
    # Beyond this many products in a kernel, a grid search takes seconds for each shape.
    costly_products: float = 3e9
    # This many rows beyond the rank of X measure the noise, whatever the prior.
    spare_rows: int = 100
    # Up to this rank of X, a grid search is always made.
    small_rank: int = 150
    # A clear signal has this many effective degrees of freedom, and gains this much log evidence
    # over a model without coefficients.
    clear_dof: float = 10
    clear_gain: float = 400
    # Under Laplace's approximation, a maximum of the working problem is another one if it is this
    # much higher. It is tried unless, with weights of its own, it is this far below the best.
    laplace_gain: float = 0.03
    laplace_margin: float = 20.0


def highest_maximum(
    evidence: Evidence, options: OptimiserOptions, record: Record = ignore
) -> Maximum | None:
    """Return the highest maximum that is found, or None if no start can be evaluated."""
    return _Multistart(evidence, options, record).run()


class _Multistart:
    """A multistart search keeps the local maxima that it has reached, and decides where to go."""

    def __init__(self, evidence: Evidence, options: OptimiserOptions, record: Record) -> None:
        self.evidence, self.options, self.record = evidence, options, record
        self.policy = RestartPolicy(evidence, options)
        self.maxima: list[Maximum] = []

    @property
    def best(self) -> Maximum | None:
        return max(self.maxima, key=lambda maximum: maximum.value, default=None)

    def run(self) -> Maximum | None:
        """Maximise from the first start and from each submodel, and then search if in doubt."""
        evidence, options, policy = self.evidence, self.options, self.policy
        if options.known_start:
            known = default_start(evidence) | options.known_start | options.start
            self.start_from(known if policy.is_shared else self._start_from_subset(known))
        if self.best:
            return self.best
        structure = evidence.structure
        is_simple = structure.is_single and not evidence.hyperprior.any()
        first = default_start(evidence) | options.start
        if options.start or not is_simple:
            self.start_from(first)
        elif not (evidence.axes and policy.always_searches):
            self.start_from(self._start_from_subset(first))
        # Starting from each part's own maximum keeps a sum from falling below any of them.
        for submodel in structure.submodels:
            alone = evidence.changed(structure=submodel)
            maximum = highest_maximum(alone, options)
            if maximum:
                absent = dict.fromkeys(structure.variances, 0.0)
                self.start_from(first | absent | alone.decode(maximum.x))
        if self.best and policy.trusts(self.best):
            return self.best
        if is_simple:
            self.start_from_peaks(policy.peaks())
        else:
            self._search_parts()
        return self.best

    def start_from(self, values: Parameters, curvature: float = 0.0) -> None:
        """Maximise from some values, and keep the result if it is a new maximum."""
        x, limits = self.evidence.encode(values), (self.options.max_iter, self.options.tol)
        maximum = maximise(self.evidence, x, *limits, self.record, self.maxima, curvature)
        if maximum:
            self.maxima.append(maximum)

    def start_from_peaks(self, peaks: list[Peak]) -> None:
        """Maximise from the highest peaks of a grid search, unless a known maximum covers them."""
        evidence, options = self.evidence, self.options
        for peak in peaks[: options.max_starts]:
            if not any(self._covers(maximum, peak) for maximum in self.maxima):
                if evidence.data.is_wide:
                    limits = options.max_iter, options.tol
                    peak = grid_search.refined(evidence, peak, *limits, self._report)
                self.start_from(peak.values, peak.curvature)

    def _report(self, value: float) -> None:
        self.options.report(f"log evidence {value * self.evidence.n_targets:.3f}")

    def _start_from_subset(self, start: Parameters) -> Parameters:
        """Return the estimates of a fit to a sixth of the data, if the problem is large and tall.

        Some of the reduced rows are a regression of their own. The whole fit to them costs about as
        much as one step with every row.
        """
        data = self.evidence.problem.data
        rank = len(data.root)
        if rank < LIMITS.preview_rows or data.is_wide or not self.evidence.axes:
            return start
        kept, no_pivots = rank // 6, np.zeros(0, int)
        data = replace(data, root=data.root[:kept], response=data.response[:kept], pivots=no_pivots)
        # Each row that goes takes one degree of freedom, or its share if weights leave fewer.
        dof = data.dof - (rank - kept) * min(1, data.dof / rank)
        subset = self.evidence.changed(data=replace(data, dof=dof))
        maximum = maximise(subset, subset.encode(start), 12, 0.1)
        if maximum and maximum.derivatives.effective_dof > self.options.clear_dof:
            return subset.decode(maximum.x)
        return start

    def _search_parts(self) -> None:
        """Search each part from each maximum so far, and then from any better one that appears."""
        evidence, policy, report = self.evidence, self.policy, self.options.report
        origins = list(self.maxima)
        if policy.searches_parts_jointly():
            size = max(2 * policy.grid_size // len(evidence.axes), 2)
            self.start_from_peaks(grid_search.grid_search(evidence, size, report))
        searched: list[float] = []
        for number in range(self.options.max_rounds):
            # A search costs several times more with many targets, so only the best is an origin.
            if number or policy.is_shared:
                origins = [self.best] if self.best else []
            for origin in origins:
                if all(abs(origin.value - value) > 1e-3 for value in searched):
                    searched.append(origin.value)
                    for part in evidence.structure.parts:
                        self.start_from_peaks(policy.peaks_of_part(part, origin.x))

    def _covers(self, maximum: Maximum, peak: Peak) -> bool:
        """Return whether a maximum is far above a peak, or so near that the peak leads to it.

        Near means within half a unit in the noise and in every shape, and where several parts share
        the signal, in their variances too.
        """
        if maximum.value > peak.log_evidence + self.options.start_margin:
            return True
        if maximum.value <= peak.log_evidence - 1e-6 or not maximum.converged:
            return False
        evidence, structure = self.evidence, self.evidence.structure
        compared = [not structure.is_single or k not in structure.variances for k in evidence.axes]
        return bool(np.all(np.abs(evidence.encode(peak.values) - maximum.x)[compared] < 0.5))


class RestartPolicy:
    """The policy decides whether one local maximum can be trusted, and if not, how to search."""

    def __init__(self, evidence: Evidence, options: OptimiserOptions) -> None:
        self.evidence, self.options = evidence, options
        self.rank, dof = len(evidence.data.root), evidence.data.dof
        self.is_shared = isinstance(evidence, SharedEvidence)
        self.is_costly = evidence.cost > options.costly_products
        self.noise_is_known = dof - self.rank >= options.spare_rows
        has_few_rows = dof < 3 * self.rank and not self.is_costly
        # If a grid search is needed in any case, it runs first. Many targets always need one,
        # since each may favour another shape.
        self.always_searches = (
            self.is_shared
            or self.rank <= options.small_rank
            or has_few_rows
            or not self.noise_is_known
        )
        self.grid_size = 7 if self.is_costly else 15 if self.rank > 100 else 25

    def peaks(self, evidence: Evidence | None = None) -> list[Peak]:
        """Return the peaks of a prior with one part, from an adaptive grid if it allows one."""
        evidence, report = evidence or self.evidence, self.options.report
        step = evidence.structure.parts[0].on_sites.grid_step
        axes = [axis for name, axis in evidence.axes.items() if name not in evidence.variances]
        if not step or len(axes) != 1:
            return grid_search.grid_search(evidence, self.grid_size, report)
        low, high = axes[0].core
        size = 7 if self.is_costly else max(7, math.ceil((high - low) / step) + 1)
        return grid_search.adaptive_grid_search(evidence, size, report)

    def peaks_of_part(self, part: Part, x: np.ndarray) -> list[Peak]:
        """Return the peaks over one part of the prior, with the other parts as they are at x."""
        evidence, report, is_coarse = self.evidence, self.options.report, self.use_coarse_grid(part)
        if self.is_shared:
            size = 2 if is_coarse else self.grid_size
            return grid_search.search_shared_part(evidence, x, part, size, report)
        coarse = partial(grid_search.grid_search, count=2, report=report)
        return grid_search.search_part(evidence, x, part, coarse if is_coarse else self.peaks)

    def use_coarse_grid(self, part: Part) -> bool:
        """Return whether the grid search of a part needs only a few shapes."""
        return part.on_sites.allows_coarse_grid and (self.noise_is_known or self.rank > 400)

    def searches_parts_jointly(self) -> bool:
        """Return whether a higher maximum may differ in several parts at once."""
        evidence, structure = self.evidence, self.evidence.structure
        return (
            set(structure.variances) <= evidence.axes.keys()
            and not (evidence.hyperprior.any() or self.noise_is_known or self.is_costly)
            and not all(map(self.use_coarse_grid, structure.parts))
        )

    def trusts(self, maximum: Maximum) -> bool:
        """Return whether a maximum can be taken as the highest without a grid search.

        Other maxima arise with few rows, several shapes, a weak signal or a prior that fits badly.
        """
        evidence, parts = self.evidence, self.evidence.structure.parts
        return not evidence.axes or (
            maximum.converged
            and not self.always_searches
            and ((len(parts) == 1 and len(parts[0].on_sites.axes) <= 1) or self.rank > 1000)
            and not any(axis.is_multimodal for axis in evidence.axes.values())
            and min(maximum.derivatives.part_dof.values()) > 1  # a lost part may suit another shape
            and self._has_clear_signal(maximum)
            and not self._lacks_fit(maximum)
            and (self.is_costly or not self._may_overfit(maximum))
        )

    def _has_clear_signal(self, maximum: Maximum) -> bool:
        """Return whether the log evidence is well above that of a model without coefficients."""
        data, total, options = self.evidence.data, self.evidence.total, self.options
        gain = maximum.value - data.log_density(total / data.dof, 0, total - data.residual)
        least = options.clear_gain / 8 if self.is_costly else options.clear_gain
        return maximum.derivatives.effective_dof > options.clear_dof and gain > least

    def _lacks_fit(self, maximum: Maximum) -> bool:
        """Return whether an F ratio to the spare rows shows signal that is counted as noise."""
        data, most = self.evidence.data, 2.0 if self.is_costly else 1.3
        within = self.evidence.decode(maximum.x)["noise_variance"] * data.dof - data.residual
        return within / self.rank > most * data.residual / (data.dof - self.rank)

    def _may_overfit(self, maximum: Maximum) -> bool:
        """Return whether what is fitted in the weak directions of X may really be noise."""
        evidence = self.evidence
        if evidence.structure.axes or not evidence.structure.is_single:
            return False
        # Without a shape, the start estimates the same variance from the strong directions.
        (name,) = evidence.structure.variances
        return not 0.1 < evidence.decode(maximum.x)[name] / default_start(evidence)[name] < 10


def highest_laplace_maximum(
    laplace: Laplace, options: OptimiserOptions, record: Record
) -> Maximum | None:
    """Return the highest maximum that is found of Laplace's approximation, or None.

    A grid search would need a posterior mode for each of its points. So if the first maximum is in
    doubt, the Gaussian working problem at its mode is searched instead, and any higher maximum of
    that problem is a second start.
    """
    limits, start = (options.max_iter, options.tol), default_start(laplace)
    if options.known_start:
        x = laplace.encode(start | options.known_start | options.start)
        known = maximise(laplace, x, *limits, record)
        return known or highest_laplace_maximum(laplace, replace(options, known_start=None), record)
    first = maximise(laplace, laplace.encode(start | options.start), *limits, record)
    if first is None or _trusts_laplace(laplace, first, options):
        return first
    assert laplace.best
    working, tol = Evidence(laplace.best.problem), max(options.tol, options.laplace_gain / 10)
    near = maximise(working, working.encode(laplace.decode(first.x)), options.max_iter, tol)
    top = near and highest_maximum(working, replace(options, start=working.decode(near.x), tol=tol))
    if near and top and top.value > near.value + options.laplace_gain:
        x = laplace.encode(working.decode(top.x))
        there = laplace.at(x)
        if there and there.value > first.value - options.laplace_margin:
            second = maximise(laplace, x, *limits, record)
            if second and second.value > first.value:
                return second
    return first


def _trusts_laplace(laplace: Laplace, maximum: Maximum, options: OptimiserOptions) -> bool:
    """Do what `RestartPolicy.trusts` does, for classes and counts, whose noise is always known."""
    rows, structure = laplace.rows, laplace.structure
    without_x = rows.log_likelihood(rows.likelihood.start(rows.typical, rows.typical))
    return not laplace.axes or (
        maximum.converged
        and structure.is_single
        and len(structure.axes) <= 1
        and not any(a.is_multimodal or a.is_remote(maximum.x[-1]) for a in structure.axes.values())
        and options.small_rank < len(laplace.data.root) < laplace.data.dof / 3
        and maximum.derivatives.effective_dof > options.clear_dof
        and maximum.value > without_x + options.clear_gain
    )
