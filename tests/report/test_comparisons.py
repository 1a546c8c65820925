import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report.made_up import sweep
from scipy import stats

from spridge_exp.report.comparisons import evidence_choices, pairs
from spridge_exp.report.design import read_design, shorten, true_value
from spridge_exp.report.differences import paired_difference

PRIORS = ["diagonal", "matern", "car"]


def compared(results):
    return [(pair.labels, pair.shared) for pair in pairs(read_design(results))]


@given(st.integers(2, 60), st.integers(0, 1000))
def test_interval_is_that_of_the_paired_t_test_whatever_the_row_order(size, seed):
    first, second = np.random.default_rng(seed).normal(size=(2, size))
    found = paired_difference(pd.Series(first), pd.Series(second)[::-1])
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_rel(first, second).confidence_interval()
    )
    assert found.mean == pytest.approx(np.mean(first - second))


def test_only_complete_pairs_count():
    first = pd.Series([1.0, np.nan, 5.0, np.inf], index=[0, 1, 2, 3])
    found = paired_difference(first, pd.Series([1.0, 2.0, 3.0], index=[1, 2, 3]))
    assert (found.mean, found.pairs, found.clear) == (3.0, 1, False)
    assert paired_difference(first, pd.Series([1.0], index=[9])) is None


def test_priors_that_draw_their_own_data_are_not_compared(tmp_path):
    results = sweep(tmp_path, {"prior": PRIORS, "fitter": ["em", "cv"]})
    assert compared(results) == [(("cv", "em"), {"prior": prior}) for prior in PRIORS]
    assert not list(evidence_choices(read_design(results)))


def test_data_settings_are_not_compared(tmp_path):
    assert compared(sweep(tmp_path, {"n": [50, 200], "seed": [0, 1], "data.grid": [5, 6]})) == []


def test_plain_ridge_counts_once_and_meets_every_prior(tmp_path):
    results = sweep(tmp_path, {"prior": PRIORS, "data.truth": ["matern"], "fitter": ["em", "cv"]})
    design = read_design(results)
    assert (design.fits["fitter"] == "cv").sum() == 8
    assert design.labels("prior") == [*PRIORS, "ridge"]
    against_ridge = [shared for labels, shared in compared(results) if labels == ("cv", "em")]
    assert against_ridge == [{"prior": prior} for prior in PRIORS]


def test_many_values_are_compared_with_the_first(tmp_path):
    results = sweep(tmp_path, {"prior.range": [16, 8, 4, 2, 1]})
    assert [labels for labels, _ in compared(results)] == [(x, "1") for x in ("2", "4", "8", "16")]


def test_evidence_is_not_compared_across_flat_terms(tmp_path):
    (pair,) = pairs(read_design(sweep(tmp_path, {"model.fit_intercept": [True, False]})))
    assert pair.difference("log_evidence") is None
    assert pair.difference("nrmse_y").pairs == 8


def test_evidence_choice_gives_ties_to_the_smaller_prior_and_skips_failed_replicates(tmp_path):
    results = sweep(tmp_path, {"prior": ["matern", "diagonal"], "data.truth": ["car"]}, 4)
    results.table["log_evidence"] = [1.0, 0.001, -1.0, np.nan, 0.0, 0.0, 0.0, 0.0]
    results.table.loc[3, "error"] = "LinAlgError"
    ((_, _, counts),) = evidence_choices(read_design(results))
    assert counts.to_dict() == {"diagonal": 2, "matern": 1}


def test_a_wrong_prior_has_no_true_variance(tmp_path):
    table = sweep(tmp_path, {"prior": ["matern", "car"], "data.truth": ["matern"]}).table
    right, wrong = table[table["prior"] == "matern"], table[table["prior"] == "car"]
    assert true_value(right, "variance") == 0.1
    assert true_value(wrong, "variance") is None
    assert true_value(wrong, "noise_variance") == 36


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([1000, 50, 200], ["50", "200", "1000"]),
        (["null", "10", "2.5"], ["2.5", "10", "null"]),
        ([0.5, None, -1.0], ["-1", "0.5", "null"]),
        ([True, False], ["true", "false"]),
        (["uniform", "gaussian"], ["uniform", "gaussian"]),
        (["[1,2]", "[]"], ["[1,2]", "[]"]),
    ],
)
def test_order_of_values(tmp_path, values, labels):
    assert read_design(sweep(tmp_path, {"data.x": values}, 1)).labels("data.x") == labels


def test_long_paths_keep_what_tells_them_apart():
    folder = "/home/someone/projects/waves/downloads"
    assert shorten([f"{folder}/era5.nc", f"{folder}/era6.nc"]) == ["…era5.nc", "…era6.nc"]
