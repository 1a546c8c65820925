"""Fitters and sources from other packages, through the command line."""

import numpy as np
from project import SWEEP

EMPTY = ["noise_variance", "log_evidence", "coverage", "converged"]


def test_a_model_with_predict_alone_is_compared_once_with_every_prior(project):
    settings = ("n=60", "data.grid=3", "replicates=5", "data.truth=matern", "fitter.max_iter=30")
    project.run_here("prior=matern,car", "fitter=em,boosting", *settings, *SWEEP)
    table = project.results().set_index("fitter")
    assert table.loc["boosting", [*EMPTY, "nrmse_beta"]].isna().all(axis=None)
    assert table.loc["em", [*EMPTY, "nrmse_beta"]].notna().all(axis=None)
    assert table["nrmse_y"].notna().all()
    assert set(table.loc["boosting", "prior"]) == {"none"}
    assert set(table.loc["boosting", "n_iter"]) == {30}

    page = (project.folder / "sweep" / "report.html").read_text()
    assert (
        page.count("fitter: boosting \N{MINUS SIGN} em")
        + page.count("fitter: em \N{MINUS SIGN} boosting")
        == 2
    )
    assert "fits did not converge" not in page
    run = next(run for run in project.runs() if run.data.params.get("fitter") == "boosting")
    assert "nrmse_y" in run.data.metrics
    assert not set(EMPTY) & set(run.data.metrics)
    assert "version.spridge-boosting" in run.data.tags


def test_an_outside_source_leaves_what_each_fit_can_give(project):
    X = np.random.default_rng(0).normal(size=(80, 6))
    y, test = X.sum(axis=1) + np.sin(range(80)), np.arange(80) >= 60
    np.savez(project.folder / "synthetic.npz", X=X, Y=y, coords=range(6), test=test)
    data = ("data=npz", "data.path=synthetic.npz", "tracking=false")
    assert "was not saved" in project.run_here(*data, "fitter=em,boosting", *SWEEP)
    assert project.results()[["n", "d"]].to_numpy().tolist() == [[60, 6]] * 2
    ours, trees = ({path.name for path in project.folder.glob(f"sweep/{i}/**/*")} for i in (0, 1))
    assert {"predictions.csv", "observed_and_predicted.png"} <= ours & trees
    assert {"model.spridge", "coefficients.csv", "coefficient_curve.png"} <= ours - trees
