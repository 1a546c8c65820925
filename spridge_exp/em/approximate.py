# SHIM
from spridge_exp.em.fit import fit_laplace  # noqa
