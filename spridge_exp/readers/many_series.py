# SHIM
from spridge_exp.readers.series import read_columns  # noqa
from spridge_exp.readers.series import read_grid  # noqa
