"""Whether one climb can be trusted, or the evidence may have a higher maximum elsewhere."""

import math

from spridge_exp.em.newton import Summit
from spridge_exp.em.search import natural_start
from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.laplace import Laplace
from spridge_exp.priors.structure import Part


def is_costly(evidence: Evidence) -> bool:
    """Whether a survey takes seconds for each shape, so that it needs a strong reason."""
    rank, d = evidence.data.root.shape
    return rank**2 * d > 3e9


def noise_is_known(evidence: Evidence) -> bool:
    """Whether there are rows to spare that measure the noise, whatever the prior."""
    return evidence.data.dof - len(evidence.data.root) >= 100


def sparse_count(evidence: Evidence) -> int | None:
    """How many shapes a lone part's survey may begin with, if it is known to need few."""
    stride = evidence.structure.parts[0].family.stride
    axes = [axis for name, axis in evidence.axes.items() if name not in evidence.variances]
    if not stride or len(axes) != 1:
        return None
    if is_costly(evidence):
        return 7
    return max(7, math.ceil((axes[0].core[1] - axes[0].core[0]) / stride) + 1)


def survey_is_certain(evidence: Evidence) -> bool:
    """Whether no summit could settle the matter, so that the survey may as well show the way."""
    rank = len(evidence.data.root)
    few_rows = evidence.data.dof < 3 * rank and not is_costly(evidence)
    return rank <= 150 or few_rows or not noise_is_known(evidence)


def a_glance_will_do(evidence: Evidence, part: Part) -> bool:
    """Whether the survey of a part needs only a few shapes."""
    return part.family.is_tame and (noise_is_known(evidence) or len(evidence.data.root) > 400)


def parts_may_trade(evidence: Evidence) -> bool:
    """Whether a rival may differ in several parts at once, which a survey of one would miss."""
    is_free = (
        not evidence.shrunk.any() and set(evidence.structure.variances) <= evidence.axes.keys()
    )
    if all(a_glance_will_do(evidence, part) for part in evidence.structure.parts):
        return False
    return is_free and not (noise_is_known(evidence) or is_costly(evidence))


def is_settled(evidence: Evidence, summit: Summit) -> bool:
    """Rival maxima need few rows, several shapes, a weak signal, or a prior that fits badly."""
    if not evidence.axes:
        return True
    costly, parts = is_costly(evidence), evidence.structure.parts
    shapes = max(len(part.family.axes) for part in parts)
    return (
        summit.converged
        and not survey_is_certain(evidence)
        and ((shapes <= 1 and len(parts) == 1) or len(evidence.data.root) > 1000)
        and not any(axis.rugged for axis in evidence.axes.values())
        and min(summit.slopes.shares.values()) > 1  # a part that is lost may suit another shape
        and _has_clear_signal(evidence, summit, 50 if costly else 400)
        and not _lacks_fit(evidence, summit, 2.0 if costly else 1.3)
        and (costly or not _may_overfit(evidence, summit))
    )


def is_settled_mode(laplace: Laplace, summit: Summit) -> bool:
    """The same for classes and counts, whose noise is always known."""
    rows, structure, rank = laplace.rows, laplace.structure, len(laplace.data.root)
    without_x = rows.log_likelihood(rows.likelihood.start(rows.typical, rows.typical))
    return not laplace.axes or (
        summit.converged
        and structure.is_lone
        and len(structure.axes) <= 1
        and not any(a.rugged or a.is_remote(summit.x[-1]) for a in structure.axes.values())
        and 150 < rank < laplace.data.dof / 3
        and summit.slopes.effective_dof > 10
        and summit.value > without_x + 400
    )


def _has_clear_signal(evidence: Evidence, summit: Summit, least: float) -> bool:
    """Whether the summit's log evidence is well above that of a model without coefficients."""
    data, total = evidence.data, evidence.total
    noise_alone = data.log_density(total / data.dof, 0, total - data.residual)
    return summit.slopes.effective_dof > 10 and summit.value > noise_alone + least


def _lacks_fit(evidence: Evidence, summit: Summit, most: float) -> bool:
    """Whether the summit counts as noise what a rival may fit, by an F ratio to the spare rows."""
    data, rank = evidence.data, len(evidence.data.root)
    within = evidence.decode(summit.x)["noise_variance"] * data.dof - data.residual
    return within / rank > most * data.residual / (data.dof - rank)


def _may_overfit(evidence: Evidence, summit: Summit) -> bool:
    """Whether a rival may count as noise what the summit fits in the weak directions of X."""
    if evidence.structure.axes or not evidence.structure.is_lone:
        return False
    # Without a shape, the start estimates the same variance from the strong directions.
    (name,) = evidence.structure.variances
    moved = evidence.decode(summit.x)[name] / natural_start(evidence)[name]
    return not 0.1 < moved < 10
