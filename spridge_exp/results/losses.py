# SHIM
from spridge_exp.results.scores import is_second_class, losses  # noqa
