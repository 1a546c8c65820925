"""Check an estimator's settings against its columns, and turn them into a problem."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from spridge_exp.em.autocorrelation import fit_serial
from spridge_exp.em.fit import Fit, fit_em
from spridge_exp.em.summits import Effort
from spridge_exp.estimator.rows import Rows
from spridge_exp.estimator.solution import Solution
from spridge_exp.estimator.terms import Placed, column_indices, own_sites, place, structure_of
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.reduction import Flat, reduce
from spridge_exp.inference.routes import require_memory
from spridge_exp.inference.statistics import Statistics, stored_shape
from spridge_exp.priors.mean import mean_basis
from spridge_exp.priors.structure import Structure
from spridge_exp.support import linalg
from spridge_exp.support.settings import Settings


class ModelSettings(Settings):
    """The arguments of SpatialRidge that a config has under `model`."""

    fit_intercept: bool = True
    noise_variance: PositiveFloat | None = None
    noise_start: PositiveFloat | None = None
    noise: Literal["ar1"] | None = None
    shared_shape: bool = True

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

    terms: list[Placed]
    structure: Structure
    fit_intercept: bool
    unpenalized: list[int]
    mean_basis: np.ndarray
    mean_coef: np.ndarray | None
    noise_variance: float | None
    start: dict[str, float]
    search: SearchSettings
    held: dict[str, float] = field(default_factory=dict)  # a shape that several targets share

    def problem(self, statistics: Statistics, rows: float | None = None) -> tuple[Problem, Flat]:
        """The reduced problem for some data, and what was taken out of it."""
        with linalg.threads_for(*stored_shape(statistics)):
            data, flat = reduce(statistics, self.fit_intercept, self.unpenalized, rows)
        mean = self.mean_basis, self.mean_coef
        return Problem(data, self.structure, *mean, self.noise_variance, self.held), flat

    def whitened(self, rows: Rows, autocorrelation: float) -> tuple[Problem, Flat]:
        """The same for rows whose noise is AR(1)."""
        statistics, log_determinant = rows.whitened(rows.present, autocorrelation)
        problem, flat = self.problem(statistics, len(rows.present))
        log_determinant += problem.data.flat_log_determinant
        data = replace(problem.data, flat_log_determinant=log_determinant)
        return replace(problem, data=data), flat

    def effort(self, report: Callable[[str], None]) -> Effort:
        most = self.search.max_iter or (200 if self.search.accelerate else 5000)
        return Effort(self.start, most, self.search.tol, report)

    def fit(self, report: Callable[[str], None], problem: Problem, start: dict[str, float]) -> Fit:
        """Maximise the evidence, from the user's starts and from `start` in their place."""
        effort = self.search.accelerate, self.effort(report).max_iter, self.search.tol
        with linalg.threads_for(*problem.data.root.shape):
            return fit_em(problem, self.start | start, *effort, report)

    def solve(self, report: Callable[[str], None], problem: Problem, flat: Flat) -> Solution:
        return Solution(self.fit(report, problem, {}), flat)

    def solve_serial(self, report: Callable[[str], None], rows: Rows) -> Solution:
        """With AR(1) noise, where each autocorrelation needs statistics of its own."""
        serial = fit_serial(
            lambda at: self.whitened(rows, at)[0],
            partial(self.fit, report),
            rows.has_whole_steps,
            report,
        )
        flat = self.whitened(rows, serial.autocorrelation)[1]
        return Solution(serial.fit, flat, serial.autocorrelation, serial.shifts)


def resolve(model: Any, rows: int, columns: int) -> Resolved:
    """Refuse impossible sizes and bad settings, before the data is read."""
    way_out = "Use a coarser grid or a smaller region" + ", or fewer rows" * (rows < columns)
    require_memory(rows, columns, f"{way_out}.")
    own, search = ModelSettings.from_config(vars(model)), SearchSettings.from_config(vars(model))
    chosen = [] if model.unpenalized is None else model.unpenalized
    unpenalized = sorted(set(column_indices(model, chosen, columns, "unpenalized")))
    d = columns - len(unpenalized)
    if d < 1:
        raise ValueError("Every column of X is unpenalized, so there is no prior to learn.")
    terms = place(model, columns, unpenalized)
    basis = _mean_basis(terms, d, model.prior_mean)
    coef = model.prior_mean_coef
    if coef is not None:
        coef = np.array(coef, dtype=float, ndmin=1)
        if coef.shape != basis.shape[1:] or not np.isfinite(coef).all():
            raise ValueError(
                f"prior_mean_coef={coef.tolist()} must hold {basis.shape[1]} finite numbers: one "
                "for each term of prior_mean, the constant first."
            )
    structure = structure_of(terms)
    start = dict(structure.start)
    if own.noise_start:
        start["noise_variance"] = own.noise_start
    flat = own.fit_intercept, unpenalized
    return Resolved(terms, structure, *flat, basis, coef, own.noise_variance, start, search)


def _mean_basis(terms: list[Placed], d: int, kind: Any) -> np.ndarray:
    """Each term has a mean of its own. An array of attributes has a row for each column of all."""
    if not (kind is None or isinstance(kind, str)):
        kind = mean_basis(own_sites(None, d), kind)[:, 1:]
    bases = []
    for term in terms:
        own = mean_basis(term.sites, kind[term.columns] if isinstance(kind, np.ndarray) else kind)
        bases.append(np.zeros((d, own.shape[1])))
        bases[-1][term.columns] = own
    return np.hstack(bases)
