# SHIM
from spridge_exp.report.comparisons import verdicts  # noqa
