# SHIM
from spridge_exp.readers.grids.fields import open_field  # noqa
