"""Predict each block of the training rows from the others, at the fitted hyperparameters."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import sklearn

from spridge_exp.estimator.calibration import Calibration, Calibrations
from spridge_exp.estimator.heartbeat import Heartbeat
from spridge_exp.estimator.rows import Rows
from spridge_exp.inference import folds as folding
from spridge_exp.inference.evidence import Evidence, Point, Problem
from spridge_exp.inference.posterior import Posterior, Spread, uncertainty
from spridge_exp.inference.reduction import Flat, reduce
from spridge_exp.inference.responses import reduce_targets
from spridge_exp.inference.spectrum import Scaled
from spridge_exp.inference.statistics import Statistics, chosen_rows
from spridge_exp.support import linalg

Fold = tuple[np.ndarray, np.ndarray]  # a mask of the rows to train on, and the rows to predict
_LEAST_ERRORS = 3
_FADED = 0.2  # a correlation with the nearest training row that no longer matters


class TooFewRows(ValueError):
    """The rows cannot give the errors that calibration needs."""


def split(calibration: Any, rows: Rows, groups: Any = None) -> list[Fold]:
    """The folds that the setting `calibration` asks for. Rows without weight are in none."""
    present, is_count = rows.weight > 0, isinstance(calibration, Integral)
    is_splitter = hasattr(calibration, "split") or np.iterable(calibration)
    if groups is not None and calibration is None:
        raise ValueError("groups is for calibration, such as calibration=8 or GroupKFold(8).")
    if calibration is None:
        return []
    if calibration < 2 if is_count else isinstance(calibration, str) or not is_splitter:
        raise ValueError(
            f"calibration={calibration!r} must be None, a number of contiguous blocks of at least "
            "2, or a scikit-learn splitter."
        )
    if is_count:
        samples = folding.sample_numbers(len(present), groups)[present]
        if calibration > (count := len(np.unique(samples))):
            raise TooFewRows(
                f"calibration={calibration} needs as many rows, and there are {count} sample(s)."
            )
        parts = folding.split(len(samples), calibration, True, 0, samples)
        blocks = [rows.present[part] for part in parts]
        pairs = [(np.setdiff1d(rows.present, block), block) for block in blocks]
    else:
        pairs = list(sklearn.model_selection.check_cv(calibration).split(rows.X, rows.y, groups))
    folds = []
    for pair in pairs:
        train, test = np.zeros((2, len(present)), bool)
        train[pair[0]], test[pair[1]] = True, True
        if (train & test).any():
            raise ValueError("calibration has a split that trains on a row that it tests.")
        if (train & present).any() and (test & present).any():
            folds.append((train & present, np.flatnonzero(test & present)))
    return folds


def calibrate_on(
    model: Any, rows: Rows, Y: np.ndarray | None, folds: list[Fold], report: Callable[[str], None]
) -> None:
    """Calibrate a model that has just been fitted to `rows`, or to their X and the targets Y."""
    if Y is None:
        batch = model._posterior, model._flat, model.autocorrelation_
        (model._calibration,) = _calibrations(*batch, rows, rows.y[:, None], folds, report)
        return
    found: dict[int, Calibration] = {}
    targets = model._posterior
    for j, posterior, flat in targets.batches():
        first, members = np.min(j), np.atleast_1d(j)
        own = rows.only(has := ~np.isnan(Y[:, first]), Y[:, first])
        kept = [(train & has, test[has[test]]) for train, test in folds]
        kept = [(train, test) for train, test in kept if train.any() and len(test)]
        batch = posterior, flat, targets.autocorrelation[first]
        try:
            found |= zip(
                members, _calibrations(*batch, own, Y[:, members], kept, report), strict=True
            )
        except TooFewRows as error:
            raise TooFewRows(f"The target {targets.names[first]}: {error}") from None
    model._calibration = Calibrations([found[j] for j in range(len(found))])


def _calibrations(
    posterior: Posterior,
    whole: Flat,
    autocorrelation: float,
    rows: Rows,
    Y: np.ndarray,
    folds: list[Fold],
    report: Callable[[str], None],
) -> list[Calibration]:
    """For the targets of one posterior. `rows` has the y of the first."""
    problem, values = posterior.problem, posterior.values
    noise, masks = values["noise_variance"], [mask for mask, _ in folds]
    # While it is held, the folds share its factorisation.
    matrix = problem.structure.at({name: np.ravel(each)[0] for name, each in values.items()})
    sets: Iterator[Statistics]
    if autocorrelation:
        sets = (rows.whitened(np.flatnonzero(m), autocorrelation)[0] for m in masks)
    else:
        sets = folding.training_sets(rows.summarise, masks)
    places, found = [np.zeros((2, 0), int)], []
    with linalg.threads_for(*problem.data.root.shape):
        for number, ((mask, test), statistics) in enumerate(zip(folds, sets), 1):  # noqa: B905
            report(f"calibrating on block {number} of {len(folds)}")
            try:
                count, columns = rows.weight[mask].sum(), whole.columns.tolist()
                data, flat = reduce(statistics, bool(whole.intercept_variance), columns, count)
                fold = replace(problem, data=data, held=values)
                spread = Posterior(fold, values).spread
                coef, intercept = _fitted(fold, flat, spread, rows.only(mask), Y)
            except ValueError:  # too few rows are left, or rounding leaves no definite matrix
                continue
            if flat.rank < whole.rank:
                continue  # only this block has some unpenalised column, such as a rare level
            for at, X in chosen_rows(rows.X, test):
                # With all rows the model is surer than here, and its errors need not be smaller.
                own = noise + uncertainty(flat, spread, noise, X) * count / rows.weight.sum()
                places.append(np.array([at, _apart(at, mask)]))
                found.append(np.array([X @ coef.T + intercept, own.reshape(len(at), -1)]))
    del matrix
    held, apart = np.hstack(places)
    held = held.astype(int)
    if (distinct := len(np.unique(held))) < _LEAST_ERRORS:
        raise TooFewRows(
            f"calibration can predict only {distinct} sample(s) from the others, "
            f"and needs {_LEAST_ERRORS}. Each split must leave rows to fit, with every "
            "unpenalised column among them."
        )
    weight = rows.weight[held] / np.bincount(held)[held]
    targets = zip(np.hstack(found).transpose(2, 0, 1), Y[held].T, np.ravel(noise), strict=True)
    return [
        _from_errors(held, apart, weight, predicted, y - predicted, own, its_noise)
        for (predicted, own), y, its_noise in targets
    ]


def _fitted(
    problem: Problem, flat: Flat, spread: Spread, rows: Rows, Y: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The coefficients, a row for each target, and the intercepts."""
    if not isinstance(spread, Scaled):
        coef = flat.complete(Point(Evidence(problem), np.zeros(0)).coef)
        return coef[None], flat.intercept(coef)
    responses = reduce_targets(
        problem.data, flat, chosen_rows(rows.X, rows.present), Y, rows.weight
    )
    return responses.complete(spread.coefficients(responses.data.response))


def _from_errors(
    held: np.ndarray,
    apart: np.ndarray,
    weight: np.ndarray,
    predicted: np.ndarray,
    errors: np.ndarray,
    own: np.ndarray,
    noise: float,
) -> Calibration:
    """Autocorrelated errors are fewer than they seem, and too small next to the training rows."""
    memory = _memory(held, errors / np.sqrt(own))
    kept = (memory**apart < _FADED) | (apart >= np.median(apart))
    weight = weight[kept]
    count = min(weight.sum(), len(np.unique(held[kept])) * (1 - memory**2) / (1 + memory**2))
    weight *= max(count, 2) / weight.sum()
    return Calibration.fit(predicted[kept], errors[kept], own[kept], noise, weight)


def _apart(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """How far each row is from the nearest of a mask."""
    others = np.concatenate([[-np.inf], np.flatnonzero(mask), [np.inf]])
    after = np.searchsorted(others, rows)
    return np.minimum(others[after] - rows, rows - others[after - 1])


def _memory(rows: np.ndarray, errors: np.ndarray) -> float:
    """The correlation of each error with that of the row before, if it is clearly positive."""
    products = (errors[1:] * errors[:-1])[np.diff(rows) == 1]
    found = products.sum() / (errors @ errors or 1)
    return float(found) if found > 2 / np.sqrt(len(rows)) else 0.0


def calibrate(
    model: Any, X: Any, y: np.ndarray, weight: Any, times: Any, blocks: int, groups: Any = None
) -> None:
    """Calibrate a model that a fitter has fitted to these rows, with their weights or without."""
    if not getattr(model._posterior, "record", None) and model._calibration is None:
        Y, counts = (y, np.sum(~np.isnan(y), axis=0)) if y.ndim == 2 else (None, len(y))
        weight = None if np.allclose(model._rows, counts) else weight
        rows = Rows.of(X, y if Y is None else np.zeros(len(y)), weight, bool(model.noise), times)
        calibrate_on(model, rows, Y, split(blocks, rows, groups), Heartbeat(model))
        model.calibration = blocks
