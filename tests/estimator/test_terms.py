"""Terms, sums and products as settings of the estimator."""

import numpy as np
import pandas as pd
import pytest
from builders import Exponential
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from spridge_exp import CAR, Diagonal, Matern, Prior, Sites, SpatialRidge, Term

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(50, 8)), columns=list("abcdefgh"))
Y = X @ np.hanning(8) + RNG.normal(0, 0.3, 50)
BOTH = Sites.product(lag=Sites.grid(2), band=Sites.grid(4))
HEAD, TAIL = Term("head", slice(5)), Term("tail", slice(5, None), "diagonal")


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({"prior": "car"}, "variance alpha"),
        ({"prior": "car + diagonal"}, "car.variance car.alpha diagonal.variance"),
        (
            {"prior": Diagonal() + (Exponential() + Diagonal())},
            "diagonal.variance exponential.variance exponential.range diagonal_2.variance",
        ),
        ({"prior": "car", "terms": [HEAD, TAIL]}, "head.variance head.alpha tail.variance"),
        (
            {"prior": CAR().on("lag") * CAR().on("band"), "sites": BOTH},
            "variance lag.alpha band.alpha",
        ),
        (
            {"prior": CAR().on("lag") * Diagonal().on("band") + Diagonal(), "sites": BOTH},
            "product.variance product.lag.alpha diagonal.variance",
        ),
    ],
)
def test_the_names_of_the_parameters(settings, names):
    assert list(SpatialRidge(**settings).fit(X, Y).prior_params_) == names.split()


@pytest.mark.parametrize(
    "columns",
    [[5, 6, 7], range(-3, 0), ["f", "g", "h"], X.columns[5:], np.arange(8) > 4, np.arange(5, 8)],
)
def test_columns_can_be_given_in_many_ways_and_saved(columns, tmp_path):
    expected = SpatialRidge(terms=[HEAD, TAIL]).fit(X, Y).coef_
    SpatialRidge(terms=[HEAD, Term("tail", columns, "diagonal")]).fit(X, Y).save(tmp_path / "m")
    assert_array_equal(SpatialRidge.load(tmp_path / "m").fit(X, Y).coef_, expected)


def test_one_term_is_the_plain_model_and_sites_follow_its_columns():
    order, places = [3, 0, 7, 1, 6, 2, 5, 4], np.arange(8.0) ** 1.3
    plain = SpatialRidge("matern", Sites.from_coords(places)).fit(X, Y)
    for settings in (
        {"terms": [Term("all", order, "matern", Sites.from_coords(places[order]))]},
        {"terms": [Term("all", slice(None))], "sites": plain.sites},
    ):
        assert_allclose(SpatialRidge(**settings).fit(X, Y).coef_, plain.coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "grid"),
    [
        ({}, {"prior": [Diagonal(variance=1e-6), "car+diagonal"]}),
        ({"prior": CAR(variance=1e-6) + Diagonal()}, {"prior__diagonal__variance": [1e-6, 1]}),
        ({"terms": [HEAD, TAIL]}, {"terms__head__prior": [Diagonal(variance=1e-6), "car"]}),
        ({"terms": [HEAD, TAIL]}, {"terms__tail__prior__variance": [1e-6, 1]}),
        (
            {"prior": Matern().on("lag") * Matern().on("band"), "sites": BOTH},
            {"prior__band__variance": [1e-6, 1]},
        ),
    ],
)
def test_a_grid_search_reaches_each_part_and_leaves_the_original(settings, grid):
    model = SpatialRidge(**settings)
    before = repr(model)
    assert GridSearchCV(model, grid, cv=2, error_score="raise").fit(X, Y).best_index_ == 1
    assert repr(model) == repr(clone(model)) == before


def test_a_model_is_saved_as_it_was_fitted(tmp_path):
    prior = CAR() + Diagonal()
    model = SpatialRidge(terms=[Term("all", slice(None), prior)]).fit(X, Y)
    prior.set_params(car__alpha=0.1)
    model.save(tmp_path / "model")
    assert repr(SpatialRidge.load(tmp_path / "model").terms[0].prior) == "CAR() + Diagonal()"


def test_a_model_predicts_without_a_parts_package(tmp_path):
    gone = type("Gone", (Exponential,), {})
    model = SpatialRidge(terms=[Term("head", slice(5), gone() + Diagonal()), TAIL]).fit(X, Y)
    model.save(tmp_path / "model")
    gone.__qualname__ = "Renamed"
    loaded = SpatialRidge.load(tmp_path / "model")
    assert not isinstance(loaded.terms[0].prior, Prior)
    assert_array_equal(loaded.predict(X, return_std=True), model.predict(X, return_std=True))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"terms": [HEAD, Term("tail", slice(4, 8))]},
            "'head' and the term 'tail' overlap in .*'e'",
        ),
        ({"terms": [HEAD, Term("tail", [6, 7])]}, "leave out column 'f'"),
        ({"terms": [HEAD, TAIL], "unpenalized": "h"}, "npenalized and the term 'tail' overlap"),
        ({"terms": [HEAD, Term("tail", [5, 6, 7, -1])]}, "lists column 'h' twice"),
        ({"terms": [HEAD, Term("tail", ["f", "z"])]}, "'tail' holds 'z'"),
        ({"terms": [HEAD, Term("tail", slice("f", "h"))]}, "slice must count"),
        ({"terms": [HEAD, TAIL, Term("more", slice(8, 9))]}, "'more' has none"),
        ({"terms": [HEAD, Term("head", [5, 6, 7])]}, "2 terms have the name 'head'"),
        ({"terms": [HEAD, Term("tail", [5, 6, 7], sites=BOTH)]}, "'tail': sites holds 8"),
        ({"terms": [HEAD, Term("tail", [5, 6, 7], "mattern")]}, "'tail'.*Did you mean matern"),
        ({"terms": [Term("all", slice(None), "car")], "prior": "diagonal"}, "has no use"),
        ({"unpenalized": [True] + [False] * 7}, "unpenalized holds True"),
        ({"terms": []}, "empty"),
        ({"terms": HEAD}, "must be a list"),
        ({"prior": "matern+"}, "on each side"),
        ({"prior": "matern+cra"}, "Did you mean car"),
        ({"prior": CAR().on("lag") * CAR().on("band")}, "axis 'lag', and these have no named"),
        ({"prior": CAR().on("lag") * CAR().on("x"), "sites": BOTH}, "'x', and .* lag, band"),
        ({"prior": CAR().on("lag"), "sites": BOTH}, "nothing of the sites' axis 'band'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(**settings).fit(X, Y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Matern() * CAR(), "one prior on one axis"),
        (lambda: Matern().on("lag") * CAR().on("lag"), "two priors on the axis 'lag'"),
        (lambda: (Matern() + CAR()).on("lag"), "Multiply first"),
        (lambda: (Matern() + CAR()).set_params(range=1), "no setting 'range'.*matern__range"),
        (lambda: Term("a.b", [0]), "without \\."),
        (lambda: SpatialRidge(terms=[HEAD]).set_params(terms__haed__prior="car"), "terms__head__"),
    ],
)
def test_bad_combinations_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
