import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import random_wind
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp import SpatialRidge

FIELD = random_wind(30, lat=(43.1, 44.1, 46.1)).u
STACKED = FIELD.stack(cell=("lat", "lon"))
Y = STACKED.values @ np.arange(12.0) + np.random.default_rng(1).normal(size=30)
LABELLED = {
    "stacked": STACKED,
    "coordinates without an index": STACKED.reset_index("cell"),
    "named": xr.DataArray(STACKED.values, {"site": list("abcdefghijkl")}, ("row", "site")),
    "wavelengths": pd.DataFrame(STACKED.values, columns=900.5 + np.arange(12)),
    "numbered": pd.DataFrame(STACKED.values),
    "two levels": STACKED.to_pandas(),
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for kind, X in LABELLED.items():
        SpatialRidge("diagonal").fit(X, Y).save(folder / kind)
    return {kind: SpatialRidge.load(folder / kind) for kind in LABELLED}


@given(kind=st.sampled_from(list(LABELLED)), order=st.permutations(range(12)))
def test_columns_are_put_in_order(models, kind, order):
    X, model = LABELLED[kind], models[kind]
    shuffled = X.iloc[:, order] if isinstance(X, pd.DataFrame) else X[:, order]
    expected = model.predict(STACKED.values, return_std=True)
    np.testing.assert_allclose(model.predict(shuffled, return_std=True), expected)


def test_a_grid_may_be_flipped_restacked_lazy_and_in_single_precision():
    model = SpatialRidge("diagonal").fit(STACKED, Y)
    other = FIELD.assign_coords(lat=FIELD.lat.astype("f4"))[:, ::-1].stack(place=("lon", "lat"))
    np.testing.assert_allclose(model.predict(other.chunk()), model.predict(STACKED))


def test_other_labels_are_refused_and_none_go_by_position(models):
    moved = FIELD.assign_coords(lon=FIELD.lon + 1).stack(cell=("lat", "lon"))
    with pytest.raises(ValueError, match=r"column 0 is '43.1, -24', and was '43.1, -25'"):
        models["stacked"].predict(moved)
    model = models["wavelengths"]
    np.testing.assert_allclose(model.predict(LABELLED["numbered"]), model.predict(STACKED.values))
    named = LABELLED["named"].to_pandas()
    with pytest.raises(ValueError, match="must be in the same order"):
        SpatialRidge("diagonal").fit(named, Y).predict(named.iloc[:, ::-1])
