"""`fitter=em`: the estimator's own fit."""

from typing import Any

from spridge_exp.estimator.problem import SearchSettings
from spridge_exp.fitters.base import Fitter, Training


class EM(Fitter, SearchSettings):
    """Maximise the evidence."""

    maximises_evidence = True

    def fit(self, training: Training) -> Any:
        model = training.model.set_params(**dict(self))
        if model.noise:  # which takes the place of weights for rows that repeat one another
            return model.fit(training.X, training.y, times=training.times)
        if training.statistics:
            return model.fit_statistics(training.statistics)
        return model.fit(training.X, training.y, training.sample_weight)
