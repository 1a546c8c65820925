import json
import pickle
import zipfile
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spridge_exp import CAR, Matern, Sites, SpatialRidge

FIXTURES = Path(__file__).parent / "fixtures"
COORDS = dense.grid(5, 6)
X, Y, _ = dense.simulate(0, "car", COORDS, 70, noise=1.0)


@pytest.mark.parametrize("rows", [12, 70])
@pytest.mark.parametrize(
    "model",
    [
        SpatialRidge("diagonal", fit_intercept=False),
        SpatialRidge(Matern(start={"range": 200}), Sites.from_latlon(*COORDS.T, focus=(1, 2))),
        SpatialRidge("car", Sites.from_coords(COORDS[1:]), unpenalized=["x0"], prior_mean="linear"),
        SpatialRidge(CAR(alpha=0.5), Sites.from_coords(COORDS, 2 * Sites.grid(5, 6).adjacency)),
    ],
)
def test_a_loaded_model_is_the_same(model, rows, tmp_path, limits):
    limits.dense_sites = 10  # so that 12 rows take the wide form
    frame = pd.DataFrame(X).add_prefix("x")
    model.fit(frame[:rows], Y[:rows]).save(tmp_path / "first")
    SpatialRidge.load(tmp_path / "first").save(tmp_path / "second")
    expected = model.predict(frame, return_std=True)
    for copy in (SpatialRidge.load(tmp_path / "second"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(frame, return_std=True), expected)
        assert_array_equal(copy.sample_coef(2, 0), model.sample_coef(2, 0))
        assert copy.summary() == model.summary()
        assert copy.fit(frame[:rows], Y[:rows]).log_evidence_ == pytest.approx(model.log_evidence_)


@pytest.mark.parametrize("y", [Y, np.column_stack([Y, Y**2])])
def test_predictions_and_files_follow_attributes_that_a_fitter_assigns(y, tmp_path):
    model = SpatialRidge("diagonal").fit(X, y)
    model.coef_, model.intercept_ = 0 * model.coef_, y[0]
    model.at_bounds_, model.converged_, model.notes_ = ("variance",), False, ("Shrunk.",)
    model.save(tmp_path / "model")
    for each in (model, SpatialRidge.load(tmp_path / "model")):
        assert_array_equal(each.predict(X[:1]), y[:1])
        assert (each.at_bounds_, each.converged_) == (("variance",), False)
        assert each.summary().endswith("Shrunk.")


def test_a_format_1_model_still_predicts_what_it_did():
    """The fixtures are synthetic, and must never be written again."""
    table = np.loadtxt(FIXTURES / "synthetic_format1.csv", delimiter=",")
    model = SpatialRidge.load(FIXTURES / "synthetic_format1.spridge")
    assert_allclose(model.predict(table[:, :-2], return_std=True), table[:, -2:].T, 1e-12)
    assert set(model.prior_params_) == {"variance", "alpha"}


@pytest.mark.parametrize("name", ["synthetic_terms", "synthetic_tilted"])
def test_a_stored_wide_model_keeps_its_intervals(name):
    """They are computed on loading: from patches, a product and a sum in the first, and in the
    second from neighbours that were found without looking for a tilted lattice."""
    table = np.loadtxt(FIXTURES / f"{name}.csv", delimiter=",")
    model = SpatialRidge.load(FIXTURES / f"{name}.spridge")
    assert_allclose(model.predict(table[:, :-2], return_std=True), table[:, -2:].T, 1e-8)


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path, model = tmp_path / "model", SpatialRidge().fit(X, Y)
    path.write_text("old")
    model.trace_ = [print]  # which only a pickle could hold, so the archive fails half written
    with pytest.raises(ValueError, match="Object arrays cannot be saved"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cut", "is damaged"),
        ("flipped", "is damaged"),
        ("pickle", "is damaged"),
        ("new", "Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(fault, message, tmp_path):
    path, whole = tmp_path / "waves.spridge", (FIXTURES / "synthetic_format1.spridge").read_bytes()
    if fault in ("cut", "flipped"):
        middle = whole.index(b"posterior_root.npy") + 400
        path.write_bytes(whole[:middle] + (b"" if fault == "cut" else b"?" + whole[middle + 1 :]))
    else:
        with zipfile.ZipFile(path, "w") as archive:
            manifest = {"format": 2 if fault == "new" else 1, "sections": {"model": {}}}
            archive.writestr("spridge_exp.json", json.dumps(manifest))
            with archive.open("model/coef_.npy", "w") as member:
                np.save(member, np.array([print]), allow_pickle=True)
    with pytest.raises(ValueError, match=f"waves.spridge .*{message}"):
        SpatialRidge.load(path)
