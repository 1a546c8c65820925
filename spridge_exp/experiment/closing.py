"""The lines that close a run or sweep in the terminal."""

import pandas as pd

from spridge_exp.results.reading import UNFINISHED, Results, count_flags, typical

_MOST_ROWS = 30
_SIMULATED = {"nrmse_beta": "{:.3f}", "nrmse_y": "{:.3f}", "coverage": "{:.3f}"}
_REAL = {"log_loss": "{:.4g}", "brier": "{:.4g}", "accuracy": "{:.3f}", "auc": "{:.3f}"}
_REAL |= {
    "deviance": "{:.4g}",
    "skill": "{:.3f}",
    "r": "{:.3f}",
    "rmse": "{:.4g}",
    "bias": "{:.3g}",
    "scatter_index": "{:.3f}",
}
_REAL |= {"crps": "{:.4g}", "coverage": "{:.3f}", "coverage_top": "{:.3f}"}
_FLAGS = {"failed_fits": "failed", "unconverged_fits": "unconverged", "fits_on_bounds": "on bound"}


def closing_table(results: Results, verdicts: list[str]) -> str:
    """Medians and counts for each job that has fits, the data's notes, and the verdicts."""
    if results.table.empty:
        return f"{results.label}: no fits."
    formats = _SIMULATED if "nrmse_beta" in results.table else _REAL
    formats = formats | {"log_evidence": "{:.2f}"}
    rows = {}
    for job in results.jobs:
        fits = results.table[results.table["job"] == job.number]
        if not fits.empty:
            counts = count_flags(fits)
            scores = {
                k: form.format(typical(fits, k, job.outcome))
                for k, form in formats.items()
                if k in fits
            }
            flags = {label: counts[name] for name, label in _FLAGS.items()}
            rows[job.name] = {"fits": counts["fits"], **scores, **flags}
    table = pd.DataFrame.from_dict(rows, orient="index").replace("nan", "-")
    replicated = table["fits"].max() > 1
    unused = [label for label in _FLAGS.values() if not table[label].any()]
    if not results.table["rmse"].notna().any():
        unused += [score for score in _REAL if score in table and table[score].eq("-").all()]
    table = table.drop(columns=unused + ([] if replicated else ["fits"]))
    meaning = ": medians over replicates, and mean coverage" if replicated else ""
    if has_folds := any(job.has_folds for job in results.jobs):
        meaning = ": scores of all out-of-fold predictions"
    if results.rows is not None:
        meaning += ", and their means over the targets" if meaning else ": means over the targets"
    lines = [results.label + meaning]
    lines.append(table.head(_MOST_ROWS).to_string())
    if len(table) > _MOST_ROWS:
        counts = count_flags(results.table)
        listed = ", ".join(f"{counts[name]} {label}" for name, label in _FLAGS.items())
        lines.append(f"and {len(table) - _MOST_ROWS} more jobs. Of all their fits: {listed}.")
    if len(results.jobs) == 1 and not has_folds:
        estimates = results.table[list(results.parameters)].median().dropna()
        listed = ", ".join(f"{name} = {value:.4g}" for name, value in estimates.items())
        lines.append("Medians: " * bool(listed and results.rows is not None) + listed)
    lines += [f"Note: {note}" for note in results.notes]
    lines += [f"Verdict: {verdict}" for verdict in verdicts[:_MOST_ROWS]]
    return "\n".join(filter(None, lines))


def failures(results: Results) -> list[str]:
    """A line for each failed job, and for each cause of failed fits in the other jobs."""
    lines = []
    for job in results.jobs:
        if job.error is None:
            errors = results.table.loc[results.table["job"] == job.number, "error"]
            lines += [
                f"{count} of {len(errors)} fits of job {job.number} ({job.name}) failed: {error}"
                for error, count in errors[errors != ""].value_counts().items()
            ]
        elif job.error != UNFINISHED:
            lines.append(f"Job {job.number} ({job.name}) failed: {job.error}")
    return lines
