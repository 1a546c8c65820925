"""The models of an average are chosen, fitted, weighed and calibrated here.

A view is X as it is, or after a preprocessing. Each prior is fitted to each view, with and without
a kernel term. All these models predict the same y, so their evidences compare. They are too alike
and too supple for the best to be trusted alone, so a model's weight is in proportion to

    exp(log evidence / sqrt(n)).
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import special

from spridge_exp.em.newton import ignore
from spridge_exp.estimator.calibration import (
    Calibration,
    HeldOut,
    Split,
    TooFewRows,
    calibration_splits,
)
from spridge_exp.estimator.common import Moments
from spridge_exp.estimator.fitting import fit_target, held_out_predictions
from spridge_exp.estimator.nonlinear import with_kernel_terms
from spridge_exp.estimator.novelty import Novelty
from spridge_exp.estimator.preprocessing import SNV, Preprocessing
from spridge_exp.estimator.problem import TrainingRows, terms_of, unpenalized_columns
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.estimator.terms import DEFAULT_PRIOR
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.support import linalg
from spridge_exp.support.types import Log, Names, Parameters

_PREPROCESSINGS = ["savgol1"], [SNV], ["savgol1", SNV]
_WINDOW, _DEGREE = 11, 2  # of the Savitzky-Golay filter
_BLOCKS = 8  # of calibration
_CALIBRATED_WEIGHT = 0.75  # models with this much weight stand for all in calibration
_LEAST_WEIGHT = 1e-3  # a model with less is not worth its time in a prediction

Models = dict[str, SpatialRidge]


@dataclass(frozen=True, eq=False)
class Average:
    """This is all that `AutoRidge` fits. The weights and the models have the same keys."""

    models: Models
    weights: Parameters
    coef: np.ndarray = field(default_factory=lambda: np.zeros(0))
    intercept: float = 0.0
    calibrations: Sequence[Calibration] = ()  # one, or none if the rows were too few
    notes: Names = ()
    novelty: Novelty | None = None  # if it is calibrated

    @property
    def used(self) -> list[SpatialRidge]:
        """Return the models that have any weight."""
        return [self.models[name] for name, weight in self.weights.items() if weight]

    def mean(self, values: Any) -> Any:
        """Return the weighted mean of some values, one for each model that is `used`."""
        return np.average(values, 0, [weight for weight in self.weights.values() if weight])

    def mixed(self, means: Any, variances: Any) -> Moments:
        """Return the moments of the mixture, whose variance includes the models' disagreement."""
        mean = self.mean(means)
        return mean, self.mean(np.add(variances, np.subtract(means, mean) ** 2))

    @property
    def noise_variance(self) -> float:
        return float(self.mean([model.noise_variance_ for model in self.used]))

    def moments(self, X: np.ndarray, with_variance: bool) -> Moments:
        """Return the mean for each row and, if asked, the variance of a new observation."""
        each = (m._result.moments(m._preprocessed(X), with_variance) for m in self.used)
        mean, uncertainty = (moment[:, 0] for moment in self.mixed(*zip(*each, strict=True)))
        if not self.calibrations:
            return mean, self.noise_variance + uncertainty
        return mean, self.calibrations[0].variances(mean, self.noise_variance, uncertainty)


@dataclass(frozen=True, eq=False)
class _Member:
    """A member is one fitted model of an average, with the rows of its view."""

    prior_name: str
    model: SpatialRidge
    rows: TrainingRows

    @property
    def name(self) -> str:
        """Return a key such as "adaptive, nonlinear, savgol1+snv"."""
        words = [self.prior_name]
        if self.model.nonlinear:
            words.append("nonlinear")
        if self.model._preprocessing:
            words.append("+".join(self.model._preprocessing.steps))
        return ", ".join(words)

    def with_kernel_term(self) -> SpatialRidge:
        """Return the model that adds a kernel term to this one, whose fit is not repeated."""
        linear, rows = self.model, self.rows
        model = copy(linear).set_params(nonlinear=True)
        settings, _ = model._begin_fit(*rows.X.shape)
        model._result = with_kernel_terms(settings, linear._result, rows, rows.y[:, None], ignore)
        model._preprocessing = linear._preprocessing
        return model

    @property
    def estimated_parameters(self) -> float:
        """Return how many hyperparameters the rows have decided.

        Of those with a standard normal hyperprior, that is about the sum of their squares.
        """
        result = self.model._result
        posterior: Any = result.only_batch.posterior
        structure = posterior.problem.structure
        free = result.prior_params.keys() - structure.fixed.keys()
        return len(free) + 2 * structure.penalty(posterior.values)

    def held_out(self, splits: list[Split]) -> HeldOut:
        rows = self.rows
        return held_out_predictions(self.model._result, rows, rows.y[:, None], splits, ignore)[0]


def fit_average(
    priors: Models, rows: TrainingRows, samples: np.ndarray, n_jobs: int | None, report: Log
) -> Average:
    """Fit some models, which differ only in their prior, to each view, and average them.

    `samples` gives the same number to the rows that calibration must keep together.
    """
    parallel = Parallel(n_jobs, return_as="generator")
    views = list(_views(next(iter(priors.values())), rows))
    fitted = parallel(delayed(_fit_linear)(priors, *view) for view in views)
    linear = [
        _Member(name, model, own)
        for models, (_, own) in zip(fitted, views, strict=True)
        for name, model in models.items()
    ]
    members = []
    fitted = parallel(delayed(member.with_kernel_term)() for member in linear)
    for model, member in zip(fitted, linear, strict=True):
        members += [member, replace(member, model=model)]
        report(f"fitted {len(members)} of {2 * len(linear)} models")

    models = {member.name: member.model for member in members}
    average = Average(models, _weights(models, rows.weight.sum()))
    used = [member for member in members if average.weights[member.name]]
    slopes = [_raw_slopes(member.model, rows) for member in used]
    notes = [
        f"The model {m.name} stopped short of a maximum." for m in used if not m.model.converged_
    ]
    try:
        splits = calibration_splits(np.clip(len(np.unique(samples)), 2, _BLOCKS), rows, samples)
        average = replace(
            average,
            calibrations=[_calibration(average, used, splits, parallel)],
            novelty=Novelty.fit(used[0].model._resolved(), rows, splits),
        )
    except TooFewRows as error:
        notes.append(f"The intervals are not calibrated: {error}")
    return replace(average, coef=average.mean(slopes), notes=tuple(notes))


def _views(model: SpatialRidge, rows: TrainingRows) -> Iterator[tuple[Any, TrainingRows]]:
    """Yield the raw rows, and then each preprocessing that suits the sites, with its rows.

    The filters suit a term whose sites are at distinct places on a line, unless the user has said
    that its columns are independent.
    """
    yield None, rows
    d = rows.X.shape[1]
    penalized = np.delete(np.arange(d), unpenalized_columns(model, d))
    spectra, positions = [], []
    for term in terms_of(copy(model).set_params(prior=DEFAULT_PRIOR), d):
        places = term.sites.coords
        is_line = places.shape[1] == 1 and len(np.unique(places)) == len(places) >= _WINDOW
        if is_line and not isinstance(term.prior, Diagonal):
            spectra.append(penalized[term.columns].tolist())
            positions.append(places[:, 0].tolist())
    for steps in _PREPROCESSINGS if spectra else ():
        view = Preprocessing(steps, _WINDOW, _DEGREE, spectra, positions)
        with suppress(ValueError):  # SNV cannot scale a flat row
            yield view, replace(rows, X=view.apply(rows.X))


def _fit_linear(priors: Models, view: Preprocessing | None, rows: TrainingRows) -> Models:
    """Fit each prior to one view.

    They share its reduction, and an adaptive prior takes its range from the Matérn fit.
    """
    models: Models = {}
    for name, model in zip(priors, map(copy, priors.values()), strict=True):
        settings, _ = model._begin_fit(*rows.X.shape)
        if not models:
            with linalg.threads_for(rows.X.shape[1], max(rows.X.shape)):
                problem, effects = settings.problem(rows.summarise(rows.present))
        known = models["matern"].prior_params_ if "matern" in models else {}
        pilots = [p.prefix + k for p in settings.structure.parts for k in p.on_sites.pilot_shapes]
        fixed = {key: value for key, value in known.items() if key in pilots}
        own = replace(problem, structure=settings.structure, fixed=fixed)
        model._result, model._preprocessing = fit_target(settings, (own, effects), ignore), view
        models[name] = model
    return models


def _weights(models: Models, n: float) -> Parameters:
    """Return the weights. A model whose kernel term vanished repeats another, and gets none."""
    log_evidences = [
        -np.inf if model.nonlinear and not model._result.expansions else model.log_evidence_
        for model in models.values()
    ]
    weights = special.softmax(np.array(log_evidences) / np.sqrt(n))
    weights[weights < _LEAST_WEIGHT] = 0
    return dict(zip(models, (weights / weights.sum()).tolist(), strict=True))


def _raw_slopes(model: SpatialRidge, rows: TrainingRows) -> np.ndarray:
    """Return a model's mean slopes in the columns of the raw rows."""
    view = model._preprocessing
    return view.raw_slopes(rows.X, rows.weight, model.coef_) if view else model.coef_


def _calibration(
    average: Average, used: list[_Member], splits: list[Split], parallel: Parallel
) -> Calibration:
    """Return the calibration of the mixture, from the held-out errors of its heaviest models."""
    ranked = np.sort(list(average.weights.values()))[::-1]
    least = ranked[np.searchsorted(ranked.cumsum(), _CALIBRATED_WEIGHT)]
    heaviest = replace(average, weights={k: w for k, w in average.weights.items() if w >= least})
    each = list(parallel(delayed(m.held_out)(splits) for m in used if m.name in heaviest.weights))
    # Rounding may have kept one model from predicting a block.
    common = reduce(np.intersect1d, (own.rows for own in each))
    each = [own.only(np.isin(own.rows, common)) for own in each]
    mean, variances = heaviest.mixed([e.predicted for e in each], [e.variances for e in each])
    mixture, rows = replace(each[0], predicted=mean, variances=variances), used[0].rows
    found = mixture.calibration(rows.y, rows.weight, average.noise_variance)
    # The hyperparameters have seen the held-out rows. As in Akaike's criterion, p of them make the
    # squared errors too small by a factor of about exp(2 p / n).
    optimism = np.exp(average.mean([m.estimated_parameters for m in used]) / rows.weight.sum())
    return replace(found, factors=found.factors * optimism)
