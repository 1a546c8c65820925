# SHIM
from spridge_exp.experiment.setups import forecasts  # noqa
