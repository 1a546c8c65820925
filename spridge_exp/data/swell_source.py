# SHIM
from spridge_exp.data.wind import SwellSource  # noqa
