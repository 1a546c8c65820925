"""Coefficients come back on the axes that they lie on, and one call draws them there."""

import doctest

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, rotated
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.collections import QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from spridge_exp import (
    AutoRidge,
    FieldModel,
    Fields,
    Matern,
    Sites,
    SpatialLogistic,
    SpatialRidge,
    Term,
    inspection,
    plot,
)


def rows(*shape, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, *shape))
    return X, X.reshape(60, -1) @ np.linspace(-1, 2, X[0].size) + rng.normal(0, 0.3, 60)


def drawn(function, *arguments, **options):
    """Draw on a new Axes and render it. The figure must have gained no other."""
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    assert function(*arguments, ax=ax, **options) is ax
    figure.draw_without_rendering()
    assert figure.axes == [ax]
    return ax


def meshes(ax):
    """Return the values of each image by the title of its panel. A colour bar has one column."""
    found = {
        each.axes.get_title(): each.get_array()
        for each in ax.findobj(QuadMesh)[::-1]
        if each.get_array().shape[1] > 1
    }
    return dict(reversed(found.items()))


def test_the_examples_run():
    assert doctest.testmod(plot) == (0, 22)


def test_a_curve_has_its_band_over_the_labels_of_its_columns():
    X, y = rows(8)
    frame = pd.DataFrame(X, columns=range(950, 910, -5))
    model = SpatialRidge().fit(frame, y)
    found = inspection.coefficients(model)
    assert list(found) == ["coef", "std", "lower", "upper"]
    assert_array_equal(found.column, frame.columns)
    assert_allclose(found.to_dataarray(), [model.coef_, model.coef_std_, *model.coef_interval()])
    ax = drawn(plot.coefficients, model)
    assert_allclose(ax.lines[0].get_data(), [frame.columns[::-1], model.coef_[::-1]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [found.lower.min(), found.upper.max()])


@given(seed=st.integers(0, 99), is_geographic=st.booleans())
def test_each_coefficient_is_found_at_its_own_site(seed, is_geographic):
    rng = np.random.default_rng(seed)
    grid = np.indices((4, 5)).reshape(2, -1).T * [-2.5, 5] + [50, 170]
    coords = rng.permutation(grid)[: rng.integers(12, 21)]
    sites = Sites.from_latlon(*coords.T) if is_geographic else Sites.from_coords(coords)
    model = SpatialRidge(Matern(variance=1, range=3), sites, noise_variance=1).fit(
        *rows(len(coords))
    )
    coef = inspection.coefficients(model).coef
    assert coef.dims == (("lat", "lon") if is_geographic else ("x", "y"))
    assert_array_equal([coef.loc[a, b] for a, b in coords], model.coef_)
    assert coef.count() == len(coords)


def test_an_image_is_drawn_with_its_first_row_on_top():
    model = SpatialRidge().fit(*rows(3, 5))
    ax = drawn(plot.coefficients, model)
    assert_array_equal(meshes(ax)[""], model.coef_.reshape(3, 5))
    assert (ax.get_ylabel(), ax.get_xlabel(), ax.yaxis_inverted()) == ("row", "column", True)


def test_a_volume_is_sliced_along_its_shortest_axis_and_a_product_along_its_lags():
    X, y = rows(4, 2, 3)
    model = SpatialRidge().fit(X, y)
    slices = meshes(drawn(plot.coefficients, model))
    assert_array_equal(slices["axis_1 = 1"], model.coef_.reshape(4, 2, 3)[:, 1])
    sites = Sites.product(lag=Sites.from_coords([0, 6, 12, 24]), place=Sites.grid(2, 3))
    model = SpatialRidge(Matern().on("lag") * Matern().on("place"), sites).fit(X, y)
    assert inspection.coefficients(model).coef.dims == ("lag", "row", "column")
    slices = meshes(drawn(plot.coefficients, model))
    assert list(slices) == ["lag = 0", "lag = 6", "lag = 12", "lag = 24"]
    assert_array_equal(list(slices.values()), model.coef_.reshape(4, 2, 3))


@pytest.mark.parametrize("turn", [lambda data: data.isel(lat=[2, 1, 0]), rotated])
def test_a_map_has_coastlines_and_north_on_top(turn, tmp_path):
    fields, stations, _ = downscaling(tmp_path)
    X = turn(fields.p)
    model = FieldModel().fit(X, stations)
    coef = inspection.coefficients(model).coef.sel(target="east")
    ax = drawn(plot.coefficients, model, target="east")
    assert_array_equal(meshes(ax)["target east"], coef.sortby(X.dims[1]))
    assert ax.findobj(ContourSet)
    assert not ax.yaxis_inverted()
    with pytest.raises(ValueError, match="'west' is none of the model's: north, south, east"):
        plot.coefficients(model, ax, target="west")


def test_terms_lags_and_classes_are_panels(tmp_path):
    fields, stations, _ = downscaling(tmp_path)
    model = FieldModel(features=Fields([0, 1])).fit(fields, stations["north"])
    titles = [f"{name}, lag = {lag}" for name in "pt" for lag in (0, 1)]
    assert list(meshes(drawn(plot.coefficients, model))) == titles
    assert list(meshes(drawn(plot.coefficients, model, term="t"))) == ["lag = 0", "lag = 1"]
    X, y = rows(3, 4)
    classifier = SpatialLogistic().fit(X, np.array(["a", "$b$", "c"])[np.digitize(y, [-1, 1])])
    assert inspection.coefficients(classifier).coef.dims == ("class", "row", "column")
    panels = meshes(drawn(plot.coefficients, classifier))
    assert list(panels) == [r"class \$b\$", "class a", "class c"]
    assert_array_equal(list(panels.values()), classifier.coef_.reshape(3, 3, 4))


def test_of_many_slices_twelve_are_drawn_from_the_first_to_the_last():
    sites = Sites.product(lag=Sites.grid(23), place=Sites.grid(2, 2))
    model = SpatialRidge("diagonal", sites).fit(*rows(92))
    assert list(meshes(drawn(plot.coefficients, model))) == [f"lag = {k}" for k in range(0, 23, 2)]


def test_scattered_sites_terms_and_unpenalised_columns_keep_their_columns():
    X, y = rows(10)
    points = Sites.from_coords(np.random.default_rng(0).uniform(size=(6, 2)))
    terms = [Term("line", [9, 8, 7]), Term("points", range(6), sites=points)]
    model = SpatialRidge(terms=terms, unpenalized=[6]).fit(X, y)
    found = inspection.coefficients(model)
    assert_array_equal(found.coef, model.coef_[[9, 8, 7, 0, 1, 2, 3, 4, 5]])
    assert found.term.values.tolist() == ["line"] * 3 + ["points"] * 6
    assert found.unpenalized_coef.sel(unpenalized=6) == model.coef_[6]
    line, scattered = drawn(plot.coefficients, model).child_axes
    assert_array_equal(line.lines[0].get_ydata(), model.coef_[[9, 8, 7]])
    assert sorted(map(tuple, scattered.collections[0].get_offsets())) == sorted(
        map(tuple, points.coords)
    )
    with pytest.raises(ValueError, match="Did you mean line"):
        inspection.coefficients(model, term="lines")


def test_an_average_has_coefficients_and_no_band():
    model = AutoRidge(prior="matern").fit(*rows(2, 3))
    found = inspection.coefficients(model)
    assert_array_equal(found.coef, model.coef_.reshape(2, 3))
    assert found.lower.isnull().all()


def test_predictions_are_drawn_as_pairs_through_time_or_as_a_calibration(tmp_path):
    X, y = rows(5)
    model = SpatialRidge().fit(X, y)
    pairs = drawn(plot.predictions, model, X, y).collections[0].get_offsets()
    assert_allclose(pairs, np.column_stack([y, model.predict(X)]))
    with pytest.raises(ValueError, match="y has the shape"):
        plot.predictions(model, X, y[1:])
    classifier = SpatialLogistic().fit(X, y > 0)
    assert drawn(plot.predictions, classifier, X, y > 0).get_ylabel() == "Observed share of True"

    fields, stations, _ = downscaling(tmp_path)
    model = FieldModel(features=Fields([0, 1])).fit(fields, stations)
    later = stations.iloc[:99:-1, ::-1]
    observed, predicted = drawn(plot.predictions, model, fields, later, target="north").lines
    assert_allclose(observed.get_ydata(), stations["north"][100:])
    assert_allclose(predicted.get_ydata(), model.predict(fields).predicted[99:, 0])
    with pytest.raises(ValueError, match="do not overlap"):
        plot.predictions(model, fields.isel(time=slice(50)), later)


def test_residuals_name_the_outliers(tmp_path):
    fields, stations, _ = downscaling(tmp_path)
    y = stations["north"].copy()
    y.iloc[31] += 20
    for model, X, name in [
        (FieldModel(), fields, "2020-02-01"),
        (
            SpatialRidge(),
            xr.concat([fields.p / 100, fields.t * 1e4], "k").transpose("time", ...),
            "2020-02-01",
        ),
    ]:
        ax = drawn(plot.residuals, model.fit(X, y), X, y)
        expected = inspection.residuals(model, X, y)[["loo_predicted", "studentized"]]
        assert_allclose(ax.collections[0].get_offsets(), expected)
        assert f"Outlier: {name}" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_without_axes_there_is_a_new_figure_and_without_a_fit_an_error():
    pyplot.switch_backend("agg")
    ax = plot.coefficients(SpatialRidge().fit(*rows(4)))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)
    for model in SpatialRidge(), FieldModel():
        with pytest.raises(NotFittedError):
            plot.coefficients(model)


def test_a_notebook_shows_the_summary_as_text():
    X, y = rows(4)
    frame = pd.DataFrame(X, columns=["a", "b", "c", "<script>"])
    model = SpatialRidge(unpenalized=["<script>"])
    assert "log evidence" not in model._repr_html_()
    shown = model.fit(frame, y)._repr_mimebundle_(include=None, exclude=None)
    assert shown["text/plain"] == model.summary()
    assert "&lt;script&gt;" in shown["text/html"] == model._repr_html_()
    assert "<script>" not in shown["text/html"]
