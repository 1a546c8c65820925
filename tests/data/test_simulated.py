import subprocess
import sys

import numpy as np
import pytest
from builders import source


def simulated(**settings):
    return source("simulated", **{"n": 40, "grid": 4, "truth": "matern"} | settings)


def noise(data):
    return data.y_train - data.X_train @ data.truth.coef


def test_a_replicate_depends_on_the_seed_and_its_number_alone():
    used = simulated()
    other = used.load(0, 0)
    data = used.load(0, 3)
    np.testing.assert_array_equal(data.y_train, simulated().load(0, 3).y_train)
    assert not np.allclose(data.y_train, other.y_train)
    assert not np.allclose(data.y_train, used.load(3, 0).y_train)
    assert (data.X_train.shape, data.X_test.shape) == ((40, 16), (20, 16))
    assert not np.allclose(data.X_train[:20], data.X_test)


def test_sweeps_over_n_share_the_coefficients():
    small, large = simulated().load(0, 1), simulated(n=80).load(0, 1)
    np.testing.assert_array_equal(small.truth.coef, large.truth.coef)


def test_rows_and_noise_follow_the_paper():
    data = simulated(n=40_000).load(0, 0)
    h = np.linalg.norm(data.sites.coords[:, None] - data.sites.coords, axis=-1) / 2
    np.testing.assert_allclose(np.cov(data.X_train.T), 6 * (1 + h) * np.exp(-h), atol=0.15)
    assert noise(data).var() == pytest.approx(36, rel=0.03)
    assert data.truth.params == {"variance": 0.1, "range": 4, "smoothness": 1.5}


def test_uniform_noise_can_be_the_papers():
    drawn = noise(
        simulated(n=9000, noise="uniform", noise_mean=16, noise_variance=784 / 12).load(0, 0)
    )
    assert (drawn.min(), drawn.max()) == pytest.approx((2, 30), abs=0.05)


def test_true_parameters_reach_the_coefficients():
    data = simulated(truth="diagonal", grid=30, params={"variance": 50}).load(0, 0)
    assert data.truth.coef.var() == pytest.approx(50, rel=0.15)


def test_a_fixed_x_keeps_the_rows_and_redraws_the_rest():
    first, second = (simulated(fixed_x=True).load(0, replicate) for replicate in (0, 1))
    np.testing.assert_array_equal(first.X_train, second.X_train)
    assert not np.allclose(first.truth.coef, second.truth.coef)
    assert not np.allclose(noise(first), noise(second))


@pytest.mark.parametrize("mean", [[2.0], [2.0, 0.5, -1.0]])
def test_a_true_mean_shifts_the_coefficients(mean):
    data = simulated(mean=mean).load(0, 0)
    basis = np.column_stack([np.ones(16), data.sites.coords])[:, : len(mean)]
    np.testing.assert_allclose(data.truth.coef - simulated().load(0, 0).truth.coef, basis @ mean)
    assert data.truth.mean == tuple(mean)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": -5}, "n=-5 must be a whole number of at least 4"),
        ({"grid": 2.5}, "data.grid=2.5 must be a whole number"),
        ({"noise": "cauchy"}, "data.noise=cauchy must be one of: gaussian, uniform"),
        ({"noise_variance": -1}, "data.noise_variance=-1 must be a number of at least 0"),
        ({"mean": [1, 2]}, r"data.mean=\[1, 2\] must be"),
        ({"fixed_x": "maybe"}, "data.fixed_x=maybe must be true or false"),
        ({"truth": "matren"}, "data.truth=matren.*matern"),
        ({"truth": "car", "params": {"alpha": 1.2}}, "data.params.alpha=1.2"),
        ({"params": {"alpha": 0.5}}, "data.params.alpha=0.5"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulated(**settings)


def test_a_size_that_cannot_fit_is_refused_before_it_allocates():
    with pytest.raises(MemoryError, match=r"data.grid=3000 .* GB"):
        simulated(grid=3000).check()


def test_simulating_loads_no_file_libraries():
    code = (
        "import sys, spridge_exp.data.simulated;"
        "print({'pandas', 'xarray', 'pyproj'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
