"""This package fits ridge regressions whose spatial prior is learned from the data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.data.base import Dataset, Source, Truth
    from spridge_exp.estimator.auto import AutoRidge
    from spridge_exp.estimator.base import FitWarning
    from spridge_exp.estimator.hurdle import SpatialHurdle
    from spridge_exp.estimator.logistic import SpatialLogistic
    from spridge_exp.estimator.poisson import SpatialPoisson
    from spridge_exp.estimator.spatial_ridge import SpatialRidge
    from spridge_exp.estimator.terms import Term
    from spridge_exp.features.transform import Transform
    from spridge_exp.field_model import FieldModel, Fields, SwellFeatures
    from spridge_exp.fitters.base import Fitter, Training
    from spridge_exp.inference.statistics import Statistics
    from spridge_exp.loading import load
    from spridge_exp.priors.adaptive import Adaptive
    from spridge_exp.priors.base import Prior
    from spridge_exp.priors.car import CAR
    from spridge_exp.priors.diagonal import Diagonal
    from spridge_exp.priors.matern import Matern
    from spridge_exp.priors.parameter import Parameter
    from spridge_exp.priors.random_walk import RandomWalk
    from spridge_exp.priors.swell import Swell
    from spridge_exp.sites import Sites

__all__ = [
    "CAR",
    "Adaptive",
    "AutoRidge",
    "Dataset",
    "Diagonal",
    "FieldModel",
    "Fields",
    "FitWarning",
    "Fitter",
    "Matern",
    "Parameter",
    "Prior",
    "RandomWalk",
    "Sites",
    "Source",
    "SpatialHurdle",
    "SpatialLogistic",
    "SpatialPoisson",
    "SpatialRidge",
    "Statistics",
    "Swell",
    "SwellFeatures",
    "Term",
    "Training",
    "Transform",
    "Truth",
    "load",
]

# Loaded on first use, so that the command line starts without scikit-learn.
_HOMES = {
    "data.base": ("Dataset", "Source", "Truth"),
    "estimator.auto": ("AutoRidge",),
    "estimator.base": ("FitWarning",),
    "estimator.poisson": ("SpatialPoisson",),
    "estimator.hurdle": ("SpatialHurdle",),
    "estimator.logistic": ("SpatialLogistic",),
    "estimator.spatial_ridge": ("SpatialRidge",),
    "estimator.terms": ("Term",),
    "features.transform": ("Transform",),
    "field_model": ("FieldModel", "Fields", "SwellFeatures"),
    "fitters.base": ("Fitter", "Training"),
    "inference.statistics": ("Statistics",),
    "loading": ("load",),
    "priors.adaptive": ("Adaptive",),
    "priors.base": ("Prior",),
    "priors.car": ("CAR",),
    "priors.diagonal": ("Diagonal",),
    "priors.matern": ("Matern",),
    "priors.parameter": ("Parameter",),
    "priors.random_walk": ("RandomWalk",),
    "priors.swell": ("Swell",),
    "sites": ("Sites",),
}


def __getattr__(name: str) -> Any:
    if name in ("inspection", "plot"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
