"""A conformance test for authors of fitters."""

from collections.abc import Iterator

import numpy as np

from spridge_exp.data.simulated import Simulated
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.fitters.base import FITTERS, Fitter, Training
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.priors.base import Prior
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.priors.matern import Matern
from spridge_exp.testing.verdict import judge


def check_fitter(fitter: str | Fitter | type[Fitter]) -> None:
    """Raise an AssertionError that says what is wrong with a fitter, if anything is.

    On synthetic data it must learn, repeat itself from the seed, leave X and y as they were, and
    be true to what it declares. Any coefficients and intervals that it gives must make sense.
    """
    judge(fitter, FITTERS, _problems)


def _problems(fitter: Fitter) -> Iterator[str]:
    data = Simulated.from_config({"n": 400, "grid": 3, "noise_variance": 0.25}).load(0, 0)
    coef = data.truth.coef if data.truth and fitter.needs_truth else None
    data.X_train.flags.writeable = data.y_train.flags.writeable = False  # as a cache's are
    fitter.check(*data.X_train.shape)

    def fit(prior: Prior) -> Fitted:
        model = SpatialRidge(prior, data.sites)
        training = Training(data.X_train, data.y_train, data.sites, model, true_coef=coef)
        return Fitted(fitter.fit(training), len(data.sites))

    fitted = fit(Matern())
    mean, std = fitted.predict(data.X_test)
    if np.mean((mean - data.y_test) ** 2) > 0.5 * data.y_test.var():
        yield "it explains less than half of a target that is almost linear in X."
    if not np.allclose(fit(Matern()).predict(data.X_test)[0], mean, 1e-9):
        yield "two fits to the same data differ. Draw random numbers from training.seed."
    if np.allclose(fit(Diagonal(variance=1e-4)).predict(data.X_test)[0], mean) == fitter.uses_prior:
        yield f"its predictions say otherwise than uses_prior = {fitter.uses_prior}."
    if (covered := np.mean(np.abs(mean - data.y_test) <= 1.96 * std)) < 0.8 and std.max() >= 0:
        yield f"its 95% intervals cover {covered:.0%}. The std is that of a new observation."
    for name in ("coef_", "coef_std_"):
        if np.size(fitted.get(name, data.X_test[0])) != len(data.sites):
            yield f"{name} must have one value for each column of X, or it is left out."
    if fitter.maximises_evidence and not isinstance(fitted.model, SpatialRidge):
        yield "it says maximises_evidence = True, so it must return a SpatialRidge."
