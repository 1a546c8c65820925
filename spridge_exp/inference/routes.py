# SHIM
from spridge_exp.inference.solvers import memory_need  # noqa
from spridge_exp.inference.solvers import require_memory  # noqa
