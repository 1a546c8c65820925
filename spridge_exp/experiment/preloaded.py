"""What the `nursery` does before it forks a worker."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType


@contextmanager
def _put_off(name: str) -> Iterator[None]:
    """Within the block, importing the module `name` loads it only once something of it is used."""

    def step_aside() -> None:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]

    class StandIn(ModuleType):
        def __getattr__(self, attribute: str) -> object:
            step_aside()
            return getattr(import_module(name), attribute)

    sys.modules.setdefault(name, stand_in := StandIn(name))
    try:
        yield
    finally:
        step_aside()


def _load() -> None:
    with _put_off("pandas"), _put_off("scipy.stats"):  # half of its time, and no fit needs them
        import_module("sklearn")
    for name in ("scipy.optimize", "scipy.spatial"):  # or a first fit's time would include them
        import_module(name)
    for name in ("experiment.job", "experiment.launch", "data.simulated", "fitters.em"):
        import_module(f"spridge_exp.{name}")
    for registry in import_module("spridge_exp.cli.groups").REGISTRIES.values():
        registry.names()
    import_module("hydra.core.plugins").Plugins.instance()


signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
gc.disable()  # the libraries load faster
with suppress(Exception):  # a worker then loads the rest, and its job shows the error
    _load()
gc.freeze()
gc.enable()
atexit.register(os._exit, 0)  # it has nothing to tidy, and holds the command's output open
