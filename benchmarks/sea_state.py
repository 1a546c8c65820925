"""These benchmarks predict periods, directions and daily maxima of waves at real places."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from measure import NO_SAMPLE_DATA, SAMPLE_DATA, Row, once
from pyextremes import EVA
from waves import RECORDS, THREE_HOURLY, WIND

from spridge_exp.data import read_series

SEA_STATES = RECORDS | {"Off Portugal": (THREE_HOURLY, 42, -10, "2009")}


def _run(record: str, *settings: str) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Run `data=swell` on a record. Return its results, its predictions and its model's MB."""
    waves, lat, lon, test_from = SEA_STATES[record]
    files = f"data.wind='{SAMPLE_DATA}/{WIND}'", f"data.waves='{SAMPLE_DATA}/{waves}'"
    place = f"data.lat={lat}", f"data.lon={lon}", f"data.test_from={test_from or 'null'}"
    command = [sys.executable, "-m", "spridge_exp", "data=swell", *files, *place, *settings]
    command += ["tracking=false", "hydra.run.dir=run"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        run = Path(folder, "run")
        tables = pd.read_csv(run / "results.csv"), pd.read_csv(run / "predictions.csv")
        return *tables, (run / "model.spridge").stat().st_size / 1e6


def rows() -> Iterator[str]:
    """Yield the RMSE of each period and the mean absolute error of the direction, with coverage."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Record | Quantity | Monthly climatology | Linear | With the kernel term |"
    for record in SEA_STATES:
        quantities = "data.quantities=[period,peak_period,direction]"
        runs = [_run(record, quantities, f"model.nonlinear={each}")[0] for each in (False, True)]
        for linear, kernel in zip(*(run.to_dict("records") for run in runs), strict=True):
            score = "mae" if linear["target"] == "direction" else "rmse"
            cells = [record, linear["target"], f"{linear[f'{score}_climatology']:.3g}"]
            cells += [f"{fit[score]:.3g}; {fit['coverage']:.1%}" for fit in (linear, kernel)]
            yield f"| {' | '.join(cells)} |"


def cost() -> Iterator[Row | str]:
    """Time the command on all four quantities off Portugal, with the kernel term and without."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    whole = "Off Portugal", "data.quantities=[height,period,peak_period,direction]"
    linear, kernel = (once(_run, *whole, f"model.nonlinear={each}") for each in (False, True))
    sizes = f"The model has {kernel.result[2]:.0f} MB, against {linear.result[2]:.0f} MB"
    yield Row("A sea state with the kernel term", kernel.seconds, "linear", linear.seconds, sizes)


def maxima() -> Iterator[str]:
    """Yield the 50-year heights off Portugal, from the record and from out-of-fold predictions."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Values | RMSE | 50-year level, observed | Predicted |"
    record = read_series(Path(SAMPLE_DATA, SEA_STATES["Off Portugal"][0]))
    yield f"| 3-hourly | | {_fifty_year_level(record):.2f} | |"
    for statistic in "mean", "max":
        settings = f"data.statistic={statistic}", "data.folds=5", "data.test_from=null"
        rows = _run("Off Portugal", *settings)[1]
        rows = rows.set_index(pd.DatetimeIndex(rows["time"]))
        rmse = ((rows["predicted"] - rows["observed"]) ** 2).mean() ** 0.5
        levels = (f"{_fifty_year_level(rows[side]):.2f}" for side in ("observed", "predicted"))
        yield f"| Daily {statistic} | {rmse:.3f} | {' | '.join(levels)} |"


def _fifty_year_level(heights: pd.Series) -> float:
    """Fit an exponential tail to the storms that exceed the 98th percentile, as the manual does."""
    analysis = EVA(heights.tz_localize(None))
    analysis.get_extremes("POT", threshold=heights.quantile(0.98), r="72h")
    analysis.fit_model(distribution="expon")
    return analysis.get_return_value(50)[0]
