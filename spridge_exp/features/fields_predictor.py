# SHIM
from spridge_exp.features.gridded import JoinedFields as FieldsPredictor  # noqa
