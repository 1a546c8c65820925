# SHIM
from spridge_exp.inference.reduction import Responses  # noqa
from spridge_exp.inference.reduction import reduce_targets  # noqa
