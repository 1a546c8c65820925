"""Where to start climbing, since the evidence can have several maxima, or one on a boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from spridge_exp.inference.evidence import Evidence
from spridge_exp.priors.family import Family


@dataclass(frozen=True)
class Peak:
    """A local maximum over the two variances, at one shape."""

    height: float
    values: dict[str, float]


def middle_shape(family: Family) -> dict[str, float]:
    """The middle of each axis, which owes nothing to the prior's defaults."""
    return {name: axis.decode(sum(axis.core) / 2) for name, axis in family.axes.items()}


def natural_start(evidence: Evidence) -> dict[str, float]:
    """Variances that share out the variance of y, and the middle shape."""
    data = evidence.data
    spare = data.dof - len(data.root)
    noise = data.residual / spare if spare > 3 and data.residual else evidence.total / data.dof / 2
    signal = max(evidence.total - noise * data.dof, evidence.total / 100)
    return {"noise_variance": noise, "variance": signal / data.size} | middle_shape(evidence.family)


def design(
    family: Family, count: int, outposts: bool = False
) -> tuple[list[dict[str, float]], np.ndarray]:
    """Shapes that cover the core of every axis, and for each one the shapes next to it.

    Outposts lie beyond the core, where coefficients that are all alike put a maximum of their own.
    """
    axes = list(family.axes.values())
    k, (first, last) = len(axes), np.reshape([axis.core for axis in axes], (-1, 2)).T
    if k <= 1:
        points = np.linspace(0, 1, count if k else 1)[:, None][:, :k]
    else:
        points = qmc.Halton(k, scramble=False).random(2 * k * count)
    for i, axis in enumerate(axes if outposts else ()):
        ends = [end for end in axis.limits if 4 < abs(end - np.clip(end, *axis.core)) < np.inf]
        for end in ends:
            post = np.full((1, k), 0.5)
            post[0, i] = ((end + np.clip(end, *axis.core)) / 2 - first[i]) / (last[i] - first[i])
            points = np.vstack([points, post])
    if k <= 1:
        order = points.sum(axis=1).argsort().argsort()
        near = np.abs(order[:, None] - order) <= 1
    else:
        distances = cdist(points, points)
        near = distances <= np.sort(distances, axis=1)[:, 2 * k, None]
    xs = (first + points * (last - first)).tolist()
    return [
        {name: a.decode(at) for (name, a), at in zip(family.axes.items(), x, strict=True)}
        for x in xs
    ], near


def survey(evidence: Evidence, count: int, report: Callable[[str], None]) -> list[Peak]:
    """The hills of the evidence, highest first, from exact profiles at a design of shapes."""
    shapes, near = design(evidence.family, count, outposts=True)
    peaks = []
    for number, shape in enumerate(shapes, 1):
        peaks.append(_peaks(evidence, shape))
        report(f"surveyed {number} of {len(shapes)} shapes")
    hills = [
        peak
        for here, neighbours in zip(peaks, near, strict=True)
        for peak in here
        if not any(
            _overlooks(other, peak) for j in np.flatnonzero(neighbours) for other in peaks[j]
        )
    ]
    distinct = {round(peak.height, 3): peak for peak in hills}  # a plateau is one hill
    return sorted(distinct.values(), key=lambda peak: -peak.height)


def _overlooks(other: Peak, peak: Peak) -> bool:
    """Whether a neighbour is higher on the same hill, which is told by its noise variance."""
    ratio = other.values["noise_variance"] / peak.values["noise_variance"]
    return other.height > peak.height + 1e-6 and 0.5 < ratio < 2


def _peaks(evidence: Evidence, shape: dict[str, float]) -> list[Peak]:
    try:
        heights, noises, variances = evidence.profile(shape)
    except np.linalg.LinAlgError:
        return []
    rise = np.diff(heights, prepend=-np.inf, append=-np.inf)
    rising = rise > 1e-5  # less than this is a plateau, or rounding
    peaks = []
    for i in np.flatnonzero(rising[:-1] & ~rising[1:]):
        position, height = float(i), heights[i]
        if 0 < i < len(heights) - 1 and rise[i + 1] < 0:  # the top of a parabola through 3 points
            slope, bend = (rise[i] + rise[i + 1]) / 2, rise[i] - rise[i + 1]
            position, height = i + slope / bend, height + slope**2 / bend / 2
        noise, variance = (
            float(np.exp(np.interp(position, range(len(heights)), np.log(values))))
            for values in (noises, variances)
        )
        peaks.append(Peak(height, {"noise_variance": noise, "variance": variance} | shape))
    return peaks
