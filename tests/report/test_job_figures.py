import numpy as np
import pandas as pd
import pytest
from builders import fit, scattered, source, spectra
from figures import draw_job
from matplotlib.figure import Figure
from matplotlib.text import Text
from report.made_up import overlapping_texts

from spridge_exp.report.site_plots import Layer, Places, coefficient_layers, draw_layer, site_figure
from spridge_exp.report.style import lay_out


def test_a_wind_run_gets_six_clear_figures_that_say_they_are_synthetic(tmp_path, drawn_figures):
    made = source("wind", cache=tmp_path, synthetic_steps=600, synthetic_cells=19, local_wind=True)
    data = made.load(0, 0)
    draw_job(tmp_path, data, fit(data), made.describe())
    assert set(drawn_figures) == {
        "wind_snapshot",
        "coefficients_and_uncertainty",
        "travel_times",
        "observed_and_predicted",
        "scatter_and_quantiles",
        "interval_coverage",
    }
    for figure in drawn_figures.values():
        assert "synthetic" in figure.get_suptitle()
        lay_out(figure)
        assert not overlapping_texts(figure)


def test_spectra_get_a_curve_and_users_text_stays_text(tmp_path):
    name = r"$\price in US$"
    spectra().rename(columns={"octane": name}).to_csv(tmp_path / "table.csv", index=False)
    data = source("table", path=tmp_path / "table.csv", target=name).load(0, 0)
    draw_job(tmp_path, data, fit(data, "matern"))  # As a formula, the name would not draw.
    names = {"coefficient_curve", "observed_and_predicted", "scatter_and_quantiles"}
    for kind in ("png", "pdf"):
        assert {path.stem for path in tmp_path.glob(f"figures/*.{kind}")} == names


@pytest.mark.parametrize("axes", [("lat", "lon"), ("x", "y")])
def test_scattered_sites_get_a_map_of_points(tmp_path, axes, drawn_figures):
    data = scattered(tmp_path, axes)
    model = fit(data)
    draw_job(tmp_path, data, model)
    points = drawn_figures["coefficients_and_uncertainty"].axes[0].collections[-1]
    places = data.sites.latlon[:, ::-1] if "lat" in axes else data.sites.coords
    order = np.argsort(np.abs(model.coef_))  # The largest are drawn last.
    np.testing.assert_array_equal(points.get_array(), model.coef_[order])
    np.testing.assert_allclose(points.get_offsets() % 360, places[order] % 360)
    assert np.ptp(points.get_offsets()[:, 0]) < 20  # The date line does not split the map.


def test_a_curve_and_its_band_are_drawn_in_order_on_the_callers_axes():
    sites = pd.DataFrame({"x": [3.0, 1.0, 2.0], "coef": [30.0, 10, -20], "coef_std": [3.0, 1, 2]})
    (layer,) = coefficient_layers([("", sites)], "slope", is_curve=True)
    ax = Figure().subplots()
    draw_layer(ax, Places.of_sites(sites), layer)
    assert ax.lines[0].get_xydata().tolist() == [[1, 10], [2, -20], [3, 30]]
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert np.unique(y[x == 2]) == pytest.approx([-23.92, -16.08])
    assert ax.get_ylim()[1] > y.max()


def test_a_map_across_the_date_line_holds_its_target_and_coast():
    places = Places(np.array([165, 195]), np.array([-45, -30]), True, target=(-40, -175))
    figure = site_figure(places, Layer("New Zealand", "", [1, 2]))
    (ax,) = figure.axes
    assert ax.lines[0].get_xydata().tolist() == [[185, -40]]
    figure.draw_without_rendering()
    assert {"170°E", "180°", "170°W", "40°S"} <= {text.get_text() for text in figure.findobj(Text)}
    coast = ax.collections[1].get_paths()[0].vertices
    assert 166 < np.median(coast[:, 0]) < 179
