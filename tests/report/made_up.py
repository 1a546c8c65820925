"""These helpers make up the results of a sweep without fitting, and check its figures."""

from itertools import combinations, product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.text import Text

from spridge_exp.results.reading import Job, Results

TRUTHS = {
    "diagonal": {"variance": 7.0},
    "matern": {"variance": 0.1, "range": 4.0, "smoothness": 1.5},
    "car": {"variance": 1.0, "alpha": 0.9},
    "ridge": {"variance": 7.0},
    "none": {},
}
PARAMETERS = ("noise_variance", "variance", "range", "smoothness", "alpha")


def sweep(folder, swept, replicates=8, files=False):
    """Return the results of a sweep over `swept`, with each job's CSV files if `files` is set."""
    rng = np.random.default_rng(0)
    rows, jobs = [], []
    for number, values in enumerate(product(*swept.values())):
        job = {"prior": "car", "fitter": "em", "n": 800} | dict(zip(swept, values, strict=True))
        name = " ".join(f"{key}={job[key]}" for key in swept) or "car"
        truth = job.get("data.truth", job["prior"])
        job["prior"] = {"cv": "ridge", "pls": "none"}.get(job["fitter"], job["prior"])
        estimated = ("noise_variance", *TRUTHS[job["prior"]].keys() - {"smoothness"})
        jobs.append(Job(number, name, folder / str(number), None, estimated, job["fitter"] == "em"))
        rows += [_fit(rng, job, truth) | {"job": number, "replicate": i} for i in range(replicates)]
        if files:
            _write_files(rng, jobs[-1].folder, replicates)
    table = pd.DataFrame(rows)
    parameters = tuple(name for name in PARAMETERS if name in table)
    command = "python -m spridge_exp -m"
    return Results(table, tuple(swept), parameters, command, "made up", "A sweep", (), tuple(jobs))


def _fit(rng, job, truth):
    spread = 4 / np.sqrt(job["n"])
    estimates = {"noise_variance": 36.0} | TRUTHS[job["prior"]]
    for name in sorted(estimates.keys() - {"smoothness"}):
        estimates[name] *= np.exp(spread * rng.normal())
    truths = {"noise_variance": 36.0} | TRUTHS[truth]
    return (
        job
        | estimates
        | {f"true_{name}": value for name, value in truths.items()}
        | {name: spread * rng.uniform(1, 2) for name in ("nrmse_beta", "nrmse_y", "rmse", "bias")}
        | {"truth": truth, "d": 25, "log_evidence": rng.normal(-3000), "r": 0.9, "coverage": 0.95}
        | {"converged": True, "n_iter": 6, "seconds": 0.02, "at_bounds": "", "error": ""}
    )


def _write_files(rng, folder, replicates):
    folder.mkdir(parents=True)
    y, x = np.divmod(np.arange(25), 5)
    true = np.sin(x) + np.cos(y)
    estimate = true + rng.normal(0, 0.2, 25)
    table = pd.DataFrame({"x": x, "y": y, "coef": estimate, "coef_std": 0.2, "true_coef": true})
    table.to_csv(folder / "coefficients.csv", index=False)
    steps = pd.DataFrame(product(range(replicates), range(7)), columns=["replicate", "iteration"])
    steps["log_evidence"] = -3000 - 100 * rng.uniform(0.1, 0.5) ** steps["iteration"]
    steps.assign(seconds=0.003 * steps["iteration"]).to_csv(folder / "trace.csv", index=False)


def overlapping_texts(figure):
    """Return the pairs of titles, labels and ticks that overlap. Slanted ticks are left out."""
    figure.draw_without_rendering()
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.texts)]
    for ax in figure.findobj(Axes):
        texts += [child for child in ax.get_children() if isinstance(child, Text)]
        for axis in ax.xaxis, ax.yaxis:
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
            texts += [axis.label, *(text for at, text in ticks if low <= at <= high)]
    shown = [t for t in texts if t.get_visible() and t.get_text() and t.get_rotation() % 90 == 0]
    return [
        (a.get_text(), b.get_text())
        for a, b in combinations(shown, 2)
        if a.get_window_extent().overlaps(b.get_window_extent())
    ]
