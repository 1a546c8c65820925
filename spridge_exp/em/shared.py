"""The shape that many targets share: it maximises the sum of their log evidences.

Each target has its own noise, and its own scale of the prior. With several parts, the proportions
of their variances belong to the shape. Targets come in groups that have the same rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from spridge_exp.em.fit import Trace, impossible, with_pilots
from spridge_exp.em.search import SHARE, design
from spridge_exp.em.summits import Effort
from spridge_exp.inference.evidence import Problem, reach_of
from spridge_exp.inference.flat_directions import integrate_out
from spridge_exp.inference.reduction import Reduced
from spridge_exp.inference.routes import Routes
from spridge_exp.inference.spectrum import Tops
from spridge_exp.priors.parameter import log_axis
from spridge_exp.priors.structure import Part

_MOST_CLIMBS = 3  # for the survey of a lone part, or of all parts at once
_WORTH_CLIMBING = 2.0  # how far below the best a hill may lie, times the root of the targets' count
_MOST_ROUNDS = 3
_SHARES = (0.03, 1)  # of the variance of all parts, at which a survey tries one of them


@dataclass(frozen=True)
class Shape:
    """`values` are those of a target whose scale is 1."""

    values: dict[str, float]
    height: float
    converged: bool
    at_bounds: tuple[str, ...] = ()
    penalty: float = 0.0  # what the priors of shrunk axes took from the height


class Joint:
    """The function to maximise. Of `problem` it takes all but the data, which `groups` have."""

    def __init__(self, problem: Problem, groups: Sequence[Reduced]) -> None:
        self.problem, self.groups, self.structure = problem, groups, problem.structure
        structure = self.structure
        self.routes = [Routes(_about_the_mean(problem, data), structure) for data in groups]
        self.count = sum(data.response.shape[1] for data in groups)
        self.fixed, self.scale = structure.fixed | problem.held, None
        self.axes = {k: axis for k, axis in structure.axes.items() if k not in self.fixed}
        if structure.is_lone:
            self.scale = self.fixed.get(name := structure.variances[0])
            self.fixed[name] = 1.0
        for part in () if structure.is_lone else structure.parts:
            usual = 1 / (float(groups[0].column_sizes[part.columns].sum()) or 1)
            self.axes[part.variance] = log_axis((1e-12 * usual, 1e12 * usual), (usual, usual))
        self.shrunk = np.array([axis.shrunk for axis in self.axes.values()], dtype=float)

    def encode(self, values: Mapping[str, float]) -> np.ndarray:
        pairs = self.axes.items()
        return np.array([np.clip(axis.encode(values[k]), *axis.limits) for k, axis in pairs])

    def decode(self, x: np.ndarray) -> dict[str, float]:
        pairs = zip(self.axes.items(), x.tolist(), strict=True)
        return self.fixed | {name: axis.decode(value) for (name, axis), value in pairs}

    def tops(self, routes: Routes, values: dict[str, float], is_exact: bool = True) -> Tops:
        kernel = routes.kernel(routes.matrix(values))
        return Tops(routes.data, kernel, self.problem.noise_variance, self.scale, is_exact)

    def height(self, values: dict[str, float], is_exact: bool = False) -> float:
        try:
            total = sum(self.tops(each, values, is_exact).heights.sum() for each in self.routes)
        except np.linalg.LinAlgError:
            return -math.inf
        return float(total - self.shrunk @ self.encode(values) ** 2 / 2)

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        values, height, gradient = self.decode(x), -self.shrunk @ x**2 / 2, -self.shrunk * x
        self.routes[0].matrix(values)  # while it is held, the changes and the groups share it
        changes = [self.structure.slope(values, name) for name in self.axes]
        for routes in self.routes:
            tops = self.tops(routes, values)
            sensitivity = tops.sensitivity()
            height += tops.heights.sum()
            gradient += [np.vdot(sensitivity, routes.kernel(change)) for change in changes]
        return float(height), gradient

    def shares(self, tops: Tops, values: dict[str, float]) -> dict[str, np.ndarray]:
        """Of the first group: the effective degrees of freedom, by the variance of each part."""
        return {p.variance: tops.shares(self._kernel(p, values)) for p in self.structure.parts}

    def _kernel(self, part: Part, values: dict[str, float]) -> np.ndarray:
        self.routes[0].matrix(values)  # while it is held, its parts' kernels are kept
        return self.routes[0].kernel(self.structure.total(values, [part]))

    def reach(self, part: Part, values: dict[str, float]) -> float:
        """The variance that a part gives the first group's targets, or 1 if it gives none."""
        try:
            return reach_of(self._kernel(part, values))
        except np.linalg.LinAlgError:
            return 1.0


def _about_the_mean(problem: Problem, data: Reduced) -> Reduced:
    """Less a known prior mean, and without the directions of one that each target estimates."""
    basis, flat = problem.mean_basis, problem.structure.null
    if problem.mean_coef is None:
        flat = np.hstack([flat, basis])
    else:
        data = replace(data, response=(data.response.T - data.root @ basis @ problem.mean_coef).T)
    return integrate_out(data, flat)[0]


def shared_shape(
    problem: Problem, groups: Sequence[Reduced], effort: Effort, trace: Trace
) -> Shape:
    def search(problem: Problem, trace: Trace) -> tuple[Joint, Shape]:
        joint = Joint(problem, groups)
        if not math.isfinite((best := _highest(joint, effort, trace)).height):
            raise impossible(problem.structure)
        return joint, best

    problem = with_pilots(problem, lambda pilot: search(pilot, Trace(effort.report))[1].values)
    joint, best = search(problem, trace)
    penalty = float(joint.shrunk @ joint.encode(best.values) ** 2 / 2)
    return replace(best, at_bounds=_at_bounds(joint, best), penalty=penalty)


def _highest(joint: Joint, effort: Effort, trace: Trace) -> Shape:
    structure = joint.structure
    first = joint.decode(np.array([sum(axis.core) / 2 for axis in joint.axes.values()]))
    starts = {k: v for k, v in effort.start.items() if k in structure.axes}
    best = Shape(first, -math.inf, False)
    if starts or not structure.is_lone or joint.shrunk.all():
        best = _climb(joint, first | starts, effort, trace)
    for rival in structure.rivals:  # so that a sum does not fall below any of its parts
        alone = Joint(replace(joint.problem, structure=rival), joint.groups)
        found = _highest(alone, effort, Trace(effort.report)).values
        faint = {k: 1e-10 * first[k] for k in structure.variances if k not in rival.variances}
        kept = {k: first[k] for k in rival.variances if rival.is_lone}
        best = _higher(best, _climb(joint, first | found | kept | faint, effort, trace))
    data = joint.groups[0]
    if not (structure.is_lone or joint.shrunk.any()) and data.dof < len(data.root) + 100:
        for _, values in _survey_all(joint, effort):  # with few rows to spare, parts may trade
            best = _higher(best, _climb(joint, values, effort, trace))
    for _ in range(1 if structure.is_lone else _MOST_ROUNDS):
        before = best.height
        for part in structure.parts if joint.shrunk.size > joint.shrunk.sum() else ():
            for height, values in _survey(joint, part, best, effort):
                if height > best.height - _WORTH_CLIMBING * joint.count**0.5:
                    best = _higher(best, _climb(joint, values, effort, trace))
        if best.height < before + 0.01 * joint.count:
            break
    return best


def _higher(first: Shape, second: Shape) -> Shape:
    return second if second.height > first.height else first


def _survey_all(joint: Joint, effort: Effort) -> list[tuple[float, dict[str, float]]]:
    """The highest hills over every shape, and the share of the signal that each part has."""
    first, *others = joint.structure.variances
    along = {k: axis for k, axis in joint.axes.items() if k != first} | dict.fromkeys(others, SHARE)
    shapes, near = design(along, max(30 // len(along), 2), outposts=True)
    found = []
    for number, shape in enumerate(shapes, 1):
        values = joint.fixed | shape | {first: 1.0}
        for part in joint.structure.parts:
            values[part.variance] /= joint.reach(part, values | {part.variance: 1.0})
        found.append((joint.height(values), values))
        effort.report(f"surveyed {number} of {len(shapes)} shapes")
    return _peaks(found, near, np.ones(len(found), bool))[:_MOST_CLIMBS]


def _peaks(found: list[Any], near: np.ndarray, allowed: np.ndarray) -> list[Any]:
    """Of some heights with their values, those above their neighbours, highest first."""
    heights = np.array([height for height, _ in found])
    is_peak = np.isfinite(heights) & (heights >= np.where(near, heights, -np.inf).max(axis=1))
    distinct = {round(heights[i], 2): found[i] for i in np.flatnonzero(is_peak & allowed)}
    return sorted(distinct.values(), key=lambda peak: -peak[0])  # a plateau is one hill


def _survey(
    joint: Joint, part: Part, best: Shape, effort: Effort
) -> list[tuple[float, dict[str, float]]]:
    """The highest hills along one part's shape, apart from the one that `best` is on."""
    structure, rank = joint.structure, len(joint.groups[0].root)
    own = {k: a for k, a in joint.axes.items() if k in structure.axes and not a.shrunk}
    own = {name: axis for name, axis in own.items() if structure.owners[name] is part}
    is_costly = rank**2 * structure.size * len(joint.groups) > 3e9
    shapes, near = design(own, 7 if is_costly or not structure.is_lone else 11, outposts=True)
    reaches = [joint.reach(each, best.values) for each in structure.parts if not structure.is_lone]
    found = []
    for number, shape in enumerate(shapes, 1):
        trials = [values := best.values | shape]
        if reaches:  # at the share that the part has too
            unit = values[part.variance] / joint.reach(part, values)
            wanted = reaches[structure.parts.index(part)], *np.multiply(sum(reaches), _SHARES)
            trials = [values | {part.variance: unit * reach} for reach in wanted]
        found.append(max(((joint.height(each), each) for each in trials), key=lambda t: t[0]))
        effort.report(f"surveyed {number} of {len(shapes)} shapes")
    apart = [
        np.abs(joint.encode(best.values | s) - joint.encode(best.values)).sum() for s in shapes
    ]
    is_higher = np.array([height > best.height + 0.01 for height, _ in found])
    return _peaks(found, near, ~near[np.argmin(apart)] | is_higher)[
        : 1 if reaches else _MOST_CLIMBS
    ]


def _climb(joint: Joint, values: dict[str, float], effort: Effort, trace: Trace) -> Shape:
    """By L-BFGS-B, on a scale at which its first step has a length of a half."""
    seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def at(x: np.ndarray) -> tuple[float, np.ndarray]:
        if x.tobytes() not in seen:
            try:
                seen[x.tobytes()] = joint.with_gradient(x)
                trace(seen[x.tobytes()][0])
            except np.linalg.LinAlgError:
                seen[x.tobytes()] = -math.inf, np.zeros(len(x))
        return seen[x.tobytes()]

    start, gradient = at(x := joint.encode(values))
    least_slope = 0.1 * effort.tol**0.5 * joint.count**0.5
    if not (unit := 2 * float(np.linalg.norm(gradient))) > least_slope:
        return Shape(joint.decode(x), start, True)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = at(x)
        return min((start - height) / unit, 1e3), -gradient / unit

    stops = {"gtol": least_slope / unit, "ftol": effort.tol * joint.count / 10 / unit}
    limits = [axis.limits for axis in joint.axes.values()]
    options = stops | {"maxiter": effort.max_iter, "maxcor": 30, "maxls": 8}
    found = optimize.minimize(objective, x, jac=True, bounds=limits, options=options)
    height, gradient = at(found.x)
    # Where no step helps, a slope this small is rounding in the evidence.
    is_stuck = found.nit < effort.max_iter and np.abs(gradient).max() < 0.1 * joint.count**0.5
    return Shape(joint.decode(found.x), height, bool(found.success or is_stuck))


def _at_bounds(joint: Joint, best: Shape) -> tuple[str, ...]:
    """The shapes at a limit, or so far toward one that the evidence is flat from there on."""
    bounded = []
    for (name, axis), x in zip(joint.axes.items(), joint.encode(best.values), strict=True):
        if name in joint.structure.axes and not axis.shrunk:
            limit = axis.limits[int(x > sum(axis.core) / 2)]
            further = best.values | {name: axis.decode(x + np.clip(limit - x, -1, 1))}
            if abs(x - limit) < 1e-6 or (
                axis.is_remote(x) and joint.height(further, True) > best.height - 0.01
            ):
                bounded.append(name)
    return tuple(bounded)
