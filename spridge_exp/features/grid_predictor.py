# SHIM
from spridge_exp.features.gridded import CellTransform as GridPredictor  # noqa
