"""Grid searches find starting points, since the evidence can have several local maxima.

At each shape on the grid, one factorisation gives the exact profile of the evidence over the noise
variance and the prior's scale. The peaks of those profiles that no neighbouring shape beats are
the starting points.
"""

import math
from bisect import insort
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from spridge_exp.em.newton import Record, maximise
from spridge_exp.inference.evidence import Evidence, Problem, kernel_trace
from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.matrices import ALL
from spridge_exp.priors.parameter import SearchAxis, log_axis
from spridge_exp.priors.structure import Part, Structure
from spridge_exp.support import linalg
from spridge_exp.support.types import Log, Parameters

# This is the axis of the variance that a part gives y, relative to what the first part gives.
_SHARE = log_axis((1e-3, 1e3), (1e-3, 1e3))
# Each round of an adaptive grid fills in the shapes within this much log evidence of the best.
_DEPTHS = (1.0, 0.1)
# A refinement adds at most this many shapes, and stops at a promised gain that is this small.
_MOST_REFINEMENTS, _REFINED = 8, 3e-4


@dataclass(frozen=True, eq=False)
class Peak:
    """A peak is a local maximum over the noise variance and the prior's scale, at one shape.

    If the prior has one free shape, `ridge` follows the peak through the neighbouring shapes, with
    a row for each: its log evidence, and then its x. `curvature` is the ridge's, if it is known.
    """

    log_evidence: float
    values: Parameters
    ridge: np.ndarray | None = None
    curvature: float = 0.0

    def distance(self, other: "Peak") -> float:
        """Return how far apart two peaks' noise variances are. Below 1, they are on one ridge."""
        return abs(math.log2(self.values["noise_variance"] / other.values["noise_variance"]))


@dataclass(frozen=True, eq=False)
class Profile:
    """A profile is the evidence at one shape, over ascending ratios of the scale to the noise."""

    peaks: list[Peak]
    log_evidences: np.ndarray
    noises: np.ndarray

    @property
    def top(self) -> float:
        """Return the highest log evidence, or minus infinity if the shape cannot be evaluated."""
        return float(self.log_evidences.max(initial=-np.inf))

    def has_higher_peak(self, peak: Peak) -> bool:
        """Return whether the ridge of a peak at a neighbouring shape is higher at this shape."""
        least = peak.log_evidence + 1e-6
        return any(own.log_evidence > least and own.distance(peak) < 1 for own in self.peaks)

    def rises_from(self, peak: Peak) -> bool:
        """Return whether this shape has a higher peak, or is higher at that peak's own noise."""
        if self.has_higher_peak(peak):
            return True
        if not (self.peaks and self.noises[-1] < self.noises[0]):
            return False
        at = -np.log(peak.values["noise_variance"]), -np.log(self.noises)
        return bool(np.interp(*at, self.log_evidences, -np.inf) > peak.log_evidence + 1e-6)


def default_start(evidence: Evidence) -> Parameters:
    """Return variances that share out the variance of y, and shapes in the middle of their axes.

    The start owes nothing to the prior's defaults, so a simulation's truth cannot reach the fit.
    """
    data = evidence.data
    spare = data.dof - len(data.root)
    noise = data.residual / spare if spare > 3 and data.residual else evidence.total / data.dof / 2
    signal = max(evidence.total - noise * data.dof, evidence.total / 100)
    structure, start = evidence.structure, {"noise_variance": noise}
    start |= {name: axis.decode(sum(axis.core) / 2) for name, axis in structure.axes.items()}
    for part in structure.parts:
        start[part.variance] = signal / len(structure.parts) / evidence.size_of(part)
    return start


def grid_points(
    along: Mapping[str, SearchAxis], count: int, with_boundary: bool = False
) -> tuple[list[Parameters], np.ndarray]:
    """Return shapes that cover the core of every axis, and a mask of the neighbours of each.

    One axis gets `count` even steps, and several get Halton points. Boundary points lie beyond the
    core, where coefficients that are all alike put a maximum of their own.
    """
    axes = list(along.values())
    count *= 4 if any(axis.is_multimodal for axis in axes) else 1
    k, (first, last) = len(axes), np.reshape([axis.core for axis in axes], (-1, 2)).T
    if k <= 1:
        points = np.linspace(0, 1, count if k else 1)[:, None][:, :k]
    else:
        points = scipy.stats.qmc.Halton(k, scramble=False).random(2 * k * count)
    for i, axis in enumerate(axes if with_boundary else ()):
        for x in _boundary_points(axis):
            points = np.vstack([points, np.full(k, 0.5)])
            points[-1, i] = (x - first[i]) / (last[i] - first[i])
    if k <= 1:
        order = points.sum(axis=1).argsort().argsort()
        near = np.abs(order[:, None] - order) <= 1
    else:
        distances = scipy.spatial.distance.cdist(points, points)
        near = distances <= np.sort(distances, axis=1)[:, 2 * k, None]
    xs = (first + points * (last - first)).tolist()
    return [
        {name: a.decode(at) for (name, a), at in zip(along.items(), x, strict=True)} for x in xs
    ], near


def _boundary_points(axis: SearchAxis) -> list[float]:
    """Return the points halfway between the core and each limit that is far from it."""
    ends = [(end, float(np.clip(end, *axis.core))) for end in axis.limits]
    return [(end + edge) / 2 for end, edge in ends if 4 < abs(end - edge) < np.inf]


def profile_at(evidence: Evidence, shape: Parameters) -> Profile:
    """Return the profile at a shape. A variance in `shape` is its part's share of the signal."""
    structure = evidence.structure
    weights = {name: shape.get(name, 1.0) for name in structure.variances}
    step = 0.02 if evidence.data.is_wide else 0.5  # `refined` needs accurate peaks
    try:
        if not structure.is_single:
            unit = evidence.fixed | shape | dict.fromkeys(weights, 1.0)
            for name, kernel in evidence.workspace.part_kernels(unit):
                weights[name] /= kernel_trace(kernel)
        curve, noises, scales = evidence.profile(shape | weights, step)
    except LinAlgError:
        return Profile([], np.zeros(0), np.zeros(0))
    rise = np.concatenate([[np.inf], np.diff(curve), [-np.inf]])
    rising = rise > 2e-5 * step  # less than this is a plateau, or rounding
    peaks = []
    for i in np.flatnonzero(rising[:-1] & ~rising[1:]).tolist():
        move, top, (up, down) = 0.0, float(curve[i]), rise[i : i + 2].tolist()
        if 0 < i < len(curve) - 1 and down < 0:  # the top of a parabola through 3 points
            slope, curvature = (up + down) / 2, up - down
            move, top = slope / curvature, top + slope**2 / curvature / 2
        j = i + (move > 0) - (move < 0)
        noise, scale = (float(v[i] * (v[j] / v[i]) ** abs(move)) for v in (noises, scales))
        variances = {name: scale * weight for name, weight in weights.items()}
        peaks.append(Peak(top, shape | variances | {"noise_variance": noise}))
    return Profile(peaks, curve, noises)


def grid_search(evidence: Evidence, count: int, report: Log) -> list[Peak]:
    """Return the peaks on a grid over all free shapes, and over the shares of several parts."""
    free = {name: axis for name, axis in evidence.axes.items() if name not in evidence.variances}
    free |= dict.fromkeys(evidence.structure.variances[1:], _SHARE)
    return _peaks_on_grid(partial(profile_at, evidence), free, count, report)


def _peaks_on_grid(
    evaluate: Callable[[Parameters], Profile],
    axes: Mapping[str, SearchAxis],
    count: int,
    report: Log,
) -> list[Peak]:
    """Return the peaks on a grid that no neighbouring shape beats, highest first."""
    shapes, near = grid_points(axes, count, with_boundary=True)
    profiles = []
    for number, shape in enumerate(shapes, 1):
        profiles.append(evaluate(shape))
        report(f"searched {number} of {len(shapes)} shapes")
    # Along a single axis, a ridge can be followed even where its noise falls quickly.
    beats = Profile.rises_from if len(axes) == 1 else Profile.has_higher_peak
    return _ranked(
        peak
        for here, neighbours in zip(profiles, near, strict=True)
        for peak in here.peaks
        if not any(beats(profiles[j], peak) for j in np.flatnonzero(neighbours))
    )


def _ranked(peaks: Iterable[Peak]) -> list[Peak]:
    distinct = {round(peak.log_evidence, 3): peak for peak in peaks}  # a plateau is one peak
    return sorted(distinct.values(), key=lambda peak: -peak.log_evidence)


def search_part(
    evidence: Evidence, x: np.ndarray, part: Part, search: Callable[[Evidence], list[Peak]]
) -> list[Peak]:
    """Return the peaks over one part's variance and shape, with the other parts as they are at x.

    The other parts are then correlated noise, so whitening the rows leaves a model of this part
    alone, whose peaks `search` finds. Coordinates with a hyperprior also stay as they are.
    """
    here, data, structure = evidence.at(x), evidence.data, evidence.structure
    assert here is not None
    values, others = here.values, [each for each in structure.parts if each is not part]
    noise, correlation = values["noise_variance"], np.eye(len(data.root), order="F")
    if others:
        correlation += evidence.workspace.kernel(structure.total(values, others)) / noise
    try:
        lower = linalg.cholesky(correlation)
    except LinAlgError:
        return []
    white = Reduced(
        linalg.solve_triangular(lower, data.root[:, part.columns]),
        linalg.solve_triangular(lower, here.deviation),
        data.residual,
        data.dof,
        data.flat_log_determinant + linalg.log_determinant(lower),
    )
    axes = evidence.axes
    fixed = {k: v for k, v in values.items() if k not in axes or axes[k].has_hyperprior}
    # The other parts scale with the noise, which is not allowed if one has a fixed variance.
    if any(each.variance in fixed for each in others):
        fixed["noise_variance"] = noise
    size = white.root.shape[1]
    alone = Structure([replace(part, columns=ALL)], size)
    problem = Problem(white, alone, np.zeros((size, 0)), fixed=fixed)
    peaks = []
    for peak in search(Evidence(problem)):
        change = peak.values["noise_variance"] / noise
        scaled = {each.variance: values[each.variance] * change for each in others}
        peaks.append(Peak(peak.log_evidence - evidence.penalty(x), values | scaled | peak.values))
    return peaks


def search_shared_part(
    evidence: Evidence, x: np.ndarray, part: Part, count: int, report: Log
) -> list[Peak]:
    """Do what `search_part` does, for many targets.

    No one whitening suits them all, since each has its own ratio of scale to noise. So each shape
    is tried with the part's present share of the signal, with a small share and with a large one.
    That costs several times more, so the grid is coarse and only its highest peak is returned.
    """
    values, structure = evidence.decode(x), evidence.structure
    free = {k: a for k, a in evidence.axes.items() if k in structure.axes and not a.has_hyperprior}
    if structure.is_single and not free:
        return []
    signal = {name: kernel_trace(k) for name, k in evidence.workspace.part_kernels(values)}
    total = sum(signal.values())
    shares = [1.0] if structure.is_single else [signal[part.variance], 0.03 * total, total]

    def evaluate(shape: Parameters) -> Profile:
        trials = (values | signal | shape | {part.variance: share} for share in shares)
        return max((profile_at(evidence, each) for each in trials), key=lambda each: each.top)

    own = {name: axis for name, axis in free.items() if structure.owners[name] is part}
    peaks = _peaks_on_grid(evaluate, own, min(count, 7), report)[:1]
    return [Peak(peak.log_evidence - evidence.penalty(x), peak.values) for peak in peaks]


def adaptive_grid_search(evidence: Evidence, count: int, report: Log) -> list[Peak]:
    """Return the peaks along one shape that has no narrow maxima, from few evaluations.

    The grid begins with `count` shapes. It gains a boundary point toward which the evidence rises,
    and further points across a flat top, since that is where local maxima hide.
    """
    name, axis = list(evidence.axes.items())[-1]
    line: list[tuple[float, Profile]] = []  # in ascending order of x

    def add(xs: Iterable[float]) -> None:
        for x in xs:
            insort(line, (x, profile_at(evidence, {name: axis.decode(x)})), key=itemgetter(0))
            report(f"searched {len(line)} shapes")

    add(np.linspace(*axis.core, count).tolist())
    top = max(profile.top for _, profile in line)
    for x in _boundary_points(axis):
        (_, edge), (_, inner) = line[:2] if x < axis.core[0] else line[:-3:-1]
        if edge.top > top - _DEPTHS[0] or not all(map(inner.rises_from, edge.peaks)):
            add([x])
    for depth in _DEPTHS:
        xs, tops = np.array([(x, profile.top) for x, profile in line]).T
        middles, is_high = (xs[1:] + xs[:-1]) / 2, tops > tops.max() - depth
        is_boundary = xs != xs.clip(*axis.core)  # it stands for the plateau beyond it too
        if is_high.sum() + is_boundary[is_high].sum() > 2:
            add(middles[is_high[1:] | is_high[:-1]].tolist())
        elif len(xs) == count and not evidence.data.is_wide:  # it saves a dearer Newton step
            add([float(middles[np.argmax(tops[1:] + tops[:-1])])])
    profiles = [profile for _, profile in line]
    return _ranked(
        _interpolated(replace(peak, ridge=_ridge(peak, i, profiles, evidence)), evidence)
        for i, here in enumerate(profiles)
        for peak in here.peaks
        if not any(profiles[j].rises_from(peak) for j in (i - 1, i + 1) if 0 <= j < len(profiles))
    )


def _ridge(peak: Peak, i: int, profiles: list[Profile], evidence: Evidence) -> np.ndarray:
    """Follow a peak of profile i down through as many as two shapes on either side."""
    ridge = {i: peak}
    for j, k in (i - 1, i), (i + 1, i), (i - 2, i - 1), (i + 2, i + 1):
        if k in ridge and 0 <= j < len(profiles) and profiles[j].peaks:
            inner = ridge[k]
            found = min(profiles[j].peaks, key=inner.distance)
            if found.log_evidence < inner.log_evidence and (k == i or found.distance(inner) < 1):
                ridge[j] = found
    return np.array([[each.log_evidence, *evidence.encode(each.values)] for each in ridge.values()])


def _interpolated(peak: Peak, evidence: Evidence) -> Peak:
    """Move a peak to the top of a polynomial through its ridge, if that falls on both sides."""
    assert peak.ridge is not None
    best = peak.ridge[peak.ridge[:, 0].argmax()]
    offsets = peak.ridge[:, -1] - best[-1]
    if not offsets.min() < 0 < offsets.max():
        return peak
    low, high = offsets[offsets < 0].max(), offsets[offsets > 0].min()
    nearest = np.argsort(np.abs(offsets) * (offsets != low) * (offsets != high))[:5]
    terms = np.linalg.solve(np.vander(offsets[nearest]), peak.ridge[nearest])
    slope = np.polyder(terms[:, 0])
    moves = [root.real for root in np.roots(slope) if not root.imag and low < root.real < high]
    curvature = -np.polyval(np.polyder(slope), moves[0]) if len(moves) == 1 else 0
    if not curvature > 1e-4:
        return peak
    top = np.polyval(terms, moves[0])
    if "noise_variance" in evidence.axes:  # a neighbour's may have fallen to nothing
        top[1] = np.clip(top[1], best[1] - 0.3, best[1] + 0.3)
    x = np.clip(top[1:], evidence.lower, evidence.upper)
    return replace(peak, values=evidence.decode(x), curvature=float(curvature))


def refined(evidence: Evidence, peak: Peak, max_iter: int, tol: float, record: Record) -> Peak:
    """Close in on the top of a peak's ridge without derivatives in the shape.

    The exact maximum over the variances at each estimate of the top is added to the ridge, and the
    top is estimated again. This pays with many more columns than rows, where a new shape costs far
    more than a step in the variances, and its derivative as much again.
    """
    name = list(evidence.axes)[-1]
    for count in range(_MOST_REFINEMENTS):
        ridge = peak.ridge
        if ridge is None or len(ridge) < 2:
            break
        best, x = ridge[ridge[:, 0].argmax(), 1:], evidence.encode(peak.values)
        if not peak.curvature:
            # The top is at an end, or the polynomial is no guide, so look beside the best point.
            apart = np.abs(ridge[:, -1] - best[-1])
            if count > 1 or not apart.any():
                break
            x = (best + ridge[np.where(apart > 0, apart, np.inf).argmin(), 1:]) / 2
        elif count > 1 and peak.curvature * (x[-1] - best[-1]) ** 2 / 2 < _REFINED:
            break
        at_shape = evidence.changed(fixed=evidence.problem.fixed | {name: evidence.decode(x)[name]})
        maximum = maximise(at_shape, x[:-1], max_iter, tol / 10, record)
        if maximum is None:
            break
        others = ridge[np.abs(ridge[:, -1] - x[-1]) > 1e-9]
        ridge = np.vstack([others, [maximum.value, *maximum.x, x[-1]]])
        values = evidence.decode(ridge[ridge[:, 0].argmax(), 1:])
        peak = _interpolated(Peak(peak.log_evidence, values, ridge), evidence)
    return peak
