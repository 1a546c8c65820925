# SHIM
from spridge_exp.priors.on_sites import FormulaOnSites as Formula  # noqa
from spridge_exp.priors.on_sites import form_of  # noqa
