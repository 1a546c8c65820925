from dataclasses import replace

import numpy as np
import pytest
from report.made_up import sweep

from spridge_exp.report.comparisons import verdicts
from spridge_exp.report.design import read_design
from spridge_exp.report.tables import description
from spridge_exp.results.records import Outcome

WOBBLE = np.array([1, -1, 1, -1, 1, -1, 1, -1]) * 0.1


def said(folder, errors, **swept):
    swept = {"prior": ["matern", "car", "diagonal"], "data.truth": ["car"]} | swept
    results = sweep(folder, swept, len(errors[0]))
    results.table["nrmse_y"] = np.concatenate(errors)
    return list(verdicts(read_design(results)))


@pytest.mark.parametrize(
    ("car", "diagonal", "expected"),
    [
        (
            0.5 + WOBBLE,
            2 + WOBBLE,
            "car wins: it has the lowest mean NRMSE of predictions, 0.500, and is clearly ahead "
            "of matern (1.00) and diagonal (2.00).",
        ),
        (
            1.01 + WOBBLE,
            2 + WOBBLE,
            "The data cannot tell which model is best: matern has the lowest mean NRMSE of "
            "predictions, 1.00, but car (1.01) may be as good. It is clearly ahead of diagonal "
            "(2.00).",
        ),
        # Clear as one comparison, and not as one of three.
        (1.01 + WOBBLE, 1.1 + WOBBLE, "but car (1.01) may be as good."),
        (
            np.full(8, 1 + 1e-7),
            np.full(8, 1.0),
            "but diagonal (1.00) and car (1.00) may be as good.",
        ),
    ],
)
def test_a_model_wins_only_if_it_is_clearly_ahead_of_all(tmp_path, car, diagonal, expected):
    (verdict,) = said(tmp_path, [np.ones(8), car, diagonal])
    assert verdict.endswith(expected)


def test_each_setting_of_the_data_has_its_verdict_and_one_draw_has_no_winner(tmp_path):
    first, second = said(tmp_path, [[1], [3], [2], [1]], prior=["matern", "car"], n=[50, 200])
    assert first.startswith("At n=50: One replicate cannot tell which model is best: matern has")
    assert second.startswith("At n=200: One replicate cannot tell which model is best: car has")
    assert not list(verdicts(read_design(sweep(tmp_path, {"n": [50, 200]}))))


def test_an_unfinished_sweep_never_sets_different_test_rows_side_by_side(tmp_path):
    results = sweep(tmp_path, {"data.target": ["oil", "fat"], "data.preprocess": ["null", "snv"]})
    jobs = [replace(j, outcome=Outcome(test_digest=j.name.split()[0])) for j in results.jobs]
    results = replace(results, jobs=tuple(jobs))
    assert read_design(results).test_factors == ["data.target"]
    assert len(list(verdicts(read_design(results)))) == 2
    crosswise = replace(results, table=results.table[results.table["job"].isin([0, 3])])
    assert not list(verdicts(read_design(crosswise)))


def test_a_description_keeps_text_as_text_and_fits_mlflow(tmp_path):
    label = "![a](http://x.test/a_b.png) <b>|`c`\n# *d* _e_"
    text = description(read_design(sweep(tmp_path, {"data.x": [label, "f"]})), [label])
    assert not set("![]<>`*") & set(text)
    assert "://" not in text
    assert "a_b.png" in text
    assert len({line.count("|") for line in text.splitlines()[2:]}) == 1
    long = description(read_design(sweep(tmp_path, {"n": range(9, 300)}, 1)), ["So. " * 40] * 99)
    assert 4000 < len(long) < 5000
    assert long.count("report.html") == 2
