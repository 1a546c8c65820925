# SHIM
from spridge_exp.readers.text import as_number  # noqa
from spridge_exp.readers.text import numbered  # noqa
