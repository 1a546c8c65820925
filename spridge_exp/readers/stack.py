# SHIM
from spridge_exp.readers.grids.fields import Gridded  # noqa
