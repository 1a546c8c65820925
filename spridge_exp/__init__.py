"""Ridge regression with learned spatial priors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.estimator.spatial_ridge import FitWarning, SpatialRidge
    from spridge_exp.inference.statistics import Statistics
    from spridge_exp.priors.base import Prior
    from spridge_exp.priors.car import CAR
    from spridge_exp.priors.diagonal import Diagonal
    from spridge_exp.priors.matern import Matern
    from spridge_exp.priors.parameter import Parameter
    from spridge_exp.sites import Sites

__all__ = [
    "CAR",
    "Diagonal",
    "FitWarning",
    "Matern",
    "Parameter",
    "Prior",
    "Sites",
    "SpatialRidge",
    "Statistics",
]

# Loaded on first use, so that the command line starts without scikit-learn.
_HOMES = {
    "CAR": "priors.car",
    "Diagonal": "priors.diagonal",
    "FitWarning": "estimator.spatial_ridge",
    "Matern": "priors.matern",
    "Parameter": "priors.parameter",
    "Prior": "priors.base",
    "Sites": "sites",
    "SpatialRidge": "estimator.spatial_ridge",
    "Statistics": "inference.statistics",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
