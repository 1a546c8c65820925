"""Every prior keeps the same contract."""

import weakref

import dense
import numpy as np
import pandas as pd
import pytest
from builders import Exponential, broken, fit_with

from spridge_exp import CAR, Adaptive, Diagonal, Matern, Parameter, Prior, Sites, SpatialRidge
from spridge_exp.priors.parameter import search_axis


@pytest.mark.parametrize("fitter", ["em", "plain", "oracle"])
def test_a_covariance_alone_is_enough(fitter):
    rng, sites = np.random.default_rng(0), Sites.grid(5, 5)
    X, coef = rng.normal(size=(90, 25)), Exponential().sample(sites, rng)
    y = X @ coef + rng.normal(size=90)
    evidences = []
    for prior in (Exponential(), Matern(smoothness=0.5)):
        model = SpatialRidge(prior, sites, accelerate=fitter == "em")
        model = fit_with("oracle", model, X, y, coef) if fitter == "oracle" else model.fit(X, y)
        evidences.append(model.log_evidence_)
    assert evidences[0] == pytest.approx(evidences[1], abs=1e-5)


@pytest.mark.parametrize(
    ("prior", "name"), [(Diagonal, "diagonal"), (Matern, "matern"), (CAR, "car")]
)
def test_draws_at_the_defaults_are_the_papers_truth(prior, name):
    draws = prior().sample(Sites.grid(3, 4), np.random.default_rng(0), 50_000)
    sigma = dense.covariance(name, dense.grid(3, 4), **dense.TRUTHS[name])
    np.testing.assert_allclose(np.cov(draws.T), sigma, atol=0.03 * sigma.max())


def test_mistakes_in_a_declaration_are_named():
    with pytest.raises(TypeError, match="either covariance or precision"):
        broken(Prior)()
    with pytest.raises(TypeError, match="'start': it is reserved"):
        broken(Exponential, start=Parameter(1.0))
    with pytest.raises(ValueError, match=r"no setting 'rnage'\. It has: variance, range"):
        Exponential(rnage=1)
    with pytest.raises(ValueError, match="default=2 must be"):
        Parameter(2, bounds=(0, 1), scale="linear")


def test_real_spectra(sample_data):
    frame = pd.read_csv(sample_data / "spectra" / "gasoline.csv")
    y, sites = frame.pop("octane"), Sites.from_coords(frame.columns.astype(float))
    matern, car = (SpatialRidge(name, sites).fit(frame[:50], y[:50]) for name in ("matern", "car"))
    assert matern.prior_params_["range"] == pytest.approx(10.2, abs=0.05)
    assert car.prior_params_["alpha"] == pytest.approx(0.9955, abs=1e-4)


@pytest.mark.parametrize("scale", ["log", "distance", "logit", "linear", "circular"])
def test_a_difference_step_past_a_limit_stays_an_allowed_value(scale):
    parameter = Parameter(2.0, (1, 6), scale)
    along = search_axis(parameter, Sites.grid(11))
    for x in np.clip(along.limits, -20, 20) + np.array([-1e-4, 1e-4]):
        assert parameter.check("p", along.decode(x)) == along.decode(x)


@pytest.mark.parametrize("prior", [Diagonal(), Matern(), CAR(), Adaptive(patches=2), Exponential()])
def test_a_matrix_is_shared_until_the_shape_changes_and_is_freed_with_its_prior(prior):
    sites = Sites.grid(4, 5)
    on_sites = prior._on_sites(sites)
    values = prior.values(sites) | dict.fromkeys(on_sites.axes, 0.5)
    matrix = on_sites.at(values)
    assert on_sites.at(values | {"variance": 9}) is matrix
    for name in on_sites.axes:
        assert not np.allclose(on_sites.at(values | {name: 0.7}).dense, matrix.dense)
    latest = weakref.ref(on_sites.at(values))
    del on_sites, matrix
    assert latest() is None
