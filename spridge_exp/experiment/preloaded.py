"""What the `nursery` does before it forks a worker."""

import atexit
import gc
import os
import signal
import sys
from importlib import import_module

signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
gc.set_threshold(50_000)  # as in __main__: the libraries load faster
if "pandas" not in sys.modules:  # scikit-learn would load it only to see that it is there
    sys.modules["pandas"] = None  # type: ignore[assignment]
    try:
        import_module("sklearn")
    finally:
        del sys.modules["pandas"]
for name in ("job", "launch"):
    import_module(f"{__package__}.{name}")
import_module("spridge_exp.cli.groups")
gc.freeze()
atexit.register(os._exit, 0)  # it has nothing to tidy, and holds the command's output open
