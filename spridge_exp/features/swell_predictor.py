# SHIM
from spridge_exp.features.swell import SwellTransform as SwellPredictor  # noqa
