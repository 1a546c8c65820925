"""Where to start climbing, since the evidence can have several maxima, or one on a boundary."""

from bisect import insort
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from operator import itemgetter

import numpy as np
import scipy

from spridge_exp.em.hills import Line, Peak, hills_along, profile_at
from spridge_exp.inference.evidence import Evidence, Problem
from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.matrices import ALL
from spridge_exp.priors.parameter import Axis, log_axis
from spridge_exp.priors.structure import Part, Structure
from spridge_exp.support import linalg

SHARE = log_axis((1e-3, 1e3), (1e-3, 1e3))  # of a part in the variance of y, over the first part's
_FLAT = (1.0, 0.1)  # in log evidence, for each round of filling in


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
        points = _halton(k, 2 * k * count)
    for i, axis in enumerate(axes if outposts else ()):
        for x in _outposts(axis):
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


def _halton(k: int, count: int) -> np.ndarray:
    """Points that fill a cube evenly. SciPy's would add half a second of loading to a first fit."""
    primes = [p for p in range(2, k * k + 2) if all(p % q for q in range(2, p))][:k]
    points, bases = np.zeros((count, k)), np.array(primes)
    rest, weight = np.arange(count)[:, None], 1 / bases
    while rest.any():
        rest, digit = np.divmod(rest, bases)
        points, weight = points + digit * weight, weight / bases
    return points


def _outposts(axis: Axis) -> list[float]:
    ends = [(end, float(np.clip(end, *axis.core))) for end in axis.limits]
    return [(end + edge) / 2 for end, edge in ends if 4 < abs(end - edge) < np.inf]


def survey(evidence: Evidence, count: int, report: Callable[[str], None]) -> list[Peak]:
    """The hills of the evidence, highest first, from exact profiles at a design of shapes.

    With several parts, the design also covers the share of the signal that each one has.
    """
    free = {name: axis for name, axis in evidence.axes.items() if name not in evidence.variances}
    free |= dict.fromkeys(evidence.structure.variances[1:], SHARE)
    shapes, near = design(free, count, outposts=True)
    profiles = []
    for number, shape in enumerate(shapes, 1):
        profiles.append(profile_at(evidence, shape))
        report(f"surveyed {number} of {len(shapes)} shapes")
    return _ranked(
        peak
        for here, neighbours in zip(profiles, near, strict=True)
        for peak in here.peaks
        if not any(profiles[j].overlooks(peak) for j in np.flatnonzero(neighbours))
    )


def sparse_survey(evidence: Evidence, count: int, report: Callable[[str], None]) -> list[Peak]:
    """The same along one axis without narrow hills, from a few shapes and more where needed:
    at an outpost toward which a hill rises, and across a flat top, as that is where hills hide."""
    name, axis = list(evidence.axes.items())[-1]
    line: Line = []

    def visit(xs: Iterable[float]) -> None:
        for x in xs:
            insort(line, (x, profile_at(evidence, {name: axis.decode(x)})), key=itemgetter(0))
            report(f"surveyed {len(line)} shapes")

    visit(np.linspace(*axis.core, count).tolist())
    top = max(profile.top for _, profile in line)
    for x in _outposts(axis):
        (_, edge), (_, inner) = line[:2] if x < axis.core[0] else line[:-3:-1]
        if edge.top > top - _FLAT[0] or not all(map(inner.leads_up_from, edge.peaks)):
            visit([x])
    for depth in _FLAT:
        xs, tops = np.array([(x, profile.top) for x, profile in line]).T
        middles, is_high = (xs[1:] + xs[:-1]) / 2, tops > tops.max() - depth
        is_outpost = xs != xs.clip(*axis.core)  # it stands for the plateau beyond it too
        if is_high.sum() + is_outpost[is_high].sum() > 2:
            visit(middles[is_high[1:] | is_high[:-1]].tolist())
        elif len(xs) == count and not evidence.data.is_wide:  # it saves the climb a dearer step
            visit([float(middles[np.argmax(tops[1:] + tops[:-1])])])
    return _ranked(hills_along(line, evidence))


def _ranked(hills: Iterable[Peak]) -> list[Peak]:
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
