"""What a model of many targets adds to a model file.

The names below are the file format: they stay as they are when the code around them changes.
"""

from typing import Any

import numpy as np

from spridge_exp.estimator.calibration import Calibration, Calibrations
from spridge_exp.estimator.problem import resolve
from spridge_exp.estimator.rows import Rows
from spridge_exp.estimator.targets import KeptRows, Targets, own_attributes
from spridge_exp.inference.statistics import pack, unpack
from spridge_exp.priors.family import prefixed, under
from spridge_exp.support.storage import Record


def describe(model: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    targets, kept = model._posterior, model._posterior.rows
    values = {
        "target_names": targets.names,
        "target_bounds": targets.at_bounds,
        "target_converged": targets.converged,
        "are_scaled": targets.are_scaled,
        "calibrations": model._calibration and [vars(one) for one in model._calibration.each],
    }
    arrays = {"group": kept.group, "present": kept.present}
    arrays |= {"rows_X": kept.others.X, "rows_weight": kept.others.weight}
    if kept.others.steps is not None:
        arrays["rows_steps"] = kept.others.steps
    return values, arrays | prefixed("common_", pack(kept.common) if kept.common else {})


def read(record: Record, model: Any, lack: str) -> None:
    """Into a model that has all else. `lack` is what to say if a prior is missing."""
    values, arrays = record.values, record.arrays
    vars(model).update(_as_arrays(own_attributes(vars(model))))
    if stored := values["calibrations"]:
        model._calibration = Calibrations([Calibration(**_as_arrays(one)) for one in stored])
    X, common = arrays["rows_X"], under("common_", arrays)
    others = Rows(X, np.zeros(len(X)), arrays["rows_weight"], arrays.get("rows_steps"))
    model._posterior = Targets(
        lack or resolve(model, 1, model.n_features_in_),
        KeptRows(unpack(common) if common else None, others, arrays["present"], arrays["group"]),
        *(_as_arrays(values["fitted"]), model.autocorrelation_, values["are_scaled"]),
        values["target_names"],
        list(map(tuple, values["target_bounds"])),
        values["target_converged"],
        record,
    )


def _as_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_arrays(each) for name, each in value.items()}
    return None if value is None else np.asarray(value)
