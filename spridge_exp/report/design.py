"""What a sweep varied, read from its table: which settings change the data and which the method."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spridge_exp.priors.base import PRIOR_FREE, PRIORS, RIDGE
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.results.reading import Job, Results

Levels = dict[str, str]  # a value for each of some factors
RIDGE_PRIOR = PRIORS.name_of(Diagonal)  # the prior whose posterior mean is plain ridge

_METHOD_GROUPS = ("prior", "fitter", "model")
_LONGEST_LABEL = 28


@dataclass(frozen=True)
class Design:
    """The finished fits of a sweep, and the factors that tell them apart.

    `levels` has the index of `fits`, and an ordered categorical column of labels for each factor.
    Fits that agree in `replicate` and in every one of `data_factors` saw the same data.
    """

    fits: pd.DataFrame
    levels: pd.DataFrame
    data_factors: tuple[str, ...]
    parameters: tuple[str, ...]
    jobs: dict[int, Job]

    @property
    def is_simulated(self) -> bool:
        return "nrmse_beta" in self.fits

    @property
    def has_folds(self) -> bool:
        return any(self.jobs[job].has_folds for job in self.fits["job"].unique())

    @property
    def unit(self) -> str:
        """What tells the fits of a job apart."""
        return "fold" if self.has_folds else "replicate"

    @cached_property
    def test_factors(self) -> tuple[str, ...]:
        """The factors that change what is predicted. Models that agree in them are rivals.

        A setting of the data, such as its preprocessing, may well leave the test rows as they are.
        """
        levels = self.levels.groupby(self.fits["job"]).first()
        digests = pd.Series({job: self.jobs[job].outcome.test_digest for job in levels.index})

        def settle_the_rows(factors: list[str]) -> bool:
            keys = [levels[factor] for factor in factors] or np.zeros(len(digests))
            return bool(digests.groupby(keys, observed=True).nunique().max() == 1)

        factors = list(self.data_factors)
        for factor in self.data_factors if digests.notna().all() else ():
            others = [other for other in factors if other != factor]
            if factor.startswith("data") and settle_the_rows(others):
                factors = others
        return tuple(factors)

    def rivals(self) -> Iterator[tuple[Levels, list[tuple[Levels, pd.DataFrame]]]]:
        """For each setting of the test, the models that took it, with their fits by replicate."""
        others = [factor for factor in self.factors if factor not in self.test_factors]
        for setting, fits in self.groups(self.test_factors):
            models = self.groups(others, fits)
            yield setting, [(levels, group.set_index("replicate")) for levels, group in models]

    def job_of(self, fits: pd.DataFrame) -> Job:
        return self.jobs[fits["job"].iloc[0]]

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(self.levels.columns)

    @property
    def method_factors(self) -> tuple[str, ...]:
        return tuple(factor for factor in self.factors if factor not in self.data_factors)

    def labels(self, factor: str) -> list[str]:
        return list(self.levels[factor].cat.categories)

    def short(self, factor: str, label: str) -> str:
        """A factor's value as a figure shows it."""
        labels, priors = self.labels(factor), self.fits["prior"][self.levels[factor] == label]
        is_ridge = factor == "fitter" and priors.eq(RIDGE).all()
        return shorten(labels)[labels.index(label)] + " (plain ridge)" * bool(is_ridge)

    def heading(self, levels: Levels) -> str:
        return describe({key: self.short(key, label) for key, label in levels.items()})

    def has(self, column: str) -> bool:
        """A fold of one row has no `r`, but all of them together do."""
        if column in self.fits and self.fits[column].notna().any():
            return True
        return any(column in (job.outcome.pooled or ()) for job in self.jobs.values())

    def estimated(self, fits: pd.DataFrame) -> list[str]:
        """The parameters that a figure of these fits shows: those that any of them estimated."""
        names = {name for job in fits["job"].unique() for name in self.jobs[job].estimated}
        return [name for name in self.parameters if name in names and len(numbers(fits, name))]

    def groups(
        self, factors: Sequence[str], fits: pd.DataFrame | None = None
    ) -> Iterator[tuple[Levels, pd.DataFrame]]:
        """Split `fits` (all by default) by each combination of `factors` that occurs, in order."""
        fits = self.fits if fits is None else fits
        if factors:
            keys = [self.levels[factor].loc[fits.index] for factor in factors]
            for labels, group in fits.groupby(keys, observed=True):
                yield dict(zip(factors, labels, strict=True)), group
        elif len(fits):
            yield {}, fits


def read_design(results: Results) -> Design:
    table, cut_short = results.table, [j.number for j in results.jobs if j.has_folds and j.error]
    fits = table[(table["error"] == "") & ~table["job"].isin(cut_short)].reset_index(drop=True)
    keys = list(dict.fromkeys([*(key for key in results.swept if key in fits), "fitter"]))
    data_keys = [key for key in keys if key.split(".")[0] not in _METHOD_GROUPS]

    settings, spatial = fits, fits[~fits["prior"].isin(PRIOR_FREE)]
    truth_varies = "truth" in fits and fits["truth"].nunique() > 1
    if truth_varies and "data.truth" not in keys:
        # The truth follows the prior, so here another prior means other data. A fit without a
        # prior is shown beside the prior whose data it was fitted to.
        settings = fits.assign(prior=fits["truth"])
        keys = list(dict.fromkeys([*keys, "prior"]))
        data_keys.append("prior")
    elif spatial["prior"].nunique() <= 1:
        keys = [key for key in keys if key != "prior"]

    levels = pd.DataFrame({key: _categories(settings[key]) for key in keys}, index=fits.index)
    levels = levels.loc[:, levels.nunique() > 1]
    # A sweep over priors repeats a fit that uses none. It counts once.
    first = ~levels.assign(replicate=fits["replicate"]).duplicated()
    data_factors = tuple(key for key in levels if key in data_keys)
    jobs = {job.number: job for job in results.jobs}
    return Design(fits[first], levels[first], data_factors, results.parameters, jobs)


def numbers(fits: pd.DataFrame, column: str) -> np.ndarray:
    """The finite values of a column, if there is such a column."""
    values = fits[column].to_numpy(float, na_value=np.nan) if column in fits else np.empty(0)
    return values[np.isfinite(values)]


def true_value(fits: pd.DataFrame, parameter: str) -> float | None:
    """The true value that these fits estimate. A wrong prior's `variance` has none."""
    if "truth" in fits and parameter != "noise_variance" and not parameter.startswith("mean_"):
        fits = fits[fits["prior"].replace(RIDGE, RIDGE_PRIOR) == fits["truth"]]
    values = np.unique(numbers(fits, f"true_{parameter}"))
    return float(values[0]) if len(values) == 1 else None


def describe(levels: Levels) -> str:
    return ", ".join(f"{factor}={label}" for factor, label in levels.items())


def is_numeric(labels: Sequence[str]) -> bool:
    return all(label == "null" or _number(label) is not None for label in labels)


def shorten(labels: Sequence[str]) -> list[str]:
    """Labels that fit in a figure. Long ones, such as paths, keep the part where they differ."""
    if max(map(len, labels), default=0) <= _LONGEST_LABEL:
        return list(labels)
    shared = os.path.commonprefix(labels)  # noqa: RUF071  (of characters, as not all are paths)
    start = max(shared.rfind("/") + 1, len(shared) - _LONGEST_LABEL // 2)
    tails = [("…" if start else "") + label[start:] for label in labels]
    half = _LONGEST_LABEL // 2
    return [t if len(t) <= _LONGEST_LABEL else f"{t[:half]}…{t[1 - half :]}" for t in tails]


def _categories(column: pd.Series) -> pd.Categorical:
    """Numbers in numeric order, then text in the order of the command, and "no prior" last."""
    labels = [_label(value) for value in column]
    distinct = list(dict.fromkeys(labels))
    numeric = sorted((label for label in distinct if _number(label) is not None), key=float)
    text = [label for label in distinct if label not in numeric]
    order = numeric + sorted(text, key=lambda label: label in PRIOR_FREE)
    return pd.Categorical(labels, order, ordered=True)


def _label(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "null"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _number(label: str) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None
