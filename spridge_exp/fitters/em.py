"""`fitter=em` is the estimator's own fit."""

from typing import Any

from spridge_exp.estimator.problem import SearchSettings
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.fitters.cv import CrossValidation

_FOLDS = 10
_FALLBACK = (
    "With replicates counted as one sample, the evidence of a fit found no signal. That fit is "
    "plain ridge instead, with the penalty that predicts held-out samples best."
)


class EM(Fitter, SearchSettings):
    """Maximise the evidence."""

    maximises_evidence = True
    takes_many_targets = True

    def takes_any_family(self) -> bool:
        return self.accelerate

    def fit(self, training: Training) -> Any:
        model = training.model
        if not hasattr(model, "noise"):  # of classes or counts
            model.set_params(max_iter=self.max_iter, tol=self.tol)
            return model.fit(training.X, training.y, sample_weight=training.sample_weight)
        model.set_params(**dict(self))
        # Autocorrelated noise takes the place of weights for rows that repeat one another.
        if model.noise == "ar1":
            return model.fit(training.X, training.y, times=training.times)
        if training.statistics and not (model.nonlinear or model.noise):
            return model.fit_statistics(training.statistics)
        groups = training.groups if model.noise else None
        model.fit(training.X, training.y, training.sample_weight, groups=groups)
        if training.y.ndim > 1 or not _lost_to_replicates(training):
            return model
        ridge = CrossValidation(folds=len(training.folds(_FOLDS))).fit(training)
        ridge.notes_ = (*ridge.notes_, _FALLBACK)
        return ridge


def _lost_to_replicates(training: Training) -> bool:
    """Return whether weighted replicates drove every variance of the prior to zero.

    The evidence charges for each direction in which replicates differ, and credits their sample
    with one row. So it can prefer a constant that held-out samples refute. With no variance left
    the priors are all alike, and cross-validation can still choose that constant.
    """
    if training.group_weight is None or (training.group_weight == 1).all():
        return False
    model = training.model
    unshrunk = model.fit_intercept + training.X.shape[1] - len(training.sites)
    is_estimated = any(name.rpartition(".")[2] == "variance" for name in model.at_bounds_)
    return is_estimated and model.effective_dof_ < unshrunk + 0.5
