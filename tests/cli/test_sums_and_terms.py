"""Sums, terms and the adaptive prior, from the command line to the report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import source
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import Adaptive, Diagonal, Matern, Sites, SpatialRidge, Term
from spridge_exp.report.comparisons import evidence_choices, pairs
from spridge_exp.report.design import read_design
from spridge_exp.results.reading import load_results

TABLE = "data=table data.path=synthetic.csv data.target=y data.sites=sites.csv"
LAT, LON = np.repeat([40.0, 42, 44], 4), np.tile([-20.0, -18, -16, -14], 3)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """The term without coordinates comes last, where it looks like a footnote."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 20))).add_prefix("c")
    frame["y"] = frame @ np.hanning(20) + rng.normal(0, 0.3, 50)
    frame.to_csv("synthetic.csv", index=False)
    places = [f"sea,{lat},{lon}," for lat, lon in zip(LAT, LON, strict=True)]
    places += [f"lags,,,{6 * lag}" for lag in range(6)] + ["NA,,,"] * 2
    rows = [f"c{i},{place}" for i, place in enumerate(places)]
    Path("sites.csv").write_text("\n".join(["Column,Term,lat,lon,x", *rows]))
    return frame


def test_a_sum_is_simulated_fitted_and_reported():
    run_here(
        "prior=matern+diagonal,adaptive,diagonal data.truth=matern+diagonal n=40 data.grid=4 "
        "data.params.diagonal.variance=0.02 replicates=2 hydra.sweep.dir=sweep -m"
    )
    results = load_results("sweep")
    fits = results.table.set_index(["prior", "replicate"])
    assert set(fits["true_diagonal.variance"]) == {0.02}
    assert (fits["log_evidence"]["matern+diagonal"] > fits["log_evidence"]["diagonal"] - 1e-6).all()
    assert results.jobs[0].estimated[1:] == ("matern.variance", "matern.range", "diagonal.variance")

    design = read_design(results)
    ((*_, counts),) = evidence_choices(design)
    assert set(counts.index) == {"matern+diagonal", "diagonal"}
    for pair in pairs(design):
        assert (pair.difference("log_evidence") is None) == ("adaptive" in pair.labels)
    page = Path("sweep/report.html").read_text()
    assert "flatters this prior" in page
    assert "figures/prior_spread.png" in page


@pytest.mark.usefixtures("no_figures")
def test_a_config_file_may_choose_a_sum_and_set_its_parts():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /prior: car+car\nprior:\n  car_2:\n"
        "    alpha: 0.25\n"
    )
    run_here(
        "n=30 data.grid=3 replicates=1 --config-dir conf experiment=mine fitter=oracle "
        "prior.car.start.alpha=0.5 hydra.run.dir=run"
    )
    assert pd.read_csv("run/results.csv")["car_2.alpha"].tolist() == [0.25]


def test_a_table_has_the_terms_of_its_sites_file(table):
    run_here(
        f"fitter=em,cv {TABLE} model.terms.sea=adaptive model.terms.lags={{name:matern,range:9}} "
        "hydra.sweep.dir=sweep -m"
    )
    terms = [
        Term("sea", slice(12), Adaptive(), Sites.from_latlon(LAT, LON)),
        Term("lags", slice(12, 18), Matern(range=9), Sites.grid(6, spacing=6)),
        Term("NA", [18, 19], Diagonal()),
    ]
    X, y = table.drop(columns="y").to_numpy(), table["y"]
    expected = SpatialRidge(terms=terms, calibration=8).fit(X[:40], y[:40])
    written = pd.read_csv("sweep/0/coefficients.csv", keep_default_na=False, na_values=[""])
    assert_allclose(written["coef"], expected.coef_, atol=1e-9)
    assert_allclose(written["prior_variance"], expected.prior_variance_)
    assert written.groupby("term")["lat"].count().to_dict() == {"sea": 12, "lags": 0, "NA": 0}
    with xr.open_dataset("sweep/0/coefficients.nc") as data:
        assert list(data["site_term"].values) == list(written["term"])

    results = load_results("sweep")
    assert list(results.table["prior"]) == ["terms", "ridge"]
    assert not {"lags.range", "lags.smoothness"} & set(results.jobs[0].estimated)
    drawn = {path.stem for path in Path("sweep/0/figures").glob("*.png")}
    assert {"prior_variance", "coefficients_and_uncertainty", "coefficient_curve_2"} <= drawn
    assert "prior_variance_2" not in drawn
    run_here("predict sweep/0/model.spridge synthetic.csv -o new.csv")
    assert_allclose(pd.read_csv("new.csv")[["predicted", "std"]].T, expected.predict(X, True), 1e-7)


@pytest.mark.parametrize("separator", ",;\t")
def test_terms_need_no_coordinates(separator):
    Path("sites.csv").write_text("column,term\nc3,b\nc0,a\nc1,b\n".replace(",", separator))
    terms = source("table", path="synthetic.csv", target="y", sites="sites.csv").load(0, 0).terms
    assert [(t.name, t.columns, repr(t.prior)) for t in terms] == [
        ("b", [0, 2], "Diagonal()"),
        ("a", [1], "Diagonal()"),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("prior=matern+cra", "Did you mean car?"),
        ("prior=matern+car prior.range=2", "not a setting of prior=matern+car, which has matern"),
        ("prior=matern+car prior.car.alpha=2", "prior.car.alpha=2 must be a number in (-1, 1)"),
        ("prior=matern+car data.params.alpha=0.3", "must name a part and its setting"),
        ("model.terms.sea=car", "no term of the data: it has none"),
        (f"{TABLE} model.terms.sae=car", "Did you mean sea?"),
        (f"{TABLE} model.terms.sea=cra", "model.terms.sea=cra is not one of"),
        (f"{TABLE} model.terms.sea.range=3", "needs the name of its prior too"),
        (f"{TABLE} model.terms={{sea:car,lags:car}} prior=diagonal", "has no use"),
    ],
)
def test_bad_settings_are_refused_before_any_job(arguments, message):
    assert message in run_here(f"{arguments} hydra.run.dir=run", code=2)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("c19,NA", "c19,", "line 21: term is empty"),
        ("c19,NA", "c19,=1+1", "line 21: term is '=1+1'"),
        ("c0,sea", "c0,Sea", "the terms Sea and sea"),
        ("lags,,,6", "lags,,,", "line 15: x must be numbers"),
        ("lags,,,6", "lags,40,,6", "the term lags fills in lat, x"),
    ],
)
def test_a_fault_in_the_sites_file_is_named(old, new, message):
    Path("sites.csv").write_text(Path("sites.csv").read_text().replace(old, new))
    assert message in run_here(TABLE, code=2)
