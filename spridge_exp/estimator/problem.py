"""Check an estimator's settings against its columns, and turn them into a problem."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.reduction import Flat, reduce
from spridge_exp.inference.routes import require_memory
from spridge_exp.inference.statistics import Statistics, stored_shape
from spridge_exp.priors.base import PRIORS, Prior
from spridge_exp.priors.family import Family
from spridge_exp.priors.mean import mean_basis
from spridge_exp.sites import Sites
from spridge_exp.support import linalg
from spridge_exp.support.settings import Settings


class ModelSettings(Settings):
    """The arguments of SpatialRidge that a config has under `model`."""

    fit_intercept: bool = True
    noise_variance: PositiveFloat | None = None
    noise_start: PositiveFloat | None = None

    def model_post_init(self, context: Any) -> None:
        if self.noise_variance and self.noise_start:
            held = f"{self.config_prefix}noise_variance"
            raise self.refusal("noise_start", f"has no use while {held} is held")


class SearchSettings(Settings):
    """Those that it has under `fitter`."""

    accelerate: bool = Field(True, description="false: the paper's plain iteration")
    max_iter: int | None = Field(None, ge=1, description="null: 200, or 5000 for plain EM")
    tol: float = Field(1e-6, gt=0, description="stop once a step promises less log evidence")


@dataclass(frozen=True, eq=False)
class Resolved:
    """Settings with names looked up and defaults filled in."""

    family: Family
    fit_intercept: bool
    unpenalized: list[int]
    mean_basis: np.ndarray
    mean_coef: np.ndarray | None
    noise_variance: float | None
    start: dict[str, float]
    search: SearchSettings

    def problem(self, statistics: Statistics) -> tuple[Problem, Flat]:
        """The reduced problem for some data, and what was taken out of it."""
        with linalg.threads_for(*stored_shape(statistics)):
            data, flat = reduce(statistics, self.fit_intercept, self.unpenalized)
        mean = self.mean_basis, self.mean_coef
        return Problem(data, self.family, *mean, self.noise_variance), flat


def resolve(model: Any, rows: int, columns: int) -> Resolved:
    """Refuse impossible sizes and bad settings, before the data is read."""
    way_out = "Use a coarser grid or a smaller region" + ", or fewer rows" * (rows < columns)
    require_memory(rows, columns, f"{way_out}.")
    own, search = ModelSettings.from_config(vars(model)), SearchSettings.from_config(vars(model))
    unpenalized = _columns(model, columns)
    d = columns - len(unpenalized)
    if d < 1:
        raise ValueError("Every column of X is unpenalized, so there is no prior to learn.")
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
    start = dict(family.prior.start or {})
    if own.noise_start:
        start["noise_variance"] = own.noise_start
    flat = own.fit_intercept, unpenalized
    return Resolved(family, *flat, basis, coef, own.noise_variance, start, search)


def own_prior(prior: Any) -> Prior:
    """A copy, so that later changes to the user's prior cannot reach a fitted model."""
    if isinstance(prior, str):
        return PRIORS[prior]()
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


def _columns(model: Any, d: int) -> list[int]:
    chosen = model.unpenalized
    chosen = [] if chosen is None else [chosen] if isinstance(chosen, str | Integral) else chosen
    names, columns = list(getattr(model, "feature_names_in_", ())), set()
    for column in chosen:
        is_index = isinstance(column, Integral) and not isinstance(column, bool)
        if column in names:
            columns.add(names.index(column))
        elif is_index and -d <= int(column) < d:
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
