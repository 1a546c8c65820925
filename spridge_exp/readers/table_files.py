# SHIM
from spridge_exp.readers.tables.frames import find_columns  # noqa
from spridge_exp.readers.tables.frames import read_table  # noqa
from spridge_exp.readers.text import decimal_mark  # noqa
