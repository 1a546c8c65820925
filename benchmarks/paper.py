"""Run every study in conf/experiment, and print the tables of docs/paper.md.

Usage: python benchmarks/paper.py [FOLDER] [--print-only] [--set KEY=VALUE ...]
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from spridge_exp.report.comparisons import choose, evidence_choices, significant
from spridge_exp.report.design import read_design, read_traces
from spridge_exp.report.differences import paired_difference
from spridge_exp.results.reading import Results, load_results

STUDIES = sorted(p.stem for p in (Path(__file__).parents[1] / "conf/experiment").glob("*.yaml"))
ESTIMATED = {
    "diagonal": ["noise_variance", "variance"],
    "matern": ["noise_variance", "variance", "range"],
    "car": ["noise_variance", "variance", "alpha"],
}
ERRORS = ("nrmse_beta", "nrmse_y")
NOISE = "data.noise_variance"
REACHED = 0.001  # below the highest log evidence

Studies = dict[str, Results]
Rows = Iterator[list[str]]  # the header first


def select(results: Results, where: dict[str, object]) -> pd.DataFrame:
    """Return the fits of one job, indexed by replicate."""
    table = results.table[results.table["error"] == ""]
    return table[(table[list(where)] == pd.Series(where)).all(axis=1)].set_index("replicate")


def interval(value: float, low: float, high: float) -> str:
    return f"{significant(value)} ({significant(low)}, {significant(high)})"


def mean_difference(first: pd.Series, second: pd.Series) -> str:
    found = paired_difference(first, second)
    return interval(found.mean, found.low, found.high)


def median_ratio(first: pd.Series, second: pd.Series) -> str:
    """Return the median ratio with the sign test's interval. Outliers would rule a mean."""
    ratios = (first / second).dropna()
    low, high = stats.quantile_test(ratios).confidence_interval()
    return f"{ratios.median():.2f} ({low:.2f}, {high:.2f})"


def median_change(before: pd.Series, after: pd.Series) -> str:
    """Return two medians in percent, and a bootstrap interval of their difference."""
    first, second = (100 * values.to_numpy() for values in before.align(after, join="inner"))
    draws = np.random.default_rng(0).integers(len(first), size=(10_000, len(first)))
    changes = np.median(second[draws], axis=1) - np.median(first[draws], axis=1)
    low, high = np.percentile(changes, [2.5, 97.5])
    return f"{np.median(first):.1f} → {np.median(second):.1f} ({low:+.1f}, {high:+.1f})"


def relative_error(fits: pd.DataFrame, parameter: str) -> pd.Series:
    return (fits[parameter] / fits[f"true_{parameter}"] - 1).abs()


def one_fit(studies: Studies) -> Rows:
    yield ["prior", "estimates (true values)", "NRMSE of β"]
    for prior, parameters in ESTIMATED.items():
        fit = select(studies["maps"], {"prior": prior}).loc[0]
        values = ", ".join(f"{p} {significant(fit[p])} ({fit[f'true_{p}']:g})" for p in parameters)
        yield [prior, values, significant(fit["nrmse_beta"])]


def sample_size(studies: Studies) -> Rows:
    yield ["prior", "error", "n = 50", "n = 850", "difference", "steps at which the median falls"]
    results = studies["sample_size"]
    sizes = sorted(results.table["n"].unique())
    for prior in ESTIMATED:
        fits = [select(results, {"prior": prior, "fitter": "em", "n": n}) for n in sizes]
        for error in ERRORS:
            medians = [group[error].median() for group in fits]
            change = mean_difference(fits[-1][error], fits[0][error])
            falls = f"{(np.diff(medians) < 0).sum()} of {len(sizes) - 1}"
            yield [prior, error, significant(medians[0]), significant(medians[-1]), change, falls]


def parameter_errors(studies: Studies) -> Rows:
    yield ["prior", "parameter", "n: 150 → 850", "d: 25 → 400", "noise: 36 → 1600"]
    steps = [
        ("sample_size", "n", 150, 850),
        ("dimension", "d", 25, 400),
        ("noise", NOISE, 36, 1600),
    ]
    for prior, parameters in ESTIMATED.items():
        em = {"prior": prior, "fitter": "em"}
        ends = [[select(studies[s], em | {key: v}) for v in values] for s, key, *values in steps]
        for p in parameters:
            changes = [median_change(relative_error(a, p), relative_error(b, p)) for a, b in ends]
            yield [prior, p, *changes]


def bias_with_noise(studies: Studies) -> Rows:
    levels = (36, 400, 1600)
    yield ["prior", "parameter", "oracle / true", *(f"EM / oracle, noise {v}" for v in levels)]
    for prior, parameters in ESTIMATED.items():
        em, oracle = (
            [select(studies["noise"], {"prior": prior, "fitter": f, NOISE: v}) for v in levels]
            for f in ("em", "oracle")
        )
        # The oracle's estimate of the prior sees only the coefficients, so not the noise.
        for p in parameters[1:]:
            ratios = [median_ratio(a[p], b[p]) for a, b in zip(em, oracle, strict=True)]
            yield [prior, p, median_ratio(oracle[0][p], oracle[0][f"true_{p}"]), *ratios]


def distance_from_oracle(studies: Studies) -> Rows:
    yield ["prior", "parameter", "n = 150", "n = 850", "d = 400", "noise 10", "noise 1600"]
    settings = [
        *(("sample_size", "n", n) for n in (150, 850)),
        ("dimension", "d", 400),
        *(("noise", NOISE, variance) for variance in (10, 1600)),
    ]
    for prior, parameters in ESTIMATED.items():
        fits = [
            [select(studies[s], {"prior": prior, "fitter": f, key: v}) for f in ("em", "oracle")]
            for s, key, v in settings
        ]
        for p in parameters:
            distances = [(em[p] / oracle[p] - 1).abs().median() for em, oracle in fits]
            yield [prior, p, *(f"{100 * distance:.1f}" for distance in distances)]


def wrong_prior(studies: Studies) -> Rows:
    yield ["prior", "NRMSE of β", "minus Matérn's", "NRMSE of y", "minus Matérn's"]
    fits = {p: select(studies["wrong_prior"], {"truth": "matern", "prior": p}) for p in ESTIMATED}
    for prior, own in fits.items():
        row = [prior]
        for error in ERRORS:
            gap = "" if prior == "matern" else mean_difference(own[error], fits["matern"][error])
            row += [significant(own[error].median()), gap]
        yield row


def choice_of_prior(studies: Studies) -> Rows:
    yield ["truth", *(f"picks {prior}" for prior in ESTIMATED), "right", "right by AIC"]
    results = studies["wrong_prior"]
    for levels, fits, counts in evidence_choices(read_design(results)):
        truth = levels["data.truth"]
        by_aic = choose(fits, {prior: len(names) for prior, names in ESTIMATED.items()})
        shares = []
        for picks in (counts, by_aic):
            test = stats.binomtest(int(picks[truth]), int(picks.sum()))
            low, high = test.proportion_ci(method="wilson")
            shares.append(f"{test.statistic:.0%} ({100 * low:.0f}, {100 * high:.0f})")
        yield [truth, *(str(counts[prior]) for prior in ESTIMATED), *shares]


def cross_validation(studies: Studies) -> Rows:
    yield ["noise", "error", "EM", "CV", "EM minus CV", "EM better in"]
    for label, study, where in [
        ("Gaussian", "cv_gaussian", {}),
        ("uniform", "cv_uniform", {"model.fit_intercept": True}),
        ("uniform, no intercept", "cv_uniform", {"model.fit_intercept": False}),
    ]:
        em, cv = (select(studies[study], where | {"fitter": fitter}) for fitter in ("em", "cv"))
        for error in ERRORS:
            found = paired_difference(em[error], cv[error])
            medians = [significant(fits[error].median(), 4) for fits in (em, cv)]
            gap = interval(found.mean, found.low, found.high)
            better = (em[error] - cv[error]).lt(0).sum()
            yield [label, error, *medians, gap, f"{better} of {found.pairs}"]


def convergence(studies: Studies) -> Rows:
    yield ["prior", "n", "EM", "reached", "iterations", "seconds", "short by, after 10 iterations"]
    results = studies["convergence"]
    design = read_design(results)
    steps = read_traces(design)
    for levels, fits in design.groups(["prior", "n", "fitter.accelerate"]):
        own = steps.loc[fits.index]
        first = own[own["gap"] < REACHED].groupby(level=0)[["iteration", "seconds"]].first()
        # A fit that never got there counts as slower than all that did.
        medians = first.reindex(fits.index).fillna(np.inf).quantile(0.5, interpolation="lower")
        costs = [f"{medians['iteration']:.0f}", significant(medians["seconds"], 2)]
        early = own[own["iteration"] <= 10].groupby(level=0)["gap"].last().median()
        yield [
            levels["prior"],
            levels["n"],
            "accelerated" if levels["fitter.accelerate"] == "true" else "plain",
            f"{len(first)} of {len(fits)}",
            *(costs if np.isfinite(medians).all() else ["", ""]),
            f"{early:.3f}",
        ]


def early_stopping(studies: Studies) -> Rows:
    yield ["prior", "start", "parameter", "noise", "after 3 iterations", "after 10"]
    for prior, started in (("diagonal", "variance"), ("matern", "range")):
        results, key = studies[f"early_stop_{prior}"], f"prior.start.{started}"
        for start in results.table[key].unique():
            for p in ESTIMATED[prior][1:]:
                for noise in results.table[NOISE].unique():
                    best = select(studies["noise"], {"prior": prior, "fitter": "em", NOISE: noise})
                    stopped = [
                        select(results, {key: start, NOISE: noise, "fitter.max_iter": count})
                        for count in (3, 10)
                    ]
                    ratios = [median_ratio(fits[p], best[p]) for fits in stopped]
                    yield [prior, f"{started} {start:g}", p, f"{noise:g}", *ratios]


def flagged(studies: Studies) -> Rows:
    yield ["study", "fits", "failed", "not converged", "on a bound"]
    for name, results in studies.items():
        table = results.table
        flags = [table["error"] != "", table["converged"].eq(False), table["at_bounds"] != ""]
        yield [name, str(len(table)), *(str(flag.sum()) for flag in flags)]


TABLES: dict[str, Callable[[Studies], Rows]] = {
    "One fit for each prior": one_fit,
    "Median NRMSE against n": sample_size,
    "Median relative error of the EM estimates, in percent": parameter_errors,
    "Median ratios of estimates against the noise": bias_with_noise,
    "Median distance of EM from the oracle, in percent": distance_from_oracle,
    "Matérn truth, each prior": wrong_prior,
    "The evidence's choice of prior": choice_of_prior,
    "EM against cross-validation": cross_validation,
    "Plain against accelerated EM": convergence,
    "Estimate stopped early over the converged estimate": early_stopping,
    "Flagged fits": flagged,
}


def run_studies(folder: Path, overrides: list[str]) -> None:
    seconds = {}
    for name in STUDIES:
        start = time.perf_counter()
        settings = [f"experiment={name}", f"hydra.sweep.dir={folder / name}", *overrides]
        if subprocess.run([sys.executable, "-m", "spridge_exp", *settings]).returncode:
            sys.exit(f"The study {name} did not finish.")
        seconds[name] = time.perf_counter() - start
    print(", ".join(f"{name} {value:.0f} s" for name, value in seconds.items()))
    print(f"All studies took {sum(seconds.values()) / 60:.1f} minutes.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("outputs/paper"))
    parser.add_argument("--print-only", action="store_true", help="use the results in the folder")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for every study")
    arguments = parser.parse_args()
    if not arguments.print_only:
        run_studies(arguments.folder, arguments.set)
    try:
        studies = {name: load_results(arguments.folder / name) for name in STUDIES}
    except (FileNotFoundError, ValueError) as error:
        sys.exit(str(error))
    for title, rows in TABLES.items():
        header, *body = rows(studies)
        print(f"\n## {title}\n")
        for row in (header, ["---"] * len(header), *body):
            print("| " + " | ".join(row) + " |")


if __name__ == "__main__":
    main()
