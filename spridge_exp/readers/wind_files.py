# SHIM
from spridge_exp.readers.grids.wind import open_wind  # noqa
from spridge_exp.readers.grids.wind import read_wind  # noqa
