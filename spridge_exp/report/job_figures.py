"""The figures of one job on real data, drawn from the tables in its folder."""

import textwrap
from dataclasses import replace
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from spridge_exp.data.base import Dataset
from spridge_exp.features.pipeline import Pipeline, Snapshot
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.report import fit_plots, reliability, site_maps, skill_plots, swell_plots
from spridge_exp.report.style import literal, save, styled
from spridge_exp.results.coefficients import coefficient_columns
from spridge_exp.results.predictions import Columns
from spridge_exp.results.reading import read_coefficients, shown_target


@styled()
def write_job_figures(
    folder: Path,
    pipeline: Pipeline,
    snapshot: Snapshot | None,
    fit: tuple[Dataset, Fitted] | None = None,
) -> None:
    """The figures of swell need the rows of X too, which `fit` has."""
    path = folder / "predictions.csv"
    table = (
        pd.read_csv(path, index_col=0, keep_default_na=False, na_values=[""])
        if path.exists()
        else None
    )
    figures = _draw(pipeline, snapshot, table, read_coefficients(folder), fit)
    _save(folder, pipeline, figures)


@styled()
def write_target_figures(
    folder: Path,
    pipeline: Pipeline,
    snapshot: Snapshot | None,
    dataset: Dataset,
    fitted: Fitted,
    index: pd.Index,
    predicted: Columns,
) -> None:
    """The skill of several targets, and the usual figures for one of them."""
    assert pipeline.targets
    if (path := folder / "skill.csv").exists():
        scores = pd.read_csv(path, dtype={"target": str}, keep_default_na=False, na_values=[""])
        _save(folder, pipeline, {"skill": skill_plots.draw(pipeline.targets, scores)})
    j, table, sites = shown_target(len(dataset.targets)), None, None
    if len(index):
        rows = index.get_level_values(0)
        own = {
            name: values[:, j] if values.ndim == 2 else values for name, values in predicted.items()
        }
        table = pd.DataFrame(own, rows.map(str) if rows.name == "time" else rows).dropna(
            subset="observed"
        )
    if fitted.has_coef:
        columns = coefficient_columns(dataset, fitted)
        sites = pd.DataFrame(
            {k: v[j] if v.ndim == 2 else v for k, v in columns.items() if k != "target"}
        )
    shown = replace(pipeline, quantity=dataset.targets[j])
    if pipeline.targets.grid:
        shown = replace(shown, quantity=f"{pipeline.quantity} at {shown.quantity}")
    _save(folder, shown, _draw(shown, snapshot, table, sites, (dataset, fitted)))


def _draw(
    pipeline: Pipeline,
    snapshot: Snapshot | None,
    table: pd.DataFrame | None,
    sites: pd.DataFrame | None,
    fit: tuple[Dataset, Fitted] | None,
) -> dict[str, Figure]:
    """A fit to all rows has no `table` of predictions. Of repeats, the first is shown."""
    figures = site_maps.draw(pipeline, snapshot, sites)
    if table is None or table.empty:
        return figures
    table = _in_time(table[table["repeat"] == 0] if "repeat" in table else table)
    if fit and (classes := fit[1].classes) is not None:
        return figures | {"calibration": reliability.of_classes(table, classes)}
    figures |= fit_plots.draw(pipeline, table)
    if fit and fit[1].is_count:
        figures["calibration"] = reliability.of_counts(table)
    elif isinstance(pipeline.predictor, SwellPredictor) and fit and fit[1].has_coef:
        figures |= swell_plots.draw(pipeline.predictor, *fit, table["observed"])
    return figures


def _save(folder: Path, pipeline: Pipeline, figures: dict[str, Figure]) -> None:
    """Each names its data, so that a copy of it still says what is synthetic."""
    for name, figure in figures.items():
        width = 80 if figure.get_figwidth() > 6 else 60
        title = textwrap.fill(f"{pipeline.quantity}: {pipeline.label}", width)
        figure.suptitle(literal(title), fontsize=10)
        save(figure, folder / "figures", name)


def _in_time(table: pd.DataFrame) -> pd.DataFrame:
    if table.index.name != "time":
        return table
    times = pd.to_datetime(table.index, format="ISO8601", errors="coerce")
    # A model's calendar may have days that an axis of dates has not.
    is_real = not times.hasnans and times[0].year >= 1000
    return table.set_axis(times if is_real else pd.RangeIndex(len(table)))
