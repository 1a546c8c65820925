"""These benchmarks predict periods, directions and daily maxima of waves at real places."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from measure import NO_SAMPLE_DATA, SAMPLE_DATA
from waves import RECORDS, WIND

SEA_STATES = RECORDS | {"Off Portugal": ("north-atlantic/sea_state_3hourly.csv", 42, -10, "2009")}


def _run(record: str, *settings: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run `data=swell` on a record, and return its results and its predictions."""
    waves, lat, lon, test_from = SEA_STATES[record]
    files = f"data.wind='{SAMPLE_DATA}/{WIND}'", f"data.waves='{SAMPLE_DATA}/{waves}'"
    place = f"data.lat={lat}", f"data.lon={lon}", f"data.test_from={test_from or 'null'}"
    command = [sys.executable, "-m", "spridge_exp", "data=swell", *files, *place, *settings]
    command += ["tracking=false", "hydra.run.dir=run"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        run = Path(folder, "run")
        return pd.read_csv(run / "results.csv"), pd.read_csv(run / "predictions.csv")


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


def maxima() -> Iterator[str]:
    """Yield the highest test values of daily means and of daily maxima, and their predictions."""
    if not SAMPLE_DATA:
        yield NO_SAMPLE_DATA
        return
    yield "| Statistic | RMSE | 99th percentile, observed | Predicted | Highest | Predicted |"
    for statistic in "mean", "max":
        results, predictions = _run("Off Portugal", f"data.statistic={statistic}")
        highest = predictions[["observed", "predicted"]].quantile([0.99, 1]).to_numpy().ravel()
        cells = " | ".join(f"{height:.2f}" for height in highest)
        yield f"| {statistic} | {results['rmse'].iloc[0]:.3f} | {cells} |"
