"""The two fitters that EM is compared with. Each takes a model as a template, and returns a fit."""

import numpy as np
from sklearn.base import clone

from spridge_exp import linalg
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.fitters import cv, oracle
from spridge_exp.inference.evidence import Evidence
from spridge_exp.inference.statistics import Statistics
from spridge_exp.priors.diagonal import Diagonal


def fit_cv(
    template: SpatialRidge,
    X: np.ndarray,
    y: np.ndarray,
    folds: int = 10,
    contiguous: bool = False,
    seed: int = 0,
) -> SpatialRidge:
    """Plain ridge, with the penalty of least k-fold error. The template's prior is ignored.

    The penalty is noise variance / variance. The noise variance is the likeliest at that penalty.
    """
    X, y = np.asanyarray(X), np.asarray(y, dtype=float)
    model = clone(template).set_params(
        prior="diagonal", prior_mean=None, prior_mean_coef=None, noise_start=None
    )
    rows = cv.split(len(y), folds, contiguous, seed)
    settings, _ = model._prepare(*X.shape)
    with linalg.threads_for(*X.shape):
        statistics = Statistics.from_arrays(X, y)
        problem, _ = settings.problem(statistics)
        penalties = cv.penalty_grid(problem.data)
        errors = cv.squared_errors(
            X, y, rows, penalties, settings.fit_intercept, settings.unpenalized
        )
        best = int(errors.argmin())
        noise = problem.noise_variance or cv.noise_variance(Evidence(problem), penalties[best])
    model.set_params(prior=Diagonal(variance=noise / penalties[best]), noise_variance=noise)
    model.fit_statistics(statistics)
    model.at_bounds_ = ("variance",) if best in (0, len(penalties) - 1) else ()
    return model


def fit_oracle(
    template: SpatialRidge, X: np.ndarray, y: np.ndarray, true_coef: np.ndarray
) -> SpatialRidge:
    """The posterior at the parameters that are likeliest given the true coefficients."""
    model = clone(template)
    settings, _ = model._prepare(*X.shape)
    with linalg.threads_for(*X.shape):
        statistics = Statistics.from_arrays(X, y)
        problem, flat = settings.problem(statistics)
        values, mean_coef = oracle.maximise_likelihood(problem, true_coef[flat.penalized])
    family = problem.family
    model.set_params(noise_variance=values.pop("noise_variance"), noise_start=None)
    model.set_params(prior=clone(family.prior).set_params(start=None, **values))
    model.set_params(prior_mean_coef=mean_coef).fit_statistics(statistics)
    model.at_bounds_ = tuple(
        name for name, axis in family.axes.items() if axis.is_remote(axis.encode(values[name]))
    )
    return model
