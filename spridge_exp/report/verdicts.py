"""Which model wins, in a sentence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
import pandas as pd

from spridge_exp.priors.base import NO_PRIOR
from spridge_exp.report.comparisons import difference
from spridge_exp.report.design import Design, Levels, describe, numbers
from spridge_exp.report.sheet import name_of
from spridge_exp.report.tables import figure
from spridge_exp.results.records import ERRORS

_RISK = 0.05
_LEVEL = 1e-3  # a smaller share of the error is the tolerance of a fit, however steady it is
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class _Model:
    name: str
    error: float
    fits: pd.DataFrame


def verdicts(design: Design) -> Iterator[str]:
    """One for each setting at which several models predicted the same rows."""
    for setting, rivals in design.rivals():
        counts = {k: sum(bool(len(numbers(fits, k))) for _, fits in rivals) for k in ERRORS}
        column = "nrmse_y" if design.is_simulated else max(counts, key=counts.__getitem__)
        models = [
            _Model(_name(levels, fits), _error(design, fits, column), fits)
            for levels, fits in rivals
            if len(numbers(fits, column))
        ]
        if len(models) > 1:
            models.sort(key=lambda model: model.error)
            yield f"At {describe(setting)}: " * bool(setting) + _verdict(design, column, *models)


def _verdict(design: Design, column: str, best: _Model, *others: _Model) -> str:
    """The best wins if it is clearly ahead of each other model, which needs no allowance for their
    number. To be called ahead of just some, it must be so after Bonferroni's allowance."""
    gaps = [difference(design, other.fits, best.fits, column) for other in others]
    measure = "mean NRMSE of predictions" if design.is_simulated else name_of(column)
    measure += " in the mean over the targets" * (design.job_of(best.fits).by_target is not None)
    lowest = f"the lowest {measure}, {figure(best.error)}"
    if any(gap is None or np.isnan(gap.error) for gap in gaps):
        is_drawn = design.is_simulated
        advice = "Raise replicates" if is_drawn else "Cross-validate, as with data.folds=10"
        return (
            f"One {'replicate' if is_drawn else 'split'} cannot tell which model is best: "
            f"{best.name} has {lowest}, against {_listed(others)}. {advice}."
        )

    def behind(risk: float) -> list[_Model]:
        leads = [gap.mean - max(gap.margin(risk), _LEVEL * best.error) for gap in gaps if gap]
        return [model for model, lead in zip(others, leads, strict=True) if lead > 0]

    clear = set(behind(_RISK))
    if not (level := [model for model in others if model not in clear]):
        return f"{best.name} wins: it has {lowest}, and is clearly ahead of {_listed(others)}."
    beaten = behind(_RISK / comb(len(others) + 1, 2))
    return (
        f"The data cannot tell which model is best: {best.name} has {lowest}, but "
        f"{_listed(level)} may be as good."
    ) + f" It is clearly ahead of {_listed(beaten)}." * bool(beaten)


def _error(design: Design, fits: pd.DataFrame, column: str) -> float:
    return (design.job_of(fits).outcome.pooled or {}).get(column, float(fits[column].mean()))


def _name(levels: Levels, fits: pd.DataFrame) -> str:
    """Such as `matern em`, `pls` or `car with data.preprocess=snv`."""
    prior, fitter = levels.get("prior", fits["prior"].iloc[0]), fits["fitter"].iloc[0]
    words = [prior] * (prior != NO_PRIOR) + [fitter] * ("fitter" in levels or prior == NO_PRIOR)
    rest = [f"{key}={label}" for key, label in levels.items() if key not in ("prior", "fitter")]
    return " ".join([*words, *["with"] * bool(rest), *rest])


def _listed(models: Sequence[_Model]) -> str:
    named = [f"{model.name} ({figure(model.error)})" for model in models]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED - 1 :] = [f"{len(named) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))
