# SHIM
from spridge_exp.estimator.calibration import TooFewRows  # noqa
from spridge_exp.estimator.spatial_ridge import calibrate  # noqa
