# SHIM
from spridge_exp.readers.grids.points import CHOOSE_A_POINT  # noqa
