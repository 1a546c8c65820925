"""Runs and `predict` say when not to trust a fit: by bands, outliers and novelty."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, random_wind, spectra, waves_of
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import SpatialRidge, inspection

TABLE = "data=table data.path=synthetic.csv data.target=octane hydra.run.dir=run"
FIXTURES = Path(__file__).parent / "fixtures" / "synthetic_robust"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """The table has a wrong value in a training row, and another in a test row."""
    monkeypatch.chdir(tmp_path)
    frame = spectra(80)
    frame.insert(0, "name", [f"<b>{row}</b>$" for row in range(80)])
    frame.loc[[10, 75], "octane"] += 8
    frame.to_csv("synthetic.csv", index=False)
    return pd.read_csv("synthetic.csv")


def test_outliers_are_named_in_the_terminal_the_report_a_table_and_a_figure(table, drawn_figures):
    said, page = run_here(TABLE), Path("run/report.html").read_text()
    assert "Warning: matern em: Among 64 training rows, octane has 1 outlier" in said
    assert "<b>10</b>$ (line 12)" in said
    assert "Among 16 test rows, octane has 1 outlier" in said
    assert "&lt;b&gt;75&lt;/b&gt;$ (line 77)" in page
    assert "1 of 1 jobs have outliers" in page
    assert "Every fit converged" not in page
    labels = [text.get_text() for text in drawn_figures["residuals"].legends[0].get_texts()]
    assert sorted(label.split()[-1] for label in labels if "Outlier" in label) == ["12)", "77)"]

    model, written = SpatialRidge.load("run/model.spridge"), pd.read_csv("run/residuals.csv")
    expected = inspection.residuals(model, table.iloc[:64, 2:].to_numpy(), table["octane"][:64])
    pd.testing.assert_frame_equal(written[list(expected)], expected)
    assert "(line 12)" in run_here("report run") + Path("run/report.html").read_text()


def test_clean_data_gets_no_warning(no_figures):
    spectra(200).to_csv("synthetic.csv", index=False)
    assert "Warning" not in run_here(TABLE)
    assert "Every fit converged" in Path("run/report.html").read_text()


def test_a_model_without_leave_one_out_errors_is_checked_by_its_folds(no_figures):
    said = run_here(f"{TABLE} fitter=pls data.folds=5 data.repeats=2")
    assert "Among 80 test rows, octane has 2 outliers" in said
    assert not Path("run/residuals.csv").exists()


@pytest.mark.parametrize("fitter", ["em", "auto"])
def test_a_robust_run_lists_what_it_set_aside(fitter, no_figures):
    said = run_here(f"{TABLE} model.noise=robust fitter={fitter}")
    assert "The robust fit set aside 1 row of octane: <b>10</b>$ (line 12)." in said
    assert "training rows, octane has" not in said
    predictions = pd.read_csv("run/predictions.csv")
    assert predictions["std"].max() < 0.2


def test_a_fitter_that_cannot_be_robust_says_so(no_figures):
    assert "does not use model.noise=robust" in run_here(f"{TABLE} model.noise=robust fitter=cv")


def test_rows_in_time_are_named_by_their_time(no_figures):
    wind = random_wind(120)
    wind.to_netcdf("wind.nc")
    waves = pd.Series(5 + wind.u.values[:, 0, 0] / 9, waves_of(wind).index, name="hs")
    (waves + waves_of(wind) / 9 + 5 * (np.arange(120) == 5)).to_csv("waves.csv")
    said = run_here("data=field data.field=wind.nc data.variable=u data.series=waves.csv")
    assert "of the squared error: 2020-01-02 06:00" in said


def test_the_tables_and_the_figure_have_the_averaged_band(drawn_figures):
    run_here(TABLE)
    lower, upper = SpatialRidge.load("run/model.spridge").coef_interval()
    assert_allclose(
        pd.read_csv("run/coefficients.csv")[["coef_lower", "coef_upper"]].T, [lower, upper]
    )
    with xr.open_dataset("run/coefficients.nc") as grids:
        assert_allclose(grids["coef_upper"], upper)
    (band,) = drawn_figures["coefficient_curve"].axes[0].collections
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.sort([*lower, *upper]))


def test_a_large_run_says_what_it_left_out(limits, drawn_figures):
    limits.band_products = limits.residual_products = 1
    said = run_here(f"{TABLE} prior=adaptive")
    assert "the band takes the hyperparameters as known" in said
    assert "too many to be checked for outliers" in said
    assert "ripple" in drawn_figures["coefficient_curve"].axes[0].get_title()


def test_predict_adds_novelty_warns_and_replaces_an_older_output(table, no_figures):
    run_here(TABLE)
    Path("out.csv").write_text("line,predicted,std,lower,upper,sample\n")
    assert "Warning" not in run_here("predict run synthetic.csv -o out.csv")
    table.iloc[:, 2:] += 3
    table.to_csv("other.csv", index=False)
    said = run_here("predict run other.csv -o out.csv")
    assert "Warning: 80 of 80 rows are unlike the training rows" in said
    assert "Warning: The mean of these rows has shifted" in said
    found = pd.read_csv("out.csv")
    assert list(found) == ["line", "predicted", "std", "lower", "upper", "sample", "novelty"]
    model = SpatialRidge.load("run/model.spridge")
    assert_allclose(found["novelty"], model.novelty(table.iloc[:, 2:].to_numpy()))


def test_a_gridded_prediction_has_a_novelty_for_each_time(tmp_path, no_figures):
    downscaling(tmp_path)
    run_here("data=field data.field=field.nc data.variable=p data.series=grid.nc hydra.run.dir=run")
    run_here("predict run field.nc -o out.nc")
    with xr.open_dataset("out.nc") as found:
        assert found["novelty"].dims == ("time",)
        assert 0.1 < found["novelty"].median() < 1


def test_a_stored_robust_run_keeps_its_outliers_its_band_and_its_novelty(no_figures):
    """The fixtures are synthetic, and must never be written again."""
    shutil.copytree(FIXTURES, "stored")
    run_here("predict stored/run stored/synthetic.csv -o out.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("stored/expected.csv"))
    model = SpatialRidge.load("stored/run/model.spridge")
    assert model.outliers_.tolist() == [10]
    band = pd.read_csv("stored/run/coefficients.csv")[["coef_lower", "coef_upper"]].T
    assert_allclose(model.coef_interval(), band, atol=0.1 * model.coef_std_.min())
    run_here("report stored/run")
    assert "set aside 1 row of octane" in Path("stored/run/report.html").read_text()


def test_the_random_walk_takes_its_options_from_the_command_line(no_figures):
    run_here(f"{TABLE} prior=random_walk prior.order=1 prior.cyclic=true")
    assert repr(SpatialRidge.load("run/model.spridge").prior) == "RandomWalk(order=1, cyclic=True)"
