"""One fit of a job: the fitter, and then the calibration of its model."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from spridge_exp.data.base import Dataset
from spridge_exp.data.folding import of_target, samples_of
from spridge_exp.estimator.base import SpatialModel
from spridge_exp.estimator.held_out import TooFewRows, calibrate
from spridge_exp.estimator.models import FAMILIES, Each
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.experiment.families import GAUSSIAN
from spridge_exp.experiment.setups import AUTO_BLOCKS, Setup
from spridge_exp.fitters.base import Training
from spridge_exp.fitters.fitted import Fitted, wrap
from spridge_exp.support import memory

_MOST_NOTES = 12
_PASSED_ON = ("statistics", "times", "sample_weight", "groups")
_UNSEEN = (
    "some test rows have an unpenalised effect that their training rows do not show, such as a "
    "rare level. They are predicted without it."
)


def fit(setup: Setup, dataset: Dataset, is_large: bool) -> tuple[Fitted, float, list[str]]:
    """The model, the seconds that its fitter took, and what to know of it."""
    if dataset.targets and not (setup.fitter.takes_many_targets and setup.family == GAUSSIAN):
        return _one_by_one(setup, dataset, is_large)
    start = time.perf_counter()
    own: dict[str, Any] = {"terms": setup.terms(dataset.terms), "verbose": is_large and "auto"}
    own |= setup.model | {"unpenalized": list(dataset.unpenalized) or None}
    model = FAMILIES[setup.family](setup.prior.__sklearn_clone__(), dataset.sites, **own)
    coef = dataset.truth.coef if setup.fitter.needs_truth and dataset.truth else None
    rows = dataset.X_train, _target(dataset), dataset.sites
    known = {name: getattr(dataset, name) for name in _PASSED_ON}
    training = Training(*rows, model, setup.seed, dataset.time_ordered, coef, **known)
    fitted = wrap(setup.fitter.fit(training), dataset.X_train.shape[1])
    seconds = time.perf_counter() - start
    notes = [*_calibrate(setup, dataset, fitted), *_remarks(setup, dataset, fitted)]
    return fitted, seconds, notes + [_UNSEEN] * _has_unseen_effects(dataset)


def _target(dataset: Dataset) -> Any:
    """With the names that the model's messages and its file should use."""
    if not dataset.targets:
        return dataset.labelled(dataset.y_train)
    import pandas as pd  # a simulation's workers do without it

    return pd.DataFrame(dataset.y_train, columns=list(dataset.targets))


def _one_by_one(setup: Setup, dataset: Dataset, is_large: bool) -> tuple[Fitted, float, list[str]]:
    (n, d), count = dataset.X_train.shape, len(dataset.targets)
    work = f"A model for each of {count:,} targets"
    memory.require(
        24 * count * min(n, d) * d, work, "Use fewer targets, or fit them together by EM."
    )
    models, seconds, notes = [], 0.0, ["each target is fitted alone."]
    for target, name in enumerate(dataset.targets):
        try:
            fitted, taken, said = fit(setup, of_target(dataset, target), is_large)
        except ValueError as error:
            raise ValueError(f"The target {name}: {error}") from error
        models.append(fitted.model)
        seconds += taken
        notes += [f"{name}: {note}" for note in said]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"there are {len(notes) - _MOST_NOTES:,} more such notes."]
    return wrap(Each(models), d), seconds, notes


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
    count = min(AUTO_BLOCKS, samples_of(dataset)) if blocks == "auto" else blocks
    try:
        calibrate(fitted.model, *rows, count, dataset.groups)
    except TooFewRows as error:
        if blocks != "auto":
            raise
        yield f"the intervals are not calibrated: {error}"


def _remarks(setup: Setup, dataset: Dataset, fitted: Fitted) -> Iterator[str]:
    if setup.model.get("noise") and not fitted.get("noise"):
        yield f"the fitter does not use model.noise={setup.model['noise']}."
    if fitted.get("noise") and dataset.groups is not None and dataset.sample_weight is not None:
        yield "model.noise takes the place of the weights that count replicates as one sample."
    if isinstance(fitted.model, SpatialModel):
        yield from fitted.get("notes_", ())
