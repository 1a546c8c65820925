"""One fit of a job: the fitter, and then the calibration of its model."""

import time
from collections.abc import Iterator

import numpy as np

from spridge_exp.data.base import Dataset
from spridge_exp.data.folding import samples_of
from spridge_exp.estimator.held_out import TooFewRows, calibrate
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.experiment.setups import Setup
from spridge_exp.fitters.base import Training
from spridge_exp.fitters.fitted import Fitted

_BLOCKS = 8  # of model.calibration=auto
_PASSED_ON = ("statistics", "times", "sample_weight", "groups")
_UNSEEN = (
    "some test rows have an unpenalised effect that their training rows do not show, such as a "
    "rare level. They are predicted without it."
)


def fit(setup: Setup, dataset: Dataset, is_large: bool) -> tuple[Fitted, float, list[str]]:
    """The model, the seconds that its fitter took, and what to know of it."""
    start = time.perf_counter()
    model = SpatialRidge(setup.prior.__sklearn_clone__(), dataset.sites, **setup.model)
    model.set_params(unpenalized=list(dataset.unpenalized) or None, verbose=is_large and "auto")
    model.set_params(terms=setup.terms(dataset.terms))
    coef = dataset.truth.coef if setup.fitter.needs_truth and dataset.truth else None
    rows = dataset.X_train, dataset.y_train, dataset.sites
    known = {name: getattr(dataset, name) for name in _PASSED_ON}
    training = Training(*rows, model, setup.seed, dataset.time_ordered, coef, **known)
    fitted = Fitted(setup.fitter.fit(training), dataset.X_train.shape[1])
    seconds = time.perf_counter() - start
    notes = [*_calibrate(setup, dataset, fitted), *_remarks(setup, dataset, fitted)]
    return fitted, seconds, notes + [_UNSEEN] * _has_unseen_effects(dataset)


def _has_unseen_effects(dataset: Dataset) -> bool:
    """Whether the test rows vary in a way that the unpenalised columns of training never do."""
    if not dataset.unpenalized:
        return False
    train, test = (
        X[:, dataset.unpenalized].astype(float) for X in (dataset.X_train, dataset.X_test)
    )
    both = np.vstack([train, test]) - train[0]
    both /= np.abs(both).max(axis=0) + 1e-300
    return bool(np.linalg.matrix_rank(both) > np.linalg.matrix_rank(both[: len(train)]))


def _calibrate(setup: Setup, dataset: Dataset, fitted: Fitted) -> Iterator[str]:
    """After the fit, so that it serves every fitter that gives a SpatialRidge. Yields notes."""
    if (blocks := setup.calibration) is None:
        return
    if type(fitted.model) is not SpatialRidge:
        if blocks != "auto":
            yield "the model is no SpatialRidge, so it was not calibrated."
        return
    rows = dataset.X_train, dataset.y_train, dataset.sample_weight, dataset.times
    count = min(_BLOCKS, samples_of(dataset)) if blocks == "auto" else blocks
    try:
        calibrate(fitted.model, *rows, count, dataset.groups)
    except TooFewRows as error:
        if blocks != "auto":
            raise
        yield f"the intervals are not calibrated: {error}"


def _remarks(setup: Setup, dataset: Dataset, fitted: Fitted) -> Iterator[str]:
    if setup.model["noise"] and not fitted.get("noise"):
        yield f"the fitter does not use model.noise={setup.model['noise']}."
    if fitted.get("noise") and dataset.groups is not None and dataset.sample_weight is not None:
        yield "model.noise takes the place of the weights that count replicates as one sample."
    if isinstance(fitted.model, SpatialRidge):
        yield from fitted.get("notes_", ())
