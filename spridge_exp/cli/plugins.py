"""The command `plugins`."""

import argparse

from spridge_exp.cli.app import App
from spridge_exp.priors.registry import discover


def main(argv: list[str]) -> int:
    """List the installed priors, with their packages and parameters."""
    parser = argparse.ArgumentParser("python -m spridge_exp plugins", description=main.__doc__)
    parser.parse_args(argv)
    for name, plugin in sorted(discover().priors.items()):
        print(f"{name} ({plugin.package})")
        width = max(map(len, plugin.cls.defaults()))
        for key, parameter in plugin.cls.parameters.items():
            low, high = parameter.bounds
            print(
                f"  {key:{width}}  {'fixed' if parameter.fixed else 'estimated'}, default "
                f"{parameter.default:g}, from {low:g} to {high:g}, {parameter.scale} scale"
            )
        for key, default in plugin.cls.options.items():
            print(f"  {key:{width}}  option, default {'null' if default is None else default}")
    for problem in App([]).problems:
        print(f"Warning: {problem}")
    return 0
