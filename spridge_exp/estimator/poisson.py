# SHIM
from spridge_exp.estimator.generalized import SpatialPoisson  # noqa
