"""A band for the coefficients comes from their posterior, averaged over the hyperparameters.

Each draw of the hyperparameters gives a Gaussian posterior, so the average is a mixture. Each of
several targets is averaged by its own evidence. For classes and counts, the evidence is that of the
Gaussian problem at the mode.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError
from scipy import special

from spridge_exp.estimator.problem import ResolvedSettings
from spridge_exp.estimator.result import Batch, Expansion, FitResult
from spridge_exp.inference.evidence import Evidence, Point
from spridge_exp.inference.hyperposterior import DRAWS, HyperPosterior, is_affordable
from spridge_exp.inference.kernel import KernelTerm
from spridge_exp.inference.posterior import Posterior
from spridge_exp.inference.reduction import Reduced
from spridge_exp.support import linalg, memory
from spridge_exp.support.types import Parameters

_CURVES = 2048  # draws of the coefficients, for a simultaneous band
_HALVINGS = 30
_TOO_LARGE = "averaging over them would take too long for a fit of this size"
_NOT_STORED = "the model's file lacks the sums that averaging needs. Fit the model again"


class _CannotAverage(Exception):
    """Its message says why the hyperparameters must be taken as known."""


def coef_interval(
    settings: ResolvedSettings, result: FitResult, level: float, simultaneous: bool
) -> tuple[np.ndarray, str]:
    """Return the ends (2, q, d) of the band, and a sentence on what it leaves out, or ""."""
    band, count = partial(_band, level=level, simultaneous=simultaneous), len(result.coef)
    at_estimates = partial(band, lambda: [result], _CURVES)  # with the hyperparameters as known
    structure = settings.structure
    is_fixed = settings.model.noise_variance and structure.fixed.keys() >= {*structure.names}
    known = ["the kernel term's length and metric"] if result.expansions else []
    if result.autocorrelation.any():
        known.append("the autocorrelation of the noise")
    if is_fixed and not (known or structure.axes or result.dispersion > 1):
        return at_estimates(), ""

    settings = replace(settings, structure=structure.for_bands(), is_compact=True)
    ends = np.empty((2, *result.coef.shape))
    try:
        for target, own, batch, kernel in _each_target(result):
            evidence = _evidence(settings, own, batch, kernel, count)
            with linalg.threads_for(*evidence.data.root.shape):
                draws = HyperPosterior(evidence).draws(own.values_of(0), np.random.default_rng(0))
                components = partial(_components, evidence, list(draws), own, batch, kernel)
                ends[:, [target]] = band(components, _CURVES // DRAWS)
    except (_CannotAverage, LinAlgError) as reason:
        caution = f"The band takes the hyperparameters as known, and may be too narrow: {reason}."
        if structure.levels:
            caution += " Its even ripple comes from the prior's patches, and not from the data."
        return at_estimates(), caution
    # A band holds the estimate. A working problem understates the variance of classes that are
    # nearly separate, so its band also holds that of the fitted hyperparameters.
    least = at_estimates() if settings.is_working else [result.coef] * 2
    ends = np.array([np.minimum(ends[0], least[0]), np.maximum(ends[1], least[1])])
    return ends, f"The band takes {' and '.join(known)} as known." if known else ""


def _each_target(result: FitResult) -> Iterator[tuple[int, FitResult, Batch, KernelTerm | None]]:
    """Yield each target's place, and its fit and posterior with the columns of any kernel."""
    for batch in result.each_batch():
        target = int(batch.targets)
        if not result.kernel_of(target):
            yield target, result.of_targets([target]), batch, None
    for expansion in result.expansions:
        for place, own, batch, _ in _each_target(expansion.result):
            yield expansion.targets[place], own, batch, expansion.kernel


def _evidence(
    settings: ResolvedSettings, own: FitResult, batch: Batch, kernel: KernelTerm | None, count: int
) -> Evidence:
    """Return the evidence of one of `count` targets, from the sums that its fit has kept."""
    settings = settings.with_kernel(len(kernel.pivots)) if kernel else settings
    design = batch.posterior.design
    if own.cross_products is None or own.sum_of_squares is None:
        raise _CannotAverage(_NOT_STORED)
    if design is None or not is_affordable(design.shape, settings.structure, count):
        raise _CannotAverage(_TOO_LARGE)
    data = Reduced(design, np.zeros(len(design)), 0.0, own.rows[0] - batch.effects.rank, 0.0)
    problem = settings.problem_of(data.with_response(own.cross_products[0], own.sum_of_squares[0]))
    if own.dispersion > 1:  # as in a quasi-likelihood
        problem = replace(problem, noise_variance=own.dispersion)
    return Evidence(problem)


def _components(
    evidence: Evidence,
    draws: list[Parameters],
    own: FitResult,
    batch: Batch,
    kernel: KernelTerm | None,
) -> Iterator[FitResult]:
    """Yield the fit of one target at each draw of its hyperparameters."""
    effects = batch.effects
    for values in draws:
        with suppress(LinAlgError):  # rounding can spoil a draw that has almost no noise
            point = Point(evidence, evidence.encode(values))
            posterior = Posterior(evidence.problem, point.values)
            _ = posterior.covariance
            move = effects.complete(point.coef) - effects.complete(own.coef[0, effects.penalized])
            hyperparameters = {name: np.array([value]) for name, value in point.values.items()}
            component = replace(
                own,
                coef=own.coef + move,
                hyperparameters=hyperparameters,
                noise_variance=hyperparameters["noise_variance"],
                batches=[Batch(posterior, effects)],
            )
            if kernel:
                expansion = Expansion(kernel, component, np.zeros(1, int))
                component = replace(own, coef=expansion.mean_slopes, expansions=[expansion])
            yield component


def _band(
    components: Callable[[], Iterable[FitResult]], size: int, level: float, simultaneous: bool
) -> np.ndarray:
    """Return the ends of the band of a mixture. Each component gives `size` simultaneous draws."""
    moments = [(each.coef, np.sqrt(each.coef_variances().T)) for each in components()]
    if not moments:
        raise _CannotAverage("rounding spoils the posterior at all the values that were drawn")
    means, deviations = map(np.array, zip(*moments, strict=True))
    tail = (1 - level) / 2
    lower, upper = _quantile(means, deviations, tail), -_quantile(-means, deviations, tail)
    if not simultaneous:
        return np.array([lower, upper])
    memory.require(32 * size * lower.size, "A simultaneous band", "Use fewer targets or sites.")
    centre, margin = (upper + lower) / 2, (upper - lower) / 2
    rng, unit = np.random.default_rng(0), np.where(margin > 0, margin, np.inf)
    largest = [
        np.max(np.abs(each.sample_coef(rng, size) - centre) / unit, axis=2) for each in components()
    ]
    margin *= np.quantile(np.vstack(largest), level, axis=0).clip(1)[:, None]
    return np.array([centre - margin, centre + margin])


def _quantile(means: np.ndarray, deviations: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of an even mixture of Gaussians. It lies among those of its components."""
    own = means + special.ndtri(share) * deviations
    low, high, deviations = own.min(axis=0), own.max(axis=0), deviations.clip(1e-150)
    for _ in range(_HALVINGS if len(own) > 1 else 0):
        middle = (low + high) / 2
        is_low = special.ndtr((middle - means) / deviations).mean(axis=0) < share
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return (low + high) / 2
