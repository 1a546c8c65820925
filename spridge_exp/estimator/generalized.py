"""What SpatialLogistic and SpatialPoisson share: a fit by Laplace's approximation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.em.approximate import fit_laplace
from spridge_exp.em.search import natural_start
from spridge_exp.estimator.base import SpatialModel
from spridge_exp.estimator.problem import Resolved
from spridge_exp.estimator.solution import Solution
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term
from spridge_exp.inference.laplace import Laplace, Mode, Observed
from spridge_exp.inference.likelihoods import Likelihood
from spridge_exp.inference.posterior import standard_errors
from spridge_exp.inference.statistics import Statistics, accumulate
from spridge_exp.priors.base import Prior
from spridge_exp.sites import Sites
from spridge_exp.support import linalg

_STEP = 0.02  # of a difference of gradients, which must dwarf the error of a mode
_UNBOUNDED = 1e5  # a posterior variance of eta that only a flat prior can leave
_SPREAD_ROWS = (
    "A coefficient with a flat prior would be infinite, as for a level at which y never varies. To "
    "keep it finite, {count} row(s) of the mean response were spread over all rows."
)


class Generalized(SpatialModel, ABC):
    """A subclass has a likelihood, checks y for it, and predicts from the linear predictor."""

    _likelihood: ClassVar[Likelihood]

    def __init__(
        self,
        prior: str | Prior = DEFAULT_PRIOR,
        sites: Sites | None = None,
        fit_intercept: bool = True,
        *,
        terms: Sequence[Term] | None = None,
        unpenalized: Sequence[int | str] | None = None,
        prior_mean: str | ArrayLike | None = None,
        prior_mean_coef: ArrayLike | None = None,
        max_iter: int | None = None,
        tol: float = 1e-4,
        verbose: bool | str = "auto",
    ) -> None:
        self.prior = prior
        self.sites = sites
        self.fit_intercept = fit_intercept
        self.terms = terms
        self.unpenalized = unpenalized
        self.prior_mean = prior_mean
        self.prior_mean_coef = prior_mean_coef
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _fit(
        self,
        prepared: tuple[Resolved, Callable[[str], None]],
        X: Any,
        y: np.ndarray,
        weight: np.ndarray,
        offset: np.ndarray,
    ) -> None:
        resolved, report = prepared
        resolved, doubts = replace(resolved, noise_variance=1.0), []
        rows = Observed(X, y, weight, offset, self._likelihood)
        with linalg.threads_for(X.shape[1], max(X.shape)):
            if count := _unbounded(rows, resolved):
                share = count / (weight.sum() + count)
                rows = replace(rows, y=y + share * (rows.typical - y))
                doubts.append(_SPREAD_ROWS.format(count=count))
            laplace = Laplace(rows, resolved.problem, resolved.search.tol)
            fit, mode = fit_laplace(laplace, resolved.effort(report))
            errors = standard_errors(laplace, fit.values, fit.at_bounds, _STEP, mode)
            solution = Solution(fit, mode.working.flat, errors=errors)
            attributes = solution.attributes()
            del attributes["noise_variance_"], attributes["autocorrelation_"]
            doubts += self._finish(mode, attributes)
        attributes["notes_"] += tuple(doubts)
        attributes["_doubts"] += doubts
        self._adopt(solution, attributes, depth=5)

    @abstractmethod
    def _finish(self, mode: Mode, attributes: dict[str, Any]) -> list[str]:
        """Add what the likelihood's predictions need. Return what a user should beware of."""


def checked_weights(X: Any, y: np.ndarray, sample_weight: ArrayLike | None) -> np.ndarray:
    """Of each row, once X, y and the weights are known to be finite and of one length."""
    accumulate(Statistics, [(X, y, sample_weight)], keeps_light_rows=False)
    return np.ones(len(y)) * (1 if sample_weight is None else np.asarray(sample_weight, float))


def _unbounded(rows: Observed, resolved: Resolved) -> int:
    """If a direction with a flat prior has no finite mode, the number of such priors."""
    estimated = resolved.mean_basis.shape[1] * (resolved.mean_coef is None)
    if not (count := len(resolved.unpenalized) + resolved.structure.null.shape[1] + estimated):
        return 0
    laplace = Laplace(rows, resolved.problem, resolved.search.tol)
    start = natural_start(laplace)
    laplace.hold({name: 1e-6 * start[name] for name in laplace.structure.variances})
    mode = laplace.at(laplace.encode(natural_start(laplace)))
    if (
        mode
        and mode.working.variances(mode.problem, mode.values)[rows.weight > 0].max() < _UNBOUNDED
    ):
        return 0
    return count + resolved.fit_intercept
