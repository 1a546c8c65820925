# SHIM
from spridge_exp.features.grids import GridAxes as Axes  # noqa
