# SHIM
from spridge_exp.features.gridded import GridTransform as GridStep  # noqa
