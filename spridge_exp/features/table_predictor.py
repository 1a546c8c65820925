# SHIM
from spridge_exp.features.tables import TableTransform as TablePredictor  # noqa
from spridge_exp.features.tables import categories, complete_rows, find_levels, is_categorical  # noqa
