"""The design of a sweep says what it varied, and which settings change the data or the method."""

import os
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from spridge_exp.priors.base import NO_PRIOR, PRIOR_FREE, PRIORS, RIDGE
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.results.reading import Job, Results
from spridge_exp.results.scores import SCORES, shown_scores
from spridge_exp.support.types import Names
from spridge_exp.support.words import distinct

Levels = dict[str, str]  # They hold a value for each of some factors.
RIDGE_PRIOR = PRIORS.name_of(Diagonal)  # Its posterior mean is plain ridge.

_METHOD_GROUPS = ("prior", "fitter", "model")
# These settings change the way to the maximum, and not the maximum itself.
_OPTIMISER_SETTING = re.compile(r"fitter\.|model\.noise_start|(prior|model\.terms)\b.*\.start\b")
_LONGEST_LABEL = 28
_MOST_JOBS_WITH_MAPS = 24
_LABELS = {
    "n": "training rows n",
    "data.n": "training rows n",
    "data.grid": "grid side (d is its square)",
    "data.noise_variance": "true noise variance",
    "data.truth": "true prior",
    "noise_variance": "noise variance",
    "noise_autocorrelation": "noise autocorrelation",
    "n_iter": "iterations",
    "mean_0": "prior mean: constant",
    "mean_1": "prior mean: slope 1",
    "mean_2": "prior mean: slope 2",
}


@dataclass(frozen=True)
class Design:
    """A design holds the finished fits of a sweep, and the factors that tell them apart.

    A factor is a setting that took several values. `levels` has the index of `fits`, and an ordered
    categorical column of labels for each factor. Fits that agree in `replicate` and in every one of
    `data_factors` saw the same data.
    """

    fits: pd.DataFrame
    levels: pd.DataFrame
    data_factors: list[str]
    parameters: Names
    jobs: dict[int, Job]

    @property
    def is_simulated(self) -> bool:
        """Return whether fits are scored against the truth, which they never are with folds."""
        return "nrmse_beta" in self.fits and not self.has_folds

    @cached_property
    def has_folds(self) -> bool:
        return any(self.jobs[job].has_folds for job in self.fits["job"])

    @property
    def has_many_targets(self) -> bool:
        """Return whether any fit stands for several targets of one kind."""
        return any(job.by_target is not None for job in self.jobs.values())

    @property
    def unit(self) -> str:
        """Return the word for one of a job's fits."""
        return "fold" if self.has_folds else "replicate"

    @property
    def replicates(self) -> int:
        """Return the number of replicates of a job, or that of its folds."""
        return self.fits["replicate"].nunique()

    @property
    def has_several_fits(self) -> bool:
        """Return whether there are fits to compare. The quantities of a sea state are one fit."""
        return len(self.fits[["job", "replicate"]].drop_duplicates()) > 1

    @property
    def shows_coefficients(self) -> bool:
        """Return whether the jobs are few enough for the report to draw all their coefficients."""
        return self.fits["job"].nunique() <= _MOST_JOBS_WITH_MAPS

    @property
    def scores(self) -> list[str]:
        """Return the scores that suit the data, and that some fit has."""
        return list(filter(self.has, shown_scores(self.fits, self.is_simulated)))

    @property
    def factors(self) -> list[str]:
        return list(self.levels)

    def factors_but(self, *excluded: str) -> list[str]:
        return [factor for factor in self.factors if factor not in excluded]

    @property
    def method_factors(self) -> list[str]:
        return self.factors_but(*self.data_factors)

    @property
    def optimiser_factors(self) -> list[str]:
        return list(filter(_OPTIMISER_SETTING.match, self.factors))

    @cached_property
    def test_factors(self) -> list[str]:
        """Return the factors that change what is predicted. Models that agree in them are rivals.

        A setting of the data, such as its preprocessing, may well leave the test rows as they are.
        """
        digests = self.fits["job"].map(lambda job: self.jobs[job].outcome.test_digest)
        factors = self.data_factors
        for factor in self.data_factors if digests.notna().all() else ():
            others = [other for other in factors if other != factor]
            is_same = all(digests[fits.index].nunique() == 1 for _, fits in self.groups(others))
            if factor.startswith("data") and is_same:
                factors = others
        return factors

    def groups(
        self, factors: Sequence[str], fits: pd.DataFrame | None = None
    ) -> Iterator[tuple[Levels, pd.DataFrame]]:
        """Split `fits` (all by default) by each combination of `factors` that occurs, in order.

        Fits that ignore the prior get their fitter's name in place of the prior and its settings.
        """
        fits = self.fits if fits is None else fits
        if factors:
            keys = [self.levels[factor].loc[fits.index] for factor in factors]
            for labels, group in fits.groupby(keys, observed=True):
                levels = {}
                for factor, label in zip(factors, labels, strict=True):
                    is_ignored = is_of_prior(factor) and label in _prior_free_fitters(group)
                    levels["fitter" if is_ignored else factor] = label
                yield levels, group
        elif len(fits):
            yield {}, fits

    def combinations(
        self, factors: Sequence[str], fits: pd.DataFrame | None = None
    ) -> list[Levels]:
        """Return the levels of each of the `groups`."""
        return [levels for levels, _ in self.groups(factors, fits)]

    def rivals(self) -> Iterator[tuple[Levels, list[tuple[Levels, pd.DataFrame]]]]:
        """Yield each setting of the test, with its models and their fits by replicate."""
        for setting, fits in self.groups(self.test_factors):
            models = self.groups(self.factors_but(*self.test_factors), fits)
            yield setting, [(levels, group.set_index("replicate")) for levels, group in models]

    def job_of(self, fits: pd.DataFrame) -> Job:
        """Return the job of the first of some fits."""
        return self.jobs[fits["job"].iloc[0]]

    def labels(self, factor: str) -> list[str]:
        """Return the values of a factor in order, as text."""
        return list(self.levels[factor].cat.categories)

    def shortened(self, levels: Levels) -> Levels:
        """Return the levels as a figure shows them."""
        short = {}
        for factor, label in levels.items():
            labels, priors = self.labels(factor), self.fits["prior"][self.levels[factor] == label]
            short[factor] = shorten(labels)[labels.index(label)]
            if factor == "fitter" and priors.eq(RIDGE).all():
                short[factor] += " (plain ridge)"
        return short

    def heading(self, levels: Levels) -> str:
        return describe_levels(self.shortened(levels))

    def has(self, column: str) -> bool:
        """Return whether the column has a value, for some fit or for pooled folds."""
        if column in self.fits and self.fits[column].notna().any():
            return True
        pooled = (key for job in self.jobs.values() for key in job.outcome.pooled or ())
        return any(key.partition(".")[0] == column for key in pooled)

    def estimated(self, fits: pd.DataFrame) -> list[str]:
        """Return the parameters that any of these fits estimated, and did not hold fixed."""
        names = {name for job in fits["job"] for name in self.jobs[job].estimated}
        return with_values(fits, [name for name in self.parameters if name in names])


def read_design(results: Results) -> Design:
    """Return the design of the fits that worked. A job's folds count only if all of them did."""
    table, cut_short = results.table, [j.number for j in results.jobs if j.has_folds and j.error]
    fits = table[(table["error"] == "") & ~table["job"].isin(cut_short)].reset_index(drop=True)
    keys = [*(key for key in results.swept if key in fits), "fitter"]
    # Only different quantities keep the column `target`, and each is a test of its own.
    if "target" in fits:
        keys.append("target")
    data_keys = [key for key in keys if key.split(".")[0] not in _METHOD_GROUPS]

    settings = fits[distinct([*keys, "prior"])].astype(object)
    for key in filter(is_of_prior, settings):
        is_ignored = fits["prior"].isin([NO_PRIOR] if key == "prior" else PRIOR_FREE)
        settings.loc[is_ignored, key] = fits["fitter"]
    if "truth" in fits and fits["truth"].nunique() > 1 and "data.truth" not in keys:
        # The truth follows the prior, so here another prior means other data. A fit without a
        # prior is shown beside the prior whose data it was fitted to.
        settings["prior"] = fits["truth"]
        keys.append("prior")
        data_keys.append("prior")
    elif len(set(fits["prior"]) - set(PRIOR_FREE)) <= 1:
        keys = [key for key in keys if key != "prior"]

    last = {RIDGE, *_prior_free_fitters(fits)}
    levels = pd.DataFrame(
        {key: _categories(settings[key], last if is_of_prior(key) else ()) for key in keys},
        index=fits.index,
    )
    levels = levels.loc[:, levels.nunique() > 1]
    # A sweep over priors repeats a fit that uses none. It counts once.
    first = ~levels.assign(replicate=fits["replicate"]).duplicated()
    data_factors = [key for key in levels if key in data_keys]
    jobs = {job.number: job for job in results.jobs}
    return Design(fits[first], levels[first], data_factors, results.parameters, jobs)


def is_of_prior(factor: str) -> bool:
    """Return whether a factor is the prior, or one of its settings."""
    return factor.partition(".")[0] == "prior"


def _prior_free_fitters(fits: pd.DataFrame) -> set[str]:
    return set(fits["fitter"][fits["prior"].isin(PRIOR_FREE)])


def read_traces(design: Design) -> pd.DataFrame:
    """Return every iteration of every fit, under the index of the fit in `design`.

    The column `gap` says how far an iteration lies below the best log evidence that any fit of the
    same model reached on the same data. If none of those converged, the best is no maximum and
    `gap` is NaN. The column `gain` needs no maximum: it is what the iteration added.
    """
    paths = {job: design.jobs[job].folder / "trace.csv" for job in design.fits["job"].unique()}
    tables = [pd.read_csv(path).assign(job=job) for job, path in paths.items() if path.is_file()]
    if not tables:
        return pd.DataFrame()
    fits = design.fits[["job", "replicate", "converged"]].reset_index(names="fit")
    steps = pd.concat(tables).merge(fits).set_index("fit")
    factors = design.factors_but(*design.optimiser_factors)
    problem = [design.levels[factor].loc[steps.index].array for factor in factors]
    steps["converged"] = steps["converged"].eq(True)
    alike = steps.groupby([*problem, "replicate"], observed=True)
    best = alike["log_evidence"].transform("max").where(alike["converged"].transform("max"))
    evidence = steps["log_evidence"]
    return steps.assign(gap=best - evidence, gain=evidence.groupby(level=0).diff())


def finite_values(fits: pd.DataFrame, column: str) -> np.ndarray:
    """Return the finite values of a column, or none if there is no such column."""
    values = fits[column].to_numpy(float, na_value=np.nan) if column in fits else np.empty(0)
    return values[np.isfinite(values)]


def with_values(fits: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Return those of `columns` in which some fit has a finite value."""
    return [column for column in columns if len(finite_values(fits, column))]


def true_value(fits: pd.DataFrame, parameter: str) -> float | None:
    """Return the true value that these fits estimate. A wrong prior's `variance` has none."""
    if "truth" in fits and parameter != "noise_variance" and not parameter.startswith("mean_"):
        fits = fits[fits["prior"].replace(RIDGE, RIDGE_PRIOR) == fits["truth"]]
    values = np.unique(finite_values(fits, f"true_{parameter}"))
    return values[0] if len(values) == 1 else None


def units_of_target(levels: Levels, fits: pd.DataFrame) -> str:
    """Return the unit of a group of fits, if its levels name one of several quantities."""
    return "".join(fits["units"].dropna()[:1]) if "target" in levels else ""


def label_of(column: str) -> str:
    """Return what figures and tables call a score, a setting or a parameter."""
    return SCORES[column].label if column in SCORES else _LABELS.get(column, column)


def explain_scores(names: Sequence[str]) -> str:
    """Return the sentences with which a caption defines these scores."""
    return " ".join(filter(None, (SCORES[name].meaning for name in names)))


def describe_levels(levels: Levels) -> str:
    return ", ".join(f"{factor}={label}" for factor, label in levels.items())


def shorten(labels: Sequence[str]) -> list[str]:
    """Return labels that fit in a figure. Long ones, such as paths, keep the part that differs."""
    if max(map(len, labels), default=0) <= _LONGEST_LABEL:
        return list(labels)
    shared = os.path.commonprefix(labels)  # noqa: RUF071  (of characters, as not all are paths)
    half = _LONGEST_LABEL // 2
    start = max(shared.rfind("/") + 1, len(shared) - half)
    tails = [("…" if start else "") + label[start:] for label in labels]
    return [t if len(t) <= _LONGEST_LABEL else f"{t[:half]}…{t[1 - half :]}" for t in tails]


def _categories(column: pd.Series, last: Container[str]) -> pd.Categorical:
    """Order the values: numbers by size, then text as in the command, and then those in `last`."""
    labels = [_as_text(value) for value in column]
    order = sorted(
        dict.fromkeys(labels),
        key=lambda label: (0, float(label)) if is_number(label) else (1, label in last),
    )
    return pd.Categorical(labels, order, ordered=True)


def _as_text(value: object) -> str:
    """Return a setting's value as it is typed in a command."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "null"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True
