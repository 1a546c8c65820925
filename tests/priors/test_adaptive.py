import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spridge_exp import Adaptive, Matern, Sites, SpatialRidge
from spridge_exp.priors.adaptive import hats


def on_the_earth(lat, lon):
    return Sites.from_latlon(*(each.ravel() for each in np.meshgrid(lat, lon, indexing="ij")))


LAYOUTS = {
    "line": Sites.grid(200),
    "two bands": Sites.from_coords(np.r_[:100, 400:500]),
    "grid": Sites.grid(14, 16),
    "volume": Sites.grid(6, 6, 6),
    "across the date line": on_the_earth(np.arange(10, 60, 4), np.arange(150, 220, 4)),
    "globe": on_the_earth(np.arange(-75, 90, 15), np.arange(0, 360, 18)),
}


@pytest.mark.parametrize("sites", LAYOUTS.values(), ids=LAYOUTS)
def test_it_finds_where_the_signal_is(sites):
    rng = np.random.default_rng(0)
    distance = sites.distances(sites[:1] if sites.latlon is not None else sites[30:31])[:, 0]
    near = distance < np.percentile(distance, 6)
    X, coef = rng.normal(size=(90, len(sites))), near * rng.normal(size=len(sites))
    y = X @ coef + rng.normal(0, 0.3, 90)
    plain, model = (SpatialRidge(name, sites).fit(X, y) for name in ("matern", "adaptive"))
    assert model.converged_
    assert 24 <= len(hats(sites, 32)) <= 44
    assert model.prior_params_["range"] == plain.prior_params_["range"]
    assert np.median(model.prior_variance_[near]) > 30 * np.median(model.prior_variance_[~near])
    assert np.linalg.norm(model.coef_ - coef) < 0.5 * np.linalg.norm(plain.coef_ - coef)
    assert not model.evidence_comparable_
    assert "held-out" in model.summary()


@given(seed=st.integers(0, 999), d=st.integers(1, 80), axes=st.integers(1, 7))
def test_the_hats_add_to_one_on_any_sites(seed, d, axes):
    rng = np.random.default_rng(seed)
    sites = Sites.from_coords(rng.integers(0, rng.integers(1, 9, axes), (d, axes)))
    total = sum(np.bincount(columns, taper, d) for columns, taper in hats(sites, 32))
    assert_allclose(total, 1)


def test_a_line_has_32_even_hats():
    x = np.linspace(1100, 2498, 700)
    found = [np.bincount(columns, taper, 700) for columns, taper in hats(Sites.from_coords(x), 32)]
    expected = [np.interp(x, np.linspace(1100, 2498, 32), peak) for peak in np.eye(32)]
    assert_allclose(found, expected, atol=1e-9)


def test_draws_have_new_levels_unless_they_are_fixed():
    sites, rng = Sites.grid(20), np.random.default_rng(0)
    free = [Adaptive(variance=1, patches=2).sample(sites, rng, 300)[:, 0].var() for _ in range(300)]
    assert np.std(np.log(free)) == pytest.approx(2, abs=0.2)
    held = Adaptive(variance=1, patches=2, levels=[0, 3]).sample(sites, rng, 5000).var(axis=0)
    assert held[[0, -1]] == pytest.approx(np.exp([0, 3]), rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"patches": 1}, "from 2 to 256"),
        ({"levels": "high"}, "list of log variances"),
        ({"levels": [0, 0], "patches": 3}, "2 numbers, and there are 3 patches"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SpatialRidge(Adaptive(**settings)).fit(np.eye(10), np.arange(10))


def test_real_spectra_and_curves(sample_data):
    ratios = []
    for name in ("yarn", "cookie", "corn", "canada", "dti_pasat"):
        data = np.load(sample_data / "regression" / f"{name}.npz")
        X, sites, folds = data["X"], Sites.from_coords(data["coords"]), data["groups"] % 3
        for y in data["Y"].T:
            squares = np.zeros(2)
            for held in (folds == fold for fold in range(3)):
                plain = SpatialRidge(Matern(), sites).fit(X[~held], y[~held])
                # The range that it would find itself, which halves the test's time.
                prior = Adaptive(range=plain.prior_params_["range"])
                models = plain, SpatialRidge(prior, sites).fit(X[~held], y[~held])
                squares += [np.sum((model.predict(X[held]) - y[held]) ** 2) for model in models]
            ratios.append(np.sqrt(squares[1] / squares[0]))
    assert np.exp(np.mean(np.log(ratios))) < 0.65
    assert max(ratios) < 1.15
