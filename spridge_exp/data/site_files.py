# SHIM
from spridge_exp.data.file_source import read_stations  # noqa
