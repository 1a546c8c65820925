# SHIM
from spridge_exp.inference.posterior import ScaledCovariances as Scaled  # noqa
