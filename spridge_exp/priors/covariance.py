# SHIM
from spridge_exp.priors.matrices import Covariance  # noqa
from spridge_exp.priors.matrices import require_dense  # noqa
