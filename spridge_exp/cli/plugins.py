"""The command `plugins` lists what is installed."""

import argparse

from spridge_exp.cli.app import App
from spridge_exp.data.base import SOURCES
from spridge_exp.features.transform import TRANSFORMS
from spridge_exp.fitters.base import FITTERS
from spridge_exp.priors.base import PRIORS


def main(argv: list[str]) -> int:
    """List the installed priors, fitters and sources, with their packages and settings."""
    parser = argparse.ArgumentParser("python -m spridge_exp plugins", description=main.__doc__)
    parser.parse_args(argv)
    for registry in (PRIORS, FITTERS, SOURCES):
        print(f"== {registry.kind.capitalize()}s ({registry.key}=NAME) ==")
        for name in registry.working():
            print(f"{name} ({registry.packages[name]})")
            meanings = registry.meanings(name)
            for key, meaning in meanings.items():
                print(f"  {key:{max(map(len, meanings))}}  {meaning}")
    TRANSFORMS.working()  # they have no settings to list, but may fail to load
    for line in App([]).warnings(*TRANSFORMS.problems):
        print(line)
    return 0
