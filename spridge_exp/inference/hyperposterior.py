"""Draw the hyperparameters from their posterior, which is the evidence times a vague prior.

That prior is flat along the core of each shape's search axis, and in the logarithm of the noise
variance. For a length it falls off quickly below half the spacing of the sites, and beyond twice
their extent. With t = tr(X Sigma X') / noise variance for one part of the prior, ln t has the
density sqrt(t / (1 + t)). That is flat in the logarithm wherever the data could see the part, and
flat in its standard deviation below that, so that the stretch toward zero has a finite weight.
The same holds for the noise, by a factor sqrt(r / (1 + r)) for its r degrees of freedom.

One factorisation gives the evidence at every ratio of the prior's scale to the noise. So with one
shape parameter, a grid over both covers the whole posterior. With more, a Gibbs sampler takes that
grid along each of them in turn. The levels of an adaptive prior are too many for that, and are
drawn from the Gaussian approximation at their maximum.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError
from scipy import special
from scipy.stats import qmc

from spridge_exp.inference.evidence import Evidence, Point, kernel_trace
from spridge_exp.inference.solvers import over_ratios
from spridge_exp.priors.structure import Structure
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Parameters

DRAWS = 128
_LOG_SIGNALS = np.arange(-8, 28, 0.1)  # the grid of ln t
_FIRST_POINTS, _POINTS = 8, 20  # of the grid along an axis, before and after it is refined
_GIBBS_STEPS = 12
_REPEATS = 2  # draws of the levels, for each draw of the other shapes
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over any stretch of the draws
# An intrinsic prior puts nearly all of t into its smoothest directions, so the data can see detail
# only at a far larger t. For such a part, t in the vague prior is measured in this unit.
_INTRINSIC_KNEE = 1e6
_FALL = 4.0  # of the log density of the prior, at one unit beyond the plausible interval


@dataclass(frozen=True, eq=False)
class _Profile:
    """A profile is the posterior over the ratio of the prior's scale to the noise, at one shape."""

    values: Parameters
    log_density: np.ndarray
    noises: np.ndarray
    factors: np.ndarray  # on the variances in `values`


def _scheme(structure: Structure) -> tuple[list[str], int]:
    """Return the axes that the grids run along, and the number of steps of the sampler."""
    axes = [name for name in structure.axes if name not in structure.levels]
    if len(structure.parts) > 1:
        axes += [name for name in structure.variances if name not in structure.fixed]
    is_one_grid = len(axes) <= 1 and not structure.levels
    return axes, 1 if is_one_grid else max(_GIBBS_STEPS, 2 * len(axes))


def is_affordable(
    shape: tuple[int, ...], structure: Structure | None = None, count: int = 1
) -> bool:
    """Return whether `count` problems with a design of this shape can be averaged in good time.

    Without a structure, the answer is for the cheapest prior.
    """
    (rank, d), evaluations = shape, DRAWS
    width = min(d, LIMITS.dense_sites)  # beyond, an FFT applies the prior on a lattice
    if structure:
        axes, steps = _scheme(structure)
        evaluations += steps * _POINTS if axes else 0
        evaluations *= 2 * _REPEATS if structure.levels else 1
        if d > width and not all(part.on_sites.sites.lattice for part in structure.parts):
            width = d
    # The constants stand for the overhead of a call, and for filling the prior's matrix.
    products = 3e7 + d * (2 * rank**2 + (rank + 100) * width)
    return count * evaluations * products <= LIMITS.band_products


class HyperPosterior:
    """This is the posterior of the parameters that an evidence leaves free."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, structure = evidence, evidence.structure
        self._variances = [name for name in structure.variances if name in evidence.axes]
        self._has_free_scale = self._variances == structure.variances
        self._levels = structure.levels
        self._axes, self._steps = _scheme(structure)

    def draws(self, estimates: Parameters, rng: np.random.Generator) -> Iterator[Parameters]:
        """Yield at least `DRAWS` equally likely values of all parameters, from a start at these."""
        values, count = estimates, math.ceil(DRAWS / self._steps)
        levels = self._level_draws(estimates, rng)  # which draws nothing until it is asked
        for step in range(self._steps):
            if self._axes:
                profiles, widths = self._grid(values, self._axes[step % len(self._axes)])
            else:
                profiles, widths = [self._profile(values)], np.ones(1)
            drawn = self._stratified(profiles, widths, count, rng)
            if self._levels:
                profiles = [
                    self._profile(each | next(levels)) for each in drawn for _ in range(_REPEATS)
                ]
                drawn = [self._stratified([each], np.ones(1), 1, rng)[0] for each in profiles]
            yield from drawn
            values = drawn[rng.integers(len(drawn))]

    def _level_draws(self, estimates: Parameters, rng: np.random.Generator) -> Iterator[Parameters]:
        """Yield levels. They are spread evenly, as chance would put bumps into a band."""
        shapes = {name: estimates[name] for name in self._axes if name not in self._variances}
        evidence = self.evidence.changed(fixed=shapes)
        x = evidence.encode(estimates)
        # The added precision keeps a variance that has vanished from having an infinite spread.
        information = Point(evidence, x).derivatives.information + 0.01 * np.eye(len(x))
        at = np.flatnonzero(evidence.hyperprior)
        lower = np.linalg.cholesky(np.linalg.inv(information)[np.ix_(at, at)])
        while True:
            for normal in special.ndtri(qmc.LatinHypercube(len(at), rng=rng).random(DRAWS)):
                pairs = zip(self._levels, x[at] + lower @ normal, strict=True)
                yield {name: evidence.axes[name].decode(value) for name, value in pairs}

    def _profile(self, values: Parameters) -> _Profile:
        evidence, data = self.evidence, self.evidence.data
        log_density, noises, factors = np.full((3, len(_LOG_SIGNALS)), -np.inf)
        noise, scale = evidence.problem.noise_variance, None if self._has_free_scale else 1.0
        try:
            kernels = dict(evidence.workspace.part_kernels(values))
            kernel = np.sum(list(kernels.values()), axis=0)
            ratios = np.exp(_LOG_SIGNALS) / kernel_trace(kernel)
            if scale:  # the grid is then of the noise alone, and its estimate is in the middle
                ratios = np.exp(_LOG_SIGNALS - _LOG_SIGNALS.mean()) / values["noise_variance"]
                ratios = np.array([1 / noise]) if noise else ratios
            log_det, squares = over_ratios(kernel, evidence.response, evidence.mean_design, ratios)
        except LinAlgError:  # the prior has no valid matrix at this shape
            return _Profile(values, log_density, noises, factors)
        valid = slice(len(log_det))
        ratios = ratios[valid]
        noises[valid] = data.noise_at(ratios, squares, noise, scale, np.exp(evidence.lower[:1]))
        factors[valid] = ratios * noises[valid]
        log_density[valid] = data.log_density(noises[valid], log_det, squares)
        for name in self._variances:
            knee = _INTRINSIC_KNEE if evidence.structure.owners[name].on_sites.null.size else 1
            log_density[valid] -= np.log1p(knee / (ratios * kernel_trace(kernels[name]))) / 2
        if not noise and len(log_det) > 1:
            spare = data.dof - np.gradient(log_det, _LOG_SIGNALS[valid])
            log_density[valid] -= np.log1p(1 / spare.clip(1e-12)) / 2
        for name in self._axes:
            axis = evidence.axes[name]
            x = axis.encode(values[name])
            log_density -= _FALL * (x - np.clip(x, *axis.plausible)) ** 2
        return _Profile(values, log_density, noises, factors)

    def _grid(self, values: Parameters, name: str) -> tuple[list[_Profile], np.ndarray]:
        """Return profiles along one axis, and the width that each of them stands for."""
        axis = self.evidence.axes[name]
        x, (low, high) = axis.encode(values[name]), axis.core
        if name in self._variances:
            kernel = dict(self.evidence.workspace.part_kernels(values))[name]
            log_signal = np.log(kernel_trace(kernel) / values["noise_variance"])
            low, high = x - log_signal + _LOG_SIGNALS[[0, -1]]
            x = np.clip(x, low, high)
        first = {*np.linspace(low, high, _FIRST_POINTS - 1), np.clip(x, *axis.plausible)}
        return _refined(lambda x: self._profile(values | {name: axis.decode(x)}), first)

    def _stratified(
        self, profiles: list[_Profile], widths: np.ndarray, count: int, rng: np.random.Generator
    ) -> list[Parameters]:
        """Return a draw from each of `count` equal shares of the posterior on a grid."""
        dof, drawn = self.evidence.data.dof, []
        shares = (np.arange(count) + rng.random()) / count
        log_mass = np.log(widths)[:, None] + [profile.log_density for profile in profiles]
        cells = np.searchsorted(special.softmax(log_mass).cumsum(), shares)
        # At a given ratio, the noise variance is its estimate times dof over a chi-square.
        spreads = np.ones(count)
        if self._has_free_scale and not self.evidence.problem.noise_variance:
            spreads = dof / special.chdtri(dof, (rng.random() + _GOLDEN * np.arange(count)) % 1)
        for i, j, spread in zip(*np.unravel_index(cells, log_mass.shape), spreads, strict=True):
            profile = profiles[i]
            factor = spread * profile.factors[j]
            variances = {name: factor * profile.values[name] for name in self._variances}
            drawn.append(
                profile.values | variances | {"noise_variance": spread * profile.noises[j]}
            )
        return drawn


def _refined(
    profile_at: Callable[[float], _Profile], first: set[float]
) -> tuple[list[_Profile], np.ndarray]:
    """Halve the interval that may hold the most mass, until the grid has all its points.

    Return the profile at each point, and its weight in the trapezoidal rule.
    """
    profiles = {x: profile_at(x) for x in first}
    while True:
        points = sorted(profiles)
        gaps = np.diff(points)
        if len(points) == _POINTS:
            return [profiles[x] for x in points], np.convolve(gaps, [0.5, 0.5])
        log_mass = special.logsumexp([profiles[x].log_density for x in points], axis=1)
        heaviest = np.argmax(np.maximum(log_mass[:-1], log_mass[1:]) + 2 * np.log(gaps))
        middle = points[heaviest] + gaps[heaviest] / 2
        profiles[middle] = profile_at(middle)
