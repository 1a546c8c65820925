# SHIM
from spridge_exp.report.tables import description  # noqa
