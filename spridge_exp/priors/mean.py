# SHIM
from spridge_exp.priors.structure import mean_basis  # noqa
