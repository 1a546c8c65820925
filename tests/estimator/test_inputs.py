"""Images and columns of words give the fit of the matrix that a user would make by hand."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import (
    AutoRidge,
    Sites,
    SpatialLogistic,
    SpatialPoisson,
    SpatialRidge,
    Term,
    inspection,
    load,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 12))
Y = X @ np.sin(np.arange(12) / 3) + RNG.normal(0, 0.5, 80)
BATCH = np.array(["b", "a", "c", "a"] * 20)
KINDS = {
    SpatialRidge: Y,
    AutoRidge: Y,
    SpatialLogistic: np.digitize(Y, [-1, 1]),
    SpatialPoisson: np.exp(Y / 4).round(),
}


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 2)])
@pytest.mark.parametrize("kind", KINDS)
def test_images_and_volumes_lie_on_a_grid(kind, shape, tmp_path):
    images, y = X.reshape(80, *shape), KINDS[kind]
    flat = kind(sites=Sites.grid(*shape)).fit(X, y)
    model = kind().fit(images, y)
    model.save(tmp_path / "model.spridge")
    assert model.sites is None
    for each in model, load(tmp_path / "model.spridge"):
        assert_allclose(each.coef_, flat.coef_)
        assert_allclose(each.predict(images), flat.predict(X))
        assert inspection.coefficients(each).coef.shape[-len(shape) :] == shape


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, np.ma.asarray, dask.array.from_array, xr.DataArray]
)
def test_images_may_be_any_array(form):
    images = form(X.reshape(80, 3, 4))
    expected = SpatialRidge(sites=Sites.grid(3, 4)).fit(X, Y).predict(X)
    assert_allclose(SpatialRidge().fit(images, Y).predict(images), expected)


def test_images_of_another_shape_are_refused_unless_labels_put_them_in_order():
    images = X.reshape(80, 3, 4)
    model = SpatialRidge().fit(images, Y)
    for other in images.transpose(0, 2, 1), X.reshape(80, 2, 6):
        with pytest.raises(ValueError, match=r"the model's grid has \(3, 4\)"):
            model.predict(other)
    with pytest.raises(ValueError, match=r"shape \(3, 4\), and the model's grid has \(4, 3\)"):
        SpatialRidge(sites=Sites.grid(4, 3)).fit(images, Y)
    labelled = xr.DataArray(
        images, {"row": [5, 4, 3], "across": list("abcd")}, ["n", "row", "across"]
    )
    named = SpatialRidge().fit(labelled, Y)
    assert_allclose(
        named.predict(labelled[:, ::-1].transpose("n", "across", ...)), model.predict(images)
    )
    assert inspection.coefficients(named).coef.sel(row=3, across="b") == pytest.approx(
        model.coef_[9]
    )


def with_words(dtype=object):
    frame = pd.DataFrame(X, columns=range(900, 912))
    frame.insert(3, "batch", pd.Series(BATCH, dtype=dtype))
    return frame


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("kind", KINDS)
def test_an_unpenalised_column_of_words_is_coded(kind, dtype, tmp_path):
    coded, y = np.insert(X, [3], BATCH[:, None] == ["b", "c"], axis=1), KINDS[kind]
    by_hand = kind(unpenalized=[3, 4]).fit(coded, y)
    model = kind(unpenalized=["batch"]).fit(with_words(dtype), y)
    model.save(tmp_path / "model.spridge")
    for each in model, load(tmp_path / "model.spridge"):
        assert_allclose(each.coef_, by_hand.coef_, atol=1e-6)
        assert_allclose(each.predict(with_words()[:2]), by_hand.predict(coded[:2]), atol=1e-6)
    found = inspection.coefficients(model)
    assert found.unpenalized.values.tolist() == ["batch=b", "batch=c"]
    assert found.column.values.tolist() == list(range(900, 912))


def test_positions_count_the_columns_as_they_were_given():
    terms = [Term("low", slice(3)), Term("high", slice(4, None))]
    model = SpatialRidge(terms=terms, unpenalized=[3]).fit(with_words(), Y + 5 * (BATCH == "c"))
    assert_allclose(model.coef_[3:5], [0, 5], atol=0.5)
    assert "batch=c" in model.summary()


def test_words_are_coded_as_on_the_command_line(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    with_words().assign(y=Y).to_csv("table.csv", index=False)
    settings = "data.path=table.csv data.target=y data.unpenalized=[batch] data.test_size=0"
    run_here(f"data=table {settings} tracking=false hydra.run.dir=run")
    model = SpatialRidge(unpenalized=["batch"]).fit(with_words(), Y)
    assert_allclose(
        load("run").predict(with_words())["predicted"], model.predict(with_words()), 1e-5
    )
    model.save("model.spridge")
    run_here("predict model.spridge table.csv -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["predicted"], model.predict(with_words()))


def test_words_that_cannot_be_coded_are_named():
    frame = with_words()
    model = SpatialRidge(unpenalized=["batch"]).fit(frame, Y)
    with pytest.raises(ValueError, match="batch holds d, which no training row has"):
        model.predict(frame.replace({"c": "d"}))
    with pytest.raises(ValueError, match="no batch in row 2"):
        model.predict(frame.replace({"c": None}))
    with pytest.raises(ValueError, match=r"unpenalized=\['batch'\]"):
        SpatialRidge().fit(frame, Y)
    with pytest.raises(ValueError, match="Spell each level one way"):
        model.fit(frame.replace({"a": "wet", "b": "Wet"}), Y)
