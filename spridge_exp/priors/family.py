# SHIM
from spridge_exp.priors.on_sites import PriorOnSites as Family  # noqa
from spridge_exp.priors.on_sites import Values  # noqa
from spridge_exp.support.settings import gathered  # noqa
from spridge_exp.support.settings import prefixed  # noqa
from spridge_exp.support.settings import under  # noqa
