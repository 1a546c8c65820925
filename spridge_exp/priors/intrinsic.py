# SHIM
from spridge_exp.support.linalg import orthonormal  # noqa
