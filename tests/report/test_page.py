import base64
import re
from dataclasses import replace
from html import unescape

import matplotlib
import numpy as np
import pytest
from report.made_up import sweep

from spridge_exp.report import catalogue
from spridge_exp.report.page import Report
from spridge_exp.report.style import save, subplots
from spridge_exp.results.reading import UNFINISHED, Job

pytestmark = pytest.mark.filterwarnings("error")


def write_report(folder, results):
    return Report(results).write(folder)


def page_of(folder, results):
    return write_report(folder, results)[0].read_text(encoding="utf-8")


def words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def test_the_page_holds_its_figures_and_fetches_nothing(tmp_path):
    font_size = matplotlib.rcParams["font.size"]
    results = sweep(tmp_path, {"n": [50, 800]}, files=True)
    page, *figures = write_report(tmp_path, results)
    names = [f"{a}.{b}" for a in ("nrmse", "parameters", "coefficients") for b in ("png", "pdf")]
    assert figures == [tmp_path / "figures" / name for name in names]
    assert figures[1].read_bytes().startswith(b"%PDF")
    html = page.read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', html)
    embedded = [base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources]
    assert embedded == [path.read_bytes() for path in figures[::2]]
    median = results.table.query("n == 800")["nrmse_beta"].median()
    assert f"800 8 {median:.3f}" in words(html)
    assert "Every fit converged" in html
    assert matplotlib.rcParams["font.size"] == font_size


def test_text_from_users_stays_text(tmp_path):
    text = "<script>$\\frac{$波"
    results = sweep(tmp_path, {"data.path": [text, "_b"], "prior.kind": [text, "_b"]}, 1)
    jobs = (*results.jobs, Job(9, text, tmp_path / "9", text))
    results = replace(results, command=text, label=text, title=text, notes=(text,), jobs=jobs)
    html = page_of(tmp_path, results)
    assert "<script" not in html
    assert f"Notes on the data {text}" in words(html)


def test_failures_are_counted_and_listed(tmp_path):
    results = sweep(tmp_path, {"fitter": ["em", "oracle"]})
    table = results.table
    table.loc[2, [*results.parameters, "nrmse_beta", "nrmse_y"]] = np.nan
    table.loc[2, ["error", "converged"]] = ["LinAlgError: singular", False]
    table.loc[[3, 4], "converged"] = False
    table.loc[5, ["at_bounds", "nrmse_y"]] = ["variance alpha", np.inf]
    lost = (Job(2, "third", tmp_path, "Killed."), Job(3, "fourth", tmp_path, UNFINISHED))
    text = words(page_of(tmp_path, replace(results, jobs=results.jobs + lost)))
    assert (
        "1 of 4 jobs failed; 1 of 4 jobs did not finish; "
        "1 of 16 fits failed; 2 of 16 fits did not converge"
    ) in text
    assert "third job Killed." in text
    assert "1 of 8 replicate 2 Failed: LinAlgError: singular" in text
    assert "2 of 8 replicate 3, 4 Did not converge" in text
    assert "replicate 5 On a bound: variance, alpha" in text
    assert "fitter: oracle \N{MINUS SIGN} em 7 " in text


@pytest.mark.parametrize("rows", [0, 16])
def test_a_sweep_without_one_good_fit_still_gets_its_page(tmp_path, rows):
    results = sweep(tmp_path, {"prior": ["car", "matern"]})
    table = results.table.iloc[:rows].assign(error="MemoryError")
    jobs = tuple(replace(job, error="It broke.") for job in results.jobs)
    (page,) = write_report(tmp_path, replace(results, table=table, jobs=jobs))
    assert "2 of 2 jobs failed" in page.read_text(encoding="utf-8")


def test_a_single_fit_gets_its_map_and_trace(tmp_path):
    paths = write_report(tmp_path, sweep(tmp_path, {}, 1, files=True))
    assert {path.stem for path in paths} == {"report", "coefficients", "evidence"}


def test_real_data_gets_the_papers_table_and_the_jobs_figures(tmp_path):
    results = sweep(tmp_path, {"prior": ["diagonal", "car"]}, 1)
    simulated = [c for c in results.table if c.startswith(("tru", "nrmse_beta"))]
    table = results.table.drop(columns=simulated).assign(
        rmse=[0.414, 0.352], bias=[-0.0004, -0.06], scatter_index=[0.2, 0.17]
    )
    png, _ = save(subplots((1, 1))[0], tmp_path / "1" / "figures", "travel_times")
    html = page_of(tmp_path, replace(results, table=table))
    text = words(html)
    assert "prior fits r RMSE bias scatter index 95% coverage" in text
    assert "car 1 0.900 0.352 -0.0600 0.170 95.0%" in text
    assert "car \N{MINUS SIGN} diagonal 1 -0.0620" in text
    assert base64.b64encode(png.read_bytes()).decode() in html
    assert "prior=car Travel times." in text


def test_figures_of_one_kind_are_numbered(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "FIGURES", catalogue.FIGURES[:1])
    page, *figures = write_report(tmp_path, sweep(tmp_path, {"n": [50, 99], "seed": range(9)}, 1))
    assert [path.name for path in figures[::2]] == ["nrmse_1.png", "nrmse_2.png"]
    assert "Errors (2 of 2)" in page.read_text(encoding="utf-8")
