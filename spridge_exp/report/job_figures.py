"""The figures of one job on real data, drawn from the tables in its folder."""

import textwrap
from pathlib import Path

import pandas as pd

from spridge_exp.data.base import Dataset
from spridge_exp.features.pipeline import Pipeline, Snapshot
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.report import fit_plots, site_maps, swell_plots
from spridge_exp.report.style import literal, save, styled
from spridge_exp.results.reading import read_coefficients


@styled()
def write_job_figures(
    folder: Path,
    pipeline: Pipeline,
    snapshot: Snapshot | None,
    fit: tuple[Dataset, Fitted] | None = None,
) -> None:
    """The figures of swell need the rows of X too, which `fit` has."""
    table = _read_predictions(folder / "predictions.csv")
    sites = read_coefficients(folder)
    # Each names its data, so that a copy of it still says what is synthetic.
    title = literal(textwrap.fill(f"{pipeline.quantity}: {pipeline.label}", 80))
    figures = site_maps.draw(pipeline, snapshot, sites)
    if table is not None:
        figures |= fit_plots.draw(pipeline, table)
        if isinstance(pipeline.predictor, SwellPredictor) and fit and fit[1].has_coef:
            figures |= swell_plots.draw(pipeline.predictor, *fit, table["observed"])
    for name, figure in figures.items():
        figure.suptitle(title, fontsize=10)
        save(figure, folder / "figures", name)


def _read_predictions(path: Path) -> pd.DataFrame | None:
    """Those of the first repeat. A fit to all rows has none."""
    if not path.exists():
        return None
    table = pd.read_csv(path, index_col=0)
    if "repeat" in table:
        table = table[table["repeat"] == 0]
    if table.index.name == "time":
        times = pd.to_datetime(table.index, format="ISO8601", errors="coerce")
        # A model's calendar may have days that an axis of dates has not.
        table.index = pd.RangeIndex(len(table)) if times.hasnans or times[0].year < 1000 else times
    return table
