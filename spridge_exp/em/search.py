"""Where to start climbing, since the evidence can have several maxima, or one on a boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from spridge_exp.inference.evidence import Evidence, Problem, reach_of
from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.matrices import ALL
from spridge_exp.priors.parameter import Axis, log_axis
from spridge_exp.priors.structure import Part, Structure
from spridge_exp.support import linalg

SHARE = log_axis((1e-3, 1e3), (1e-3, 1e3))  # of a part in the variance of y, over the first part's


@dataclass(frozen=True)
class Peak:
    """A local maximum over the two variances, at one shape."""

    height: float
    values: dict[str, float]


def natural_start(evidence: Evidence) -> dict[str, float]:
    """Variances that share out the variance of y, and shapes in the middle of their axes, which
    owe nothing to the prior's defaults."""
    data = evidence.data
    spare = data.dof - len(data.root)
    noise = data.residual / spare if spare > 3 and data.residual else evidence.total / data.dof / 2
    signal = max(evidence.total - noise * data.dof, evidence.total / 100)
    structure, start = evidence.structure, {"noise_variance": noise}
    start |= {name: axis.decode(sum(axis.core) / 2) for name, axis in structure.axes.items()}
    for part in structure.parts:
        start[part.variance] = signal / len(structure.parts) / evidence.size_of(part)
    return start


def design(
    along: Mapping[str, Axis], count: int, outposts: bool = False
) -> tuple[list[dict[str, float]], np.ndarray]:
    """Shapes that cover the core of every axis, and for each one the shapes next to it.

    Outposts lie beyond the core, where coefficients that are all alike put a maximum of their own.
    """
    axes = list(along.values())
    count *= 4 if any(axis.rugged for axis in axes) else 1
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
        {name: a.decode(at) for (name, a), at in zip(along.items(), x, strict=True)} for x in xs
    ], near


def survey(evidence: Evidence, count: int, report: Callable[[str], None]) -> list[Peak]:
    """The hills of the evidence, highest first, from exact profiles at a design of shapes.

    With several parts, the design also covers the share of the signal that each one has.
    """
    free = {name: axis for name, axis in evidence.axes.items() if name not in evidence.variances}
    free |= dict.fromkeys(evidence.structure.variances[1:], SHARE)
    shapes, near = design(free, count, outposts=True)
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


def survey_part(
    evidence: Evidence, x: np.ndarray, part: Part, count: int, report: Callable[[str], None]
) -> list[Peak]:
    """The hills of one part, with the others and every shrunk axis as they are at x.

    The others are then correlated noise. Whitening the rows makes a lone part of this one.
    """
    here, data, structure = evidence.at(x), evidence.data, evidence.structure
    assert here is not None
    values, others = here.values, [each for each in structure.parts if each is not part]
    noise, spread = values["noise_variance"], np.eye(len(data.root), order="F")
    if others:
        spread += evidence.routes.kernel(structure.total(values, others)) / noise
    try:
        lower = linalg.cholesky(spread)
    except np.linalg.LinAlgError:
        return []
    white = Reduced(
        linalg.solve_triangular(lower, data.root[:, part.columns]),
        linalg.solve_triangular(lower, here.deviation),
        *(data.residual, data.dof, data.flat_log_determinant + linalg.log_determinant(lower)),
        pivots=np.zeros(0, int),
    )
    held = {k: v for k, v in values.items() if k not in evidence.axes or evidence.axes[k].shrunk}
    # The others scale with the noise, which a variance that is held forbids.
    if any(each.variance in held for each in others):
        held["noise_variance"] = noise
    size = white.root.shape[1]
    lone = Problem(white, Structure([replace(part, columns=ALL)], size), np.zeros((size, 0)))
    peaks = []
    for peak in survey(Evidence(replace(lone, held=held)), count, report):
        change = peak.values["noise_variance"] / noise
        scaled = {each.variance: values[each.variance] * change for each in others}
        peaks.append(Peak(peak.height - evidence.shrunk @ x**2 / 2, values | scaled | peak.values))
    return peaks


def _overlooks(other: Peak, peak: Peak) -> bool:
    """Whether a neighbour is higher on the same hill, which is told by its noise variance."""
    ratio = other.values["noise_variance"] / peak.values["noise_variance"]
    return other.height > peak.height + 1e-6 and 0.5 < ratio < 2


def _peaks(evidence: Evidence, shape: dict[str, float]) -> list[Peak]:
    structure = evidence.structure
    weights = {name: shape.get(name, 1.0) for name in structure.variances}
    try:
        if not structure.is_lone:
            at = evidence.fixed | shape | weights
            evidence.routes.matrix(at)  # while it is held, its parts' kernels are kept
            for part in structure.parts:
                own = evidence.routes.kernel(structure.total(at | {part.variance: 1}, [part]))
                weights[part.variance] /= reach_of(own)
        heights, noises, scales = evidence.profile(shape | weights)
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
        noise, scale = (
            float(np.exp(np.interp(position, range(len(heights)), np.log(values))))
            for values in (noises, scales)
        )
        variances = {name: scale * weight for name, weight in weights.items()}
        peaks.append(Peak(height, shape | variances | {"noise_variance": noise}))
    return peaks
