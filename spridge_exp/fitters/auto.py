"""`fitter=auto` is the average of models that `AutoRidge` fits."""

from pydantic import Field

from spridge_exp.estimator.auto import AutoRidge
from spridge_exp.fitters.base import Fitter, Training


class Auto(Fitter):
    """Average several priors and preprocessings, with and without a kernel term."""

    uses_prior = False

    n_jobs: int = Field(1, ge=1, description="the processes that fit its models")

    def fit(self, training: Training) -> AutoRidge:
        given = training.model.get_params(deep=False)
        kept = {name: given[name] for name in ("fit_intercept", "terms", "unpenalized", "verbose")}
        kept["noise"] = "robust" if given["noise"] == "robust" else None
        model = AutoRidge(training.sites, prior=training.source_prior, n_jobs=self.n_jobs, **kept)
        return model.fit(training.X, training.y, training.sample_weight, groups=training.groups)
