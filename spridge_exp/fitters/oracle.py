"""`fitter=oracle` knows the true coefficients, so it is the best that a fitter could hope for."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from spridge_exp.em.fit import fit_evidence
from spridge_exp.em.grid_search import grid_points
from spridge_exp.em.multistart import OptimiserOptions
from spridge_exp.em.steps import maximise_prior, prior_term, whitened
from spridge_exp.estimator.problem import resolve
from spridge_exp.estimator.terms import DEFAULT_PRIOR
from spridge_exp.fitters.base import Fitter, Training
from spridge_exp.inference.evidence import Problem
from spridge_exp.inference.reduction import Reduced
from spridge_exp.inference.statistics import Statistics
from spridge_exp.priors.base import fixed_at
from spridge_exp.support import linalg
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.types import Names, Parameters

_Estimates = tuple[Parameters, np.ndarray, Names]


class Oracle(Fitter):
    """Fit the posterior at the parameters that are likeliest given the true coefficients."""

    needs_truth = True

    def fit(self, training: Training) -> Any:
        X, model, coef = training.X, training.model, np.asarray(training.true_coef)
        settings = resolve(model, *X.shape)
        with linalg.threads_for(*X.shape):
            statistics = Statistics.from_arrays(X, training.y)
            problem, effects = settings.problem(statistics)
            values, mean_coef, at_bounds = maximise_likelihood(problem, coef[effects.penalized])
        model.set_params(noise_variance=values["noise_variance"], noise_start=None, noise=None)
        model.set_params(nonlinear=False)
        if model.terms is None:
            model.set_params(prior=fixed_at(settings.terms[0].prior, values))
        else:
            model.set_params(prior=DEFAULT_PRIOR)
            for term in settings.terms:
                fixed = fixed_at(term.prior, under(f"{term.name}.", values))
                model.set_params(**{f"terms__{term.name}__prior": fixed})
        model.set_params(prior_mean_coef=mean_coef).fit_statistics(statistics)
        model.at_bounds_ = at_bounds
        return model


def maximise_likelihood(problem: Problem, coef: np.ndarray) -> _Estimates:
    """Return all parameter values, the prior mean's coefficients, and the estimates on a bound."""
    data, structure = problem.data, problem.structure
    has_local_variance = structure.parts[0].on_sites.has_local_variance
    is_plain = structure.is_single and not (structure.null.size or has_local_variance)
    values, mean_coef, at_bounds = (_by_m_step if is_plain else _by_evidence)(problem, coef)
    error = data.residual + float(np.sum((data.response - data.root @ coef) ** 2))
    noise = problem.noise_variance or max(error, 1e-12 * data.total, 1e-300) / data.dof
    return values | {"noise_variance": noise}, mean_coef, at_bounds


def _by_evidence(problem: Problem, coef: np.ndarray) -> _Estimates:
    """Maximise the evidence of the coefficients, taken as data with X = I and no noise.

    An M-step will not do, since the coefficients do not say what each part of the prior gave.
    """
    units = np.empty(len(coef))
    for part in problem.structure.parts:
        units[part.columns] = np.sqrt(np.mean(coef[part.columns] ** 2)) or 1
    direct = Reduced(np.diag(1 / units), coef / units, 0.0, len(coef), 0.0, np.zeros(0, int))
    direct_problem = replace(problem, data=direct, noise_variance=1e-10)
    fit = fit_evidence(direct_problem, OptimiserOptions())
    return fit.values, fit.mean_coef, fit.at_bounds


def _by_m_step(problem: Problem, coef: np.ndarray) -> _Estimates:
    """Take one M-step, with the posterior replaced by a point mass at the true coefficients."""
    (part,), basis = problem.structure.parts, problem.mean_basis
    on_sites = part.on_sites

    def mean_coef(values: Parameters) -> np.ndarray:
        if problem.mean_coef is not None:
            return problem.mean_coef
        if not basis.size:
            return np.zeros(0)
        white = whitened(on_sites.at(values), np.column_stack([basis, coef]))[1]
        return np.linalg.lstsq(white[:, :-1], white[:, -1])[0]

    def term(values: Parameters) -> tuple[float, float]:
        return prior_term(on_sites, values, (coef - basis @ mean_coef(values))[:, None])

    starts = []
    for shape in grid_points(on_sites.axes, 11)[0]:
        with suppress(LinAlgError):
            starts.append((term(on_sites.fixed | shape)[0], shape))
    if not starts:
        raise ValueError(f"The matrix of {on_sites.prior!r} is not positive definite.")
    values = on_sites.fixed | maximise_prior(on_sites, min(starts, key=lambda s: s[0])[1], term)
    remote = [
        name for name, axis in on_sites.axes.items() if axis.is_remote(axis.encode(values[name]))
    ]
    return prefixed(part.prefix, values), mean_coef(values), tuple(part.prefix + k for k in remote)
