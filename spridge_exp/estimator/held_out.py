"""Each block of the training rows is predicted here from the others, at fixed hyperparameters.

The general way is to sum the other rows, and to solve the regression again. With more rows than
columns it is several times quicker to take the block out of the posterior of all rows. Let G be a
root of that posterior's covariance over the noise variance, and Z = X G for the rows of the block,
which have the weights w and the residuals e. Without them, the covariance is G M^-1 G' with

    M = I - Z' diag(w) Z,

and the coefficients move by -G M^-1 Z' diag(w) e. That subtraction loses digits if the block alone
decides some direction, and the general way is then taken.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack, qr

from spridge_exp.estimator.calibration import HeldOut, Split, TooFewRows
from spridge_exp.estimator.problem import TrainingRows
from spridge_exp.inference.evidence import Evidence, Point
from spridge_exp.inference.folds import training_sets
from spridge_exp.inference.posterior import (
    DenseCovariance,
    Posterior,
    ScaledCovariances,
    uncertainty,
)
from spridge_exp.inference.reduction import FixedEffects, reduce, reduce_targets
from spridge_exp.inference.statistics import Statistics, chosen_rows, read_rows
from spridge_exp.support import linalg, memory
from spridge_exp.support.types import Log

_LEAST_ERRORS = 3
_LEAST_KEPT = 1e-4  # the share of any direction's precision that a downdate must leave

# The rows of a block, the mean and the posterior variance of each prediction, and the other rows.
_Block = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def predict_held_out(
    posterior: Posterior,
    effects: FixedEffects,
    autocorrelation: float,
    rows: TrainingRows,
    Y: np.ndarray,
    splits: list[Split],
    report: Log,
) -> list[HeldOut]:
    """Return the held-out predictions of each column of Y, the targets of one posterior.

    `rows` has the y of the first target, and `effects` are those of the fit to all rows.
    """
    present = rows.weight > 0
    splits = [(train & present, test & present) for train, test in splits]
    splits = [(train, test) for train, test in splits if train.any() and test.any()]

    def announced() -> Iterator[Split]:
        for number, split in enumerate(splits, 1):
            report(f"calibrating on block {number} of {len(splits)}")
            yield split

    blocks = []
    if not autocorrelation and _can_downdate(posterior, effects, rows, splits):
        with suppress(LinAlgError), linalg.threads_for(rows.X.shape[1], len(rows.y)):
            blocks = list(_downdated(posterior, effects, rows, announced()))
    if not blocks:
        masks = [train for train, _ in splits]
        sets = training_sets(rows.summarise, masks)
        if autocorrelation:
            sets = (rows.only(mask).serial().whitened(autocorrelation)[0] for mask in masks)
        with linalg.threads_for(*posterior.design.shape):
            for split, statistics in zip(announced(), sets, strict=False):
                blocks += _refitted(posterior, effects, rows, Y, split, statistics)

    places, moments = [np.zeros((2, 0), int)], []
    for at, mean, variances, train in blocks:
        # With all rows the model is surer than here, and its errors need not be smaller.
        share = rows.weight[train].sum() / rows.weight.sum()
        variances = posterior.values["noise_variance"] + variances * share
        places.append(np.array([at, _distances(at, train)]))
        moments.append(np.reshape([mean.ravel(), variances.ravel()], (2, len(at), -1)))
    held_out, distances = np.hstack(places)
    held_out = held_out.astype(int)
    distinct = len(np.unique(held_out))
    if distinct < _LEAST_ERRORS:
        raise TooFewRows(
            f"calibration can predict only {distinct} sample(s) from the others, "
            f"and needs {_LEAST_ERRORS}. Each split must leave rows to fit, with every "
            "unpenalised column among them."
        )
    return [HeldOut(held_out, distances, *own.T) for own in np.hstack(moments).T]


def _refitted(
    posterior: Posterior,
    whole: FixedEffects,
    rows: TrainingRows,
    Y: np.ndarray,
    split: Split,
    statistics: Statistics,
) -> Iterator[_Block]:
    """Yield the test rows of a split, as a fit to its other rows predicts them."""
    (train, test), values = split, posterior.values
    try:
        count, columns = rows.weight[train].sum(), whole.columns.tolist()
        data, effects = reduce(statistics, bool(whole.intercept_variance), columns, count)
        fold = replace(posterior.problem, data=data, fixed=values)
        covariance = Posterior(fold, values).covariance
        if isinstance(covariance, ScaledCovariances):
            blocks, weight = chosen_rows(rows.X, np.flatnonzero(train)), rows.weight * train
            responses = reduce_targets(data, effects, blocks, Y, weight)
            coef, intercept = responses.complete(covariance.coefficients(responses.data.response))
        else:
            coef = effects.complete(Point(Evidence(fold), np.zeros(0)).coef)
            intercept = np.array(effects.intercept(coef))
    except ValueError:  # too few rows are left, or rounding leaves no definite matrix
        return
    if effects.rank < whole.rank:
        return  # only this block has some unpenalised column, such as a rare level
    for at, X in chosen_rows(rows.X, np.flatnonzero(test)):
        variances = uncertainty(effects, covariance, values["noise_variance"], X)
        yield at, X @ coef.T + intercept, variances, train


def _can_downdate(
    posterior: Posterior, effects: FixedEffects, rows: TrainingRows, splits: list[Split]
) -> bool:
    """Return whether the posterior is that of these very rows, and each split leaves many.

    A fitter may return a model of other rows or weights, which would then have another X'y.
    """
    data, d = posterior.problem.data, rows.X.shape[1]
    # With a low rank, the posterior may have no dense root.
    if posterior.mean is None or not data.is_noisy or posterior.has_low_rank:
        return False
    for train, test in splits:
        is_tall = min(train.sum(), rows.weight[train].sum()) > d + 1
        is_whole = (train | test).sum() == len(rows.present)
        if not (is_tall and is_whole and 4 * 8 * d * test.sum() < memory.available()):
            return False
    cross = np.zeros(d)
    for at, X in chosen_rows(rows.X, rows.present):
        cross += np.einsum("i,ij->j", rows.weight[at] * (rows.y[at] - effects.baseline(X)), X)
    tolerance = 1e-8 * np.sqrt(data.column_sizes * data.total)
    return np.allclose(cross[effects.penalized], data.response @ data.root, 0, tolerance)


def _downdated(
    posterior: Posterior, effects: FixedEffects, rows: TrainingRows, splits: Iterator[Split]
) -> Iterator[_Block]:
    """Yield the test rows of each split, or raise a LinAlgError if that would lose digits."""
    assert posterior.mean is not None
    coef, noise = effects.complete(posterior.mean), posterior.values["noise_variance"]
    upper = _joint_root(posterior, effects)
    for train, test in splits:
        at = np.flatnonzero(test)
        X, scale = read_rows(rows.X, at), np.sqrt(rows.weight[at])
        fitted = np.einsum("ij,j->i", X, coef) + effects.intercept(coef)
        centred = np.ones((len(at), len(upper)))
        np.subtract(X, effects.centre[:-1], out=centred[:, :-1])
        centred *= scale[:, None]
        white = blas.dtrmm(1, upper, centred.T, overwrite_b=1)  # Z' diag(w)^1/2
        kept = blas.dsyrk(-1, white, 1, np.eye(len(white), order="F"), lower=1, overwrite_c=1)
        lower = linalg.cholesky(kept)
        if lapack.dpocon(lower, 1, uplo="L")[0] < _LEAST_KEPT:
            raise LinAlgError("a block alone decides some direction")
        white = blas.dtrsm(1, lower, white, lower=1, overwrite_b=1)
        move = np.einsum("ij,j->i", white, scale * (rows.y[at] - fitted))
        mean = fitted - np.einsum("ij,i->j", white, move) / scale
        yield at, mean, noise * linalg.column_squares(white) / scale**2, train


def _joint_root(posterior: Posterior, effects: FixedEffects) -> np.ndarray:
    """Return G' for all the centred columns of X, and then the intercept.

    It is rotated into an upper triangle, which halves the work of each product with it.
    """
    covariance = posterior.covariance
    assert isinstance(covariance, DenseCovariance)
    root = covariance.root / posterior.values["noise_variance"] ** 0.5
    size, count, free = len(effects.centre), root.shape[1], len(effects.whitener)
    G = np.zeros((size, max(size, count + free + 1)))
    G[:-1][effects.penalized, :count] = root
    G[effects.columns, :count] = -effects.slopes[:, :-1] @ root
    G[effects.columns, count : count + free] = effects.whitener.T
    G[-1, -1] = effects.intercept_variance**0.5
    return np.asfortranarray(qr(G.T, overwrite_a=True, mode="r", check_finite=False)[0][:size])


def _distances(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return how many steps each row is from the nearest row of a mask."""
    others = np.concatenate([[-np.inf], np.flatnonzero(mask), [np.inf]])
    after = np.searchsorted(others, rows)
    return np.minimum(others[after] - rows, rows - others[after - 1])
