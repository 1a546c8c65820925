"""This module compares methods on the same test rows: in pairs, by evidence, and in a verdict."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
import pandas as pd

from spridge_exp.priors.base import NO_PRIOR, PRIOR_FREE
from spridge_exp.report.design import (
    Design,
    Levels,
    describe_levels,
    is_of_prior,
    label_of,
    with_values,
)
from spridge_exp.report.differences import Difference, between_folds, over_time, paired_difference
from spridge_exp.results.reading import read_losses, typical
from spridge_exp.results.records import INCOMPARABLE
from spridge_exp.results.scores import ERRORS

TIE = 0.01  # This is the accuracy to which a maximum of the log evidence is found.

# The evidence cannot be compared across these. A term with a flat prior takes one dimension from
# the data that it is a density of, and the family decides whether it is a density or a probability.
# A hurdle's threshold decides that for each row.
_OTHER_MEASURE = ("model.fit_intercept", "model.family", "model.threshold")
_MOST_FOR_ALL_PAIRS = 4
_RISK = 0.05
_LEAST_LEAD = 1e-3  # A smaller share of the error is the tolerance of a fit, however steady it is.
_MOST_NAMED = 4


@dataclass(frozen=True)
class Pair:
    """A pair is two methods that differ in one factor. Their fits are indexed by replicate."""

    design: Design
    shared: Levels
    factor: str
    labels: tuple[str, str]
    fits: tuple[pd.DataFrame, pd.DataFrame]

    def difference(self, column: str) -> Difference | None:
        """Return the first method's `column` minus the second's, if the two can be compared."""
        is_apart = self.factor in (*_OTHER_MEASURE, *self.design.data_factors)
        if column == "log_evidence" and (
            is_apart or not _is_comparable(pd.concat(self.fits)).all()
        ):
            return None
        return _difference(self.design, *self.fits, column)


def _difference(
    design: Design, first: pd.DataFrame, second: pd.DataFrame, column: str
) -> Difference | None:
    """Subtract two rivals' scores. Folds and a test period give intervals for `ERRORS` alone."""
    one, other, rooted = design.job_of(first), design.job_of(second), column == "rmse"
    rows = [
        fits if job.by_target is None else job.by_target
        for job, fits in ((one, first), (other, second))
    ]
    is_error = column in ERRORS and first[column].count() and second[column].count()
    if one.has_folds and is_error:
        ours, theirs = (each[column].to_numpy() ** (2 if rooted else 1) for each in rows)
        sizes = rows[0]["n_test"].to_numpy().reshape(len(first), -1)
        return between_folds(ours, theirs, sizes, first["fold"].nunique(), rooted)
    if one.has_folds:
        gap = typical(first, column, one.outcome) - typical(second, column, other.outcome)
        return Difference(gap, len(first)) if np.isfinite(gap) else None
    plain = paired_difference(first[column], second[column])
    if plain and is_error and one.outcome.time_ordered and len(first) == len(second) == 1:
        a, b = (read_losses(job.folder, column, rows[0]) for job in (one, other))
        if a is not None and b is not None and a.shape == b.shape and len(a) > 1:
            found = over_time(a, b, rooted)
            # The two disagree only if a file of predictions was edited.
            return found if np.isclose(found.mean, plain.mean) else plain
    return plain


def _is_comparable(fits: pd.DataFrame) -> pd.Series:
    """Return which fits' evidence may rank priors. An intrinsic or adaptive prior's may not."""
    return fits.reindex(columns=[INCOMPARABLE])[INCOMPARABLE].isna()


def pairs(design: Design) -> Iterator[Pair]:
    """Yield each two methods that saw the same data and differ in one factor.

    A factor with many values has each compared with its first one only.
    """
    for setting, methods in design.rivals():
        for (base, base_fits), (other, other_fits) in combinations(methods, 2):
            differing = [key for key in base | other if base.get(key) != other.get(key)]
            lacks_prior = [fits["prior"].iloc[0] in PRIOR_FREE for fits in (base_fits, other_fits)]
            if any(lacks_prior):  # A fit without a prior is a rival of every prior.
                differing = [key for key in differing if not is_of_prior(key)]
            if len(differing) != 1:
                continue
            (factor,) = differing
            labels = design.labels(factor)
            if len(labels) <= _MOST_FOR_ALL_PAIRS or base[factor] == labels[0]:
                spatial = other if lacks_prior[0] else base
                apart = {factor, "prior"} if all(lacks_prior) else {factor}
                shared = {key: label for key, label in spatial.items() if key not in apart}
                compared = (other[factor], base[factor]), (other_fits, base_fits)
                yield Pair(design, setting | shared, factor, *compared)


def evidence_choices(design: Design) -> Iterator[tuple[Levels, pd.DataFrame, pd.Series]]:
    """Yield each setting at which several priors saw the same data, its fits, and each one's wins.

    Folds have none. They share their training rows, so they would count one vote many times.
    """
    if "prior" not in design.method_factors or not design.has("log_evidence") or design.has_folds:
        return
    maximised = design.fits[[design.jobs[job].maximised for job in design.fits["job"]]]
    maximised = maximised[_is_comparable(maximised)]
    apart = ["prior"] if maximised["fitter"].nunique() > 1 else ["prior", "fitter"]
    for levels, fits in design.groups(design.factors_but(*apart), maximised):
        sizes = fits.groupby("prior")[list(design.parameters)].count().gt(0).sum(axis=1)
        if len(sizes) > 1:
            # A prior that contains another can only tie with it or win, so a tie goes to the
            # smaller one.
            yield levels, fits, choose(fits, (TIE * sizes).to_dict())


def choose(fits: pd.DataFrame, penalties: Mapping[str, float]) -> pd.Series:
    """Count how often each prior has the highest log evidence less its penalty.

    Only the replicates that every prior fitted count.
    """
    evidence = fits.pivot(index="replicate", columns="prior", values="log_evidence").dropna()
    winners = (evidence - pd.Series(penalties)).idxmax(axis=1)
    return winners.value_counts().reindex(list(penalties), fill_value=0)


@dataclass(frozen=True, eq=False)
class _Rival:
    name: str
    error: float
    fits: pd.DataFrame


def verdicts(design: Design) -> Iterator[str]:
    """Say which model wins, for each setting at which several predicted the same rows."""
    for setting, models in design.rivals():
        scored = [error for _, fits in models for error in with_values(fits, ERRORS)]
        column = "nrmse_y" if design.is_simulated else max(ERRORS, key=scored.count)
        rivals = []
        for levels, fits in models:
            if with_values(fits, [column]):
                job = design.job_of(fits)
                error = typical(fits, column, job.outcome) if job.has_folds else fits[column].mean()
                rivals.append(_Rival(_name(levels, fits), error, fits))
        if len(rivals) > 1:
            verdict = _verdict(design, column, *sorted(rivals, key=lambda rival: rival.error))
            yield f"At {describe_levels(setting)}: {verdict}" if setting else verdict


def _verdict(design: Design, column: str, best: _Rival, *others: _Rival) -> str:
    """Say whether the model with the lowest error wins.

    It wins if it is clearly ahead of each other model, which needs no allowance for their number.
    To be called ahead of just some, it must be so after Bonferroni's allowance.
    """
    gaps = [_difference(design, other.fits, best.fits, column) for other in others]
    measure = "mean NRMSE of predictions" if design.is_simulated else label_of(column)
    if design.job_of(best.fits).by_target is not None:
        measure += " in the mean over the targets"
    lowest = f"the lowest {measure}, {significant(best.error)}"
    if any(gap is None or np.isnan(gap.error) for gap in gaps):
        unit, advice = "split", "Cross-validate, as with data.folds=10"
        if design.is_simulated:
            unit, advice = "replicate", "Raise replicates"
        return (
            f"One {unit} cannot tell which model is best: {best.name} has {lowest}, against "
            f"{_listed(others)}. {advice}."
        )

    def behind(risk: float) -> list[_Rival]:
        return [
            other
            for other, gap in zip(others, gaps, strict=True)
            if gap and gap.mean > max(gap.margin(risk), _LEAST_LEAD * best.error)
        ]

    beaten = behind(_RISK)
    level = [other for other in others if other not in beaten]
    if not level:
        return f"{best.name} wins: it has {lowest}, and is clearly ahead of {_listed(others)}."
    verdict = (
        f"The data cannot tell which model is best: {best.name} has {lowest}, but "
        f"{_listed(level)} may be as good."
    )
    beaten = behind(_RISK / comb(len(others) + 1, 2))
    return f"{verdict} It is clearly ahead of {_listed(beaten)}." if beaten else verdict


def _name(levels: Levels, fits: pd.DataFrame) -> str:
    """Return a name such as `matern em`, `pls` or `car with data.preprocess=snv`."""
    name, fitter = levels.get("prior", fits["prior"].iloc[0]), fits["fitter"].iloc[0]
    if name == NO_PRIOR:
        name = fitter
    elif "fitter" in levels:
        name += f" {fitter}"
    rest = [f"{key}={label}" for key, label in levels.items() if key not in ("prior", "fitter")]
    return " ".join([name, "with", *rest]) if rest else name


def _listed(rivals: Sequence[_Rival]) -> str:
    named = [f"{rival.name} ({significant(rival.error)})" for rival in rivals]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED - 1 :] = [f"{len(named) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))


def significant(value: float, digits: int = 3) -> str:
    """Write a number to a few significant digits, with an exponent if it is very large or small."""
    if value == 0 or 1e-4 <= abs(value) < 1e6:
        places = digits - 1 - int(np.floor(np.log10(abs(value)))) if value else 0
        return f"{value:.{max(places, 0)}f}"
    return f"{value:.{digits - 2}e}"
