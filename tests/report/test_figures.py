import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.image import imread
from report.made_up import overlapping_texts, sweep

from spridge_exp.report import sweep_plots
from spridge_exp.report.design import read_design, read_traces
from spridge_exp.report.style import lay_out, save, styled
from spridge_exp.report.sweep_plots import Box, draw_boxes


@pytest.fixture(autouse=True)
def style():
    with styled():
        yield


def figure_of(drawer, results):
    _, (figure,) = drawer(read_design(results))
    return figure


def of_kind(axes, kind):
    return [collection for collection in axes.collections if isinstance(collection, kind)]


def panel(values):
    axes = Figure().subplots()
    draw_boxes(axes, [Box(0, 0.5, "red", np.asarray(values, float))], {}, "")
    return axes


def test_boxes_span_the_quartiles_in_numeric_order_with_fitters_side_by_side(tmp_path):
    results = sweep(tmp_path, {"fitter": ["em", "oracle"], "n": [800, 50]})
    figure = figure_of(sweep_plots.parameters, results)
    alpha = figure.axes[2]
    assert [label.get_text() for label in alpha.get_xticklabels()] == ["50", "800"]
    corners = [box.get_path().vertices for box in alpha.patches]
    assert [round(c[:4, 0].mean(), 2) for c in corners] == [-0.2, 0.2, 0.8, 1.2]
    expected = results.table.groupby(["n", "fitter"])["alpha"].quantile([0.25, 0.75])
    drawn = [edge for c in corners for edge in (c[:, 1].min(), c[:, 1].max())]
    assert drawn == pytest.approx(expected.to_numpy())


def test_the_true_line_follows_a_swept_truth(tmp_path):
    results = sweep(tmp_path, {"data.params.alpha": [0.9, 0.5]})
    results.table["true_alpha"] = results.table["data.params.alpha"]
    figure = figure_of(sweep_plots.parameters, results)
    lines = [axes.collections[-1].get_segments() for axes in figure.axes]
    assert np.array(lines[0]).tolist() == [[[-0.5, 36], [0.5, 36]], [[0.5, 36], [1.5, 36]]]
    assert [segment[0, 1] for segment in lines[2]] == [0.5, 0.9]


def test_each_prior_shows_its_own_estimated_parameters(tmp_path):
    figure = figure_of(
        sweep_plots.parameters, sweep(tmp_path, {"prior": ["diagonal", "matern"], "n": [400, 800]})
    )
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels == ["noise variance", "variance", "noise variance", "variance", "range"]


def test_many_rows_are_split_among_figures(tmp_path):
    results = sweep(tmp_path, {"n": [50, 99], "fitter": ["em", "cv"], "seed": list(range(7))}, 1)
    _, figures = sweep_plots.errors(read_design(results))
    assert [len(figure.axes) for figure in figures] == [8, 6]


def test_log_scale_only_for_positive_values_that_span_decades():
    assert panel(np.geomspace(1, 1e3, 20)).get_yscale() == "log"
    assert panel(np.linspace(30, 40, 20)).get_yscale() == "linear"
    assert panel(np.linspace(-1, 1e3, 20)).get_yscale() == "linear"


def test_estimates_of_zero_are_counted_at_the_edge():
    axes = panel([1e-12] * 8 + list(np.geomspace(1, 100, 12)))
    assert axes.get_ylim()[0] > 1e-4
    assert [text.get_text() for text in axes.texts] == ["8"]


@pytest.mark.parametrize(
    "swept",
    [
        {"n": list(range(50, 900, 100)), "fitter": ["em", "cv", "oracle"]},
        {"data.path": ["/a/long/way/down/north atlantic $winter$ 2009.csv", "/a/b.csv", "c.csv"]},
        {"seed": list(range(45))},
    ],
)
def test_labels_stay_inside_the_figure_and_apart(tmp_path, swept):
    figure = figure_of(sweep_plots.errors, sweep(tmp_path, swept, 5))
    png, _ = save(figure, tmp_path, "errors")
    assert not overlapping_texts(figure)
    pixels = imread(png)
    assert (pixels[[0, -1]] == 1).all()
    assert (pixels[:, [0, -1]] == 1).all()


def test_a_heading_stands_clear_of_the_titles_of_its_row(tmp_path):
    swept = {"n": [50, 99], "fitter": ["em", "oracle"], "prior.alpha": [0.1, 0.5, 0.9]}
    figure = figure_of(sweep_plots.coefficients, sweep(tmp_path, swept, 1, files=True))
    lay_out(figure)
    assert not overlapping_texts(figure)
    with_bars = [i for i, axes in enumerate(figure.axes) if axes.child_axes]
    assert with_bars == [4, 6, 11, 13]  # Seven panels wrap after five.


def test_maps_of_the_same_data_share_a_scale_and_put_sites_in_their_cells(tmp_path):
    results = sweep(tmp_path, {"fitter": ["em", "cv"]}, files=True)
    path = tmp_path / "1" / "coefficients.csv"
    sites = pd.read_csv(path).drop(index=7).sample(frac=1, random_state=0)
    sites.loc[(sites["x"] == 3) & (sites["y"] == 1), "coef"] = -9.0
    sites.to_csv(path, index=False)
    figure = figure_of(sweep_plots.coefficients, results)
    meshes = [of_kind(axes, QuadMesh)[0] for axes in figure.axes if axes.get_title()]
    assert [mesh.get_clim() for mesh in meshes] == [(-9, 9)] * 3
    assert meshes[2].get_array()[1, 3] == -9
    assert np.argwhere(meshes[2].get_array().mask).tolist() == [[1, 2]]


def test_an_uneven_grid_is_drawn_as_points_at_its_true_places(tmp_path):
    results = sweep(tmp_path, {}, 1, files=True)
    x, y = np.reshape(np.meshgrid([0, 1, 2, 3, 4.2, 5.4, 6.6], [0, 1]), (2, -1))
    sites = pd.DataFrame({"x": x, "y": y, "coef": x, "coef_std": 0.1})
    sites.to_csv(tmp_path / "0" / "coefficients.csv", index=False)
    figure = figure_of(sweep_plots.coefficients, results)
    (points,) = figure.axes[0].collections
    assert sorted(points.get_offsets().tolist()) == sorted(sites[["x", "y"]].to_numpy().tolist())


@pytest.mark.parametrize(
    ("coordinates", "label"),
    [
        ({"x": [3.0, 1.0, 2.0]}, "site"),
        ({"x": [0.0, 0.001, 7.3], "y": [0.0, 2.0, 1.0]}, "x"),
        ({"lat": [40.0, 40.0, 40.0], "lon": [-10.0, -10.0, 5.0]}, "°W"),
    ],
)
def test_sites_off_a_grid(tmp_path, coordinates, label):
    results = sweep(tmp_path, {}, 1, files=True)
    sites = pd.DataFrame(coordinates | {"coef": 0.0, "coef_std": np.nan})
    sites.to_csv(tmp_path / "0" / "coefficients.csv", index=False)
    figure = figure_of(sweep_plots.coefficients, results)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    assert (axes.get_xlabel() or axes.get_xticklabels()[0].get_text()).endswith(label)


def test_the_gap_is_to_the_best_fit_of_the_same_model_and_replicate(tmp_path):
    results = sweep(tmp_path, {"n": [50, 800], "fitter.accelerate": [True, False]}, 2, files=True)
    ends = [[-1, -10], [-3, -9], [-100, -200], [-100, -204]]
    for job, end in zip(results.jobs, ends, strict=True):
        trace = {"replicate": [0, 1], "iteration": 0, "log_evidence": end, "seconds": 0.0}
        pd.DataFrame(trace).to_csv(job.folder / "trace.csv", index=False)
    design = read_design(results)
    assert read_traces(design)["gap"].tolist() == [0, 1, 2, 0, 0, 0, 0, 4]
    figure = figure_of(sweep_plots.evidence, results)
    assert [axes.get_xlabel() for axes in figure.axes] == ["iteration", "seconds"] * 2


def test_fits_that_all_stopped_early_show_their_gains_and_no_gap_that_plunges(tmp_path):
    results = sweep(tmp_path, {"n": [50, 800], "fitter.max_iter": [3, 6]}, 2, files=True)
    results.table["converged"] = results.table["n"] == 800
    figure = figure_of(sweep_plots.evidence, results)
    early, _, converged, _ = figure.axes
    assert converged.get_ylabel() == "log evidence to gain"
    assert early.get_ylabel() == "gain of each step"
    trace = pd.read_csv(results.jobs[0].folder / "trace.csv").query("replicate == 0")
    iterations, gains = early.collections[0].get_segments()[0].T
    assert iterations.tolist() == [1, 2, 3, 4, 5, 6]
    assert gains == pytest.approx(trace["log_evidence"].diff()[1:].to_numpy())


def test_the_names_of_figures_are_known_without_matplotlib():
    code = "import sys, spridge_exp.report.catalogue; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
