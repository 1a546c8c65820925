"""The uncertainty of a model of many targets, which keeps no d x d array for each of them.

It keeps what X gives every target, and works a posterior out whenever one is asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from spridge_exp.estimator.problem import Resolved
from spridge_exp.estimator.rows import Rows
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.posterior import Posterior, coef_variances, uncertainty
from spridge_exp.inference.reduction import Flat
from spridge_exp.inference.statistics import Statistics, chosen_rows
from spridge_exp.support import linalg, memory
from spridge_exp.support.storage import Record

Batch = tuple[Any, Posterior, Flat]  # a target or an array of them, and what they share
_OWN = """
    coef_ intercept_ noise_variance_ autocorrelation_ prior_params_ part_dof_ prior_variance_
    prior_mean_coef_ prior_mean_ log_evidence_ effective_dof_ _rows
""".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False)
class KeptRows:
    """The sums of the rows that every target has, and the `others` themselves.

    Targets with the same gaps form a group. Autocorrelated noise needs all rows among the others.
    """

    common: Statistics | None
    others: Rows
    present: np.ndarray  # (groups, other rows)
    group: np.ndarray  # of each target

    @classmethod
    def of(cls, rows: Rows, statistics: Statistics, present: np.ndarray) -> Self:
        """`statistics` are of all `rows`, and `present` says which of those each target has."""
        is_common = np.logical_and(present.all(axis=1), rows.steps is None)
        at = np.flatnonzero(present.any(axis=1) & ~is_common)
        common: Statistics | None = statistics
        if not is_common[rows.present].all():
            common = rows.summarise(np.flatnonzero(is_common)) if is_common.any() else None
        d, way_out = rows.X.shape[1], "Fit the targets one by one."
        memory.require(16 * len(at) * d, f"Keeping the {len(at):,} rows that have gaps", way_out)
        X = np.vstack([X for _, X in chosen_rows(rows.X, at)]) if len(at) else np.zeros((0, d))
        steps = None if rows.steps is None else rows.steps[at]
        seen: dict[bytes, int] = {}
        group = np.array([seen.setdefault(each.tobytes(), len(seen)) for each in present[at].T])
        patterns = present[at].T[np.unique(group, return_index=True)[1]]
        return cls(common, Rows(X, np.zeros(len(at)), rows.weight[at], steps), patterns, group)

    def members(self) -> list[np.ndarray]:
        order = np.argsort(self.group, kind="stable")
        return np.split(order, np.bincount(self.group).cumsum()[:-1])

    def problem(self, resolved: Resolved, group: int, link: float = 0) -> tuple[Problem, Flat]:
        """That of a group's X, with a response of zero. `link` is the noise's autocorrelation."""
        rows = self.others.only(self.present[group])
        if link:
            return resolved.whitened(rows, link)
        parts = [self.common] if self.common else []
        parts += [rows.summarise(rows.present)] if len(rows.present) else []
        return resolved.problem(sum(parts[1:], parts[0]))


@dataclass(eq=False)
class Targets:
    """`values` holds an array for each parameter. `resolved` is what is missing, if a prior is.

    `are_scaled` says that the targets' priors differ in their scale alone, and have no mean.
    """

    resolved: Resolved | str
    rows: KeptRows
    values: dict[str, np.ndarray]
    autocorrelation: np.ndarray
    are_scaled: bool
    names: list[str]
    at_bounds: list[tuple[str, ...]]
    converged: list[bool]
    record: Record | None = None  # that it was loaded from
    _only: Batch | None = field(default=None, repr=False)  # kept, if one serves all targets

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_only": None}

    @property
    def standard_errors(self) -> dict[str, float]:
        raise AttributeError("param_std_ is for one target. Fit the target that you need alone.")

    def batches(self, one_by_one: bool = False) -> Iterator[Batch]:
        if isinstance(resolved := self.resolved, str):
            raise ValueError(resolved)
        if self._only and not one_by_one:
            yield self._only
            return
        for group, members in enumerate(self.rows.members()):
            posed = self.rows.problem(resolved, group)
            for j in [members] if self.are_scaled and not one_by_one else members.tolist():
                link = np.max(self.autocorrelation[j])
                problem, flat = self.rows.problem(resolved, group, link) if link else posed
                batch = j, Posterior(problem, {k: v[j] for k, v in self.values.items()}), flat
                if np.size(j) == len(self.names):
                    self._only = batch
                yield batch

    def uncertainty(self, X: np.ndarray | None) -> np.ndarray:
        """Of the predictions of some rows, or else of the coefficients: a column a target."""
        d = self.rows.others.X.shape[1]
        found = np.empty((d if X is None else len(X), len(self.names)))
        with linalg.threads_for(d, d):
            for j, posterior, flat in self.batches():
                parts = flat, posterior.spread, posterior.values["noise_variance"]
                found[:, j] = coef_variances(*parts) if X is None else uncertainty(*parts, X)
        return found


def stacked(each: list[Any]) -> Any:
    """The attributes of single fits, as those of a model of all their targets."""
    if isinstance(each[0], dict):
        return {name: stacked([one[name] for one in each]) for name in each[0]}
    return None if each[0] is None else np.array(each)


def own_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: attributes[name] for name in _OWN}


def each_target(model: Any) -> list[SimpleNamespace]:
    """The inverse of `stacked`, with each target's name and flags. They cannot predict.

    Any other model has none.
    """
    if not isinstance(getattr(model, "_posterior", None), Targets):
        return []

    def of(j: int, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: each[j] for name, each in value.items()}
        return None if value is None else value[j]

    targets, own = model._posterior, own_attributes(vars(model))
    shared = {name: getattr(model, name) for name in ("noise", "n_iter_", "evidence_comparable_")}
    flags = zip(targets.names, targets.at_bounds, targets.converged, strict=True)
    return [
        SimpleNamespace(
            name=name,
            at_bounds_=at_bounds,
            converged_=converged,
            **shared | {key: of(j, value) for key, value in own.items()},
        )
        for j, (name, at_bounds, converged) in enumerate(flags)
    ]
