"""This is the command line. Each command imports what it needs, so light ones start quickly."""

import os
import signal
from pkgutil import resolve_name

from spridge_exp.support.words import one_of, tell

_COMMANDS = {
    "plugins": "plugins:main",
    "predict": "predict:main",
    "repeat": "run:repeat",
    "report": "run:report",
    "resume": "run:resume",
    "ui": "ui:main",
}


def main(argv: list[str]) -> int:
    """Run a command, or else an experiment. Bad input ends in a message and exit code 2."""
    try:
        target = "run:main"
        if argv and argv[0].isidentifier():
            name = argv[0]
            if name not in _COMMANDS:
                known = one_of(name, _COMMANDS)
                raise ValueError(f"{name} is neither KEY=VALUE nor a command: {known}")
            target, argv = _COMMANDS[name], argv[1:]
        return resolve_name(f"{__name__}.{target}")(argv)
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        tell(f"Error: {error}")
        return 2
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
