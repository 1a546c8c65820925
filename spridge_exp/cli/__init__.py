"""This is the command line. It imports a command only once that is chosen, to start quickly."""

import os
import signal
from pkgutil import resolve_name

from spridge_exp.support.words import one_of, tell

_COMMANDS = "plugins", "predict", "repeat", "report", "resume", "ui"


def main(argv: list[str]) -> int:
    """Run a command, or else an experiment. Bad input ends in a message and exit code 2."""
    try:
        name = "run"
        if argv and argv[0].isidentifier():
            name, *argv = argv
            if name not in _COMMANDS:
                known = one_of(name, _COMMANDS)
                raise ValueError(f"{name} is neither KEY=VALUE nor a command: {known}")
        # `predict` has a module of its own, which starts without Hydra.
        target = "predict:main" if name == "predict" else f"commands:{name}"
        return resolve_name(f"{__name__}.{target}")(argv)
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        tell(f"Error: {error}")
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
