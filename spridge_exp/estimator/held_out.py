"""Predict each block of the training rows from the others, at the fitted hyperparameters."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.heartbeat import Heartbeat
from spridge_exp.estimator.rows import Rows
from spridge_exp.inference import folds as folding
from spridge_exp.inference.evidence import Evidence, Point
from spridge_exp.inference.posterior import Posterior, uncertainty
from spridge_exp.inference.reduction import reduce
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
        pairs = list(check_cv(calibration).split(rows.X, rows.y, groups))
    folds = []
    for pair in pairs:
        train, test = np.zeros((2, len(present)), bool)
        train[pair[0]], test[pair[1]] = True, True
        if (train & test).any():
            raise ValueError("calibration has a split that trains on a row that it tests.")
        if (train & present).any() and (test & present).any():
            folds.append((train & present, np.flatnonzero(test & present)))
    return folds


def calibrated(
    model: Any, rows: Rows, folds: list[Fold], report: Callable[[str], None]
) -> Calibration:
    """The calibration of a model that has just been fitted to `rows`."""
    problem, values = model._posterior.problem, model._posterior.values
    noise, masks = values["noise_variance"], [mask for mask, _ in folds]
    matrix = problem.structure.at(values)  # while it is held, the folds share its factorisation
    sets: Iterator[Statistics]
    if model.autocorrelation_:
        sets = (rows.whitened(np.flatnonzero(m), model.autocorrelation_)[0] for m in masks)
    else:
        sets = folding.training_sets(rows.summarise, masks)
    found = []
    with linalg.threads_for(*problem.data.root.shape):
        for number, ((mask, test), statistics) in enumerate(zip(folds, sets), 1):  # noqa: B905
            report(f"calibrating on block {number} of {len(folds)}")
            try:
                count = rows.weight[mask].sum()
                data, flat = reduce(statistics, model.fit_intercept, model._flat.columns, count)
                evidence = Evidence(replace(problem, data=data, held=values))
                coef = Point(evidence, np.zeros(0)).coef
                spread = Posterior(evidence.problem, values, ()).spread
            except ValueError:  # too few rows are left, or rounding leaves no definite matrix
                continue
            if len(flat.whitener) < len(model._flat.whitener):
                continue  # only this block has some unpenalised column, such as a rare level
            for at, X in chosen_rows(rows.X, test):
                mean = flat.baseline(X) + flat.remove(X) @ coef
                # With all rows the model is surer than here, and its errors need not be smaller.
                own = noise + uncertainty(flat, spread, noise, X) * count / rows.weight.sum()
                found.append(np.array([at, _apart(at, mask), mean, rows.y[at] - mean, own]))
    del matrix
    held, apart, predicted, errors, own = np.hstack([np.zeros((5, 0)), *found])
    held = held.astype(int)
    if (distinct := len(np.unique(held))) < _LEAST_ERRORS:
        raise TooFewRows(
            f"calibration can predict only {distinct} sample(s) from the others, "
            f"and needs {_LEAST_ERRORS}. Each split must leave rows to fit, with every "
            "unpenalised column among them."
        )
    # Autocorrelated errors are fewer than they seem, and too small next to the training rows.
    memory = _memory(held, errors / np.sqrt(own))
    kept = (memory**apart < _FADED) | (apart >= np.median(apart))
    weight = (rows.weight[held] / np.bincount(held)[held])[kept]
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
    if isinstance(model._posterior, Posterior) and model._calibration is None:
        weight = None if np.isclose(model._rows, len(y)) else weight
        rows = Rows.of(X, y, weight, bool(model.noise), times)
        folds = split(blocks, rows, groups)
        model._calibration = calibrated(model, rows, folds, Heartbeat(model.verbose))
        model.calibration = blocks
