"""`fitter=oracle`: the best that any fitter could hope for."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spridge_exp.em.search import design
from spridge_exp.em.steps import maximise_prior, prior_term, whitened
from spridge_exp.estimator.problem import own_prior, resolve
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.statistics import Statistics
from spridge_exp.support import linalg


class Oracle(Fitter):
    """The posterior at the parameters that are likeliest given the true coefficients."""

    needs_truth = True

    def fit(self, training: Training) -> Any:
        X, model, coef = training.X, training.model, np.asarray(training.true_coef)
        resolved = resolve(model, *X.shape)
        with linalg.threads_for(*X.shape):
            statistics = Statistics.from_arrays(X, training.y)
            problem, flat = resolved.problem(statistics)
            values, mean_coef = maximise_likelihood(problem, coef[flat.penalized])
        family = problem.family
        model.set_params(noise_variance=values.pop("noise_variance"), noise_start=None)
        model.set_params(prior=own_prior(family.prior).set_params(start=None, **values))
        model.set_params(prior_mean_coef=mean_coef).fit_statistics(statistics)
        model.at_bounds_ = tuple(
            name for name, axis in family.axes.items() if axis.is_remote(axis.encode(values[name]))
        )
        return model


def maximise_likelihood(problem: Problem, coef: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
    """All parameter values, and the prior mean's coefficients.

    This is one M-step, with the posterior replaced by a point mass at the true coefficients.
    """
    data, family, basis = problem.data, problem.family, problem.mean_basis

    def mean_coef(values: Mapping[str, float]) -> np.ndarray:
        if problem.mean_coef is not None:
            return problem.mean_coef
        if not basis.size:
            return np.zeros(0)
        white = whitened(family, values, np.column_stack([basis, coef]))[1]
        return np.linalg.lstsq(white[:, :-1], white[:, -1])[0]

    def term(values: Mapping[str, float]) -> tuple[float, float]:
        return prior_term(family, values, (coef - basis @ mean_coef(values))[:, None])

    starts = []
    for shape in design(family, 11)[0]:
        with suppress(np.linalg.LinAlgError):
            starts.append((term(family.prior.fixed | shape)[0], shape))
    if not starts:
        raise ValueError(f"The matrix of {family.prior!r} is not positive definite.")
    values = family.prior.fixed | maximise_prior(family, min(starts, key=lambda s: s[0])[1], term)
    error = data.residual + float(np.sum((data.response - data.root @ coef) ** 2))
    noise = problem.noise_variance or max(error, 1e-12 * data.total, 1e-300) / data.dof
    return values | {"noise_variance": noise}, mean_coef(values)
