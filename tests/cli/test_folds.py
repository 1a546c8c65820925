"""Comparing models on a user's table, from the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import random_wind, source, spectra, waves_of, wind_source
from figures import drawn_figures  # noqa: F401
from numpy.testing import assert_allclose
from project import run_here
from scipy.signal import savgol_filter
from scipy.stats import zscore

from spridge_exp import Sites, SpatialRidge
from spridge_exp.fitters.em import EM
from spridge_exp.report.comparisons import verdicts
from spridge_exp.report.design import read_design
from spridge_exp.results.reading import load_results

TABLE = "data=table data.path=table.csv data.target=octane"
SITES = Sites.from_coords(np.arange(900, 924, 2))
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    """Synthetic: 20 samples, measured in turn two or three times."""
    monkeypatch.chdir(tmp_path)
    rows = np.r_[:20, :20, :7]
    frame = spectra(20).iloc[rows].reset_index(drop=True)
    frame.iloc[:, 1:] += np.random.default_rng(0).normal(0, 0.05, (47, 12))
    frame.assign(batch=[f"b{row}" for row in rows]).to_csv("table.csv", index=False)
    return pd.read_csv("table.csv")


def fit(frame):
    weight = 1 / frame.groupby("batch")["octane"].transform("size")
    model = SpatialRidge("matern", SITES, calibration=8)
    return model.fit(frame.iloc[:, 1:13].to_numpy(), frame.octane, weight, groups=frame.batch)


def predictions(folder):
    return pd.read_csv(f"{folder}/predictions.csv")


def test_every_model_meets_the_same_folds_of_whole_samples(frame):
    folds = "data.folds=4 data.repeats=2 data.groups=batch"
    said = run_here(f"{TABLE} {folds} fitter=em,pls hydra.sweep.dir=s -m")
    ours, theirs, results = predictions("s/0"), predictions("s/1"), pd.read_csv("s/results.csv")
    which = ["line", "repeat", "fold"]
    assert ours[which].equals(theirs[which])
    assert ours.line.tolist() == 2 * list(range(2, 49))
    assert ours.fold[:47].tolist() != ours.fold[47:].tolist()
    assert ours.groupby(["repeat", "sample"]).fold.nunique().eq(1).all()
    assert len(results) == 2 * 4 * 2

    X = frame.iloc[:, 1:13].to_numpy()
    for row, (_, fold) in zip(results.itertuples(), ours.groupby(which[1:]), strict=False):
        expected = fit(frame.drop(fold.line - 2)).predict(X[fold.line - 2], return_std=True)
        assert_allclose(fold[["predicted", "std"]].T, expected, 1e-4)
        assert (row.n, row.n_test) == (47 - len(fold), len(fold))
        assert row.rmse == pytest.approx(np.sqrt(np.mean((fold.predicted - fold.observed) ** 2)))
    assert_allclose(SpatialRidge.load("s/0/model.spridge").coef_, fit(frame).coef_, 1e-4)

    rmse = np.sqrt(np.mean((ours.predicted - ours.observed) ** 2))
    assert f"{rmse:.4g}" in next(line for line in said.splitlines() if line.startswith("matern em"))
    verdict = next(line for line in said.splitlines() if line.startswith("Verdict: "))[9:]
    html = Path("s/report.html").read_text()
    assert verdict in html
    assert "widened for the rows that folds and repeats share" in html
    assert Path("s/1/figures/observed_and_predicted.png").exists()


@pytest.mark.usefixtures("no_figures")
def test_preprocessing_is_a_rival_and_a_seed_is_another_test(frame):
    swept = "data.preprocess=null,savgol2 seed=0,1"
    said = run_here(f"{TABLE} data.folds=5 prior=diagonal {swept} hydra.sweep.dir=s -m")
    for seed in (0, 1):
        assert f"Verdict: At seed={seed}: diagonal with data.preprocess=null wins" in said
    assert "If they are replicates of one sample, set data.groups" in said
    assert not predictions("s/0").fold.equals(predictions("s/1").fold)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("fitter", ["em", "pls"])
def test_preprocessing_is_saved_with_the_model(frame, fitter):
    steps = "data.preprocess=savgol1+snv data.savgol_window=5"
    run_here(f"{TABLE} fitter={fitter} {steps} hydra.run.dir=own")
    done, X = frame.copy(), frame.iloc[:, 1:13].to_numpy()
    done.iloc[:, 1:13] = zscore(savgol_filter(X, 5, 2, 1), axis=1, ddof=1)
    done.to_csv("done.csv", index=False)
    run_here(f"{TABLE} data.path=done.csv fitter={fitter} hydra.run.dir=done")
    run_here("predict own table.csv -o new.csv")
    columns = ["predicted", "std"]
    for found in (predictions("own"), pd.read_csv("new.csv").tail(9)):
        assert_allclose(found[columns], predictions("done")[columns], 1e-4)
    if fitter == "pls":
        with pytest.raises(ValueError, match="holds a linear model without a prior"):
            SpatialRidge.load("own/model.spridge")
        return
    SpatialRidge.load("own/model.spridge").save("again.spridge")
    model = SpatialRidge.load("again.spridge")
    assert_allclose(model.predict(X[-9:]), predictions("own").predicted)
    assert "applies savgol1 and then snv" in model.summary()
    assert_allclose(model.fit(X, frame.octane).predict(X), X @ model.coef_ + model.intercept_)


@pytest.mark.usefixtures("no_figures")
def test_a_test_size_of_zero_fits_all_rows(frame):
    said = run_here(
        f"{TABLE} data.test_size=0 data.groups=batch prior=matern,car hydra.sweep.dir=s -m"
    )
    assert "there are no scores" in said
    assert "Verdict" not in said
    assert "set data.groups" not in said
    assert_allclose(SpatialRidge.load("s/0/model.spridge").coef_, fit(frame).coef_, 1e-4)
    assert pd.read_csv("s/results.csv").rmse.isna().all()
    assert not Path("s/0/predictions.csv").exists()


def test_one_split_holds_out_whole_samples(frame):
    data = source("table", path="table.csv", target="octane", groups="batch").load(0, 0)
    assert set(data.origin.test_index.get_level_values("sample")) == {
        f"b{k}" for k in range(15, 20)
    }
    assert data.sample_weight.sum() == pytest.approx(15)
    plain = source("table", path="table.csv", target="octane", groups="batch", group_weights=False)
    assert plain.load(0, 0).sample_weight is None


@pytest.mark.usefixtures("no_figures")
def test_one_split_has_no_winner_unless_it_is_a_period_of_time():
    spectra(200).to_csv("table.csv", index=False)
    rivals = f"{TABLE} prior=diagonal prior.variance=1,1e-6 model.noise_variance=0.01 -m"
    assert "Verdict: One split cannot tell which model is best" in run_here(rivals)
    assert "prior.variance=1 wins" in run_here(f"{rivals} data.time_ordered=true hydra.sweep.dir=s")
    assert "block bootstrap" in Path("s/report.html").read_text()


@pytest.mark.usefixtures("no_figures")
def test_folds_of_a_time_series_are_contiguous_and_may_be_single_rows():
    spectra(12).to_csv("table.csv", index=False)
    in_time = "data.time_ordered=true model.noise=ar1"
    run_here(f"{TABLE} data.folds=3 {in_time} prior=diagonal hydra.run.dir=a")
    assert predictions("a").fold.tolist() == np.repeat([0, 1, 2], 4).tolist()
    assert "Verdict" in run_here(
        f"{TABLE} data.folds=12 prior=diagonal fitter=em,pls hydra.sweep.dir=b -m"
    )
    pooled, table = json.loads(Path("b/0/outcome.json").read_text())["pooled"], predictions("b/0")
    assert pooled["r"] == pytest.approx(table.observed.corr(table.predicted))


def test_a_fold_of_wind_never_sees_its_own_waves(tmp_path):
    wind, held = random_wind(), np.arange(100, 200)

    def columns(name, waves):
        folded = wind_source(tmp_path / name, wind, waves, folds=3)
        whole = folded.load(0, 0)
        return whole.X_train, folded.hold_out(whole, held, 0).X_test

    waves = waves_of(wind)
    changed = waves.copy()
    changed.iloc[106:206] = np.random.default_rng(0).uniform(0, 9, 100)  # 6 steps are history
    (whole, fold), (changed_whole, changed_fold) = columns("a", waves), columns("b", changed)
    assert np.array_equal(fold, changed_fold)
    assert not np.array_equal(whole, changed_whole)


def test_swell_is_tested_on_contiguous_periods(drawn_figures):  # noqa: F811
    ocean = "data=swell data.synthetic_steps=500 data.synthetic_cells=9"
    assert "must be 1 for rows in time" in run_here(f"{ocean} data.folds=3 data.repeats=2", code=2)
    run_here(f"{ocean} data.folds=3 fitter=pls hydra.run.dir=a")
    table = predictions("a")
    assert table.time.is_unique
    assert table.time.is_monotonic_increasing
    assert table.fold.is_monotonic_increasing
    assert "swell_and_local_sea" in drawn_figures


@pytest.mark.usefixtures("no_figures")
def test_a_fold_that_fails_leaves_its_job_without_a_score(monkeypatch):
    calls, own = [], EM.fit

    def third_fails(self, training):
        calls.append(1)
        return own(self, training) if len(calls) != 3 else 1 / 0

    monkeypatch.setattr(EM, "fit", third_fails)
    said = run_here(f"{TABLE} data.folds=4 fitter=em,pls hydra.sweep.dir=s -m", code=1)
    assert "failed: Fold 2 of repeat 0: ZeroDivisionError" in said
    assert "Verdict" not in said
    assert (
        next(line for line in said.splitlines() if line.startswith("matern em")).split()[4] == "-"
    )
    assert "Verdict" in run_here("resume s")


@pytest.mark.usefixtures("no_figures")
def test_a_level_that_one_fold_has_alone_is_noted(frame):
    frame.assign(lab=["rare"] + 23 * ["x", "y"]).to_csv("table.csv", index=False)
    assert "such as a rare level" in run_here(f"{TABLE} data.folds=3 data.unpenalized=lab")
    assert "rare level" not in run_here(f"{TABLE} data.unpenalized=lab")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.folds=1", "data.folds=1 must be a whole number of at least 2"),
        ("data.folds=21 data.groups=batch", "data.folds=21 must be at most the 20 samples"),
        ("data.folds=5 data.test_size=10", "data.test_size=10 has no use with data.folds"),
        ("data.repeats=3", "data.repeats=3 needs data.folds"),
        ("data.folds=5 data.repeats=3 data.time_ordered=true", "must be 1 for rows in time order"),
        ("data.groups=bach", "data.groups: There is no column bach"),
        ("data.groups=octane", "must be neither the target"),
        ("data.groups=batch data.test_size=45", "at least 3 samples to train"),
        ("data.groups=batch data.folds=2 fitter=cv fitter.folds=11", "from 2 to the 10 training"),
        ("data.preprocess=msc", "data.preprocess=msc must be snv, savgol"),
        ("data.preprocess=savgol data.savgol_window=13", "needs 13 columns, and there are 12"),
        ("data.savgol_window=4", "data.savgol_window=4 must be odd"),
        ("data.preprocess=savgol2 data.savgol_degree=1", "at least the order of the derivative"),
    ],
)
def test_bad_settings_are_refused_before_any_job(settings, message):
    assert message in run_here(f"{TABLE} {settings}", code=2)
    assert not Path("outputs").exists()


def test_a_stored_comparison_gives_the_verdict_and_the_predictions_that_it_did(frame):
    """The fixtures are synthetic, and must never be written again."""
    shutil.copytree(FIXTURES / "synthetic_folds", "s")
    assert (
        list(verdicts(read_design(load_results("s"))))
        == Path("s/verdict.txt").read_text().splitlines()
    )
    for job in "01":
        run_here(f"predict s/{job} s/table.csv -o new.csv")
        pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv(f"s/expected_{job}.csv"))
