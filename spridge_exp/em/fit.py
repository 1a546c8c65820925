"""These are the entry points of a fit: for one target, for many, and for classes and counts.

Each maximises the evidence of a `Problem` and returns a `Fit`. With AR(1) noise, each
autocorrelation whitens the rows differently, and so has a problem of its own.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from spridge_exp.em.grid_search import default_start
from spridge_exp.em.multistart import OptimiserOptions, highest_laplace_maximum, highest_maximum
from spridge_exp.em.newton import Maximum, maximise
from spridge_exp.em.steps import plain_em
from spridge_exp.inference.evidence import Evidence, Problem
from spridge_exp.inference.laplace import Laplace, Mode, Working
from spridge_exp.inference.reduction import Reduced
from spridge_exp.inference.shared_evidence import SharedEvidence
from spridge_exp.priors.structure import Part, Structure
from spridge_exp.support import linalg
from spridge_exp.support.types import Log, Names, Parameters

# A variance counts as zero if it explains less than this share of one row's worth of the data.
_NO_DOF = 1e-3
AUTOCORRELATION = "noise_autocorrelation"  # its name among the estimates
# The search is over z = atanh(autocorrelation). It begins on this grid, which ends at 0.999.
_Z_GRID = (-3.8, -1.5, -0.5, 0.0, 0.5, 1.0, 1.6, 2.5, 3.8)
_Z_STEP = 0.02  # in z, for the second difference that gives the standard error
_MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit holds the maximum of the evidence that was found, and the way there."""

    problem: Problem  # with the shapes fixed that came from pilot fits
    values: Parameters  # all parameters, the fixed ones too
    log_evidence: float
    coef: np.ndarray  # the posterior mean of the penalised coefficients
    mean_coef: np.ndarray  # the coefficients of the prior mean
    effective_dof: float  # without those of the fixed effects
    part_dof: Parameters  # the share of each part, by the name of its variance
    converged: bool
    at_bounds: Names
    trace: np.ndarray  # each log evidence that beat all before it, the start first
    seconds: np.ndarray  # the time since the start, for each entry of the trace
    unseen: int  # the number of directions with a flat prior of which the data says nothing
    penalty: float = 0.0  # what the hyperpriors of a shared shape take from each target


class Trace:
    """A trace records and reports the log evidence during a fit: each new best, or each value."""

    def __init__(self, report: Log, only_rises: bool = True) -> None:
        self._report, self._only_rises, self._began = report, only_rises, time.perf_counter()
        self.steps: list[tuple[float, float]] = []

    def __call__(self, value: float) -> None:
        if not (self.steps and self._only_rises and value <= self.steps[-1][0]):
            self.steps.append((value, time.perf_counter() - self._began))
        self._report(f"log evidence {self.steps[-1][0]:.3f}")


def fit_evidence(problem: Problem, options: OptimiserOptions) -> Fit:
    """Fit one Gaussian target, by accelerated or plain EM."""
    trace = Trace(options.report, options.accelerate)
    with linalg.threads_for(*problem.data.root.shape):
        evidence = _with_pilot_shapes(Evidence(problem), options)
        if options.accelerate:
            maximum = highest_maximum(evidence, options, trace)
        else:
            x = evidence.encode(default_start(evidence) | options.start)
            maximum = plain_em(evidence, x, options.max_iter, options.tol, trace)
    return _result(evidence, _found(evidence, maximum), trace)


def fit_laplace(laplace: Laplace, options: OptimiserOptions) -> tuple[Fit, Mode]:
    """Fit classes or counts. The problem of the result is the working problem at the mode."""
    trace = Trace(options.report)
    laplace.fix(_with_pilot_shapes(laplace, options).problem.fixed)
    maximum = _found(laplace, highest_laplace_maximum(laplace, options, trace))
    assert laplace.best
    laplace.working = Working(laplace.rows, laplace.best.eta, laplace.make_problem)
    mode = Mode(laplace, maximum.x)  # once more, with the weights of the mode itself
    maximum = replace(maximum, value=mode.value, coef=mode.coef, mean_coef=mode.mean_coef)
    return replace(_result(laplace, maximum, trace), problem=mode.problem), mode


def fit_shared(
    problem: Problem, groups: Sequence[Reduced], options: OptimiserOptions, n_targets: int
) -> Fit:
    """Find the shape that maximises the sum of the log evidences of the targets in some groups.

    The result has the prior's values for a target whose scale is 1, and no noise or coefficients.
    `fit_scaled` or `with_shared_shape` then gives each target its own fit. `n_targets` counts all
    the targets that will use the shape, also those of other groups.
    """
    trace = Trace(options.report)
    # No start for a variance suits every target. The tolerance is tighter than for one target,
    # because the objective is a mean, in which targets without a signal dilute the others.
    shapes = {k: v for k, v in options.start.items() if k in problem.structure.axes}
    options = replace(options, start=shapes, tol=options.tol / 30)
    with linalg.threads_for(*problem.data.root.shape):
        evidence = _with_pilot_shapes(SharedEvidence(problem, groups), options)
        count = evidence.n_targets
        maximum = highest_maximum(evidence, options, lambda mean: trace(count * mean))
    maximum = _found(evidence, maximum)
    fit = _result(evidence, maximum, trace)
    del fit.values["noise_variance"]
    penalty = evidence.penalty(maximum.x) * count / n_targets
    return replace(fit, log_evidence=count * maximum.value, penalty=penalty)


def fit_scaled(problem: Problem, shared: Fit) -> list[Fit]:
    """Fit each target of one group at a shared shape, from one eigendecomposition for them all.

    The targets may differ only in their noise and scale. So the prior must be proper and have no
    mean, and none of several variances may be fixed.
    """
    structure, data = problem.structure, problem.data
    evidence = SharedEvidence(problem, [data])
    spectrum = evidence.spectrum(evidence.workspace, shared.values)
    noises = spectrum.noises
    scales = np.full(len(noises), evidence.scale or spectrum.ratios * noises)
    coefs = structure.at(shared.values).apply((spectrum.solved * scales / noises).T @ data.root)
    dofs = {structure.variances[0]: spectrum.effective_dofs}
    if not structure.is_single:
        kernels = evidence.workspace.part_kernels(shared.values)
        dofs = {name: spectrum.part_dofs(kernel) for name, kernel in kernels}
    fixed = [*structure.fixed, "noise_variance"] if problem.noise_variance else structure.fixed
    fits = []
    for j, coef in enumerate(coefs):
        variances = {name: shared.values[name] * scales[j] for name in dofs}
        part_dof = {name: each[j] for name, each in dofs.items()}
        dof = sum(part_dof.values())
        noise_dof = data.dof - dof if noises[j] > spectrum.least_noise[j] else 0
        explained = {"noise_variance": noise_dof} | part_dof
        fit = replace(
            shared,
            problem=problem,
            values=shared.values | variances | {"noise_variance": noises[j]},
            log_evidence=spectrum.log_evidences[j],
            coef=coef,
            effective_dof=dof,
            part_dof=part_dof,
            at_bounds=tuple(k for k in explained if explained[k] < _NO_DOF and k not in fixed),
        )
        fits.append(with_shared_shape(fit, shared))
    return fits


def with_shared_shape(fit: Fit, shared: Fit) -> Fit:
    """Add to the fit of one target at a shared shape what the search for that shape found."""
    structure = fit.problem.structure
    shapes = [name for name in shared.at_bounds if name in structure.axes]
    return replace(
        fit,
        log_evidence=fit.log_evidence - shared.penalty,
        converged=fit.converged and shared.converged,
        at_bounds=_without_idle_shapes([*fit.at_bounds, *shapes], structure, fit.part_dof),
    )


def _with_pilot_shapes(evidence: Evidence, options: OptimiserOptions) -> Evidence:
    """Fix the shapes that a part takes from a fit of a simpler prior, as the adaptive prior does.

    That pilot fit leaves out the other parts of a sum.
    """
    structure, fixed = evidence.structure, evidence.problem.fixed
    estimates: dict[tuple[Part, ...], Parameters] = {}
    for part in structure.parts:
        names = {part.prefix + name for name in part.on_sites.pilot_shapes} - fixed.keys()
        alone = structure.without_siblings(part)
        parts = tuple(alone.parts)
        if names and parts not in estimates:
            pilot = evidence.changed(structure=alone.as_pilot())
            estimates[parts] = pilot.decode(_found(pilot, highest_maximum(pilot, options)).x)
        fixed = fixed | {name: estimates[parts][name] for name in sorted(names)}
    return evidence.changed(fixed=fixed) if estimates else evidence


def _found(evidence: Evidence, maximum: Maximum | None) -> Maximum:
    """Return the maximum, or explain why the optimiser found none."""
    if maximum is None:
        structure = evidence.structure
        faults = "".join(f" {fault}" for part in structure.parts for fault in part.on_sites.faults)
        raise ValueError(
            f"The evidence of {structure!r} cannot be evaluated, because its matrix is not finite "
            f"and positive definite.{faults} Check it with spridge_exp.testing.check_prior."
        )
    return maximum


def _result(evidence: Evidence, maximum: Maximum, trace: Trace) -> Fit:
    """Return the fit that ends at a maximum."""
    derivatives, flat = maximum.derivatives, evidence.flat_directions
    log_evidences, seconds = np.transpose(trace.steps)
    return Fit(
        evidence.problem,
        evidence.decode(maximum.x),
        maximum.value,
        maximum.coef,
        maximum.mean_coef,
        derivatives.effective_dof + maximum.mean_dof + flat.seen.shape[1],
        derivatives.part_dof,
        maximum.converged,
        _at_bounds(evidence, maximum),
        log_evidences,
        seconds,
        flat.unseen.shape[1],
    )


def _at_bounds(evidence: Evidence, maximum: Maximum) -> Names:
    """Return the estimates at a limit, or so far toward one that the evidence is flat beyond."""
    derivatives, explained, names = maximum.derivatives, maximum.derivatives.explained, []
    regular = derivatives.information + 1e-8 * np.eye(len(maximum.x))
    variances = np.linalg.inv(regular).diagonal()
    is_inside = (evidence.lower + 1e-6 < maximum.x) & (maximum.x < evidence.upper - 1e-6)
    for i, (name, axis) in enumerate(evidence.axes.items()):
        if name in explained:
            is_flat = explained[name] < _NO_DOF
        else:
            has_no_variance = explained[evidence.structure.owners[name].variance] < _NO_DOF
            is_flat = has_no_variance or (variances[i] > 100 and axis.is_remote(maximum.x[i]))
        if not axis.has_hyperprior and (is_flat or not is_inside[i]):
            names.append(name)
    return _without_idle_shapes(names, evidence.structure, derivatives.part_dof)


def _without_idle_shapes(names: Iterable[str], structure: Structure, part_dof: Parameters) -> Names:
    """Leave out the shapes of a part that other parts have replaced, since they do not matter."""
    lost = [] if structure.is_single else [k for k, dof in part_dof.items() if dof < _NO_DOF]
    idle = [name for name in structure.axes if structure.owners[name].variance in lost]
    return tuple(name for name in names if name not in idle)


@dataclass(frozen=True, eq=False)
class SerialFit:
    """A fit with AR(1) noise also has an autocorrelation.

    `shifts` says how far each estimate moves with one standard error of the autocorrelation.
    """

    fit: Fit
    autocorrelation: float
    shifts: Parameters


def fit_serial(
    problem_at: Callable[[float], Problem], options: OptimiserOptions, may_be_negative: bool
) -> SerialFit:
    """Fit one target with AR(1) noise. `problem_at` gives the problem at an autocorrelation.

    The profile over the autocorrelation is searched with one local maximisation for each value. A
    whole fit, with its grid searches, then confirms the best value.
    """
    grid = [z for z in _Z_GRID if may_be_negative or z >= 0]
    fit, at = fit_evidence(problem_at(0.0), options), 0.0
    seen = {at: (fit.log_evidence, fit.values)}

    def profile(z: float, start: Parameters, to_beat: float = -np.inf) -> float:
        evidence = Evidence(replace(problem_at(math.tanh(z)), fixed=fit.problem.fixed))
        if _ceiling(evidence) < to_beat:
            return -np.inf
        x = evidence.encode(default_start(evidence) | start)
        with linalg.threads_for(*evidence.data.root.shape):
            maximum = maximise(evidence, x, 200, 1e-7, to_beat=to_beat)
        if maximum is None:
            return -np.inf
        options.report(
            f"log evidence {maximum.value:.3f} at an autocorrelation of {math.tanh(z):.3f}"
        )
        if z not in seen or maximum.value > seen[z][0]:
            seen[z] = maximum.value, evidence.decode(maximum.x)
        return maximum.value

    def best() -> float:
        top = max(value for value, _ in seen.values())
        return min((z for z in seen if seen[z][0] > top - 1e-6), key=abs)  # on a plateau, the least

    for z in sorted(grid, key=lambda z: (z < 0, abs(z))):  # the likeliest first
        profile(z, {}, to_beat=seen[best()][0])
    for _ in range(_MOST_ROUNDS):
        below = max((z for z in grid if z < best()), default=grid[0])
        above = min((z for z in grid if z > best()), default=grid[-1])
        scipy.optimize.minimize_scalar(
            lambda z: -profile(z, seen[best()][1]), bounds=(below, above), options={"xatol": 1e-3}
        )
        at = best()
        value, values = seen[at]
        fit = fit_evidence(
            problem_at(math.tanh(at)), replace(options, start=options.start | values)
        )
        if fit.log_evidence < value + 0.01:
            break
        # This is another local maximum, whose top may lie at another autocorrelation.
        seen[at] = fit.log_evidence, fit.values

    shifts = {AUTOCORRELATION: math.nan}
    if abs(at) > _Z_GRID[-1] - _Z_STEP:
        fit = replace(fit, at_bounds=(*fit.at_bounds, AUTOCORRELATION))
    elif at - _Z_STEP > grid[0]:
        sides = at - _Z_STEP, at + _Z_STEP
        curvature = 2 * profile(at, fit.values) - sum(profile(z, fit.values) for z in sides)
        if 1e-6 < curvature < np.inf:
            error, (low, high) = _Z_STEP / curvature**0.5, (seen[z][1] for z in sides)
            shifts = {name: (high[name] - low[name]) / (2 * _Z_STEP) * error for name in high}
            shifts[AUTOCORRELATION] = error / math.cosh(at) ** 2
    return SerialFit(fit, math.tanh(at), shifts)


def _ceiling(evidence: Evidence) -> float:
    """Return a log evidence that no prior can exceed: that of least squares, with no penalty."""
    data = evidence.data
    return data.log_density(data.residual / data.dof, 0, 0) if data.residual else np.inf
