"""Check an estimator's settings against its columns, and turn them into a problem."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from spridge_exp import linalg
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.reduction import Flat, reduce
from spridge_exp.inference.statistics import Statistics
from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import Family
from spridge_exp.priors.mean import mean_basis
from spridge_exp.priors.parameter import Parameter
from spridge_exp.priors.registry import get_prior
from spridge_exp.sites import Sites

_POSITIVE = Parameter(1.0)


@dataclass(frozen=True, eq=False)
class Resolved:
    """Settings with names looked up and defaults filled in."""

    family: Family
    fit_intercept: bool
    unpenalized: list[int]
    mean_basis: np.ndarray
    mean_coef: np.ndarray | None
    noise_variance: float | None

    def problem(self, statistics: Statistics) -> tuple[Problem, Flat]:
        """The reduced problem for some data, and what was taken out of it."""
        with linalg.threads_for(*statistics._scatter.shape):
            data, flat = reduce(statistics, self.fit_intercept, self.unpenalized)
        return Problem(
            data, self.family, self.mean_basis, self.mean_coef, self.noise_variance
        ), flat


def resolve(model: Any) -> Resolved:
    """Check the settings of a model that knows its columns."""
    for name in ("fit_intercept", "accelerate"):
        if not isinstance(getattr(model, name), bool | np.bool_):
            raise ValueError(f"{name}={getattr(model, name)!r} must be True or False.")
    if model.max_iter is not None and not (
        isinstance(model.max_iter, Integral) and int(model.max_iter) > 0
    ):
        raise ValueError(f"max_iter={model.max_iter} must be a positive whole number.")
    _POSITIVE.check("tol", model.tol)
    noise, start = (
        None if getattr(model, name) is None else _POSITIVE.check(name, getattr(model, name))
        for name in ("noise_variance", "noise_start")
    )
    if noise and start:
        raise ValueError(f"noise_start={start} has no use, since noise_variance={noise} is fixed.")

    unpenalized = _columns(model)
    d = model.n_features_in_ - len(unpenalized)
    if d < 1:
        raise ValueError(
            "Every column of X is unpenalized, so there is nothing to learn a prior on."
        )
    sites = own_sites(model.sites, d)
    basis = mean_basis(sites, model.prior_mean)
    coef = model.prior_mean_coef
    if coef is not None:
        coef = np.array(coef, dtype=float, ndmin=1)
        if coef.shape != basis.shape[1:] or not np.isfinite(coef).all():
            raise ValueError(
                f"prior_mean_coef={coef.tolist()} must hold {basis.shape[1]} finite numbers: one "
                "for each term of prior_mean, the constant first."
            )
    family = Family(own_prior(model.prior), sites)
    return Resolved(family, bool(model.fit_intercept), unpenalized, basis, coef, noise)


def own_prior(prior: Any) -> Prior:
    """A copy, so that later changes to the user's prior cannot reach a fitted model."""
    if isinstance(prior, str):
        return get_prior(prior)()
    if not isinstance(prior, Prior):
        raise ValueError(f"prior={prior!r} must be a name such as 'matern', or a Prior instance.")
    return prior.__sklearn_clone__()


def own_sites(sites: Any, d: int) -> Sites:
    """The sites of d penalised columns: on a line, unless they are given."""
    if sites is None:
        return _line(d)
    if not isinstance(sites, Sites):
        raise ValueError("sites must come from Sites.grid, Sites.from_coords or Sites.from_latlon.")
    if len(sites) != d:
        raise ValueError(
            f"sites holds {len(sites)} sites, and X has {d} penalised columns. Each needs one."
        )
    return sites


def _columns(model: Any) -> list[int]:
    chosen = model.unpenalized
    chosen = [] if chosen is None else [chosen] if isinstance(chosen, str | Integral) else chosen
    names, d = list(getattr(model, "feature_names_in_", ())), model.n_features_in_
    columns = set()
    for column in chosen:
        if column in names:
            columns.add(names.index(column))
        elif (
            isinstance(column, Integral) and not isinstance(column, bool) and -d <= int(column) < d
        ):
            columns.add(int(column) % d)
        else:
            raise ValueError(
                f"unpenalized holds {column!r}, which is neither an index below {d} nor the name "
                "of a column of X."
            )
    return sorted(columns)


@lru_cache(maxsize=4)
def _line(d: int) -> Sites:
    return Sites.from_coords(np.arange(d))
