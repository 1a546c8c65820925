"""A finished fit of one target, and the public attributes that it gives a model."""

from dataclasses import dataclass, field
from typing import Any

from spridge_exp.em.fit import Fit
from spridge_exp.estimator.summary import remarks
from spridge_exp.inference.posterior import Posterior
from spridge_exp.inference.reduction import Flat
from spridge_exp.priors.structure import Structure


@dataclass(frozen=True, eq=False)
class Solution:
    fit: Fit
    flat: Flat
    autocorrelation: float = 0.0
    shifts: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] | None = None

    @property
    def posterior(self) -> Posterior:
        fit = self.fit
        return Posterior(fit.problem, fit.values, fit.at_bounds, self.shifts, self.errors)

    def attributes(self) -> dict[str, Any]:
        fit, flat, summit, problem = self.fit, self.flat, self.fit.summit, self.fit.problem
        structure, coef = problem.structure, flat.complete(summit.coef)
        limits, doubts = remarks(structure, fit.unseen)
        return {
            "coef_": coef,
            "intercept_": flat.intercept(coef),
            "noise_variance_": fit.values["noise_variance"],
            "autocorrelation_": self.autocorrelation,
            "prior_params_": {name: fit.values[name] for name in structure.names},
            "part_dof_": by_part(structure, summit.slopes.shares),
            "prior_variance_": local_variances(structure, fit.values),
            "prior_mean_coef_": summit.mean_coef,
            "prior_mean_": problem.mean_basis @ summit.mean_coef,
            "log_evidence_": summit.value,
            "effective_dof_": summit.effective_dof + flat.rank,
            "converged_": summit.converged,
            "at_bounds_": fit.at_bounds,
            "n_iter_": max(len(fit.trace) - 1, 1),
            "trace_": fit.trace,
            "trace_seconds_": fit.seconds,
            "evidence_comparable_": not limits,
            "notes_": (*limits, *doubts),
            "_doubts": doubts,
            "_rows": problem.data.dof + flat.rank,
        }


def by_part(structure: Structure, shares: dict[str, Any]) -> dict[str, Any]:
    return {part.prefix[:-1]: shares[part.variance] for part in structure.parts if part.prefix}


def local_variances(structure: Structure, values: dict[str, float]) -> Any:
    """The prior's variance at each site, if it learns one for each."""
    if not any(part.family.is_local for part in structure.parts):
        return None
    return structure.scale(values) * structure.proper(values).diagonal()
