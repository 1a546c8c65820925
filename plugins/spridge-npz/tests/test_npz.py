import numpy as np
import pytest
from spridge_npz import Npz

from spridge_exp.testing import check_source

RNG = np.random.default_rng(0)
SYNTHETIC = {
    "X": RNG.normal(size=(12, 3)),
    "Y": RNG.normal(size=(12, 2)),
    "target_names": ["fat", "water"],
    "coords": [[40, -10], [41, -10], [41, -9]],
    "test": np.arange(12) % 3 == 0,
}


def archive(folder, **changes):
    arrays = {name: each for name, each in (SYNTHETIC | changes).items() if each is not None}
    np.savez(folder / "set.npz", **arrays)
    return str(folder / "set.npz")


def test_conforms(tmp_path):
    check_source(Npz(path=archive(tmp_path), target="fat"))


def test_flags_of_any_type_split_the_named_target(tmp_path):
    path = archive(tmp_path, test=SYNTHETIC["test"] * 1, coords_kind="latlon", time_series=True)
    data = Npz(path=path, target="water").load(0, 0)
    np.testing.assert_array_equal(data.y_test, SYNTHETIC["Y"][::3, 1])
    np.testing.assert_array_equal(data.X_train[:2], SYNTHETIC["X"][1:3])
    np.testing.assert_allclose(data.sites.latlon, SYNTHETIC["coords"])
    assert (data.time_ordered, data.quantity) == (True, "water")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "data.target=null must be one of: fat, water"),
        ({"coords": None}, "lacks the arrays coords"),
        ({"test": np.arange(12)}, "a flag for each row"),
        ({"Y": SYNTHETIC["Y"].T}, "as many rows in Y as in X"),
        ({"X": np.array([{}])}, "without pickles"),
    ],
)
def test_a_bad_archive_is_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        Npz(path=archive(tmp_path, **changes)).check()
