# SHIM
from spridge_exp.data.gridded_source import CoarsenableSource  # noqa
