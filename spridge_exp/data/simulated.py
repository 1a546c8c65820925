"""The source `data=simulated` draws the data of the paper's simulation."""

from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from spridge_exp.data.base import Dataset, Source, Truth
from spridge_exp.priors.base import PRIORS, Prior
from spridge_exp.priors.matern import Matern
from spridge_exp.priors.structure import mean_basis
from spridge_exp.sites import Sites
from spridge_exp.support import memory

_ROW_PRIOR = Matern(variance=6.0, range=2.0, smoothness=1.5)
_MEAN = "[], [constant] or [constant, slope, slope]"
_COEF, _TRAIN_ROWS, _TEST_ROWS, _TRAIN_NOISE, _TEST_NOISE = range(5)


class Simulated(Source):
    """Correlated rows on a square grid, and coefficients from a prior. n/2 more rows test."""

    replicated = True
    has_truth = True
    follows: ClassVar = {"n": "n", "truth": "prior.name"}

    n: int = Field(800, ge=4, description="training rows")  # 2 test rows have a deviation
    grid: int = Field(15, ge=2, description="sites along each side of the square")
    truth: str = Field(
        "matern", description="the name of a prior or a sum; it draws the coefficients"
    )
    params: dict[str, Any] = Field({}, description="its parameters, as in data.params.alpha=0.5")
    mean: tuple[float, ...] = Field((), description=f"{_MEAN}; its mean")
    noise: Literal["gaussian", "uniform"] = Field("gaussian", description="or uniform")
    noise_variance: float = Field(36, ge=0)
    noise_mean: float = 0
    fixed_x: bool = Field(False, description="true: every replicate has the same X")

    def model_post_init(self, context: Any) -> None:
        if len(self.mean) not in (0, 1, 3):
            raise self.refusal("mean", f"must be {_MEAN}")
        _ = self._prior

    @cached_property
    def _prior(self) -> Prior:
        """Return the true prior. It is kept, so that one factorisation serves every replicate."""
        given = f"data.truth={self.truth}"
        try:
            PRIORS.check_name(self.truth)
            given = " ".join(f"data.params.{name}={value}" for name, value in self.params.items())
            return PRIORS.build(self.truth, self.params)
        except ValueError as error:
            raise ValueError(f"{given}: {error}") from None

    @cached_property
    def _sites(self) -> Sites:
        return Sites.grid(self.grid, self.grid)

    def describe(self) -> str:
        return "simulated data"

    def check(self) -> tuple[int, int]:
        d = self.grid**2
        memory.require(
            8 * (2.5 * self.n * d + 4 * d * d),
            f"Simulating n={self.n} rows on data.grid={self.grid} ({d:,} sites)",
            "Lower n or data.grid.",
        )
        return self.n, d

    def load(self, seed: int, replicate: int) -> Dataset:
        # A stream for each part: a sweep over n or the noise then keeps the other parts as they
        # are, which pairs its comparisons.
        def stream(part: int) -> np.random.Generator:
            fixed = self.fixed_x and part in (_TRAIN_ROWS, _TEST_ROWS)
            key = (0 if fixed else replicate, part)
            return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

        sites, n = self._sites, self.n
        basis = mean_basis(sites, {0: None, 1: "constant", 3: "linear"}[len(self.mean)])
        coef = basis @ np.array(self.mean) + self._prior.sample(sites, stream(_COEF))
        X_train = _ROW_PRIOR.sample(sites, stream(_TRAIN_ROWS), n)
        X_test = _ROW_PRIOR.sample(sites, stream(_TEST_ROWS), n // 2)
        y_train = X_train @ coef + self._draw_noise(stream(_TRAIN_NOISE), n)
        y_test = X_test @ coef + self._draw_noise(stream(_TEST_NOISE), n // 2)
        truth = Truth(self.truth, self._prior.values(sites), self.noise_variance, coef, self.mean)
        return Dataset(X_train, y_train, X_test, y_test, sites, truth=truth)

    def _draw_noise(self, rng: np.random.Generator, size: int) -> np.ndarray:
        if self.noise == "uniform":
            standard = rng.uniform(-np.sqrt(3), np.sqrt(3), size)
        else:
            standard = rng.standard_normal(size)
        return self.noise_mean + np.sqrt(self.noise_variance) * standard
