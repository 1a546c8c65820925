# SHIM
from spridge_exp.report.design import read_traces  # noqa
