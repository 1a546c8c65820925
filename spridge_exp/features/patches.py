# SHIM
from spridge_exp.features.swell import LOCAL_KM, SWELL_GROWTH, patch_of, ring_edge, ring_of  # noqa
