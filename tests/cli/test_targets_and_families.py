"""Several targets, classes and counts, from the command to its files, `predict` and MLflow."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, spectra
from numpy.testing import assert_allclose, assert_array_equal
from project import run_here
from scipy import special
from sklearn import metrics

from spridge_exp import SpatialLogistic, SpatialPoisson, SpatialRidge
from spridge_exp.report.comparisons import pairs
from spridge_exp.report.design import read_design
from spridge_exp.results.reading import load_results, read_losses
from spridge_exp.tracking import flavour

FIXTURES = Path(__file__).parent / "fixtures" / "synthetic_kinds"
FIELDS = "data=field data.field=field.nc data.variable=[p,t]"
TABLE = "data=table data.path=table.csv"
SWEEP = "hydra.sweep.dir=sweep -m"


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch, drawn_figures):
    monkeypatch.chdir(tmp_path)
    return drawn_figures


@pytest.fixture
def table():
    frame, rng = spectra(120), np.random.default_rng(0)
    eta = frame["octane"] / frame["octane"].std()
    frame["label"] = np.where(rng.random(120) < special.expit(6 * eta), "=yes", "no")
    frame["digit"] = np.where(frame["label"] == "no", 3, 8)
    frame["spikes"], frame["rare"] = rng.poisson(np.exp(2 + eta / 2)), rng.poisson(np.exp(eta))
    frame["other"] = (frame["octane"] + rng.normal(size=120)).mask(np.arange(120) % 7 == 0)
    frame.to_csv("table.csv", index=False)
    return frame


def served(model, frame):
    """What MLflow's model gives, which must have the columns of its signature."""
    found = flavour._load_pyfunc(model).predict(frame)
    assert list(found) == flavour._signature(Path(model)).outputs.input_names()
    return found


@pytest.fixture
def grades(table):
    """Add three classes as words and as numbers, and sort the rows by them."""
    noisy = table["octane"] + np.random.default_rng(1).normal(0, 1, 120)
    table = table.assign(tier=pd.qcut(noisy, [0, 0.1, 0.5, 1], [10, 9, 2]).astype(int))
    table["grade"] = table["tier"].map({10: "=poor", 9: "fair, or so", 2: "good"})
    table.sort_values("tier").to_csv("table.csv", index=False)
    return pd.read_csv("table.csv")


@pytest.mark.parametrize("target", ["grade", "tier"])
def test_several_classes_are_scored_on_stratified_folds(target, grades, figures):
    settings = f"data.target={target} model.family=multiclass data.folds=4 prior=diagonal,car"
    said = run_here(f"{TABLE} {settings} {SWEEP}")
    assert "log loss" in said
    assert len(figures["coefficient_curve"].axes[0].child_axes) == 3
    assert figures["calibration"].axes[0].get_ylabel() == "Observed share of a class"
    classes, observed = np.unique(grades[target]), grades[target]
    rows = pd.read_csv("sweep/0/predictions.csv")
    assert (pd.crosstab(rows["fold"], observed).nunique() == 1).all()
    probabilities = rows[[f"probability_{label}" for label in classes]].to_numpy()
    results = load_results("sweep")
    expected = {
        "log_loss": metrics.log_loss(observed, probabilities),
        "brier": np.sum((probabilities - pd.get_dummies(observed).to_numpy()) ** 2, 1).mean(),
        "accuracy": np.mean(classes[probabilities.argmax(axis=1)] == observed),
        "auc": metrics.roc_auc_score(observed, probabilities, multi_class="ovr"),
    }
    assert json.loads(Path("sweep/0/outcome.json").read_text())["pooled"] == pytest.approx(expected)
    losses = read_losses(Path("sweep/0"), "log_loss", results.table[:1])
    assert losses.mean() == pytest.approx(expected["log_loss"])
    assert len(list(pairs(read_design(results)))) == 1

    model = SpatialLogistic.load("sweep/0/model.spridge")
    assert_allclose(xr.load_dataset("sweep/0/coefficients.nc").coef, model.coef_)
    assert_allclose(pd.read_csv("sweep/0/coefficients.csv")["coef"], model.coef_.ravel())
    for _ in range(2):  # it replaces its own file
        assert "probability of each class" in run_here("predict sweep/0 table.csv -o out.csv")
    X = grades.filter(regex="^9").to_numpy()
    for found in pd.read_csv("out.csv"), served("sweep/0/model.spridge", grades):
        assert_allclose(found.filter(like="probability_"), model.predict_proba(X))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.target=grade", "For several classes, set model.family=multiclass"),
        ("data.target=tier model.family=binary", "set model.family=multiclass"),
        ("data.target=tier model.family=multiclass", "No training row has the class 10 of tier"),
        ("data.target=octane model.family=multiclass", "are words or whole numbers"),
        ("data.target=[tier,digit] model.family=multiclass", "takes one target"),
    ],
)
def test_classes_that_cannot_be_fitted_are_refused(settings, message, grades):
    assert message in run_here(f"{TABLE} {settings} hydra.run.dir=run", code=2)


def test_classes_from_lagged_fields_have_a_map_for_each_class_and_lag(tmp_path, figures):
    stations = downscaling(tmp_path)[1]
    pd.qcut(stations["north"], 3, labels=False).to_csv("classes.csv")
    run_here(f"{FIELDS} data.series=classes.csv data.lags=[0,1] model.family=multiclass")
    panels = figures["coefficients_and_uncertainty_2"].axes[0].child_axes[:-1]
    titles = [f"class {k}, lag = {lag}" for k in range(3) for lag in range(2)]
    assert [ax.get_title() for ax in panels] == titles


def test_two_classes_score_alike_under_either_family_and_any_labels(table):
    table.assign(size=table["digit"].map({3: 9.5, 8: 10.5})).to_csv("table.csv", index=False)
    found = []
    for k, (target, family) in enumerate(
        [("digit", "binary"), ("digit", "multiclass"), ("size", "binary")]
    ):
        run_here(f"{TABLE} data.target={target} model.family={family} hydra.run.dir=run{k}")
        found.append(
            pd.read_csv(f"run{k}/results.csv").loc[0, ["log_loss", "brier", "auc"]].tolist()
        )
    assert_allclose(found, [found[0]] * 3, 1e-5)


def test_a_gridded_target_is_scored_mapped_and_predicted_on_its_grid(tmp_path, figures):
    fields, _, grid = downscaling(tmp_path)
    run_here(f"{FIELDS} data.series=grid.nc hydra.run.dir=run")
    for _ in range(2):  # it replaces its own file
        run_here("predict run field.nc -o out.nc --level 0.5")

    out, tested = xr.load_dataset("out.nc"), xr.load_dataset("run/predictions.nc")
    xr.testing.assert_equal(out.coords.to_dataset(), grid.coords.to_dataset().astype(float))
    assert_array_equal(out["predicted"].isnull(), grid.tas.isnull())
    assert_allclose(out["predicted"][96:], tested["predicted"])
    assert_allclose(out["upper"] - out["predicted"], 0.67449 * out["std"], 1e-5)
    assert (out.attrs["Conventions"], out["predicted"].attrs["units"]) == ("CF-1.8", "K")
    squares = ((out["predicted"] - grid.tas)[96:] ** 2).mean("time").values.ravel()[1:]
    constant = ((grid.tas[96:] - grid.tas[:96].mean("time")) ** 2).mean("time").values.ravel()[1:]
    for name in ("results", "skill"):
        scores = pd.read_csv(f"run/{name}.csv")
        assert_allclose(scores[["rmse", "skill"]].T, [squares**0.5, 1 - squares / constant])
    assert squares.max() < 0.3
    painted = figures["skill"].axes[0].collections[-1].get_array()
    assert_allclose(painted.compressed(), scores["skill"])
    model = SpatialRidge.load("run/model.spridge")
    assert_array_equal(xr.load_dataset("run/coefficients.nc")["coef"], model.coef_)
    long = served("run/model.spridge", fields.to_dataframe().reset_index())
    assert_allclose(long["predicted"], out["predicted"].values.reshape(120, 6)[:, 1:].ravel())
    for taken in ("grid.nc", "run/predictions.nc"):
        assert "is not from this command" in run_here(f"predict run field.nc -o {taken}", 2)


def test_stations_are_compared_by_the_mean_of_their_errors(tmp_path):
    downscaling(tmp_path)
    command = f"{FIELDS} data.series=stations.csv data.series_variable=all prior=diagonal"
    said = run_here(f"{command} data.stations=places.csv fitter=em,cv {SWEEP}")
    assert "diagonal em wins: it has the lowest RMSE in the mean over the targets" in said
    rows = pd.read_csv("sweep/results.csv")
    assert rows[["n", "n_test"]][:3].to_numpy().tolist() == [[96, 24], [94, 23], [96, 24]]
    (pair,) = pairs(read_design(load_results("sweep")))
    assert pair.difference("rmse").mean == pytest.approx(
        rows["rmse"][3:].mean() - rows["rmse"][:3].mean()
    )
    for job in "01":
        run_here(f"predict sweep/{job} field.nc -o out.csv")
        out, tested = pd.read_csv("out.csv"), pd.read_csv(f"sweep/{job}/predictions.csv")
        pd.testing.assert_frame_equal(out[288:].reset_index(drop=True), tested[list(out)])
    assert "as the model's target is no grid" in run_here("predict sweep/0 field.nc -o out.nc", 2)


def test_folds_of_a_table_with_several_targets_and_gaps(table):
    command = f"{TABLE} data.target=[octane,other] data.folds=3 prior=diagonal"
    run_here(f"{command} model.shared_shape=true,false fitter=em,pls {SWEEP}")
    rows = pd.read_csv("sweep/0/predictions.csv")
    assert_allclose(rows["observed"], table[["octane", "other"]].to_numpy().ravel())
    rmse = ((rows["observed"] - rows["predicted"]) ** 2).groupby(rows["target"]).mean() ** 0.5
    assert_allclose(pd.read_csv("sweep/0/skill.csv")["rmse"], rmse)
    results = load_results("sweep")
    assert results.jobs[0].outcome.pooled["rmse"] == pytest.approx(rmse.mean())
    assert (len(results.table), len(results.rows)) == (12, 24)
    pair = next(pair for pair in pairs(read_design(results)) if pair.factor == "fitter")
    other, base = (results.jobs[fits["job"].iloc[0]].outcome.pooled["rmse"] for fits in pair.fits)
    assert pair.difference("rmse").mean == pytest.approx(other - base)
    table.loc[1, "900"] = np.nan
    long = served("sweep/0/model.spridge", table[:3])
    assert long["target"].tolist() == ["octane", "other"] * 3
    assert long["predicted"].isna().tolist() == [False, False, True, True, False, False]


@pytest.mark.parametrize(("target", "second"), [("label", "no"), ("digit", 8)])
def test_classes_keep_their_labels_and_get_their_scores(target, second, table, figures):
    run_here(
        f"{TABLE} data.target={target} model.family=binary data.test_size=40 hydra.run.dir=run"
    )
    X, y = table.iloc[:, 1:13], table[target]
    model = SpatialLogistic.load("run/model.spridge")
    probability, hit = model.predict_proba(X.to_numpy())[:, 1], y[80:] == second
    assert model.classes_[1] == second
    assert pd.read_csv("run/results.csv").loc[
        0, ["log_loss", "brier", "accuracy", "auc"]
    ].tolist() == pytest.approx(
        [
            metrics.log_loss(hit, probability[80:]),
            metrics.brier_score_loss(hit, probability[80:]),
            model.score(X[80:].to_numpy(), y[80:]),
            metrics.roc_auc_score(hit, probability[80:]),
        ]
    )
    assert (
        sum(bar.get_height() for bar in figures["calibration"].axes[1].containers[1]) == hit.sum()
    )
    for _ in range(2):
        assert f"the probability of {second}" in run_here("predict run table.csv -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["probability"], probability)
    assert ",=" not in Path("out.csv").read_text()
    assert (
        served("run/model.spridge", X)["predicted"].tolist() == model.predict(X.to_numpy()).tolist()
    )


def test_counts_get_their_deviance_and_intervals_of_whole_numbers(table, figures):
    run_here(f"{TABLE} data.target=spikes model.family=count data.folds=3 hydra.run.dir=run")
    rows, pooled = pd.read_csv("run/predictions.csv"), load_results("run").jobs[0].outcome.pooled
    deviance = metrics.mean_poisson_deviance(rows["observed"], rows["predicted"])
    assert pooled["deviance"] == pytest.approx(deviance)
    assert (
        0.92 < pooled["coverage"] == rows["observed"].between(rows["lower"], rows["upper"]).mean()
    )
    assert not (rows[["lower", "upper"]] % 1).any(axis=None)
    assert {"calibration", "interval_coverage"} <= figures.keys()
    assert SpatialPoisson.load("run/model.spridge").dispersion_ == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("split", ["data.folds=10", "data.time_ordered=true data.test_size=80"])
@pytest.mark.parametrize(
    ("settings", "score"),
    [
        ("data.target=label model.family=binary", "log_loss"),
        ("data.target=[spikes,rare] model.family=count", "deviance"),
    ],
)
def test_the_verdict_goes_by_the_familys_loss(settings, score, split, table):
    said = run_here(f"{TABLE} {settings} {split} prior=diagonal prior.variance=null,1e-9 {SWEEP}")
    assert "with prior.variance=null wins: it has the lowest" in said
    results = load_results("sweep")
    (pair,) = pairs(read_design(results))
    means = results.table.groupby("job")[score].mean()
    assert abs(pair.difference(score).mean) == pytest.approx(means[1] - means[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("data.target=label", "the words =yes, no. For two classes, set model.family=binary"),
        ("data.target=spikes model.family=binary", "Only binary classification"),
        ("data.target=one model.family=binary", "one class to learn from, 1"),
        ("data.target=late model.family=binary", "In the training rows, the target late has one"),
        ("data.target=octane model.family=count", "a count cannot be negative"),
        ("data.target=half model.family=count", "holds 0.5, and a count is a whole number"),
        ("data.target=[octane,none]", "The target none has no valid rows"),
        ("data.target=[octane,Octane]", "must not repeat a column"),
        ("data.target=digit model.family=binary fitter=pls", "needs fitter=em"),
        ("data.target=rare model.family=count model.noise=ar1", "model.noise=ar1 has no use"),
        ("data.target=rare model.family=poisson", "one of: gaussian, binary, count"),
    ],
)
def test_a_target_that_does_not_suit_is_refused_before_any_job(settings, message, table):
    more = {"one": 1, "late": (np.arange(120) > 110) * 1, "half": 0.5, "none": np.nan}
    table.assign(**more).to_csv("table.csv", index=False)
    assert message in run_here(f"{TABLE} {settings} hydra.run.dir=run", 2)
    assert not Path("run").exists()


@pytest.mark.parametrize("name", ["grid", "each", "binary", "count"])
def test_stored_models_of_each_kind_predict_what_they_did(name):
    """The fixtures are synthetic, and must never be written again."""
    new = FIXTURES / ("field.nc" if name == "grid" else "table.csv")
    run_here(f"predict {FIXTURES / name}.spridge {new} -o out.csv")
    expected = pd.read_csv(FIXTURES / f"{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, rtol=1e-8)
