import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from sources.builders import fit, random_wind, source, spectra, waves_of, wind_source

from spridge_exp import SpatialRidge
from spridge_exp.experiment.products import fit_plots, maps, netcdf, predict_test, write_products
from spridge_exp.experiment.products.charts import Chart
from spridge_exp.experiment.products.predictions import predict_rows


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    settings = {"synthetic_steps": 600, "synthetic_cells": 19, "local_wind": True}
    data = source("wind", cache=folder / "cache", **settings).load(0, 0)
    model = fit(data)
    write_products(folder, data, model)
    return folder, data, model


def test_a_wind_run_leaves_its_figures_predictions_and_model(run):
    folder, data, model = run
    names = {
        "wind_snapshot",
        "coefficients_and_uncertainty",
        "travel_times",
        "observed_and_predicted",
        "scatter_and_quantiles",
    }
    for kind in ("png", "pdf"):
        assert {path.stem for path in folder.glob(f"figures/*.{kind}")} == names
    table = pd.read_csv(folder / "predictions.csv", index_col="time", parse_dates=True)
    mean, std = model.predict(data.X_test, return_std=True)
    assert table.index.equals(data.context.test_index)
    np.testing.assert_allclose(table[["observed", "predicted"]], np.c_[data.y_test, mean])
    np.testing.assert_allclose(table.upper, mean + 1.959964 * std, rtol=1e-6)
    np.testing.assert_array_equal(SpatialRidge.load(folder / "model.spridge").coef_, model.coef_)


def test_coefficients_are_written_on_the_grid_as_cf(run):
    folder, data, model = run
    saved = xr.load_dataset(folder / "coefficients.nc")
    lat, lon = (xr.DataArray(values) for values in data.sites.latlon.T)
    np.testing.assert_array_equal(saved.coef.sel(lat=lat, lon=lon), model.coef_[:19])
    np.testing.assert_array_equal(saved.coef_std.sel(lat=lat, lon=lon), model.coef_std_[:19])
    np.testing.assert_array_equal(saved.term_coef, model.coef_[19:])
    assert int(saved.travel_time.count()) == 19 < saved.coef.size
    assert (saved.Conventions, saved.lat.units) == ("CF-1.8", "degrees_north")
    assert "_FillValue" not in saved.lat.encoding
    assert "synthetic" in saved.title


def test_every_figure_of_the_synthetic_ocean_says_so(run):
    _, data, model = run
    context = data.context
    table, _ = predict_rows(context.pipeline, model, data.X_test, context.test_index)
    figures = maps.draw(context, data.sites, model)
    figures |= fit_plots.draw(context.pipeline, table.assign(observed=data.y_test))
    assert all("synthetic" in figure.get_suptitle() for figure in figures.values())


def test_negative_wave_heights_are_clipped_and_counted(tmp_path):
    wind = random_wind()
    data = wind_source(tmp_path, wind, waves_of(wind)).load(0, 0)
    model = SpatialRidge("diagonal", sites=data.sites).fit(data.X_train, data.y_train - 0.6)
    raw = model.predict(data.X_test)
    mean, _, clipped = predict_test(data, model)
    assert 0 < clipped == (raw < 0).sum()
    np.testing.assert_array_equal(mean, raw.clip(0))


def test_spectra_get_a_curve_and_users_text_stays_text(tmp_path):
    name = r"$\price in US$"
    spectra().rename(columns={"octane": name}).to_csv(tmp_path / "table.csv", index=False)
    data = source("table", path=tmp_path / "table.csv", target=name).load(0, 0)
    model = fit(data, "matern")
    write_products(tmp_path, data, model)  # as a formula, the name would not draw
    assert (tmp_path / "figures" / "coefficient_curve.png").exists()
    saved = xr.load_dataset(tmp_path / "coefficients.nc")
    assert saved.x.values.tolist() == list(range(900, 924, 2))
    assert pd.read_csv(tmp_path / "predictions.csv").line.tolist() == list(range(34, 42))


@pytest.mark.parametrize("axes", [("lat", "lon"), ("x", "y")])
def test_scattered_sites_get_a_map_of_points(tmp_path, axes):
    spectra().to_csv(tmp_path / "table.csv", index=False)
    places = {axes[0]: np.linspace(-20, -10, 12), axes[1]: [178, -179, 176] * 4}
    pd.DataFrame({"column": range(900, 924, 2), **places}).to_csv(
        tmp_path / "sites.csv", index=False
    )
    files = {"path": tmp_path / "table.csv", "sites": tmp_path / "sites.csv"}
    data = source("table", target="octane", **files).load(0, 0)
    model = fit(data)
    (figure,) = maps.draw(data.context, data.sites, model).values()
    np.testing.assert_array_equal(figure.axes[0].collections[-1].get_array(), model.coef_)
    netcdf.write_coefficients(tmp_path / "sites.nc", data.context.pipeline, data.sites, model)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "sites.nc")[axes[0]], places[axes[0]])


def test_a_map_across_the_date_line_holds_its_target_and_coast():
    chart = Chart.around(np.array([-45, -30]), np.array([165, 195]), (-40, -175))
    assert chart.target == (-40, 185)
    figure, (panel,) = chart.figure(["New Zealand"])
    figure.draw_without_rendering()
    assert {"170°E", "180°", "170°W", "40°S"} <= {text.get_text() for text in figure.findobj(Text)}
    coast = panel.collections[0].get_paths()[0].vertices
    assert 166 < np.median(coast[:, 0]) < 179
