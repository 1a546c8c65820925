# SHIM
from spridge_exp.em.grid_search import default_start as natural_start  # noqa
from spridge_exp.em.grid_search import grid_points as design  # noqa
