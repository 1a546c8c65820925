"""The command `plugins`."""

import argparse
from typing import Any

from spridge_exp.cli.app import App
from spridge_exp.cli.groups import REGISTRIES
from spridge_exp.priors.base import Prior
from spridge_exp.support.settings import shown


def main(argv: list[str]) -> int:
    """List the installed priors, fitters and sources, with their packages and settings."""
    parser = argparse.ArgumentParser("python -m spridge_exp plugins", description=main.__doc__)
    parser.parse_args(argv)
    for registry in (REGISTRIES[key] for key in ("prior", "fitter", "data")):
        print(f"== {registry.kind.capitalize()}s ({registry.key}=NAME) ==")
        for name, cls in registry.working().items():
            print(f"{name} ({registry.packages[name]})")
            settings = cls.defaults()
            for key, default in settings.items():
                print(f"  {key:{max(map(len, settings))}}  {_meaning(cls, key, shown(default))}")
    for line in App([]).warnings():
        print(line)
    return 0


def _meaning(cls: Any, key: str, default: str) -> str:
    if not issubclass(cls, Prior):
        field = cls.model_fields[key]
        state = "required" if field.is_required() else f"default {default}"
        return f"{state} ({field.description})" if field.description else state
    if (parameter := cls.parameters.get(key)) is None:
        return f"option, default {default}"
    return (
        f"{'fixed' if parameter.fixed else 'estimated'}, default {parameter.default:g}, from "
        f"{parameter.bounds[0]:g} to {parameter.bounds[1]:g}, {parameter.scale} scale"
    )
