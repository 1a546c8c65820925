"""Settings that are seldom combined give the right results, and say what they leave out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, spectra
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import FieldModel, SpatialLogistic, plot
from spridge_exp.results.reading import load_results

TABLE = "data=table data.path=table.csv data.target=octane prior=diagonal tracking=false"
FIELD = "data=field data.field=field.nc data.variable=p prior=diagonal tracking=false"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spectra().to_csv("table.csv", index=False)
    return spectra()


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ("fitter=pls model.calibration=4", "no SpatialRidge, so it was not calibrated"),
        ("fitter=auto model.calibration=4 data.folds=2", "calibrates its own intervals"),
        ("fitter=auto data.folds=2", "models with any weight"),
    ],
)
def test_a_run_says_what_its_fitter_did(settings, note, no_figures):
    assert note in run_here(f"{TABLE} {settings}")


def test_a_hurdle_model_can_be_fitted_to_all_rows(table, no_figures):
    table.assign(octane=table["octane"].clip(0)).to_csv("table.csv", index=False)
    run_here(f"{TABLE} model.family=hurdle data.test_size=0 hydra.run.dir=run")
    run_here("predict run table.csv -o out.csv")
    assert pd.read_csv("out.csv")["predicted"].corr(table["octane"].clip(0)) > 0.5


def test_a_sweep_of_hurdle_models_on_several_targets_draws_their_crps(table):
    table = table.assign(octane=table["octane"].clip(0), rain=(-table["octane"]).clip(0))
    table.to_csv("table.csv", index=False)
    data = TABLE.replace("=octane", "=[octane,rain]").replace("=diagonal", "=diagonal,car")
    run_here(f"{data} model.family=hurdle hydra.sweep.dir=sweep -m")
    caption = Path("sweep/report.html").read_text(encoding="utf-8").split("Errors.</strong>")[1]
    assert "means over the targets. CRPS judges" in caption.split("</figcaption>")[0]


def test_variables_of_a_netcdf_file_are_the_columns_of_a_table(tmp_path, no_figures):
    stations = downscaling(tmp_path)[1]
    stations.to_xarray().to_netcdf("stations.nc")
    for kind in "csv", "nc":
        series = f"data.series=stations.{kind} data.series_variable=[south,north]"
        run_here(f"{FIELD} {series} hydra.run.dir={kind}")
    of_table, of_arrays = (pd.read_csv(f"{kind}/predictions.csv") for kind in ("csv", "nc"))
    pd.testing.assert_frame_equal(of_arrays, of_table, rtol=1e-5)


def test_a_grid_with_one_cell_of_data_is_a_single_series(tmp_path, no_figures):
    grid = downscaling(tmp_path)[2]
    cell = grid.tas.isel(lat=1, lon=1, drop=True)
    grid.where((grid.lat == 44.5) & (grid.lon == -23.5)).to_netcdf("island.nc")
    cell.to_series().to_csv("cell.csv")
    for name in "island.nc", "cell.csv":
        run_here(f"{FIELD} data.series={name} hydra.run.dir={Path(name).stem}")
    assert_allclose(*(load_results(name).table["rmse"] for name in ("island", "cell")))


def test_the_calibration_of_a_field_model_of_classes_counts_its_labels():
    rng, times = np.random.default_rng(0), pd.date_range("2020", periods=200)
    X = xr.DataArray(rng.normal(size=(200, 3)), {"time": times, "x": range(3)})
    y = pd.Series(np.where(X.sum("x") > rng.logistic(size=200), "wet", "dry"), times)
    ax = plot.predictions(FieldModel(SpatialLogistic()).fit(X, y), X, y[20:], Figure().subplots())
    assert (ax.get_title(), ax.get_ylabel()) == (
        "Calibration on 180 test rows",
        "Observed share of wet",
    )
    assert np.corrcoef(*ax.lines[-1].get_data())[0, 1] > 0.8
