# SHIM
from spridge_exp.priors.base import PRIORS

default_node, from_node = PRIORS.defaults, PRIORS.build
