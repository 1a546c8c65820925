"""A reader finds the words, the scores and the figures that suit their own data."""

import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from builders import downscaling, spectra
from matplotlib.collections import QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.text import Text
from project import run_here
from report.made_up import overlapping_texts, sweep
from sklearn.metrics import r2_score

from spridge_exp import FieldModel, load, plot
from spridge_exp.estimator.families import GAUSSIAN
from spridge_exp.readers.quantities import HEIGHT
from spridge_exp.report import catalogue, sweep_plots
from spridge_exp.report.comparisons import pairs
from spridge_exp.report.design import read_design
from spridge_exp.report.page import Report
from spridge_exp.report.prediction_plots import draw_series
from spridge_exp.report.site_plots import axis_name
from spridge_exp.report.style import lay_out, styled
from spridge_exp.report.wave_plots import by_month_and_year
from spridge_exp.results.reading import load_results

RUN = "prior=diagonal tracking=false hydra.run.dir=run"
TABLE = "data=table data.path=table.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with styled():
        yield


def words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def page_of(folder, results):
    return Report(results).write(folder)[0].read_text(encoding="utf-8")


def run_page():
    return Path("run/report.html").read_text(encoding="utf-8")


def summary_of(html):
    """Return the headings and the rows of the summary, without the small print in its cells."""
    table = re.sub(r"<small>.*?</small>", "", html.split("<h2>Summary")[1].split("</table>")[0])
    rows = table.split("<tr>")[1:]
    return [list(map(words, re.findall(r"<t[hd][ >].*?</t[hd]>", row, re.S))) for row in rows]


def texts_of(figure):
    figure.draw_without_rendering()
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize(
    ("swept", "ticks"),
    [
        ({"prior": ["matern", "car"], "fitter": ["pls", "em"]}, ["matern", "car", "pls"]),
        ({"prior.alpha": [0.9, 0.5], "fitter": ["em", "pls"]}, ["0.5", "0.9", "pls"]),
        ({"prior": ["matern", "car"], "fitter": ["pls"]}, [""]),
        ({"prior": ["matern", "car"], "fitter": ["pls", "cv"]}, ["pls", "cv (plain ridge)"]),
    ],
)
def test_a_fitter_without_a_prior_appears_once_under_its_name(tmp_path, no_figures, swept, ticks):
    results = sweep(tmp_path, swept | {"data.truth": ["car"]}, files=True)
    html, design = page_of(tmp_path, results), read_design(results)
    assert sum("pls" in row for row in summary_of(html)) == 1
    said = [words(html.split("<body>")[1]), Report(results).description]
    for drawer in sweep_plots.parameters, sweep_plots.coefficients, sweep_plots.errors:
        _, (figure,) = drawer(design)
        said += texts_of(figure)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ticks
    assert any("pls" in text for text in texts_of(figure))
    assert not [text for text in said if re.search(r"\bnone\b|(prior|alpha)=pls", text)]


def test_a_fitter_without_a_prior_meets_each_setting_of_the_prior(tmp_path):
    results = sweep(tmp_path, {"prior.alpha": [0.5, 0.9], "fitter": ["em", "pls"]})
    found = [pair.shared for pair in pairs(read_design(results)) if pair.labels == ("pls", "em")]
    assert found == [{"prior.alpha": "0.5"}, {"prior.alpha": "0.9"}]


def test_a_table_gets_r_squared_and_still_reports_without_it(no_figures):
    spectra().to_csv("table.csv", index=False)
    run_here(f"{TABLE} data.target=octane data.folds=3 {RUN}")
    rows, (header, row) = pd.read_csv("run/predictions.csv"), summary_of(run_page())
    assert row[header.index("R²")] == f"{r2_score(rows['observed'], rows['predicted']):.3f}"
    assert "scatter index" not in run_page()

    results = load_results("run")
    (job,) = results.jobs
    pooled = {name: value for name, value in job.outcome.pooled.items() if name != "r2"}
    older = replace(job, outcome=replace(job.outcome, pooled=pooled))
    results = replace(results, table=results.table.drop(columns="r2"), jobs=(older,))
    header, _ = summary_of(page_of(Path("run"), results))
    assert "RMSE" in header
    assert "R²" not in header


@pytest.mark.parametrize("setting", ["", "data.folds=2"])
def test_waves_get_their_scatter_index(no_figures, setting):
    run_here(f"data=wind data.synthetic_steps=300 data.synthetic_cells=9 {setting} {RUN}")
    header, _ = summary_of(run_page())
    assert "scatter index" in header
    assert "R²" not in header


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_summary_of_a_sweep_of_sea_states_fits_a_window_of_1300_pixels(tmp_path, no_figures):
    results = sweep(tmp_path, {"prior": ["diagonal", "car"], "fitter": ["em", "cv"]}, 2)
    names = "skill rmse_climatology mae mae_climatology bias scatter_index crps coverage_top"
    table = results.table.drop(columns=["nrmse_beta", "truth"])
    table = table.assign(**dict.fromkeys(names.split(), -0.0123), units="degree", quantity="Waves")
    table["target"] = np.resize(["direction", "peak_period"], len(table))
    html = page_of(tmp_path, replace(results, table=table))
    assert len(summary_of(html)[0]) == 17
    measure = "[...document.querySelectorAll('.scroll')].map(e => e.scrollWidth - e.clientWidth)"
    script = f"<script>document.title = 'overflow ' + Math.max(...{measure})</script></body>"
    copy = tmp_path / "measured.html"  # The page itself allows no script.
    copy.write_text(re.sub("<meta http-equiv.*", "", html).replace("</body>", script), "utf-8")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--window-size=1300,900"]
    options.append("--disable-background-networking")
    command = ["chromium", *options, f"--user-data-dir={tmp_path}", "--dump-dom", copy.as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    assert re.findall(rb"<title>overflow (\d+)", shown) == [b"0"]


def test_every_figure_of_a_job_has_a_caption_that_names_its_target():
    assert all(kind.caption for kind in catalogue.FIGURES if kind.scope != "sweep")
    spectra().rename(columns={"octane": "<b>Ω"}).to_csv("table.csv", index=False)
    run_here(f"""{TABLE} 'data.target="<b>Ω"' data.test_size=10 {RUN}""")
    captions = list(map(words, re.findall(r"<figcaption.*?</figcaption>", run_page(), re.S)))
    (series,) = [text for text in captions if "observed_and_predicted" in text]
    assert "Target: <b>Ω. There are 10 test rows." in series
    assert "lower panel" not in series
    (curve,) = [text for text in captions if "coefficient_curve" in text]
    assert "95% posterior interval. Target: <b>Ω." in curve
    assert "<b>" not in run_page()


def test_the_caption_of_the_errors_defines_what_is_drawn_and_no_more(tmp_path):
    results = sweep(tmp_path, {"fitter": ["em", "cv"]})
    table = results.table.drop(columns=["nrmse_beta", "truth"]).assign(r2=0.8, scatter_index=0.1)
    caption, (figure,) = sweep_plots.errors(read_design(replace(results, table=table)))
    assert [ax.get_ylabel() for ax in figure.axes] == ["RMSE", "R²", "bias"]
    assert all(f"{name} is" in caption for name in ("RMSE", "R²", "bias"))
    assert not re.search("NRMSE|scatter|triangle|is better", caption)
    results.table["nrmse_y"] = np.resize([1e-12, 1e-12, 2, 3], 16)
    assert "triangle" in sweep_plots.errors(read_design(results))[0]


@pytest.mark.parametrize(
    ("heading", "name"),
    [
        ("{} nm", "Wavelength (nm)"),
        ("nm{}", "Wavelength (nm)"),
        ("{} cm-1", "Wavenumber (cm⁻¹)"),
        ("lag_{}", "lag"),
        ("X{}", "Column heading"),
        ("{}", "Column heading"),
        ("{}0 nm", "Column position"),  # The headings are not what the axis shows.
    ],
)
def test_an_axis_is_named_after_the_headings_of_its_columns(heading, name):
    assert axis_name([heading.format(x) for x in (8, 9, 10)], [8.0, 9.0, 10.0]) == name


def test_a_run_and_its_loaded_model_name_the_axis_alike(drawn_figures):
    spectra().set_index("octane").add_suffix(" nm").to_csv("table.csv")
    run_here(f"{TABLE} data.target=octane {RUN}")
    _, (of_sweep,) = sweep_plots.coefficients(read_design(load_results("run")))
    of_model = plot.coefficients(load("run"), Figure().subplots())
    for ax in drawn_figures["coefficient_curve"].axes[0], of_sweep.axes[0], of_model:
        assert ax.get_xlabel() == "Wavelength (nm)"


def test_maps_have_coastlines_and_name_and_mark_their_target(tmp_path, drawn_figures):
    fields, stations, _ = downscaling(tmp_path)
    data = "data.field=field.nc data.variable=p data.series=stations.csv data.stations=places.csv"
    run_here(f"data=field {data} data.series_variable=all {RUN}")
    _, (of_sweep,) = sweep_plots.coefficients(read_design(load_results("run")))
    of_model = plot.coefficients(load("run"), Figure().subplots()).figure
    for figure in of_sweep, drawn_figures["coefficients_and_uncertainty"], of_model:
        assert figure.axes[0].findobj(ContourSet)
        assert any("south" in text for text in texts_of(figure))
        (star,) = figure.axes[0].lines
        assert star.get_label() == "Target at 43°N 24°W"
    alone = FieldModel().fit(fields.p, stations["north"])
    assert plot.coefficients(alone, Figure().subplots()).get_title() == "target north"


def test_a_long_name_of_a_target_leaves_room_for_the_maps(no_figures):
    run_here(f"data=wind data.synthetic_steps=300 data.synthetic_cells=9 {RUN}")
    _, (figure,) = sweep_plots.coefficients(read_design(load_results("run")))
    lay_out(figure)
    (ax,) = figure.axes
    assert "wave height" in " ".join(ax.texts[0].get_text().split())
    assert ax.lines[0].get_marker() == "*"
    assert max(ax.bbox.size) > 2 * figure.dpi
    assert not overlapping_texts(figure)


@pytest.mark.parametrize(("months", "is_cut"), [([12, 1, 2], True), (range(2, 13), False)])
@pytest.mark.parametrize("step", ["D", "MS"])
def test_a_record_of_winters_fills_its_axis(months, is_cut, step):
    times = pd.date_range("1997-12-01", "2002-02-28", freq=step, tz="UTC")
    times = times[times.month.isin(months)]
    ax = Figure((7.5, 3)).subplots()
    draw_series(
        ax, pd.DataFrame(dict.fromkeys(["observed", "predicted", "lower", "upper"], 1), times)
    )
    assert not overlapping_texts(ax.figure)
    assert ("gaps cut out" in ax.get_xlabel()) == is_cut
    days = date2num(times)
    widths = np.diff(ax.transData.transform(np.column_stack([days, days]))[:, 0])
    assert widths.min() > 0
    assert widths[np.diff(days) < 32].sum() > 0.6 * ax.bbox.width
    if is_cut:
        assert (
            pd.to_datetime([text.get_text() for text in ax.get_xticklabels()])
            .month.isin([*months, 3])
            .all()
        )


def test_errors_by_month_are_of_the_months_that_have_rows():
    times = pd.date_range("2000-12-01", "2001-02-28")
    rows = pd.DataFrame({"observed": 0, "predicted": times.month, "climatology": 1}, times)
    job = SimpleNamespace(rows=rows, one=SimpleNamespace(family=GAUSSIAN), known=HEIGHT)
    figure = by_month_and_year(job)
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["Dec", "Jan", "Feb"]
    assert [bar.get_height() for bar in figure.axes[0].patches[:3]] == pytest.approx([12, 1, 2])


def test_a_sweep_over_sample_sizes_sets_each_estimate_beside_its_truth(tmp_path):
    results = sweep(tmp_path, {"n": [50, 200, 800]}, files=True)
    assert "figures/coefficients.png" in page_of(tmp_path, results)
    _, (figure,) = sweep_plots.coefficients(read_design(results))
    assert [ax.get_title() for ax in figure.axes] == ["true", "n=50", "n=200", "n=800"]
    path = tmp_path / "2" / "coefficients.csv"
    sites = pd.read_csv(path)
    for ax, column in (figure.axes[0], "true_coef"), (figure.axes[3], "coef"):
        np.testing.assert_allclose(ax.findobj(QuadMesh)[0].get_array().ravel(), sites[column])

    sites.assign(true_coef=1.0).to_csv(path, index=False)  # A plugin's truth may depend on n.
    _, (figure,) = sweep_plots.coefficients(read_design(results))
    assert [ax.get_title() for ax in figure.axes] == ["true", "n=50", "n=200", "true", "n=800"]


def test_the_unit_of_a_direction_is_said_once(drawn_figures):
    table = spectra()
    table["wave_direction (°)"] = 20 * table.pop("octane") % 360
    table.to_csv("table.csv", index=False)
    run_here(f"""{TABLE} 'data.target="wave_direction (°)"' {RUN}""")
    ax = plot.predictions(load("run"), table, table["wave_direction (°)"], Figure().subplots())
    assert "wave_direction (degree)" in run_page()
    _, of_sweep = sweep_plots.coefficients(read_design(load_results("run")))
    said = [run_page()]
    for figure in *drawn_figures.values(), *of_sweep, ax.figure:
        said += [figure.get_label(), *texts_of(figure)]
    assert not [text for text in said if re.search(r"\(°\)\s\(degree", text)]


def test_the_leverages_of_a_fit_without_noise_have_a_legible_axis(drawn_figures):
    X = np.random.default_rng(0).normal(size=(20, 40))
    pd.DataFrame(X).assign(y=X.sum(axis=1)).to_csv("table.csv", index=False)
    run_here(f"{TABLE} data.target=y model.noise_variance=1e-9 {RUN}")
    assert drawn_figures["residuals"].axes[1].get_xlim() == pytest.approx((0, 1.05))
    assert not overlapping_texts(drawn_figures["residuals"])
