# SHIM
from spridge_exp.em.multistart import OptimiserOptions


def Effort(start, max_iter, tol, report):  # type: ignore
    return OptimiserOptions(start, True, max_iter, tol, report)
