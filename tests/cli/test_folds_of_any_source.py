"""Folds, repeats and the verdict for sources that know nothing of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from project import run_here

from spridge_exp import Dataset, Sites, Source, SpatialRidge
from spridge_exp.experiment.job_fits import divide
from spridge_exp.experiment.setups import all_rows
from spridge_exp.results.reading import load_results

pytestmark = pytest.mark.usefixtures("no_figures")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 6))
Y = X @ np.hanning(6) + RNG.normal(0, 0.1, 30)
SITES = Sites.grid(6)
SPLIT = Dataset(X[:24], Y[:24], X[24:], Y[24:], SITES)
NPZ = "data=npz data.path=set.npz prior=diagonal"
SWEEP = "hydra.sweep.dir=s -m"


class Plain(Source):
    def load(self, seed, replicate):
        return SPLIT


@pytest.fixture
def archive(tmp_path, monkeypatch):
    pytest.importorskip("spridge_npz")
    monkeypatch.chdir(tmp_path)

    def write(**changes):
        arrays = {"X": X, "Y": Y, "coords": np.arange(6.0)[:, None], "test": np.arange(30) >= 24}
        np.savez("set.npz", **arrays | changes)

    write()
    return write


@pytest.mark.usefixtures("archive")
def test_a_plugin_gets_the_folds_that_the_verdict_recommends():
    rivals = f"{NPZ} prior.variance=null,1e-9"
    assert "Cross-validate, as with data.folds" in run_here(f"{rivals} -m")
    said = run_here(f"{rivals} data.folds=3 data.repeats=2 {SWEEP}")
    assert "Verdict: diagonal with prior.variance=null wins" in said
    table = pd.read_csv("s/0/predictions.csv")
    assert table["row"].tolist() == 2 * list(range(30))
    assert_allclose(table["observed"], np.tile(Y, 2))
    for _, fold in table.groupby(["repeat", "fold"]):
        others = np.delete(np.arange(30), fold["row"])
        model = SpatialRidge("diagonal", SITES).fit(X[others], Y[others])
        assert_allclose(fold["predicted"], model.predict(X[fold["row"]]), 1e-5)
    whole = SpatialRidge("diagonal", SITES).fit(X, Y)
    assert_allclose(SpatialRidge.load("s/0/model.spridge").coef_, whole.coef_, 1e-5)


def test_a_plugins_time_series_of_classes_has_contiguous_folds(archive):
    archive(time_series=True, Y=np.where(Y > 0, 7, 2))
    run_here(f"{NPZ} data.folds=3 model.family=binary hydra.run.dir=run")
    table = pd.read_csv("run/predictions.csv")
    assert_array_equal(table["fold"], np.repeat([0, 1, 2], 10))
    assert_array_equal(table["observed"], np.where(Y > 0, 7, 2))


@pytest.mark.parametrize(
    ("arrays", "settings", "message"),
    [
        ({}, "data.folds=31", "data.folds=31 must be at most the 30 samples"),
        ({}, "data.repeats=2", "data.repeats=2 needs data.folds"),
        ({"time_series": True}, "data.folds=3 data.repeats=2", "must be 1 for rows in time order"),
        ({"test": np.zeros(30)}, "", "no test rows. Hold out at least 2 rows, or set data.folds"),
    ],
)
def test_folds_that_a_plugins_data_cannot_have_are_refused(archive, arrays, settings, message):
    archive(**arrays)
    assert message in run_here(f"{NPZ} {settings} hydra.run.dir=run", code=2)
    assert not Path("run").exists()


def test_groups_stay_whole_and_weights_and_times_follow_their_rows():
    rows = np.arange(24)
    known = {"groups": list("abcdef" * 4), "sample_weight": 1 + rows, "times": list(10 * rows)}
    whole = all_rows(replace(SPLIT, **known))
    assert "Left out the 6 test rows" in whole.notes[0]
    folds = list(divide(whole, folds=3, repeats=2, seed=0))
    assert_array_equal(np.bincount(np.concatenate([tested for _, tested in folds])), [2] * 24)
    for _, tested in folds:
        fold, kept = Plain().hold_out(whole, tested, seed=0), np.delete(rows, tested)
        assert not set(kept % 6) & set(tested % 6)
        assert_array_equal(fold.X_train, X[kept])
        assert_array_equal(fold.y_test, Y[tested])
        assert_array_equal([fold.sample_weight, fold.times], [1 + kept, 10 * kept])
        assert fold.samples == 4


def test_a_source_keeps_its_own_folds_or_repeats():
    class OwnFolds(Plain):
        folds: int = 1

    class OwnRepeats(Plain):
        repeats: str = "three scans"

    class Inherited(OwnFolds):
        pass

    class Method(Plain):
        def folds(self):
            return 5

    assert (Method().folds(), Method().cross_validation) == (5, None)
    assert Method.defaults() == {"repeats": 1}
    assert Plain(folds=4, repeats=2).cross_validation == (4, 2)
    assert OwnFolds.defaults()["folds"] == 1
    assert OwnFolds(folds=4).cross_validation is Inherited(folds=4).cross_validation is None
    assert OwnRepeats().cross_validation is None
    assert OwnRepeats(folds=4).cross_validation == (4, 1)
    with pytest.raises(ValueError, match="this source makes its own folds"):
        _ = OwnFolds(repeats=2).cross_validation


def test_one_draw_of_a_simulation_is_cross_validated_like_real_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = run_here(f"n=20 data.grid=3 data.folds=3 prior=diagonal,car fitter=em,oracle {SWEEP}")
    assert "Verdict: At prior=car: " in said  # each prior draws its own data
    assert "lowest RMSE" in said
    table = load_results("s").table
    assert table[["n", "n_test"]].to_numpy().tolist() == [[20, 10]] * 12
    assert "nrmse_beta" not in table
