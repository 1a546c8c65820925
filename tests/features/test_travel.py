import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spridge_exp.features.cells import choose_windows, projected_energy
from spridge_exp.features.gridded import Windows


def dense_mean(series, rows, lag, half):
    return np.mean([series[rows - lag + i] for i in range(-half, half + 1)], axis=0, dtype=float)


@given(st.integers(0, 999), st.sampled_from([0, 0.5, 1, 2, 7]))
def test_energy_is_the_square_of_the_papers_projected_wind(seed, exponent):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(0, 8, (2, 20, 5))
    bearing = rng.uniform(-180, 180, 5)
    toward = np.arctan2(u, v)
    projected = np.hypot(u, v) * np.abs(np.cos((np.radians(bearing) - toward) / 2)) ** exponent
    np.testing.assert_allclose(projected_energy(u, v, bearing, exponent), projected**2, atol=1e-8)


def test_wind_toward_the_target_counts_and_wind_away_or_calm_does_not():
    u, v = np.array([[10.0, 10], [-10, -10], [0, 0]]), np.zeros((3, 2))
    energy = projected_energy(u, v, np.array([90.0, np.nan]), 1)
    np.testing.assert_allclose(energy, [[100, 100], [0, 100], [0, 0]], atol=1e-12)


@given(st.integers(0, 999))
def test_window_means_match_the_definition(seed):
    rng = np.random.default_rng(seed)
    energy = rng.gamma(1, 50, (60, 7)).astype(np.float32)
    lag = rng.integers(0, 9, 7)
    half = rng.integers(0, lag + 1)
    windows = Windows.centred(lag, half)
    rows = np.sort(rng.choice(np.arange(windows.reach, 60), 20, replace=False))
    expected = [dense_mean(energy[:, j], rows, lag[j], half[j]) for j in range(7)]
    np.testing.assert_allclose(windows.means(energy, rows), np.transpose(expected), 1e-6)


@example(seed=0, max_lag=9, max_half=4, steps=1700, share=1.0, scale=1)
@example(seed=0, max_lag=9, max_half=4, steps=1700, share=0.3, scale=1)
@given(
    seed=st.integers(0, 999),
    max_lag=st.integers(0, 9),
    max_half=st.integers(0, 4),
    steps=st.sampled_from([80, 513, 1700]),
    share=st.sampled_from([0.3, 1.0]),
    scale=st.sampled_from([1e-6, 1, 1e6]),
)
def test_the_choice_is_that_of_an_exhaustive_search(seed, max_lag, max_half, steps, share, scale):
    rng, max_half = np.random.default_rng(seed), min(max_half, max_lag)
    energy = (rng.gamma(1, 50, (steps, 4)) + np.linspace(0, 300, steps)[:, None]).astype("f4")
    rows = np.arange(max_lag + max_half, steps)
    if share < 1:
        rows = rows[(rng.random(len(rows)) < share) & ((rows < 500) | (rows > 1100))]
    y = scale * (dense_mean(energy[:, 0], rows, max_lag, max_half) + rng.normal(0, 40, len(rows)))

    chosen = choose_windows(energy, rows, y, max_lag, max_half)

    for cell in range(4):
        scores = {
            (lag, half): np.corrcoef(y, dense_mean(energy[:, cell], rows, lag, half))[0, 1]
            for lag in range(max_lag + 1)
            for half in range(min(lag, max_half) + 1)
        }
        found = scores[tuple(chosen[:, cell])]
        assert found == pytest.approx(max(scores.values()), abs=1e-5)


def test_a_constant_cell_or_target_gets_no_lag():
    energy = np.column_stack([np.full(100, 0.1), np.arange(100) % 7]).astype(np.float32)
    rows = np.arange(10, 100)
    assert choose_windows(energy, rows, energy[rows - 3, 1], 5, 2)[0].tolist() == [0, 3]
    assert not choose_windows(energy, rows, np.ones(90), 5, 2).any()
