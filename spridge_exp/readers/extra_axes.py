# SHIM
from spridge_exp.readers.grids.datasets import NoAxis  # noqa
