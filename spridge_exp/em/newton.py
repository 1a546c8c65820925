"""Accelerated EM finds a local maximum by average-information Newton steps.

A step is taken only if it raises the evidence. Otherwise a shorter one is tried, and at last an EM
step, so the evidence never falls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spridge_exp.inference.evidence import Derivatives, Evidence, Point

# A step may change a variance by e^4, and a shape by one unit of its axis. A longer step could
# leap over a maximum onto the plateau where a range is too short to matter.
_MAX_VARIANCE_STEP, _MAX_SHAPE_STEP = 4.0, 1.0

_VANISHING_DOF = 0.1  # the degrees of freedom that a variance explains on its way to zero
_History = list[tuple[np.ndarray, np.ndarray]]  # each step, and the fall in the gradient along it
Record = Callable[[float], None]  # it is given the log evidence at each step


def ignore(progress: object) -> None:
    """Do nothing, for a caller that wants no record or report of the progress."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """A local maximum keeps the results at the point where the steps ended, but no matrix."""

    x: np.ndarray
    value: float
    derivatives: Derivatives
    mean_coef: np.ndarray
    coef: np.ndarray
    mean_dof: float
    converged: bool

    @classmethod
    def of(cls, point: Point, converged: bool) -> "Maximum":
        """Return the maximum that ended at a point."""
        return cls(
            point.x,
            point.value,
            point.derivatives,
            point.mean_coef,
            point.coef,
            point.mean_dof,
            converged,
        )

    def is_just_above(self, point: Point) -> bool:
        """Return whether a point is so close below this maximum that its steps would end here.

        A variance that has vanished here, and is vanishing there, is close whatever its logarithm.
        """
        if not (self.converged and point.value < self.value):
            return False
        names, is_close = list(point.evidence.axes), np.abs(point.x - self.x) < 0.2
        here, there = self.derivatives.explained, point.derivatives.explained
        for i, name in enumerate(names):
            is_small = name in here and max(here[name], there[name]) < _VANISHING_DOF
            is_close[i] |= is_small and point.derivatives.gradient[i] <= 0
        return bool(is_close.all())


def maximise(
    evidence: Evidence,
    x: np.ndarray,
    max_iter: int,
    tol: float,
    record: Record = ignore,
    known: Sequence[Maximum] = (),
    last_curvature: float = 0.0,
    to_beat: float = -np.inf,
) -> Maximum | None:
    """Step up from x until a Newton step promises to gain less than `tol`.

    The result is None if x cannot be evaluated, or if the steps lead to a maximum that is already
    `known`. `last_curvature` is an estimate, if there is one, of the curvature along the last axis
    with the other coordinates at their best. The steps end early once they are far from promising
    to reach `to_beat`.
    """
    point = evidence.at(x)
    if point is None:
        return None
    record(point.value)
    history: _History = []
    if last_curvature:
        last = np.eye(len(x))[-1]
        history = [(last, last_curvature * last)]
    shapes = sum(name not in evidence.variances for name in evidence.axes)
    for steps in range(max_iter + 1):
        gradient = point.derivatives.gradient
        curvature = _corrected(_rescaled(point), history[-2:], shapes * evidence.is_gaussian)
        step, gain = newton_step(point, curvature)
        if (gain < tol and promised_gain(point) < tol) or steps == max_iter:
            break
        if point.value + 10 * (gain + 1) < to_beat:
            return Maximum.of(point, converged=False)
        better = _improved(point, curvature, step, gain)
        if better is None:
            gain = max(gain, promised_gain(point))
            return Maximum.of(point, gain < evidence.rounding + 1e-13 * abs(point.value))
        step, point = better.x - point.x, better
        record(point.value)
        if any(maximum.is_just_above(point) for maximum in known):
            return None
        near = np.abs(step).max() < 0.9
        history = [*history, (step, gradient - point.derivatives.gradient)] if near else []
    return Maximum.of(point, steps < max_iter or max(gain, promised_gain(point)) < tol)


def promised_gain(point: Point) -> float:
    """Return the Newton decrement, the gain that a step within the bounds promises."""
    return newton_step(point, point.derivatives.information)[1]


def newton_step(point: Point, curvature: np.ndarray, share: float = 1) -> tuple[np.ndarray, float]:
    """Return the step s that maximises g's - s'Hs / 2, and that maximum.

    The step keeps within the bounds, and within `share` of the longest step that is allowed.
    """
    evidence, gradient = point.evidence, point.derivatives.gradient
    reach = [
        _MAX_VARIANCE_STEP if name in evidence.variances else _MAX_SHAPE_STEP
        for name in evidence.axes
    ]
    lower = np.maximum(evidence.lower - point.x, -share * np.array(reach))
    upper = np.minimum(evidence.upper - point.x, share * np.array(reach))
    curvature = curvature + np.diag(1e-10 * np.abs(curvature.diagonal()) + 1e-8)
    step = np.linalg.solve(curvature, gradient)
    if ((lower <= step) & (step <= upper)).all():
        return step, float(gradient @ step / 2)
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    for _ in range(10 * len(step)):  # an active-set method, as there are only a few coordinates
        move = np.zeros(len(step))
        move[free] = np.linalg.solve(curvature[free][:, free], (gradient - curvature @ step)[free])
        wall = np.where(move > 0, upper, lower)
        room = np.divide(wall - step, move, out=np.full(len(step), np.inf), where=move != 0)
        step += min(room.min(), 1) * move
        if room.min() < 1:
            blocked = room.argmin()
            step[blocked], free[blocked] = wall[blocked], False
            continue
        inward = (gradient - curvature @ step) * np.where(step == upper, -1, 1) * ~free
        if inward.max() <= 0:
            break
        free[inward.argmax()] = True
    return step, float(gradient @ step - step @ curvature @ step / 2)


def _improved(point: Point, curvature: np.ndarray, step: np.ndarray, gain: float) -> Point | None:
    """Return a point of higher evidence, by this Newton step, a shorter one or an EM step."""
    evidence, share = point.evidence, 1.0
    for _ in range(8):
        trial = evidence.at(np.clip(point.x + step, evidence.lower, evidence.upper))
        if trial is not None and trial.value > point.value:
            return trial
        if gain < 1e-10:
            break
        share = min(share, np.abs(step).max()) / 4
        step, gain = newton_step(point, curvature, share)
    trial = evidence.at(np.clip(point.x + _em_step(point), evidence.lower, evidence.upper))
    return trial if trial is not None and trial.value > point.value else None


def _em_step(point: Point) -> np.ndarray:
    """Return the M-step at the present shape: each variance is scaled by 1 + 2 gradient / count."""
    counts = {"noise_variance": point.evidence.data.dof}
    counts |= {part.variance: len(part.on_sites.sites) for part in point.evidence.structure.parts}
    count = np.array([counts.get(name, np.inf) for name in point.evidence.axes])
    return np.log(np.maximum(1 + 2 * point.derivatives.gradient / count, 1e-3))


def _rescaled(point: Point) -> np.ndarray:
    """Return the information, scaled so that a variance which is far off arrives in one step.

    For a pure scale the gradient is (q - t) / 2 and the information is q / 2, while the right step
    is ln(q / t). The factor that mends this tends to 1 at the maximum. A part's shapes share its
    factor.
    """
    derivatives, names = point.derivatives, list(point.evidence.axes)
    owners, factors = point.evidence.structure.owners, {}
    for name, share in derivatives.part_dof.items():
        if name in names and share >= 1e-6:
            ratio = max(1 + 2 * derivatives.gradient[names.index(name)] / share, 1e-3)
            factors[name] = 1 if abs(ratio - 1) < 1e-9 else (ratio - 1) / (ratio * np.log(ratio))
    scale = np.sqrt([factors.get(owners[k].variance, 1) if k in owners else 1 for k in names])
    return derivatives.information * np.outer(scale, scale)


def _corrected(curvature: np.ndarray, history: _History, shapes: int) -> np.ndarray:
    """Correct the curvature by the last steps, since a wrong prior's information misleads.

    It misleads mostly about the shapes, which are the last coordinates. Their curvature is updated
    with the variances profiled out, which leaves what is known of the variances unspoiled.
    """
    first = len(curvature) - shapes
    if not (history and first and shapes):
        return _updated(curvature, history)
    cross = curvature[:first, first:]
    follow = np.linalg.lstsq(curvature[:first, :first], cross)[0]
    profiled = curvature[first:, first:] - cross.T @ follow
    seen = [(step[first:], change[first:] - change[:first] @ follow) for step, change in history]
    corrected = curvature.copy()
    corrected[first:, first:] += _updated(profiled, seen) - profiled
    return corrected


def _updated(curvature: np.ndarray, history: _History) -> np.ndarray:
    """Return the curvature after a damped BFGS update for each step of the history."""
    for step, change in history:
        expected = curvature @ step
        model, seen = step @ expected, step @ change
        if model > 1e-12:
            mix = 1 if seen > 0.2 * model else 0.8 * model / (model - seen)
            change = mix * change + (1 - mix) * expected
            learned = np.outer(change, change) / (step @ change)
            curvature = curvature + learned - np.outer(expected, expected) / model
    return curvature
