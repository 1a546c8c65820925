# SHIM
from spridge_exp.estimator.generalized import SpatialLogistic  # noqa
