# SHIM
from spridge_exp.inference.solvers import Tridiagonal  # noqa
