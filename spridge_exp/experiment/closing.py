# SHIM
from spridge_exp.experiment.terminal_summary import failures  # noqa
from spridge_exp.experiment.terminal_summary import summary_table as closing_table  # noqa
