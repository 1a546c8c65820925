"""Fit many targets: all at once where they differ in two variances, and otherwise one by one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spridge_exp.em.fit import NO_SHARE, Trace
from spridge_exp.em.shared import Joint, Shape, shared_shape
from spridge_exp.estimator.problem import Resolved
from spridge_exp.estimator.rows import Rows
from spridge_exp.estimator.solution import by_part, local_variances
from spridge_exp.estimator.summary import remarks
from spridge_exp.estimator.targets import KeptRows, Targets, own_attributes, stacked
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.responses import Responses, reduce_targets
from spridge_exp.inference.spectrum import Scaled
from spridge_exp.inference.statistics import Statistics, chosen_rows
from spridge_exp.support import linalg
from spridge_exp.support.limits import LIMITS

_Result = tuple[int, dict[str, Any]]  # a target, and its attributes with its `values`


def fit_targets(
    model: Any,
    resolved: Resolved,
    report: Callable[[str], None],
    rows: Rows,
    statistics: Statistics,
    Y: np.ndarray,
    names: list[str],
) -> dict[str, Any]:
    """The model's attributes. `rows` and `statistics` are of X, with a y of zero."""
    present = ~np.isnan(Y) & (rows.weight > 0)[:, None]
    if len(empty := np.flatnonzero(~present.any(axis=0))):
        more = f", nor have {len(empty) - 1:,} more" * (len(empty) > 1)
        raise ValueError(
            f"The target {names[empty[0]]} has no valid rows{more}: each of its values is NaN or "
            "has no weight. Leave it out."
        )
    work = _Work(resolved, report, rows, KeptRows.of(rows, statistics, present), Y, names)
    trace = Trace(report)
    with linalg.threads_for(*rows.X.shape):
        shape, notes = work.find_shape(trace) if model.shared_shape else (None, [])
        are_scaled = bool(shape) and _differ_in_scale_alone(resolved, rows)
        found = dict(
            work.together(shape) if shape and are_scaled else work.one_by_one(shape, trace)
        )
    each = [found[j] for j in range(len(names))]
    attributes = stacked([own_attributes(one) for one in each])
    flags = [one["at_bounds_"] for one in each], [one["converged_"] for one in each]
    state = stacked([one["values"] for one in each]), attributes["autocorrelation_"], are_scaled
    heights, seconds = np.transpose(trace.steps)
    return attributes | {
        "converged_": all(flags[1]),
        "n_iter_": max(len(heights) - 1, *(one.get("n_iter_", 1) for one in each)),
        "trace_": heights,
        "trace_seconds_": seconds,
        "evidence_comparable_": each[0]["evidence_comparable_"],
        "at_bounds_": _union(each, "at_bounds_"),
        "notes_": (*_union(each, "notes_"), *notes),
        "_doubts": _union(each, "_doubts"),
        "_posterior": Targets(resolved, work.kept, *state, names, *flags),
    }


def _union(each: list[dict[str, Any]], name: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item for one in each for item in one[name]))


def _differ_in_scale_alone(resolved: Resolved, rows: Rows) -> bool:
    structure = resolved.structure
    is_held = not structure.is_lone and any(name in structure.fixed for name in structure.variances)
    has_more = structure.null.size or resolved.mean_basis.size or rows.steps is not None
    return resolved.search.accelerate and not (is_held or has_more)


@dataclass(eq=False)
class _Work:
    resolved: Resolved
    report: Callable[[str], None]
    rows: Rows
    kept: KeptRows
    Y: np.ndarray
    names: list[str]

    def __post_init__(self) -> None:
        self.members = self.kept.members()
        self._reduced: dict[int, tuple[Problem, Responses]] = {}

    @contextmanager
    def _blaming(self, target: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"The target {self.names[target]}: {error}") from None

    def _rows_of(self, target: int) -> Rows:
        return self.rows.only(~np.isnan(self.Y[:, target]), self.Y[:, target])

    def _reduce(self, group: int) -> tuple[Problem, Responses]:
        members = self.members[group]
        with self._blaming(members[0]):
            problem, flat = self.kept.problem(self.resolved, group)
        rows = self._rows_of(members[0])
        blocks = chosen_rows(rows.X, rows.present)
        return problem, reduce_targets(problem.data, flat, blocks, self.Y[:, members], rows.weight)

    def find_shape(self, trace: Trace) -> tuple[Shape, list[str]]:
        """From the groups that hold most values, with a note if those are not all."""
        counts = np.bincount(self.kept.group, self.rows.weight @ ~np.isnan(self.Y))
        chosen = np.argsort(-counts, kind="stable")[: LIMITS.shape_groups].tolist()
        self._reduced.update({group: self._reduce(group) for group in chosen})
        problem, groups = self._reduced[chosen[0]][0], [r.data for _, r in self._reduced.values()]
        shape = shared_shape(problem, groups, self.resolved.effort(self.report), trace)
        used = sum(len(self.members[group]) for group in chosen)
        note = (
            f"The targets have {len(counts):,} patterns of gaps. The shape comes from the "
            f"{len(chosen)} patterns with the most values, which {used:,} targets have."
        )
        return shape, [note] * (len(chosen) < len(counts))

    def together(self, shape: Shape) -> Iterator[_Result]:
        structure = self.resolved.structure
        matrix = structure.at(shape.values)  # while it is held, the groups share it
        limits, doubts = remarks(structure, 0)
        local = local_variances(structure, shape.values)
        same: dict[str, Any] = {
            "prior_mean_coef_": np.zeros(0),
            "prior_mean_": np.zeros(structure.size),
        }
        same |= {"autocorrelation_": 0.0, "converged_": shape.converged, "_doubts": doubts}
        same |= {"evidence_comparable_": not limits, "notes_": (*limits, *doubts)}
        for group, members in enumerate(self.members):
            self.report(f"fitting group {group + 1:,} of {len(self.members):,}")
            problem, responses = self._reduced.get(group) or self._reduce(group)
            data, rank = responses.data, responses.flat.rank
            joint = Joint(problem, [data])
            tops = joint.tops(joint.routes[0], shape.values)
            scales = (
                np.full(len(members), joint.scale) if joint.scale else tops.ratios * tops.noises
            )
            penalized = Scaled(matrix, data.root, scales, tops.noises).coefficients(data.response)
            coef, intercept = responses.complete(penalized)
            shares = joint.shares(tops, shape.values)
            for i, j in enumerate(members.tolist()):
                values = shape.values | {k: shape.values[k] * scales[i] for k in shares}
                own = {name: share[i] for name, share in shares.items()}
                left = 0 if tops.noises[i] <= tops.least_noise[i] else data.dof - sum(own.values())
                values["noise_variance"], dofs = tops.noises[i], {"noise_variance": left} | own
                yield (
                    j,
                    same
                    | {
                        "values": values,
                        "coef_": coef[i],
                        "intercept_": intercept[i],
                        "noise_variance_": tops.noises[i],
                        "prior_params_": {name: values[name] for name in structure.names},
                        "part_dof_": by_part(structure, own),
                        "prior_variance_": None if local is None else local * scales[i],
                        "log_evidence_": tops.heights[i] - shape.penalty / len(self.names),
                        "effective_dof_": sum(own.values()) + rank,
                        "at_bounds_": self._at_bounds(shape, dofs),
                        "_rows": data.dof + rank,
                    },
                )

    def _at_bounds(self, shape: Shape, dofs: dict[str, float]) -> tuple[str, ...]:
        """The variances that explain next to nothing, and the shapes of the parts that remain."""
        structure = self.resolved.structure
        held = {*structure.fixed, *["noise_variance"] * bool(self.resolved.noise_variance)}
        lost = [name for name, dof in dofs.items() if dof < NO_SHARE and name not in held]
        return (*lost, *(k for k in shape.at_bounds if structure.owners[k].variance not in lost))

    def one_by_one(self, shape: Shape | None, trace: Trace) -> Iterator[_Result]:
        """Each target by the fit that it would have alone, but at any shape that they share."""
        resolved, variances = self.resolved, self.resolved.structure.variances
        if shape:
            held = {name: value for name, value in shape.values.items() if name not in variances}
            resolved = replace(resolved, held=held)
        ends = np.zeros(2)
        for j in range(len(self.names)):
            rows = self._rows_of(j)

            def report(message: str, j: int = j) -> None:
                self.report(f"target {j + 1:,} of {len(self.names):,}: {message}")

            with self._blaming(j):
                if rows.steps is None:
                    solution = resolved.solve(
                        report, *resolved.problem(rows.summarise(rows.present))
                    )
                else:
                    solution = resolved.solve_serial(report, rows)
            found = solution.attributes()
            found["values"] = solution.fit.values
            if shape:
                found["at_bounds_"] += shape.at_bounds
                found["converged_"] &= shape.converged
                found["log_evidence_"] -= shape.penalty / len(self.names)
            ends += found["trace_"][0], found["log_evidence_"]
            yield j, found
        if not trace.steps:
            trace(ends[0])
        trace(ends[1])
