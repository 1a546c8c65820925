"""Lines on standard error that show a long fit to be alive."""

import sys
import time
from typing import Any

from spridge_exp.support.limits import LIMITS

_EVERY = 5.0  # seconds


class Heartbeat:
    """Prints every message if the model is `verbose`, and now and then after a while for "auto"."""

    def __init__(self, model: Any) -> None:
        self._name, self._verbose, self._began = (
            type(model).__name__,
            model.verbose,
            time.monotonic(),
        )
        self._due = LIMITS.quiet_seconds

    def __call__(self, message: str) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= self._due if self._verbose == "auto" else self._verbose:
            print(f"{self._name}, {elapsed:.0f} s: {message}", file=sys.stderr, flush=True)
            self._due = elapsed + _EVERY
