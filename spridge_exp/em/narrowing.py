"""Close in on a hill's top without derivatives, where each shape costs far more than a step in the
variances does, and its derivative as much again. That is so with many more columns than rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spridge_exp.em.hills import Peak, on_top
from spridge_exp.em.newton import climb
from spridge_exp.inference.evidence import Evidence

_MOST_SHAPES = 8
_CLOSE = 3e-4  # a gain in log evidence, from which the next estimate is all but exact


def narrowed(
    evidence: Evidence, peak: Peak, max_iter: int, tol: float, record: Callable[[float], None]
) -> Peak:
    """Add the exact height at each estimate of the top to the hill, and estimate again."""
    name = list(evidence.axes)[-1]
    for count in range(_MOST_SHAPES):
        if (hill := peak.hill) is None or len(hill) < 2:
            break
        best, x = hill[hill[:, 0].argmax(), 1:], evidence.encode(peak.values)
        if not peak.bend:  # the top is at an end, or the polynomial is no guide: look next to it
            apart = np.abs(hill[:, -1] - best[-1])
            if count > 1 or not apart.any():
                break
            x = (best + hill[np.where(apart > 0, apart, np.inf).argmin(), 1:]) / 2
        elif count > 1 and peak.bend * (x[-1] - best[-1]) ** 2 / 2 < _CLOSE:
            break
        held = evidence.problem.held | {name: evidence.decode(x)[name]}
        at_shape = Evidence(replace(evidence.problem, held=held))
        if not (summit := climb(at_shape, x[:-1], max_iter, tol / 10, record)):
            break
        hill = np.vstack(
            [hill[np.abs(hill[:, -1] - x[-1]) > 1e-9], [summit.value, *summit.x, x[-1]]]
        )
        values = evidence.decode(hill[hill[:, 0].argmax(), 1:])
        peak = on_top(replace(peak, values=values, hill=hill, bend=0.0), evidence)
    return peak
