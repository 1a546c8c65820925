"""The evidence over both variances at one shape, and the hills that several of those show."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spridge_exp.inference.evidence import Evidence, reach_of


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum over the two variances, at one shape."""

    height: float
    values: dict[str, float]
    hill: np.ndarray | None = None  # along a single shape: rows of a height and its x
    bend: float = 0.0  # of that hill, if it is known


@dataclass(frozen=True, eq=False)
class Profile:
    """The evidence at one shape, over ascending ratios of the prior's scale to the noise."""

    peaks: list[Peak]
    heights: np.ndarray
    noises: np.ndarray

    @property
    def top(self) -> float:
        return float(self.heights.max(initial=-np.inf))

    def overlooks(self, peak: Peak) -> bool:
        """Whether the hill of a peak at a neighbouring shape is higher here."""
        return any(p.height > peak.height + 1e-6 and _on_one_hill(p, peak) for p in self.peaks)

    def leads_up_from(self, peak: Peak) -> bool:
        """The same, or whether the evidence is higher here at that peak's own noise variance."""
        if self.overlooks(peak):
            return True
        if not (self.peaks and self.noises[-1] < self.noises[0]):
            return False
        at = -np.log(peak.values["noise_variance"]), -np.log(self.noises)
        return bool(np.interp(*at, self.heights, -np.inf) > peak.height + 1e-6)


Line = list[tuple[float, Profile]]  # ascending along one axis


def profile_at(evidence: Evidence, shape: dict[str, float]) -> Profile:
    structure = evidence.structure
    weights = {name: shape.get(name, 1.0) for name in structure.variances}
    step = 0.02 if evidence.data.is_wide else 0.5  # `narrowing` relies on the heights
    try:
        if not structure.is_lone:
            at = evidence.fixed | shape | weights
            evidence.routes.matrix(at)  # while it is held, its parts' kernels are kept
            for part in structure.parts:
                own = evidence.routes.kernel(structure.total(at | {part.variance: 1}, [part]))
                weights[part.variance] /= reach_of(own)
        heights, noises, scales = evidence.profile(shape | weights, step)
    except np.linalg.LinAlgError:
        return Profile([], np.zeros(0), np.zeros(0))
    rise = np.concatenate([[np.inf], heights[1:] - heights[:-1], [-np.inf]])
    rising = rise > 2e-5 * step  # less than this is a plateau, or rounding
    peaks = []
    for i in np.flatnonzero(rising[:-1] & ~rising[1:]).tolist():
        move, height, (up, down) = 0.0, float(heights[i]), rise[i : i + 2].tolist()
        if 0 < i < len(heights) - 1 and down < 0:  # the top of a parabola through 3 points
            slope, bend = (up + down) / 2, up - down
            move, height = slope / bend, height + slope**2 / bend / 2
        j = i + (move > 0) - (move < 0)
        noise, scale = (float(v[i] * (v[j] / v[i]) ** abs(move)) for v in (noises, scales))
        variances = {name: scale * weight for name, weight in weights.items()}
        peaks.append(Peak(height, shape | variances | {"noise_variance": noise}))
    return Profile(peaks, heights, noises)


def hills_along(line: Line, evidence: Evidence) -> list[Peak]:
    """The peaks from which no way leads up to the shape on either side."""
    hills = []
    for i, (_, here) in enumerate(line):
        sides = [line[j][1] for j in (i - 1, i + 1) if 0 <= j < len(line)]
        for peak in here.peaks:
            if not any(side.leads_up_from(peak) for side in sides):
                hills.append(on_top(replace(peak, hill=_hill(peak, i, line, evidence)), evidence))
    return hills


def _hill(peak: Peak, i: int, line: Line, evidence: Evidence) -> np.ndarray:
    """Follow a peak to as many as two shapes on either side."""
    hill = {i: peak}
    for j, k in (i - 1, i), (i + 1, i), (i - 2, i - 1), (i + 2, i + 1):
        if (inner := hill.get(k)) and 0 <= j < len(line) and line[j][1].peaks:
            found = min(line[j][1].peaks, key=partial(_apart, inner))
            if found.height < inner.height and (k == i or _on_one_hill(found, inner)):
                hill[j] = found
    return np.array([[each.height, *evidence.encode(each.values)] for each in hill.values()])


def on_top(peak: Peak, evidence: Evidence) -> Peak:
    """The peak, moved to the top of a polynomial through its hill, if that falls on both sides."""
    assert peak.hill is not None
    best = peak.hill[peak.hill[:, 0].argmax()]
    offsets = peak.hill[:, -1] - best[-1]
    if not offsets.min() < 0 < offsets.max():
        return peak
    low, high = offsets[offsets < 0].max(), offsets[offsets > 0].min()
    nearest = np.argsort(np.abs(offsets) * (offsets != low) * (offsets != high))[:5]
    terms = np.linalg.solve(np.vander(offsets[nearest]), peak.hill[nearest])
    slope = np.polyder(terms[:, 0])
    moves = [root.real for root in np.roots(slope) if not root.imag and low < root.real < high]
    if len(moves) != 1 or not (bend := -np.polyval(np.polyder(slope), moves[0])) > 1e-4:
        return peak
    top = np.polyval(terms, moves[0])
    if "noise_variance" in evidence.axes:  # a neighbour's may have fallen to nothing
        top[1] = np.clip(top[1], best[1] - 0.3, best[1] + 0.3)
    x = np.clip(top[1:], evidence.lower, evidence.upper)
    return replace(peak, values=evidence.decode(x), bend=float(bend))


def _apart(other: Peak, peak: Peak) -> float:
    return abs(math.log2(other.values["noise_variance"] / peak.values["noise_variance"]))


def _on_one_hill(other: Peak, peak: Peak) -> bool:
    """Of neighbouring shapes. It is told by the noise variance."""
    return _apart(other, peak) < 1
