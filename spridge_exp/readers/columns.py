# SHIM
from spridge_exp.readers.tables.columns import ALL  # noqa
