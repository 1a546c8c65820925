import numpy as np
import pandas as pd
import pytest
from builders import fit, scattered, source, spectra, write_job
from matplotlib.text import Text

from spridge_exp.report import job_figures, site_maps
from spridge_exp.report.charts import Chart
from spridge_exp.report.style import save


def test_a_wind_run_gets_six_figures_that_say_they_are_synthetic(tmp_path, monkeypatch):
    made = source("wind", cache=tmp_path, synthetic_steps=600, synthetic_cells=19, local_wind=True)
    data, titles = made.load(0, 0), []

    def note_and_save(figure, *place):
        titles.append(figure.get_suptitle())
        save(figure, *place)

    monkeypatch.setattr(job_figures, "save", note_and_save)
    pipeline = write_job(tmp_path, data, fit(data), made.describe())
    job_figures.write_job_figures(tmp_path, pipeline, data.origin.snapshot)
    names = {
        "wind_snapshot",
        "coefficients_and_uncertainty",
        "travel_times",
        "observed_and_predicted",
        "scatter_and_quantiles",
        "interval_coverage",
    }
    for kind in ("png", "pdf"):
        assert {path.stem for path in tmp_path.glob(f"figures/*.{kind}")} == names
    assert ["synthetic" in title for title in titles] == [True] * 6


def test_spectra_get_a_curve_and_users_text_stays_text(tmp_path):
    name = r"$\price in US$"
    spectra().rename(columns={"octane": name}).to_csv(tmp_path / "table.csv", index=False)
    data = source("table", path=tmp_path / "table.csv", target=name).load(0, 0)
    pipeline = write_job(tmp_path, data, fit(data, "matern"))
    job_figures.write_job_figures(tmp_path, pipeline, None)  # as a formula, the name would not draw
    assert (tmp_path / "figures" / "coefficient_curve.png").exists()


@pytest.mark.parametrize("axes", [("lat", "lon"), ("x", "y")])
def test_scattered_sites_get_a_map_of_points(tmp_path, axes):
    model = fit(data := scattered(tmp_path, axes))
    pipeline = write_job(tmp_path, data, model)
    sites = pd.read_csv(tmp_path / "coefficients.csv", converters={"coef": float})  # every digit
    (figure,) = site_maps.draw(pipeline, None, sites).values()
    np.testing.assert_array_equal(figure.axes[0].collections[-1].get_array(), model.coef_)


def test_a_map_across_the_date_line_holds_its_target_and_coast():
    chart = Chart.around(np.array([-45, -30]), np.array([165, 195]), (-40, -175))
    assert chart.target == (-40, 185)
    figure, (panel,) = chart.figure(["New Zealand"])
    figure.draw_without_rendering()
    assert {"170°E", "180°", "170°W", "40°S"} <= {text.get_text() for text in figure.findobj(Text)}
    coast = panel.collections[0].get_paths()[0].vertices
    assert 166 < np.median(coast[:, 0]) < 179
