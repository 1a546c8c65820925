# SHIM
from spridge_exp.features.pipeline import Predictands  # noqa
