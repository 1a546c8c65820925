"""What the `nursery` does before it forks a worker."""

import atexit
import gc
import os
import signal
from importlib import import_module

signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
gc.set_threshold(50_000)  # as in __main__: the libraries load faster
for name in ("job", "launch"):
    import_module(f"{__package__}.{name}")
import_module("spridge_exp.cli.groups")
gc.freeze()
atexit.register(os._exit, 0)  # it has nothing to tidy, and holds the command's output open
