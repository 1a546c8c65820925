# SHIM
from spridge_exp.results.netcdf import read_grids  # noqa
