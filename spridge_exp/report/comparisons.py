"""Comparisons of methods on the same test rows: paired differences, and the evidence's choice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from spridge_exp.priors.base import PRIOR_FREE
from spridge_exp.report.design import Design, Levels
from spridge_exp.report.differences import Difference, between_folds, over_time, paired_difference
from spridge_exp.results.reading import read_losses, typical
from spridge_exp.results.records import ERRORS, INCOMPARABLE

TIE = 0.01  # in log evidence: the accuracy to which a maximum is found

# A term with a flat prior takes one dimension from the data that the evidence is a density of.
# And a family decides whether that is a density or a probability.
_OTHER_MEASURE = ("model.fit_intercept", "model.family")
_MOST_FOR_ALL_PAIRS = 4


@dataclass(frozen=True)
class Pair:
    """Two methods that differ in one factor, with their fits indexed by replicate."""

    design: Design
    shared: Levels
    factor: str
    labels: tuple[str, str]
    fits: tuple[pd.DataFrame, pd.DataFrame]

    def difference(self, column: str) -> Difference | None:
        """The first method's `column` minus the second's, where the two can be compared."""
        if column == "log_evidence" and self.factor in (*_OTHER_MEASURE, *self.design.data_factors):
            return None
        if column == "log_evidence" and not all(_comparable(fits).all() for fits in self.fits):
            return None
        return difference(self.design, *self.fits, column)


def difference(
    design: Design, first: pd.DataFrame, second: pd.DataFrame, column: str
) -> Difference | None:
    """Between two rivals. Folds and a test period give an interval for the `ERRORS` alone."""
    one, other, rooted = design.job_of(first), design.job_of(second), column == "rmse"
    rows = [
        fits if j.by_target is None else j.by_target for j, fits in ((one, first), (other, second))
    ]
    is_error = column in ERRORS and all(fits[column].notna().any() for fits in (first, second))
    if one.has_folds and is_error:
        ours, theirs = (each[column].to_numpy() ** (1 + rooted) for each in rows)
        sizes = rows[0]["n_test"].to_numpy().reshape(len(first), -1)
        return between_folds(ours, theirs, sizes, first["fold"].nunique(), rooted)
    if one.has_folds:
        gap = typical(first, column, one.outcome) - typical(second, column, other.outcome)
        return Difference(gap, len(first)) if np.isfinite(gap) else None
    plain = paired_difference(first[column], second[column])
    if plain and is_error and one.outcome.time_ordered and len(first) == len(second) == 1:
        a, b = (read_losses(job.folder, column, len(rows[0])) for job in (one, other))
        if a is not None and b is not None and a.shape == b.shape and len(a) > 1:
            found = over_time(a, b, rooted)
            return found if np.isclose(found.mean, plain.mean) else plain  # or a file was edited
    return plain


def _comparable(fits: pd.DataFrame) -> np.ndarray:
    """Whose evidence may rank priors. That of an intrinsic or an adaptive one may not."""
    return fits.reindex(columns=[INCOMPARABLE])[INCOMPARABLE].isna().to_numpy()


def pairs(design: Design) -> Iterator[Pair]:
    """Each two methods that saw the same data and differ in one factor.

    A factor with many values has each compared with its first one only.
    """
    for setting, methods in design.rivals():
        for (base, base_fits), (other, other_fits) in combinations(methods, 2):
            differing = [factor for factor in base if base[factor] != other[factor]]
            priors = [method.get("prior") for method in (base, other)]
            if set(differing) == {"prior", "fitter"} and set(priors) & set(PRIOR_FREE):
                differing = ["fitter"]  # a fit without a prior is a rival of every prior
            if len(differing) != 1:
                continue
            (factor,) = differing
            labels = design.labels(factor)
            if len(labels) <= _MOST_FOR_ALL_PAIRS or base[factor] == labels[0]:
                spatial = other if priors[0] in PRIOR_FREE else base
                apart = {factor, "prior"} if set(priors) <= set(PRIOR_FREE) else {factor}
                shared = {key: label for key, label in spatial.items() if key not in apart}
                compared = (other[factor], base[factor]), (other_fits, base_fits)
                yield Pair(design, setting | shared, factor, *compared)


def evidence_choices(design: Design) -> Iterator[tuple[Levels, pd.DataFrame, pd.Series]]:
    """For each setting where several priors were fitted to the same data: its fits and choices."""
    if "prior" not in design.method_factors or not design.has("log_evidence"):
        return
    if design.has_folds:  # they share their training rows, so they would count one vote many times
        return
    maximised = design.fits[[design.jobs[job].maximised for job in design.fits["job"]]]
    maximised = maximised[_comparable(maximised)]
    apart = {"prior"} if maximised["fitter"].nunique() > 1 else {"prior", "fitter"}
    others = [factor for factor in design.factors if factor not in apart]
    for levels, fits in design.groups(others, maximised):
        sizes = fits.groupby("prior")[list(design.parameters)].count().gt(0).sum(axis=1)
        if len(sizes) > 1:
            # A prior that contains another can only tie with it or win, so a tie goes to the
            # smaller one.
            yield levels, fits, choose(fits, (TIE * sizes).to_dict())


def choose(fits: pd.DataFrame, penalties: Mapping[str, float]) -> pd.Series:
    """How often each prior has the highest log evidence less its penalty.

    Only replicates that every prior fitted count.
    """
    evidence = fits.pivot(index="replicate", columns="prior", values="log_evidence").dropna()
    winners = (evidence - pd.Series(penalties)).idxmax(axis=1)
    return winners.value_counts().reindex(list(penalties), fill_value=0)
