"""The paper's simulation: correlated rows on a square grid, and coefficients from a prior."""

from functools import cached_property
from typing import Any

import numpy as np

from spridge_exp import memory
from spridge_exp.data.dataset import Dataset, Truth
from spridge_exp.data.settings import Settings
from spridge_exp.priors.mean import mean_basis
from spridge_exp.priors.registry import get_prior
from spridge_exp.sites import Sites

_ROW_COVARIANCE: dict[str, Any] = {"variance": 6.0, "range": 2.0, "smoothness": 1.5}
_COEF, _TRAIN_ROWS, _TEST_ROWS, _TRAIN_NOISE, _TEST_NOISE = range(5)


class SimulatedSource:
    """Draws replicates. Covariance factors are computed once and serve them all."""

    replicated = True
    has_truth = True
    label = "simulated data"

    def __init__(self, settings: Settings) -> None:
        self._n = settings.integer("n", 4)  # the n/2 test rows need a standard deviation
        self._side = settings.integer("grid", 2)
        self._noise = settings.choice("noise", ["gaussian", "uniform"])
        self._noise_variance = settings.number("noise_variance", 0)
        self._noise_mean = settings.number("noise_mean")
        self._fixed_x = settings.flag("fixed_x")
        self._mean = settings.numbers(
            "mean", (0, 1, 3), "[], [constant] or [constant, slope, slope]"
        )
        self._truth = settings.text("truth", "the name of a prior")
        params = settings.mapping("params")
        try:
            prior = get_prior(self._truth)
        except ValueError as error:
            raise ValueError(f"data.truth={self._truth}: {error}") from None
        try:
            self._prior = prior(**params)
        except ValueError as error:
            given = " ".join(f"data.params.{name}={value}" for name, value in params.items())
            raise ValueError(f"{given}: {error}") from None
        self._row_prior = get_prior("matern")(**_ROW_COVARIANCE)

    def check(self) -> tuple[int, int]:
        d = self._side**2
        memory.require(
            8 * (2.5 * self._n * d + 4 * d * d),
            f"Simulating n={self._n} rows on data.grid={self._side} ({d:,} sites)",
            "Lower n or data.grid.",
        )
        return self._n, d

    def load(self, seed: int, replicate: int) -> Dataset:
        # A stream for each part: a sweep over n or the noise then keeps the other parts as they
        # are, which pairs its comparisons.
        def stream(part: int) -> np.random.Generator:
            fixed = self._fixed_x and part in (_TRAIN_ROWS, _TEST_ROWS)
            key = (0 if fixed else replicate, part)
            return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

        sites, n = self._sites, self._n
        coef = self._prior_mean + self._prior.sample(sites, stream(_COEF))
        X_train = self._row_prior.sample(sites, stream(_TRAIN_ROWS), n)
        X_test = self._row_prior.sample(sites, stream(_TEST_ROWS), n // 2)
        return Dataset(
            X_train=X_train,
            y_train=X_train @ coef + self._draw_noise(stream(_TRAIN_NOISE), n),
            X_test=X_test,
            y_test=X_test @ coef + self._draw_noise(stream(_TEST_NOISE), n // 2),
            sites=sites,
            truth=Truth(
                self._truth, self._prior.values(sites), self._noise_variance, coef, self._mean
            ),
        )

    @cached_property
    def _sites(self) -> Sites:
        return Sites.grid(self._side, self._side)

    @cached_property
    def _prior_mean(self) -> np.ndarray:
        if not self._mean:
            return np.zeros(len(self._sites))
        kind = "constant" if len(self._mean) == 1 else "linear"
        return mean_basis(self._sites, kind) @ np.array(self._mean)

    def _draw_noise(self, rng: np.random.Generator, size: int) -> np.ndarray:
        if self._noise == "uniform":
            standard = rng.uniform(-np.sqrt(3), np.sqrt(3), size)
        else:
            standard = rng.standard_normal(size)
        return self._noise_mean + np.sqrt(self._noise_variance) * standard
